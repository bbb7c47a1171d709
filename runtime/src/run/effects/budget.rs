//! Reserving for a call in every account that binds the run, and ending the run at a limit.

use std::time::Duration;

use super::accounts::{Account, Denial};
use super::{EffectResult, Exit, RunScope};
use crate::base::text;
use crate::cell::{CellId, View};
use crate::metering::{Answer, Need, Unit, Usage, account};
use crate::run::log::{Effect, EffectMetadata, Outcome, Status};
use crate::run::log::{Head, Journal};
use crate::run::spending::charges::OpenCall;
use crate::{Error, Limit};

/// How long an answer is taken to be, if it was never seen and the run has had no other.
const USUAL_TOKENS_OUT: u64 = 256;

/// A call that is about to be made.
#[derive(Default)]
pub struct PlannedCall {
    /// `model:NAME` or `tool:NAME`.
    pub source: String,
    pub need: Need,
    /// The refusal to give under any limit on cost, if the call's price is not known.
    pub unknown_price: Option<Error>,
    /// When to give up waiting for other calls, by the monotonic clock.
    pub deadline: Option<Duration>,
}

/// Leave to make a call.
pub struct Permit {
    pub tokens_out: u64,
    /// Why that is fewer than it wanted.
    pub cut_by: Option<Denial>,
}

/// Whatever the outcome, the call must be given to [`Journal::charge`], which frees what was reserved.
pub struct Reservation {
    pub call: OpenCall,
    pub outcome: Result<Permit, Denial>,
}

impl RunScope {
    /// Durably reserves what a call needs. All earlier entries are then durable too.
    ///
    /// It holds its place in one account while it waits for room in the next. All runs take accounts in the same order, so
    /// they cannot wait for each other in a cycle.
    pub async fn reserve(
        &mut self,
        mut journal: Journal,
        effect: &Effect,
        plan: PlannedCall,
    ) -> EffectResult<Reservation> {
        let claim = text::random_id();
        let mut call = OpenCall {
            claim: Some(claim.clone()),
            effect: effect.number,
            source: plan.source.clone(),
            accounts: Vec::new(),
            estimate: Usage::default(),
        };
        let used = journal.state().usage;
        let checked = match journal.spent_time_limit_of_messages().await? {
            Some(max_ms) => Err(Denial::Refused(self.over_limit(
                Limit::MaxDuration,
                max_ms,
                "the work on this message",
            ))),
            None => self.check_plan(&plan, used).await?,
        };
        let (accounts, mut permit) = match checked {
            Ok(checked) => checked,
            Err(denial) => {
                journal.commit().await?;
                return Ok(Reservation {
                    call,
                    outcome: Err(denial),
                });
            }
        };
        let all_cells = accounts
            .iter()
            .map(|account| account.cell.clone())
            .collect();
        OpenCall {
            accounts: all_cells,
            ..call.clone()
        }
        .save(journal.turn());

        // A root reserves in its own account within this turn, so a run that nothing else binds takes one commit.
        let mut open_turn = Some(journal);
        for account in &accounts {
            let need = Need {
                tokens_out: permit.tokens_out,
                ..plan.need
            };
            match self
                .reserve_in(account, &mut open_turn, &claim, need, plan.deadline)
                .await?
            {
                Ok(granted) => {
                    call.accounts.push(account.cell.clone());
                    permit = Permit {
                        tokens_out: granted.tokens_out,
                        cut_by: granted.cut_by.or(permit.cut_by),
                    };
                }
                Err(denial) => {
                    commit(&mut open_turn).await?;
                    return Ok(Reservation {
                        call,
                        outcome: Err(denial),
                    });
                }
            }
        }

        if permit.tokens_out > 0 {
            let usual_tokens_out = used
                .tokens_out
                .checked_div(used.model_calls)
                .unwrap_or(USUAL_TOKENS_OUT);
            let estimate = plan
                .need
                .amounts(plan.need.tokens_in, usual_tokens_out.min(permit.tokens_out))
                .usage;
            call.estimate = Usage {
                model_calls: 1,
                estimated: true,
                ..estimate
            };
            let mut journal = match open_turn.take() {
                Some(journal) => journal,
                None => self.journal().await?,
            };
            call.save(journal.turn());
            open_turn = Some(journal);
        }
        commit(&mut open_turn).await?;
        Ok(Reservation {
            call,
            outcome: Ok(permit),
        })
    }

    /// The accounts that bind the call, and what the run's own limits leave for it.
    async fn check_plan(
        &self,
        plan: &PlannedCall,
        used: Usage,
    ) -> EffectResult<Result<(Vec<Account>, Permit), Denial>> {
        let can_cost = plan.unknown_price.is_some() || plan.need.most().usage.cost_nanousd > 0;
        let mut accounts = match self.accounts(can_cost).await? {
            Ok(accounts) => accounts,
            Err(denial) => return Ok(Err(denial)),
        };
        let limits_cost = accounts
            .iter()
            .any(|account| account.allowance.get(Unit::CostNanousd).is_some());
        if let Some(refusal) = plan.unknown_price.clone().filter(|_| limits_cost) {
            return Ok(Err(Denial::Refused(refusal)));
        }
        accounts.retain(|account| account.is_tree() || account.allowance.binds(&plan.need));

        Ok(
            match self
                .spec
                .budget
                .tokens_and_money()
                .fit(used.into(), &plan.need)
            {
                Ok(own) => {
                    let cut_by = own.cut_by.map(|shortfall| self.own_limit(shortfall));
                    Ok((
                        accounts,
                        Permit {
                            tokens_out: own.amounts.usage.tokens_out,
                            cut_by,
                        },
                    ))
                }
                Err(shortfall) => Err(self.own_limit(shortfall)),
            },
        )
    }

    /// Asks one account, and again after each settlement while other calls hold what is needed.
    async fn reserve_in(
        &self,
        account: &Account,
        open_turn: &mut Option<Journal>,
        claim: &str,
        need: Need,
        deadline: Option<Duration>,
    ) -> EffectResult<Result<Permit, Denial>> {
        loop {
            let request = account.request(claim, need);
            let answer = match open_turn {
                Some(journal) if account.cell == self.run => {
                    crate::run::spending::reserve_in_tree(journal.turn(), request).await?
                }
                _ => {
                    // Never two runs' turns at once.
                    commit(open_turn).await?;
                    self.ask_account(account, request).await?
                }
            };
            match answer {
                Answer::Granted(grant) => {
                    let cut_by = grant
                        .cut_by
                        .map(|shortfall| self.denial(account, shortfall));
                    return Ok(Ok(Permit {
                        tokens_out: grant.amounts.usage.tokens_out,
                        cut_by,
                    }));
                }
                Answer::Refused(shortfall) => return Ok(Err(self.denial(account, shortfall))),
                Answer::Crowded { settlements, .. } => {
                    commit(open_turn).await?;
                    if let Some(denial) = self
                        .wait_for_room(&account.cell, settlements, deadline)
                        .await?
                    {
                        return Ok(Err(denial));
                    }
                }
            }
        }
    }

    async fn wait_for_room(
        &self,
        account: &CellId,
        settlements: u64,
        deadline: Option<Duration>,
    ) -> EffectResult<Option<Denial>> {
        let cells = &self.runs.cells;
        tokio::select! {
            settled = account::next_settlement(cells, account, settlements) => settled?,
            () = self.stopping() => return Ok(Some(Denial::Interrupted)),
            () = cells.clock.sleep_until_monotonic(deadline.unwrap_or_default()), if deadline.is_some() => {
                return Ok(Some(Denial::OutOfTime));
            }
        }
        let journal = self.journal().await?;
        Ok(self.is_to_let_go(&journal).then_some(Denial::Interrupted))
    }

    /// Settles that the run ends for this limit, and tells the guest in place of `effect`.
    pub async fn hit_limit(
        &mut self,
        mut journal: Journal,
        effect: &Effect,
        limit: Limit,
        error: Error,
    ) -> Exit {
        let outcome = Outcome {
            limit_hit: Some(limit.name().into()),
            ..Outcome::of(Status::Failed, Some(error.clone()))
        };
        if let Err(fault) = crate::run::lifecycle::stop(&mut journal, outcome).await {
            return fault.into();
        }
        let metadata = EffectMetadata {
            told_to_stop: true,
            ..EffectMetadata::default()
        };
        self.record_with(journal, effect.clone(), Err(error), metadata)
            .await
            .map_or_else(|exit| exit, Exit::Answer)
    }

    /// Completes once the run is to stop and its guest has not been told.
    pub fn stopping(&self) -> impl Future<Output = ()> + Send + use<> {
        let cells = self.runs.cells.clone();
        let run = self.run.clone();
        let untold = async |view: View| {
            Ok(Head::read(&view)
                .await?
                .and_then(|head| head.state.stop)
                .filter(|stop| !stop.told))
        };
        async move { cells.watch(&run, untold).await }
    }
}

async fn commit(open_turn: &mut Option<Journal>) -> crate::Result<()> {
    match open_turn.take() {
        Some(journal) => journal.commit().await,
        None => Ok(()),
    }
}
