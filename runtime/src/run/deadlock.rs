//! Runs that wait for each other, through joins, asks or the slots of pools.
//!
//! A run looks once, when it has waited for a while. The last to begin waiting closes the cycle, and finds it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::json;

use super::journal::{AsTurn, Head, Journal};
use super::{Runs, cell, holds};
use crate::Result;
use crate::trail::{Incident, IncidentKind, Severity};

/// Long enough for mail that would wake a run to have come.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// A wider web of waits is not searched.
const MAX_VISITS: usize = 1000;

/// Whether a run that waits `on` those can be woken only by other runs.
pub fn is_up_to_runs(on: &[String]) -> bool {
    !on.is_empty() && on.iter().all(|what| what.starts_with("run:") || what.starts_with("slot:"))
}

impl Runs {
    /// What `run:ID` or `slot:POOL` waits for, of which any one would do; `None` if it may go on by itself.
    async fn blockers(&self, app: &str, waiter: &str) -> Result<Option<Vec<String>>> {
        if let Some(pool) = waiter.strip_prefix("slot:") {
            let (holders, slots) = (
                holds::holders(&self.cells, app, pool).await?,
                self.apps.current(app)?.registry.pools.get(pool).copied(),
            );
            let is_full = holders.len() >= slots.unwrap_or(1) as usize;
            return Ok(holders
                .into_iter()
                .map(|run| Some(format!("run:{}", run?)))
                .collect::<Option<_>>()
                .filter(|_| is_full));
        }
        let view = self.cells.view(&cell(app, waiter.trim_start_matches("run:"))?).await?;
        Ok(Head::read(&view).await?.and_then(|Head { state, .. }| match state.outcome {
            Some(outcome) => outcome.continued_as.map(|next| vec![format!("run:{next}")]),
            None => Some(state.waiting_on).filter(|on| is_up_to_runs(on)),
        }))
    }

    /// The shortest cycle through a run, if nothing that it waits for can go on.
    async fn cycle(&self, app: &str, run: &str) -> Result<Option<Vec<String>>> {
        let start = format!("run:{run}");
        let (mut came_from, mut queue, mut closer) =
            (BTreeMap::new(), std::collections::VecDeque::from([start.clone()]), None);
        while let Some(waiter) = queue.pop_front() {
            let Some(blockers) = self.blockers(app, &waiter).await?.filter(|_| came_from.len() < MAX_VISITS) else {
                return Ok(None);
            };
            for blocker in blockers {
                if blocker == start {
                    closer.get_or_insert(waiter.clone());
                } else if !came_from.contains_key(&blocker) {
                    came_from.insert(blocker.clone(), waiter.clone());
                    queue.push_back(blocker);
                }
            }
        }
        let mut cycle: Vec<_> = std::iter::successors(closer, |last| came_from.get(last).cloned()).collect();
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
        let Some(cycle) = self.runs.cycle(self.view().id().app(), &self.state().spec.id).await? else { return Ok(()) };
        let message =
            format!("these wait for each other: {} -> {}; cancel one of the runs", cycle.join(" -> "), cycle[0]);
        // A time-out will break it.
        let severity = if self.state().wake_at.is_some() { Severity::Warning } else { Severity::Critical };
        let incident = Incident::new(IncidentKind::Deadlock, severity, message, json!({"cycle": cycle}));
        self.raise(&format!("deadlock {}", self.state().progress.effects), incident).await
    }
}
