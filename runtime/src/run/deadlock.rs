//! Runs that wait for each other, through joins, asks or the slots of pools.
//!
//! A run looks once, when it has waited for a while. The last to begin waiting closes the cycle, and finds it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde_json::json;

use super::log::journal::{AsTurn, Head, Journal};
use super::{Runs, cell};
use crate::Result;
use crate::pools::holds;
use crate::telemetry::{Incident, IncidentKind, Severity};

/// Long enough for mail that would wake a run to have come.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// A wider web of waits is not searched.
const MAX_VISITS: usize = 1000;
/// How many of the runs in a wait for all of them are kept for the search.
pub const MAX_NEEDS: usize = 64;

/// What a `run:ID` or a `slot:POOL` waits for.
struct Blockers {
    names: Vec<String>,
    /// Or else any one would do.
    needs_all: bool,
}

impl Blockers {
    fn any(names: Vec<String>) -> Self {
        Self {
            names,
            needs_all: false,
        }
    }
}

/// Whether a run that waits `on` those can be woken only by other runs.
pub fn is_up_to_runs(on: &[String]) -> bool {
    !on.is_empty()
        && on
            .iter()
            .all(|what| what.starts_with("run:") || what.starts_with("slot:"))
}

impl Runs {
    /// `None` if the waiter may go on by itself.
    async fn blockers(&self, app: &str, waiter: &str) -> Result<Option<Blockers>> {
        if let Some(pool) = waiter.strip_prefix("slot:") {
            let holders = holds::holders(&self.cells, app, pool).await?;
            let slots = self.apps.current(app)?.registry.pools.get(pool).copied();
            let is_full = holders.len() >= slots.unwrap_or(1) as usize;
            return Ok(holders
                .into_iter()
                .map(|run| Some(format!("run:{}", run?)))
                .collect::<Option<_>>()
                .filter(|_| is_full)
                .map(Blockers::any));
        }
        let view = self
            .cells
            .view(&cell(app, waiter.trim_start_matches("run:"))?)
            .await?;
        Ok(Head::read(&view)
            .await?
            .and_then(|Head { state, needs, .. }| match state.outcome {
                Some(outcome) => outcome
                    .continued_as
                    .map(|next| Blockers::any(vec![format!("run:{next}")])),
                None if !needs.is_empty() => Some(Blockers {
                    names: needs,
                    needs_all: true,
                }),
                None => Some(state.waiting_on)
                    .filter(|on| is_up_to_runs(on))
                    .map(Blockers::any),
            }))
    }

    /// Those that can never go on, among `start` and all that it waits for.
    async fn stuck(&self, app: &str, start: &str) -> Result<BTreeMap<String, Blockers>> {
        let mut seen = BTreeMap::new();
        let mut queue = VecDeque::from([start.to_owned()]);
        while let Some(waiter) = queue.pop_front().filter(|_| seen.len() < MAX_VISITS) {
            if let std::collections::btree_map::Entry::Vacant(entry) = seen.entry(waiter) {
                let blockers = self.blockers(app, entry.key()).await?;
                queue.extend(blockers.iter().flat_map(|blockers| blockers.names.clone()));
                entry.insert(blockers);
            }
        }
        let mut stuck: BTreeMap<_, _> = seen
            .into_iter()
            .filter_map(|(name, blockers)| Some((name, blockers?)))
            .collect();
        loop {
            let is_free = |name: &String| !stuck.contains_key(name);
            let can_go_on = |Blockers { names, needs_all }: &Blockers| {
                if *needs_all {
                    names.iter().all(is_free)
                } else {
                    names.iter().any(is_free)
                }
            };
            let freed: Vec<_> = stuck
                .iter()
                .filter(|(_, own)| can_go_on(own))
                .map(|(name, _)| name.clone())
                .collect();
            if freed.is_empty() {
                return Ok(stuck);
            }
            freed.iter().for_each(|name| drop(stuck.remove(name)));
            tokio::task::consume_budget().await;
        }
    }

    /// The shortest cycle of stuck waiters through a run.
    async fn cycle(&self, app: &str, run: &str) -> Result<Option<Vec<String>>> {
        let start = format!("run:{run}");
        let mut stuck = self.stuck(app, &start).await?;
        let mut came_from = BTreeMap::new();
        let mut queue = VecDeque::from([start.clone()]);
        let mut closer = None;
        while let Some(waiter) = queue.pop_front() {
            for blocker in stuck
                .remove(&waiter)
                .into_iter()
                .flat_map(|blockers| blockers.names)
            {
                if blocker == start {
                    closer.get_or_insert(waiter.clone());
                } else if !came_from.contains_key(&blocker) {
                    came_from.insert(blocker.clone(), waiter.clone());
                    queue.push_back(blocker);
                }
            }
        }
        let mut cycle: Vec<_> =
            std::iter::successors(closer, |last| came_from.get(last).cloned()).collect();
        cycle.reverse();
        Ok(Some(cycle).filter(|cycle| !cycle.is_empty()))
    }
}

impl<T: AsTurn> Journal<T> {
    pub async fn check_deadlock(&mut self) -> Result<()> {
        let now = self.now();
        if self.head.look_at.take_if(|at| *at <= now).is_none() {
            return Ok(());
        }
        let Some(cycle) = self
            .runs
            .cycle(self.view().id().app(), &self.state().spec.id)
            .await?
        else {
            return Ok(());
        };
        let message = format!(
            "these wait for each other: {} -> {}; cancel one of the runs",
            cycle.join(" -> "),
            cycle[0]
        );
        // A time-out will break it.
        let severity = if self.state().wake_at.is_some() {
            Severity::Warning
        } else {
            Severity::Critical
        };
        let incident = Incident::new(
            IncidentKind::Deadlock,
            severity,
            message,
            json!({"cycle": cycle}),
        );
        self.raise(
            &format!("deadlock {}", self.state().progress.effects),
            incident,
        )
        .await
    }
}
