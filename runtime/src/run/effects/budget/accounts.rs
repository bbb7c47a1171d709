//! The accounts that bind a run's calls, how each is asked, and what its refusal means for the run.

use std::sync::Arc;

use super::{Cut, Permit, PlannedCall};
use crate::app::Class;
use crate::base::clock::whole_ms;
use crate::cell::CellId;
use crate::manifest::Quota;
use crate::metering::{
    self, Allowance, Answer, Budgets, Grant, MAX_SHARED_BUDGETS, Need, Portion, Shortfall, Spent,
    Unit, period_end,
};
use crate::run::effects::RunContext;
use crate::run::spending::{ReserveInTree, limit_on};
use crate::run::{Runs, cell};
use crate::telemetry::governor;
use crate::{Error, ErrorKind, Limit, Result, Usd};

/// The run or the turn that makes a call.
pub struct Spender<'a> {
    pub runs: &'a Arc<Runs>,
    pub class: &'a Class,
    pub actor: CellId,
    pub principal: &'a str,
    pub budgets: &'a Budgets,
    /// The cell that mails the settlements of its calls.
    pub settler: CellId,
}

pub struct Account {
    pub cell: CellId,
    pub allowance: Allowance,
    kind: AccountKind,
}

enum AccountKind {
    /// The limits of the root of the run's tree.
    Tree,
    /// The limits that `run` shares with all the work that it causes.
    SharedBudget {
        run: String,
        from_message: bool,
    },
    Quota {
        name: String,
        period_ms: u64,
    },
    /// The app's limit on cost in a billing period.
    Ceiling,
}

/// Why a call may not be made, or not in full.
pub enum Denial {
    /// The run has reached one of its limits, and ends.
    Limit(Limit, Error),
    /// The call fails, and the run goes on.
    Refused(Error),
    /// The call's deadline came while it waited for other calls.
    OutOfTime,
    /// The run is to stop, pause or move. Check for the interrupt, and then try again.
    Interrupted,
}

impl<'a> Spender<'a> {
    pub fn of(context: &'a RunContext) -> Self {
        Self {
            runs: &context.runs,
            class: &context.class,
            actor: context.actor(),
            principal: &context.spec.provenance.principal,
            budgets: context.budgets(),
            settler: context.run.clone(),
        }
    }

    /// The accounts that bind a call: `tree` first, and the others in an order that is the same for
    /// all calls.
    pub async fn accounts_for(
        &self,
        plan: &PlannedCall,
        tree: Option<Account>,
    ) -> Result<Result<Vec<Account>, Denial>> {
        if self.budgets.shared.len() > MAX_SHARED_BUDGETS {
            return Ok(Err(Denial::Refused(ErrorKind::LimitExceeded.error(format!(
                "the run is bound by the budgets of over {MAX_SHARED_BUDGETS} runs that caused it; \
                 lower a limit once, at the first start, since it binds all that follows"
            )))));
        }
        let can_cost = plan.unknown_price.is_some() || plan.need.most().usage.cost_nanousd > 0;
        let mut accounts = Vec::from_iter(tree);
        accounts.extend(self.shared_accounts(can_cost).await?);
        let limits_cost = |account: &Account| account.allowance.get(Unit::CostNanousd).is_some();
        if let Some(error) = &plan.unknown_price
            && accounts.iter().any(limits_cost)
        {
            return Ok(Err(Denial::Refused(error.clone())));
        }
        accounts.retain(|account| account.is_tree() || account.allowance.binds(&plan.need));
        Ok(Ok(accounts))
    }

    async fn shared_accounts(&self, with_ceiling: bool) -> Result<Vec<Account>> {
        let app = self.actor.app();
        let mut accounts = Vec::new();
        for budget in &self.budgets.shared {
            accounts.push(Account {
                cell: budget.cell(app),
                allowance: budget.allowance.clone(),
                kind: AccountKind::SharedBudget {
                    run: budget.run.clone(),
                    from_message: budget.from_message,
                },
            });
        }
        for quota in &self.class.agent.quotas {
            accounts.push(Account {
                cell: quota.cell(&self.actor, self.principal),
                allowance: quota.allowance.clone(),
                kind: AccountKind::Quota {
                    name: quota.name.clone(),
                    period_ms: whole_ms(quota.period),
                },
            });
        }
        if with_ceiling && let Some(ceiling) = self.runs.governor()?.ceiling(app).await? {
            accounts.push(Account {
                cell: governor(app),
                allowance: Allowance::new([(Unit::CostNanousd, Some(ceiling))]),
                kind: AccountKind::Ceiling,
            });
        }
        accounts.sort_by(|one, other| one.cell.as_bytes().cmp(other.cell.as_bytes()));
        accounts.dedup_by(|one, other| one.cell == other.cell);
        Ok(accounts)
    }

    /// The limit that `work` would go over, and the error that says so.
    fn over_limit(&self, shortfall: Shortfall, work: &str) -> (Limit, Error) {
        let limit = limit_on(shortfall.unit);
        let limits = self.class.limits().with(limit, shortfall.allowed);
        (
            limit,
            limits.exceeded_as(ErrorKind::LimitExceeded, limit, work),
        )
    }

    /// The denial for a call that does not fit the run's own limits, or those of its tree.
    pub fn run_limit_denial(&self, shortfall: Shortfall) -> Denial {
        let (limit, error) = self.over_limit(shortfall, "the run");
        Denial::Limit(limit, error)
    }
}

impl Account {
    pub fn of_tree(context: &RunContext) -> Result<Self> {
        Ok(Self {
            cell: cell(context.app(), &context.spec.root)?,
            allowance: context.spec.budget.tokens_and_money(),
            kind: AccountKind::Tree,
        })
    }

    pub fn is_tree(&self) -> bool {
        matches!(self.kind, AccountKind::Tree)
    }

    pub fn request(&self, claim: &str, need: Need, portion: Portion) -> metering::Request {
        let portion = match portion {
            // No other run draws on the tree, so whatever it has reserved is about to be settled.
            Portion::OneOf(1) if self.is_tree() => Portion::All,
            portion => portion,
        };
        let spent = match self.kind {
            AccountKind::Quota { period_ms, .. } => Spent::InPeriod(period_ms),
            _ => Spent::Ever,
        };
        metering::Request {
            claim: claim.into(),
            need,
            portion,
            allowance: self.allowance.clone(),
            spent,
        }
    }

    /// Asks the account's cell for a reservation. The caller must hold no turn.
    pub async fn ask(&self, spender: &Spender<'_>, request: metering::Request) -> Result<Answer> {
        let runs = spender.runs;
        let cells = &runs.cells;
        // The run's own last call must not count as another's. It would make this call take a
        // share, or refuse one of a fixed size.
        let is_fixed_size = !request.need.flexible && request.need.tokens_out > 0;
        if !matches!(request.portion, Portion::All) || (is_fixed_size && self.is_tree()) {
            cells.delivered(&spender.settler, &self.cell).await;
        }
        match self.kind {
            AccountKind::Tree => cells.ask(runs, &self.cell, ReserveInTree(request)).await,
            AccountKind::Ceiling => runs.governor()?.reserve(self.cell.app(), request).await,
            AccountKind::SharedBudget { .. } | AccountKind::Quota { .. } => {
                cells
                    .ask(cells, &self.cell, metering::account::Reserve(request))
                    .await
            }
        }
    }

    /// What this account's `grant` permits.
    pub fn permit(&self, spender: &Spender, grant: Grant) -> Permit {
        let by_limit = grant
            .cut_by
            .map(|shortfall| Cut::Limit(self.denial(spender, shortfall)));
        Permit {
            tokens_out: grant.amounts.usage.tokens_out,
            cut_by: by_limit.or(grant.is_share.then_some(Cut::Share)),
        }
    }

    /// What it means for the spender that this account has too little left.
    pub fn denial(&self, spender: &Spender, shortfall: Shortfall) -> Denial {
        match &self.kind {
            AccountKind::Tree => spender.run_limit_denial(shortfall),
            AccountKind::SharedBudget { run, from_message } => {
                let work = format!("the work that run {run} causes");
                let (limit, error) = spender.over_limit(shortfall, &work);
                // One sender's budget must not end the inbox run that all senders share.
                if *from_message {
                    Denial::Refused(error)
                } else {
                    Denial::Limit(limit, error)
                }
            }
            AccountKind::Quota { name, period_ms } => {
                let key = Quota::key_of(shortfall.unit);
                let end = period_end(*period_ms, spender.runs.cells.clock.now());
                Denial::Refused(ErrorKind::QuotaExceeded.error(format!(
                    "the quota `{name}` has too little of its `{key}` left; it resets at {end}"
                )))
            }
            AccountKind::Ceiling => {
                Denial::Refused(ErrorKind::BudgetCeilingExceeded.error(format!(
                    "the call would take the app over its `budget_ceiling_usd` of {} in this \
                     billing period; raise that",
                    Usd::from_nanos(shortfall.allowed)
                )))
            }
        }
    }
}
