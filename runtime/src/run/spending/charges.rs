//! Recording what a run's calls have used, and settling that with the accounts that bind the run.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::cell::{CellId, Kind, Turn};
use crate::metering::{Amounts, Settlement, Usage, account};
use crate::run::log::{AsTurn, Event, Journal, cell};
use crate::run::messages::{Charge, GovernorMessage, Mail};
use crate::store::keys::Table;
use crate::store::{Scan, record};

/// One attempt at a call. It is stored from before its first reservation until its charge, so that
/// a crash loses neither.
#[derive(Clone, Serialize, Deserialize)]
pub struct OpenCall {
    /// Identifies the call's reservations. `None` if it needed none.
    pub claim: Option<String>,
    pub effect: u64,
    /// `model:NAME` or `tool:NAME`.
    pub source: String,
    /// The accounts in which the call may have a reservation.
    pub accounts: Vec<CellId>,
    /// What to charge if the answer is never seen. It is zero until the call may have been sent.
    pub estimate: Usage,
}

impl OpenCall {
    /// A call that only the run's own count limits. The tree's account just adds it up.
    pub fn unreserved(journal: &Journal, effect: u64, source: String) -> Result<Self> {
        Ok(Self {
            claim: None,
            effect,
            source,
            accounts: vec![cell(journal.app(), &journal.spec().root)?],
            estimate: Usage::default(),
        })
    }

    /// Stores the call in its run's cell, if it can have reservations.
    pub fn save(&self, turn: &mut Turn) {
        if let Some(claim) = &self.claim {
            turn.put_json(Table::OpenCalls, claim.as_bytes(), self);
        }
    }
}

/// Records what a call used, and replaces its reservations with that.
pub async fn charge(
    journal: &mut Journal<impl AsTurn>,
    call: OpenCall,
    used: Amounts,
) -> Result<()> {
    let usage = used.usage;
    if usage != Usage::default() {
        let charged = Event::Charged {
            effect: call.effect,
            source: call.source.clone(),
            usage,
        };
        journal.append(charged).await?;
        let spec = journal.spec();
        let charge = Charge {
            class: spec.class.clone(),
            handler: spec.handler.clone(),
            principal: spec.provenance.principal.clone(),
            source: call.source,
            usage,
        };
        GovernorMessage::Charged(charge)
            .post(journal.turn())
            .await?;
    }
    if let Some(claim) = &call.claim {
        journal.turn().delete(Table::OpenCalls, claim.as_bytes());
    }
    let settlement = Settlement {
        claim: call.claim,
        used,
    };
    for account in &call.accounts {
        settle(journal.turn(), account, settlement.clone()).await?;
    }
    Ok(())
}

async fn settle(turn: &mut Turn, account: &CellId, settlement: Settlement) -> Result<()> {
    match account.kind() {
        Kind::Run if account == turn.id() => account::settle(turn, &settlement).await,
        Kind::Run => Mail::Settle(settlement).post(turn, account.name()).await,
        Kind::Governor => GovernorMessage::Settle(settlement).post(turn).await,
        _ => turn.send(account, record::encode(&settlement)).await,
    }
}

/// Charges the estimate of each call whose worker is gone, since the provider may well bill it.
pub async fn charge_abandoned(journal: &mut Journal<impl AsTurn>) -> Result<()> {
    for (_, value) in journal.view().scan(Table::OpenCalls, Scan::all()).await? {
        let call: OpenCall = record::decode_json(&value)?;
        let estimate = call.estimate.into();
        charge(journal, call, estimate).await?;
    }
    Ok(())
}
