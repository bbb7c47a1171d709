//! The world model: what an app's active runs are doing, what they wait for, and what caused what.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::Serialize;

use crate::pools::Pools;
use crate::run::report::causes;
use crate::run::{self, Head, Runs, wake_names};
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

/// A link between two things, each named as `KIND:NAME`: a `run`, `pool`, `effect`, `job`,
/// `principal`, `actor` or source.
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

#[derive(Default)]
struct Edges(BTreeSet<Edge>);

impl Edges {
    fn add(&mut self, kind: &'static str, from: &str, to: &str, label: Option<String>) {
        self.0.insert(Edge {
            kind,
            from: from.into(),
            to: to.into(),
            label,
        });
    }

    /// Links the run called `node` to what started it.
    fn add_cause(&mut self, node: &str, head: &Head) {
        let spec = &head.state.spec;
        let cause = &spec.provenance;
        if let Some(parent) = &spec.parent {
            self.add("spawned_by", node, &run_node(parent), None);
        } else if cause.source == "caller" {
            let principal = format!("principal:{}", cause.principal);
            self.add("caused", &principal, node, None);
        } else {
            if let Some(run) = &cause.run {
                self.add("caused", &run_node(run), &cause.source, None);
            }
            self.add("caused", &cause.source, node, None);
        }
    }

    /// Links the run called `node` to the runs and pools that it waits for.
    fn add_blockers(&mut self, node: &str, head: &Head, active_runs: &BTreeSet<String>) {
        let awaited = head
            .state
            .waiting_on
            .iter()
            .filter(|what| wake_names::depends_on_a_run(what));
        let needed = head.needs.iter().filter(|run| active_runs.contains(*run));
        for blocker in awaited.chain(needed) {
            let blocker = match wake_names::pool_of(blocker) {
                Some(pool) => format!("pool:{pool}"),
                None => blocker.clone(),
            };
            self.add("blocked_by", node, &blocker, None);
        }
    }
}

/// The name that a run has in an edge.
fn run_node(id: &str) -> String {
    format!("run:{id}")
}

impl WorldRun {
    fn of(info: RunInfo) -> Self {
        Self {
            id: info.id,
            class: info.class,
            name: info.name,
            handler: info.handler,
            status: info.status,
            tool_calls: info.usage.tool_calls,
            current_tool: info.current_tool,
            waiting_on: info.waiting_on,
            incidents: info.incidents,
        }
    }
}

pub async fn world(runs: &Runs, pools: &Pools, app: &str) -> Result<World> {
    let at = runs.cells.clock.now();
    let pools = pools.list(app).await?;
    let filter = RunFilter::default().active();
    let paging = Paging::default().limit(MAX_RUNS);
    let active = runs.queries().heads(app, &filter, &paging).await?;
    let active_runs: BTreeSet<String> = active
        .items
        .iter()
        .map(|head| run_node(&head.state.spec.id))
        .collect();

    let mut edges = Edges::default();
    let mut shown = Vec::new();
    for head in active.items {
        let node = run_node(&head.state.spec.id);
        edges.add_cause(&node, &head);
        edges.add_blockers(&node, &head, &active_runs);
        let run = run::cell(app, &head.state.spec.id)?;
        let view = runs.cells.view(&run).await?;
        for caused in causes::of_run(&view, Scan::all().limit(EFFECTS_PER_RUN)).await? {
            let effect = format!("{}:{}", caused.kind, caused.id);
            edges.add("caused", &node, &effect, Some(caused.name));
        }
        shown.push(WorldRun::of(runs.queries().info_of(app, head)));
    }
    for pool in pools.iter().filter(|pool| pool.in_flight > 0) {
        let node = format!("pool:{}", pool.name);
        let holders = crate::pools::holders(&runs.cells, app, &pool.name).await?;
        for holder in holders.into_iter().flatten() {
            edges.add("blocked_by", &node, &run_node(&holder), None);
        }
    }
    Ok(World {
        at,
        runs: shown,
        truncated: active.next.is_some(),
        pools,
        edges: edges.0.into_iter().collect(),
    })
}
