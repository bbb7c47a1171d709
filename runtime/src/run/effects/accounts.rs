//! The accounts that bind a run's calls, how each is asked, and what its refusal means for the run.

use super::RunScope;
use crate::base::clock::whole_ms;
use crate::cell::CellId;
use crate::manifest::Quota;
use crate::metering::{
    self, Allowance, Answer, MAX_SHARED_BUDGETS, Need, Shortfall, Spent, Unit, period_end,
};
use crate::run::cell;
use crate::run::spending::ReserveInTree;
use crate::run::spending::limit_on;
use crate::telemetry::governor;
use crate::{Error, ErrorKind, Limit, Result, Usd};

pub struct Account {
    pub cell: CellId,
    pub allowance: Allowance,
    owner: Owner,
}

enum Owner {
    Tree,
    Budget { run: String, from_message: bool },
    Quota { name: String, period_ms: u64 },
    Ceiling,
}

/// Why a call may not be made, or not in full.
pub enum Denial {
    /// The run is at one of its limits, and ends.
    Limit(Limit, Error),
    /// The call fails, and the run goes on.
    Refused(Error),
    /// The call's deadline came while it waited for others.
    OutOfTime,
    /// The run is to stop, pause or move. Heed that, and try again.
    Interrupted,
}

impl Account {
    pub fn is_tree(&self) -> bool {
        matches!(self.owner, Owner::Tree)
    }

    pub fn request(&self, claim: &str, need: Need) -> metering::Request {
        let spent = match self.owner {
            Owner::Quota { period_ms, .. } => Spent::InPeriod(period_ms),
            _ => Spent::Ever,
        };
        metering::Request {
            claim: claim.into(),
            need,
            allowance: self.allowance.clone(),
            spent,
        }
    }
}

impl RunScope {
    /// Its tree's account first, and the others in an order that is the same for every run.
    pub(super) async fn accounts(
        &self,
        with_ceiling: bool,
    ) -> Result<Result<Vec<Account>, Denial>> {
        let app = self.run.app();
        let budgets = self.spec.budgets().shared;
        if budgets.len() > MAX_SHARED_BUDGETS {
            return Ok(Err(Denial::Refused(ErrorKind::LimitExceeded.error(format!(
                "the run is bound by the budgets of over {MAX_SHARED_BUDGETS} runs that caused it; \
                 lower a limit once, at the first start, since it binds all that follows"
            )))));
        }
        let mut accounts = Vec::new();
        for budget in budgets {
            let cell = budget.cell(app);
            let owner = Owner::Budget {
                run: budget.run,
                from_message: budget.from_message,
            };
            accounts.push(Account {
                cell,
                allowance: budget.allowance,
                owner,
            });
        }
        for quota in &self.class.agent.quotas {
            let owner = Owner::Quota {
                name: quota.name.clone(),
                period_ms: whole_ms(quota.period),
            };
            accounts.push(Account {
                cell: quota.cell(&self.actor()),
                allowance: quota.allowance.clone(),
                owner,
            });
        }
        if with_ceiling && let Some(ceiling) = self.ceiling().await? {
            let allowance = Allowance::new([(Unit::CostNanousd, Some(ceiling))]);
            accounts.push(Account {
                cell: governor(app),
                allowance,
                owner: Owner::Ceiling,
            });
        }
        accounts.sort_by(|one, other| one.cell.as_bytes().cmp(other.cell.as_bytes()));
        accounts.dedup_by(|one, other| one.cell == other.cell);

        let allowance = self.spec.budget.tokens_and_money();
        accounts.insert(
            0,
            Account {
                cell: cell(app, &self.spec.root)?,
                allowance,
                owner: Owner::Tree,
            },
        );
        Ok(Ok(accounts))
    }

    async fn ceiling(&self) -> Result<Option<u64>> {
        self.runs.governor()?.ceiling(self.run.app()).await
    }

    pub(super) async fn ask_account(
        &self,
        account: &Account,
        request: metering::Request,
    ) -> Result<Answer> {
        let cells = &self.runs.cells;
        match account.owner {
            Owner::Tree => {
                if !request.need.flexible && request.need.tokens_out > 0 {
                    // Such a call does not wait for room, so the run's own last call must not be in its way.
                    cells.delivered(&self.run, &account.cell).await;
                }
                cells
                    .ask(&self.runs, &account.cell, ReserveInTree(request))
                    .await
            }
            Owner::Ceiling => self.runs.governor()?.reserve(self.run.app(), request).await,
            Owner::Budget { .. } | Owner::Quota { .. } => {
                cells
                    .ask(cells, &account.cell, metering::account::Reserve(request))
                    .await
            }
        }
    }

    /// The error for work that would go over a limit of that value.
    pub fn over_limit(&self, limit: Limit, allowed: u64, work: impl std::fmt::Display) -> Error {
        self.class
            .limits()
            .with(limit, allowed)
            .passed(ErrorKind::LimitExceeded, limit, work)
    }

    pub(super) fn own_limit(&self, shortfall: Shortfall) -> Denial {
        let limit = limit_on(shortfall.unit);
        Denial::Limit(limit, self.over_limit(limit, shortfall.allowed, "the run"))
    }

    pub(super) fn denial(&self, account: &Account, shortfall: Shortfall) -> Denial {
        match &account.owner {
            Owner::Tree => self.own_limit(shortfall),
            Owner::Budget { run, from_message } => {
                let limit = limit_on(shortfall.unit);
                let error = self.over_limit(limit, shortfall.allowed, format_args!("the work that run {run} causes"));
                // One sender's budget must not end the run that all senders share.
                if *from_message { Denial::Refused(error) } else { Denial::Limit(limit, error) }
            }
            Owner::Quota { name, period_ms } => {
                let key = Quota::key_of(shortfall.unit);
                let end = period_end(*period_ms, self.runs.cells.clock.now());
                let message = format!("the quota `{name}` has too little of its `{key}` left; it resets at {end}");
                Denial::Refused(ErrorKind::QuotaExceeded.error(message))
            }
            Owner::Ceiling => Denial::Refused(ErrorKind::BudgetCeilingExceeded.error(format!(
                "the call would take the app over its `budget_ceiling_usd` of {} in this billing period; raise that",
                Usd::from_nanos(shortfall.allowed)
            ))),
        }
    }
}
