//! Which run is the successor of another.
//!
//! Before a restart, a redrive or a replay creates its run, it claims the old run. Only the first
//! claim holds, and only that successor inherits approvals. The commit that creates the new run
//! also tells the old run, by mail.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ABANDONED_AFTER;
use crate::cell::{CellId, Cells, Request, View};
use crate::run::Runs;
use crate::run::log::{Head, no_such_run};
use crate::store::keys::Table;
use crate::{ErrorKind, Result, Timestamp};

// The keys of the claim's two rows.
const CLAIMANT: &[u8] = b"";
const CLAIMED_AT: &[u8] = b"at";

/// The id of the successor of the run in `view`. If a crash cut off the successor's creation, no
/// run has that id.
pub async fn successor(view: &View) -> Result<Option<String>> {
    if let Some(id) = view.get(Table::Successor, CLAIMANT).await? {
        return Ok(Some(String::from_utf8_lossy(&id).into()));
    }
    let head = Head::read(view).await?;
    Ok(head.ok_or_else(|| no_such_run(view.id()))?.redriven_as)
}

/// Fails while the claim on `run` is recent. A successor that does not exist is either being
/// created right now or was cut off by a crash, and only time tells which.
pub async fn check_claim_expired(cells: &Cells, run: &CellId) -> Result<()> {
    let view = cells.view(run).await?;
    let claimed_at: Option<Timestamp> = view.record(Table::Successor, CLAIMED_AT).await?;
    if claimed_at.is_none_or(|at| at + ABANDONED_AFTER <= cells.clock.now()) {
        return Ok(());
    }
    let id = run.name();
    Err(ErrorKind::Conflict.error(format!(
        "run {id} is being restarted or replayed; look at it again in a minute"
    )))
}

/// Makes `claimant` the run's successor, unless the run has one. The reply is the successor's id.
#[derive(Clone, Serialize, Deserialize)]
pub struct ClaimSuccession {
    pub claimant: String,
}

impl Request for ClaimSuccession {
    const NAME: &'static str = "run.claim-succession";
    type Service = Arc<Runs>;
    type Reply = String;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<String> {
        let mut turn = runs.cells.turn(run).await?;
        let earlier = successor(&turn).await?;
        if earlier.is_none() {
            turn.put(Table::Successor, CLAIMANT, self.claimant.clone().into());
            turn.put_record(Table::Successor, CLAIMED_AT, &turn.now());
        }
        turn.commit().await?;
        Ok(earlier.unwrap_or(self.claimant))
    }
}

/// Undoes a [`ClaimSuccession`] whose run was refused.
#[derive(Clone, Serialize, Deserialize)]
pub struct WithdrawClaim {
    pub claimant: String,
}

impl Request for WithdrawClaim {
    const NAME: &'static str = "run.withdraw-claim";
    type Service = Arc<Runs>;
    type Reply = ();

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<()> {
        let mut turn = runs.cells.turn(run).await?;
        let claimant = turn.get(Table::Successor, CLAIMANT).await?;
        if claimant.is_some_and(|id| id == self.claimant.as_bytes()) {
            turn.delete(Table::Successor, CLAIMANT);
        }
        turn.commit().await
    }
}
