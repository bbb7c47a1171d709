//! The world model: what an app's active runs are doing, what they wait for, and what caused what.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::Serialize;

use crate::pools::Pools;
use crate::run::report::causes;
use crate::run::{self, Head, Runs};
use crate::store::Scan;
use crate::{Paging, PoolInfo, Result, RunFilter, RunInfo, Status, Timestamp};

const MAX_RUNS: usize = 1000;
const EFFECTS_PER_RUN: usize = 8;

/// An app as it is now. Its parts are read one after another, not at one instant.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct World {
    /// When it was read.
    pub at: Timestamp,
    /// The active runs, the newest first.
    pub runs: Vec<WorldRun>,
    /// Whether there are more than the 1,000 that it shows.
    pub truncated: bool,
    /// The resource pools.
    pub pools: Vec<PoolInfo>,
    /// The topology and the causes.
    pub edges: Vec<Edge>,
}

/// An active run.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct WorldRun {
    /// Its id.
    pub id: String,
    /// Its class.
    pub class: String,
    /// Its actor's name.
    pub name: String,
    /// Its handler.
    pub handler: String,
    /// Where it is in its life.
    pub status: Status,
    /// How many tool calls it has made.
    pub tool_calls: u64,
    /// The tool that it is calling.
    pub current_tool: Option<String>,
    /// What it waits for.
    pub waiting_on: Vec<String>,
    /// How many incidents it has.
    pub incidents: u32,
}

/// A link between two things, each named as `KIND:NAME`: a `run`, `pool`, `effect`, `job`, `principal`, `actor` or source.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Edge {
    /// `spawned_by`, `blocked_by` or `caused`, read from `from` to `to`.
    pub kind: &'static str,
    /// Where it begins.
    pub from: String,
    /// Where it ends.
    pub to: String,
    /// The step or the tool, where it leads to an effect or a job.
    pub label: Option<String>,
}

pub async fn world(runs: &Runs, pools: &Pools, app: &str) -> Result<World> {
    let at = runs.cells.clock.now();
    let pools = pools.list(app).await?;
    let active = runs
        .queries()
        .heads(
            app,
            &RunFilter::default().active(),
            &Paging::default().limit(MAX_RUNS),
        )
        .await?;
    let mut edges = BTreeSet::new();
    let mut shown = Vec::new();
    let mut link = |kind, from: &str, to: &str, label| {
        edges.insert(Edge {
            kind,
            from: from.into(),
            to: to.into(),
            label,
        })
    };
    let names: BTreeSet<_> = active
        .items
        .iter()
        .map(|head| format!("run:{}", head.state.spec.id))
        .collect();
    for head in active.items {
        let Head {
            state: run::State {
                spec, waiting_on, ..
            },
            needs,
            ..
        } = &head;
        let own = format!("run:{}", spec.id);
        let cause = &spec.provenance;
        let causing_run = cause.run.as_ref().map(|run| format!("run:{run}"));
        match (&spec.parent, &*cause.source) {
            (Some(parent), _) => link("spawned_by", &own, &format!("run:{parent}"), None),
            (None, "caller") => link(
                "caused",
                &format!("principal:{}", cause.principal),
                &own,
                None,
            ),
            (None, source) => {
                causing_run.map(|run| link("caused", &run, source, None));
                link("caused", source, &own, None)
            }
        };
        let awaited = waiting_on
            .iter()
            .filter(|what| what.starts_with("run:") || what.starts_with("slot:"));
        for blocker in awaited.chain(needs.iter().filter(|run| names.contains(*run))) {
            link("blocked_by", &own, &blocker.replace("slot:", "pool:"), None);
        }
        let view = runs.cells.view(&run::cell(app, &spec.id)?).await?;
        for caused in causes::of_run(&view, Scan::all().limit(EFFECTS_PER_RUN)).await? {
            link(
                "caused",
                &own,
                &format!("{}:{}", caused.kind, caused.id),
                Some(caused.name),
            );
        }
        let RunInfo {
            id,
            class,
            name,
            handler,
            status,
            usage,
            current_tool,
            waiting_on,
            incidents,
            ..
        } = runs.queries().info_of(app, head);
        shown.push(WorldRun {
            id,
            class,
            name,
            handler,
            status,
            tool_calls: usage.tool_calls,
            current_tool,
            waiting_on,
            incidents,
        });
    }
    for pool in pools.iter().filter(|pool| pool.in_flight > 0) {
        for holder in crate::pools::holders(&runs.cells, app, &pool.name)
            .await?
            .into_iter()
            .flatten()
        {
            link(
                "blocked_by",
                &format!("pool:{}", pool.name),
                &format!("run:{holder}"),
                None,
            );
        }
    }
    Ok(World {
        at,
        runs: shown,
        truncated: active.next.is_some(),
        pools,
        edges: edges.into_iter().collect(),
    })
}
