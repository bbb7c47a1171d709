//! A `max_duration` that a start gave, as a limit on the working time of all the runs that it causes.
//!
//! Time is not reserved, or runs could not work side by side. Each run adds its time to the shared budgets when it stops
//! working and at each heartbeat, and lowers its own limit to what the others have left.

use std::time::Duration;

use crate::Result;
use crate::cell::CellId;
use crate::metering::{Amounts, Balance, Settlement, Unit};
use crate::run::log::event::{Event, Spec};
use crate::run::log::journal::{AsTurn, HEARTBEAT, Journal};
use crate::store::keys::Table;

const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(100);

impl Spec {
    /// The lowest limit on working time that it shares with other runs.
    pub fn shared_max_duration_ms(&self) -> Option<u64> {
        self.provenance
            .budgets
            .lowest(Unit::WorkingMs)
            .into_iter()
            .chain(self.options.max_duration_ms)
            .min()
    }

    /// A run can pass a shared limit by the time between two of its heartbeats, so that is a tenth of the limit at most.
    pub fn heartbeat(&self) -> Duration {
        let tenth = self
            .shared_max_duration_ms()
            .map(|max_ms| Duration::from_millis(max_ms / 10));
        tenth.map_or(HEARTBEAT, |tenth| {
            tenth.clamp(SHORTEST_HEARTBEAT, HEARTBEAT)
        })
    }
}

impl<T: AsTurn> Journal<T> {
    /// The account and the limit of each budget that bounds the run's time: for good, or for its present messages.
    fn time_budgets(&self, from_message: bool) -> Vec<(CellId, u64)> {
        let app = self.view().id().app();
        let chosen = self
            .state()
            .spec
            .budgets()
            .shared
            .into_iter()
            .filter(|budget| budget.from_message == from_message);
        chosen
            .filter_map(|budget| Some((budget.cell(app), budget.allowance.get(Unit::WorkingMs)?)))
            .collect()
    }

    async fn time_charged_ms(&self) -> Result<u64> {
        Ok(self
            .view()
            .record(Table::TimeCharged, b"")
            .await?
            .unwrap_or(0))
    }

    /// Tells the shared budgets that the run has worked for `working_ms` in all.
    pub(crate) async fn charge_time(&mut self, working_ms: u64) -> Result<()> {
        let spec = &self.state().spec;
        if spec.shared_max_duration_ms().is_none()
            && (!spec.inbox || self.time_budgets(true).is_empty())
        {
            return Ok(());
        }
        let new_ms = working_ms.saturating_sub(self.time_charged_ms().await?);
        if new_ms == 0 {
            return Ok(());
        }
        self.turn().put_record(Table::TimeCharged, b"", &working_ms);
        for (account, _) in [self.time_budgets(false), self.time_budgets(true)].concat() {
            let used = Amounts {
                working_ms: new_ms,
                ..Amounts::default()
            };
            self.settle(&account, Settlement { claim: None, used })
                .await?;
        }
        Ok(())
    }

    /// Call it before a run that drains an inbox takes new messages, whose budgets pay only for the time from then on.
    pub(crate) async fn charge_time_of_last_messages(&mut self) -> Result<()> {
        let working_ms = self.working_ms();
        self.charge_time(working_ms).await?;
        self.turn().put_record(Table::TimeCharged, b"", &working_ms);
        Ok(())
    }

    /// The limit on working time that the run's present messages came with, if that is used up.
    pub(crate) async fn spent_time_limit_of_messages(&self) -> Result<Option<u64>> {
        if !self.state().spec.inbox {
            return Ok(None);
        }
        for (account, max_ms) in self.time_budgets(true) {
            let balance = Balance::read(&self.runs.cells.view(&account).await?).await?;
            let uncharged_ms = self
                .working_ms()
                .saturating_sub(self.time_charged_ms().await?);
            if balance.spent.working_ms.saturating_add(uncharged_ms) >= max_ms {
                return Ok(Some(max_ms));
            }
        }
        Ok(None)
    }

    /// How long the run may work in all, after what other runs have used.
    pub(crate) async fn shared_time_left_ms(&self) -> Result<u64> {
        let mut left_ms = u64::MAX;
        if self.state().spec.shared_max_duration_ms().is_none() {
            return Ok(left_ms);
        }
        let own_ms = self.time_charged_ms().await?;
        for (account, max_ms) in self.time_budgets(false) {
            let balance = Balance::read(&self.runs.cells.view(&account).await?).await?;
            left_ms =
                left_ms.min(max_ms.saturating_sub(balance.spent.working_ms.saturating_sub(own_ms)));
        }
        Ok(left_ms)
    }

    pub(crate) async fn limit_to_shared_time(&mut self) -> Result<()> {
        let max_duration_ms = self.shared_time_left_ms().await?;
        if max_duration_ms < self.state().spec.max_duration_ms && self.state().stop.is_none() {
            self.append(Event::Limited { max_duration_ms }).await?;
        }
        Ok(())
    }
}
