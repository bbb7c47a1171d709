//! Measuring a run's working time, and charging it to the budgets that the run shares.
//!
//! A `max_duration` that a start gave limits the working time of all the runs that the start
//! causes. Time is not reserved, or runs could not work side by side. Each run adds its time to the
//! shared budgets when it stops working and at each heartbeat, and lowers its own limit to what the
//! others have left.

use std::time::Duration;

use super::event::Event;
use super::journal::{AsTurn, Journal};
use super::status::Status;
use crate::Result;
use crate::base::clock::whole_ms;
use crate::cell::CellId;
use crate::metering::{Amounts, Balance, Settlement, Unit};
use crate::store::keys::Table;
use crate::store::record;

/// A shared budget that limits working time.
struct TimeBudget {
    account: CellId,
    max_ms: u64,
    /// Whether the budget binds the run only while it holds its current messages.
    from_message: bool,
}

impl<T: AsTurn> Journal<T> {
    /// How long the run has worked until now, by the monotonic clock.
    pub fn working_ms(&self) -> u64 {
        match self.view().stopwatch() {
            Some(worked) if self.state().status == Status::Running => whole_ms(worked),
            _ => self.state().working_ms,
        }
    }

    /// What is left of the run's `max_duration`, while that can stop it.
    pub fn working_time_left(&self) -> Option<Duration> {
        let left_ms = self
            .spec()
            .max_duration_ms
            .saturating_sub(self.working_ms());
        self.state()
            .is_using_time()
            .then(|| Duration::from_millis(left_ms))
    }

    fn time_budgets(&self) -> Vec<TimeBudget> {
        let mut budgets = Vec::new();
        for budget in self.spec().budgets().shared {
            if let Some(max_ms) = budget.allowance.get(Unit::WorkingMs) {
                budgets.push(TimeBudget {
                    account: budget.cell(self.app()),
                    max_ms,
                    from_message: budget.from_message,
                });
            }
        }
        budgets
    }

    /// How much of its working time the run has charged to its budgets.
    async fn time_charged_ms(&self) -> Result<u64> {
        let charged_ms = self.view().record(Table::TimeCharged, b"").await?;
        Ok(charged_ms.unwrap_or(0))
    }

    /// The time that all runs have charged to `budget`.
    async fn time_spent_ms(&self, budget: &TimeBudget) -> Result<u64> {
        let account = self.runs().cells.view(&budget.account).await?;
        Ok(Balance::read(&account).await?.spent.working_ms)
    }

    /// Tells the shared budgets that the run has worked for `working_ms` in all.
    pub(super) async fn charge_time(&mut self, working_ms: u64) -> Result<()> {
        let has_shared_limit = self.spec().shared_max_duration_ms().is_some();
        if !has_shared_limit && !self.spec().inbox {
            return Ok(());
        }
        let budgets = self.time_budgets();
        if budgets.is_empty() {
            return Ok(());
        }
        let new_ms = working_ms.saturating_sub(self.time_charged_ms().await?);
        if new_ms == 0 {
            return Ok(());
        }
        self.turn().put_record(Table::TimeCharged, b"", &working_ms);
        let used = Amounts {
            working_ms: new_ms,
            ..Amounts::default()
        };
        let settlement = record::encode(&Settlement { claim: None, used });
        for budget in budgets {
            self.turn()
                .send(&budget.account, settlement.clone())
                .await?;
        }
        Ok(())
    }

    /// Call it before a run that drains an inbox takes new messages. Their budgets pay only for the
    /// time from then on.
    pub(super) async fn charge_time_of_last_messages(&mut self) -> Result<()> {
        let working_ms = self.working_ms();
        self.charge_time(working_ms).await?;
        self.turn().put_record(Table::TimeCharged, b"", &working_ms);
        Ok(())
    }

    /// The limit on working time that the run's current messages came with, if it is used up.
    pub async fn spent_time_limit_of_messages(&self) -> Result<Option<u64>> {
        if !self.spec().inbox {
            return Ok(None);
        }
        for budget in self.time_budgets() {
            if !budget.from_message {
                continue;
            }
            let spent_ms = self.time_spent_ms(&budget).await?;
            let uncharged_ms = self
                .working_ms()
                .saturating_sub(self.time_charged_ms().await?);
            if spent_ms.saturating_add(uncharged_ms) >= budget.max_ms {
                return Ok(Some(budget.max_ms));
            }
        }
        Ok(None)
    }

    /// How long the run may work in all, after what other runs have used.
    pub async fn shared_time_left_ms(&self) -> Result<u64> {
        let mut left_ms = u64::MAX;
        if self.spec().shared_max_duration_ms().is_none() {
            return Ok(left_ms);
        }
        let own_ms = self.time_charged_ms().await?;
        for budget in self.time_budgets() {
            if !budget.from_message {
                let others_ms = self.time_spent_ms(&budget).await?.saturating_sub(own_ms);
                left_ms = left_ms.min(budget.max_ms.saturating_sub(others_ms));
            }
        }
        Ok(left_ms)
    }

    /// Lowers the run's `max_duration` to what other runs have left of the shared budgets.
    pub async fn limit_to_shared_time(&mut self) -> Result<()> {
        let max_duration_ms = self.shared_time_left_ms().await?;
        if max_duration_ms < self.spec().max_duration_ms && self.state().stop.is_none() {
            self.append(Event::Limited { max_duration_ms }).await?;
        }
        Ok(())
    }
}
