//! Recording what a run has used, and settling that with the accounts that bind it.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::cell::{CellId, Kind, Turn};
use crate::metering::{self, Amounts, Answer, Settlement, Unit, Usage, account};
use crate::run::cell;
use crate::run::governor::{Charge, GovernorMessage};
use crate::run::log::event::{Event, Spec};
use crate::run::log::journal::{AsTurn, Head, Journal};
use crate::run::mail::Mail;
use crate::store::keys::Table;
use crate::store::{Scan, record};

/// One attempt at a call. It is stored from before its first reservation until its charge, so a crash loses neither.
#[derive(Clone, Serialize, Deserialize)]
pub struct OpenCall {
    /// Names its reservations. `None` if it needed none.
    pub(crate) claim: Option<String>,
    pub(crate) effect: u64,
    /// `model:NAME` or `tool:NAME`.
    pub(crate) source: String,
    /// The accounts in which it may have a reservation.
    pub(crate) accounts: Vec<CellId>,
    /// What to charge if its answer is never seen. It is nothing until the call may have been sent.
    pub estimate: Usage,
}

/// Reserves in the account of the tree whose root has that turn, under the root's own limits.
pub async fn reserve_in_tree(root: &mut Turn, request: metering::Request) -> Result<Answer> {
    let head = Head::read(root)
        .await?
        .ok_or_else(|| crate::run::no_such_run(root.id()))?;
    let request = metering::Request {
        allowance: head.state.spec.budget.tokens_and_money(),
        ..request
    };
    Ok(match account::reserve(root, &request).await? {
        // A call that names its size gets it now or not at all.
        Answer::Crowded {
            would_fail_for: Some(shortfall),
            ..
        } if shortfall.unit == Unit::TokensOut && !request.need.flexible => {
            Answer::Refused(shortfall)
        }
        answer => answer,
    })
}

impl<T: AsTurn> Journal<T> {
    pub(crate) fn note_open_call(&mut self, call: &OpenCall) {
        if let Some(claim) = &call.claim {
            self.turn()
                .put_json(Table::OpenCalls, claim.as_bytes(), call);
        }
    }

    /// A call that nothing limits but the run's own count. The tree's account only adds it up.
    pub fn unreserved_call(&self, effect: u64, source: String) -> Result<OpenCall> {
        let root = cell(self.view().id().app(), &self.state().spec.root)?;
        Ok(OpenCall {
            claim: None,
            effect,
            source,
            accounts: vec![root],
            estimate: Usage::default(),
        })
    }

    /// Records what a call used, and replaces its reservations with that.
    pub async fn charge(&mut self, call: OpenCall, used: Amounts) -> Result<()> {
        let OpenCall {
            claim,
            effect,
            source,
            accounts,
            ..
        } = call;
        let usage = used.usage;
        if usage != Usage::default() {
            self.append(Event::Charged {
                effect,
                source: source.clone(),
                usage,
            })
            .await?;
            let Spec {
                class,
                handler,
                provenance,
                ..
            } = self.state().spec.clone();
            let charge = Charge {
                class,
                handler,
                principal: provenance.principal,
                source,
                usage,
            };
            self.notify(&GovernorMessage::Charged(charge)).await?;
        }
        if let Some(claim) = &claim {
            self.turn().delete(Table::OpenCalls, claim.as_bytes());
        }
        let settlement = Settlement { claim, used };
        for account in &accounts {
            self.settle(account, settlement.clone()).await?;
        }
        Ok(())
    }

    pub(crate) async fn settle(&mut self, account: &CellId, settlement: Settlement) -> Result<()> {
        match account.kind() {
            Kind::Run if account == self.view().id() => {
                account::settle(self.turn(), &settlement).await
            }
            Kind::Run => {
                Mail::Settle(settlement)
                    .post(self.turn(), account.name())
                    .await
            }
            Kind::Governor => self.notify(&GovernorMessage::Settle(settlement)).await,
            _ => self.turn().send(account, record::encode(&settlement)).await,
        }
    }

    /// Charges an estimate for each call whose worker is gone, since the provider may well bill it.
    pub(crate) async fn charge_abandoned_calls(&mut self) -> Result<()> {
        for (_, value) in self.view().scan(Table::OpenCalls, Scan::all()).await? {
            let call: OpenCall = record::decode_json(&value)?;
            let estimate = call.estimate.into();
            self.charge(call, estimate).await?;
        }
        Ok(())
    }
}
