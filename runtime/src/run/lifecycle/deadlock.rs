//! Finding runs that wait for each other, through joins, asks or the slots of pools.
//!
//! A run checks once, after it has waited for a while. The last run to begin waiting closes the
//! cycle, and so finds it. In the graph of waits, a waiter is a `run:ID` or a `slot:POOL`.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use serde_json::json;

use crate::run::Runs;
use crate::run::log::{Head, Journal, cell, waits_only_on_runs, wake_names};
use crate::run::report::incidents;
use crate::telemetry::{Incident, IncidentKind, Severity};
use crate::{Result, pools};

/// The search visits no more waiters than this.
const MAX_VISITS: usize = 1000;
/// When a run waits for all of several runs, this many of them are kept for the search.
pub const MAX_NEEDS: usize = 64;

/// The waiters that one waiter waits for.
struct Blockers {
    names: Vec<String>,
    /// Whether all of them must go on first, or any one is enough.
    needs_all: bool,
}

type Graph = BTreeMap<String, Blockers>;

impl Blockers {
    fn any(names: Vec<String>) -> Self {
        Self {
            names,
            needs_all: false,
        }
    }

    /// Whether the waiter can go on, if the waiters in `stuck` never do.
    fn can_clear(&self, stuck: &Graph) -> bool {
        let is_free = |name: &String| !stuck.contains_key(name);
        if self.needs_all {
            self.names.iter().all(is_free)
        } else {
            self.names.iter().any(is_free)
        }
    }
}

/// Raises an incident if the run's check is due, and finds it in a cycle of waits.
pub async fn check(journal: &mut Journal) -> Result<()> {
    if !journal.take_due_deadlock_check() {
        return Ok(());
    }
    let start = wake_names::run(&journal.spec().id);
    let graph = read_graph(journal.runs(), journal.app(), &start).await?;
    let cycle = shortest_cycle(keep_stuck(graph).await, &start);
    let Some(first) = cycle.first() else {
        return Ok(());
    };
    let message = format!(
        "these wait for each other: {} -> {first}; cancel one of the runs",
        cycle.join(" -> ")
    );
    let has_timeout = journal.state().wake_at.is_some();
    let severity = if has_timeout {
        Severity::Warning
    } else {
        Severity::Critical
    };
    let context = json!({"cycle": cycle});
    let incident = Incident::new(IncidentKind::Deadlock, severity, message, context);
    let about = format!("deadlock {}", journal.state().progress.effects);
    incidents::raise(journal, &about, incident).await
}

/// The blocked waiters among `start` and all that it waits for.
async fn read_graph(runs: &Runs, app: &str, start: &str) -> Result<Graph> {
    let mut seen = BTreeMap::new();
    let mut queue = VecDeque::from([start.to_owned()]);
    while seen.len() < MAX_VISITS
        && let Some(waiter) = queue.pop_front()
    {
        let Entry::Vacant(entry) = seen.entry(waiter) else {
            continue;
        };
        let name = entry.key();
        let blockers = match wake_names::pool_of(name) {
            Some(pool) => blockers_of_pool(runs, app, pool).await?,
            None => blockers_of_run(runs, app, wake_names::run_of(name).unwrap_or(name)).await?,
        };
        if let Some(blockers) = &blockers {
            queue.extend(blockers.names.iter().cloned());
        }
        entry.insert(blockers);
    }
    let blocked = seen
        .into_iter()
        .filter_map(|(name, blockers)| Some((name, blockers?)));
    Ok(blocked.collect())
}

/// `None` if the pool has a free slot, or one that an outside caller holds, which will expire.
async fn blockers_of_pool(runs: &Runs, app: &str, pool: &str) -> Result<Option<Blockers>> {
    let holders = pools::holders(&runs.cells, app, pool).await?;
    let slots = runs.apps.current(app)?.registry.pools.get(pool).copied();
    if holders.len() < slots.unwrap_or(1) as usize {
        return Ok(None);
    }
    let names: Option<Vec<_>> = holders
        .into_iter()
        .map(|run| Some(wake_names::run(&run?)))
        .collect();
    Ok(names.map(Blockers::any))
}

/// `None` if the run may go on without another run.
async fn blockers_of_run(runs: &Runs, app: &str, run: &str) -> Result<Option<Blockers>> {
    let view = runs.cells.view(&cell(app, run)?).await?;
    let Some(Head { state, needs, .. }) = Head::read(&view).await? else {
        return Ok(None);
    };
    Ok(match state.outcome {
        Some(outcome) => {
            let next = outcome.continued_as;
            next.map(|next| Blockers::any(vec![wake_names::run(&next)]))
        }
        None if !needs.is_empty() => Some(Blockers {
            names: needs,
            needs_all: true,
        }),
        None if waits_only_on_runs(&state.waiting_on) => Some(Blockers::any(state.waiting_on)),
        None => None,
    })
}

/// Removes the waiters that can go on, until only those that never can are left.
async fn keep_stuck(mut graph: Graph) -> Graph {
    loop {
        let mut freed = Vec::new();
        for (name, blockers) in &graph {
            if blockers.can_clear(&graph) {
                freed.push(name.clone());
            }
        }
        if freed.is_empty() {
            return graph;
        }
        for name in freed {
            graph.remove(&name);
        }
        tokio::task::consume_budget().await;
    }
}

/// The shortest cycle through `start`, beginning with it. Empty if there is none.
fn shortest_cycle(mut graph: Graph, start: &str) -> Vec<String> {
    let mut came_from = BTreeMap::new();
    let mut queue = VecDeque::from([start.to_owned()]);
    let mut last_in_cycle = None;
    while let Some(waiter) = queue.pop_front() {
        let Some(blockers) = graph.remove(&waiter) else {
            continue;
        };
        for blocker in blockers.names {
            if blocker == start {
                last_in_cycle.get_or_insert(waiter.clone());
            } else if !came_from.contains_key(&blocker) {
                came_from.insert(blocker.clone(), waiter.clone());
                queue.push_back(blocker);
            }
        }
    }
    let backwards = std::iter::successors(last_in_cycle, |last| came_from.get(last).cloned());
    let mut cycle: Vec<_> = backwards.collect();
    cycle.reverse();
    cycle
}
