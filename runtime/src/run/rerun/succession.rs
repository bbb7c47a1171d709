//! Which run takes another up, and how a dead run leaves the list of those that need attention.
//!
//! Before a restart, a redrive or a replay makes its run, it claims the old one. Only the first claim holds, and
//! only that run inherits approvals. The commit that makes the new run also tells the old one, by mail.

use std::sync::Arc;

use serde_json::json;

use super::inherit::ABANDONED_AFTER;
use crate::cell::{CellId, View};
use crate::run::governor::GovernorMessage;
use crate::run::log::journal::{Head, Journal};
use crate::run::mail::Mail;
use crate::run::{RunInfo, Runs, cell, no_such_run};
use crate::store::keys::Table;
use crate::telemetry::{AuditEvent, governor};
use crate::{ErrorKind, Result, Timestamp};

const CLAIMED_AT: &[u8] = b"at";

/// The first run to take up the one that `view` shows. If a crash cut its making off, it does not exist.
pub async fn successor(view: &View) -> Result<Option<String>> {
    if let Some(id) = view.get(Table::Successor, b"").await? {
        return Ok(Some(String::from_utf8_lossy(&id).into()));
    }
    Ok(Head::read(view)
        .await?
        .ok_or_else(|| no_such_run(view.id()))?
        .redriven_as)
}

impl Runs {
    /// Makes `claimant` the run's successor, unless it has one. Returns the successor.
    pub(crate) async fn claim_succession(&self, run: &CellId, claimant: String) -> Result<String> {
        let mut turn = self.cells.turn(run).await?;
        let earlier = successor(&turn).await?;
        if earlier.is_none() {
            turn.put(Table::Successor, b"", claimant.clone().into());
            turn.put_record(Table::Successor, CLAIMED_AT, &turn.now());
        }
        turn.commit().await?;
        Ok(earlier.unwrap_or(claimant))
    }

    /// A successor that does not exist is either being made right now, or was cut off by a crash. Only time tells which.
    pub(crate) async fn check_claim_has_lapsed(&self, run: &CellId) -> Result<()> {
        let claimed_at = self
            .cells
            .view(run)
            .await?
            .record::<Timestamp>(Table::Successor, CLAIMED_AT)
            .await?;
        if claimed_at.is_none_or(|at| at + ABANDONED_AFTER <= self.cells.clock.now()) {
            return Ok(());
        }
        let id = run.name();
        Err(ErrorKind::Conflict.error(format!(
            "run {id} is being restarted or replayed; look at it again in a minute"
        )))
    }

    /// Takes back the claim of a run that was refused.
    pub(crate) async fn withdraw_claim(&self, run: &CellId, claimant: &str) -> Result<()> {
        let mut turn = self.cells.turn(run).await?;
        if turn
            .get(Table::Successor, b"")
            .await?
            .is_some_and(|id| id == claimant.as_bytes())
        {
            turn.delete(Table::Successor, b"");
        }
        turn.commit().await
    }

    /// Takes a dead run off the list of dead runs. Nothing else about it changes.
    pub async fn dismiss(self: &Arc<Self>, run: &CellId, principal: &str) -> Result<RunInfo> {
        let mut journal = self.attend(run).await?;
        let result = journal.dismiss(principal).await;
        let info = journal.conclude(result).await?;
        self.cells.delivered(run, &governor(run.app())).await;
        Ok(info)
    }
}

impl Journal {
    /// Tells the run that this new one takes up. A restart also cancels it, if it is active.
    pub(crate) async fn tell_predecessor(&mut self) -> Result<()> {
        let Some(origin) = self
            .state()
            .spec
            .origin
            .clone()
            .filter(|origin| origin.by != "fork")
        else {
            return Ok(());
        };
        if origin.by == "restart" {
            let old = self
                .runs
                .cells
                .view(&cell(self.turn.id().app(), &origin.run)?)
                .await?;
            if Head::read(&old)
                .await?
                .is_some_and(|head| head.state.outcome.is_none())
            {
                Mail::Cancel.post(&mut self.turn, &origin.run).await?;
            }
        }
        let mail = Mail::TakenUp {
            by: self.state().spec.id.clone(),
        };
        mail.post(&mut self.turn, &origin.run).await
    }

    async fn dismiss(&mut self, principal: &str) -> Result<()> {
        if self.head.dismissed {
            return Ok(());
        }
        let id = self.state().spec.id.clone();
        if !self.head.is_dead() {
            let fault = match &self.head.redriven_as {
                Some(successor) => format!("has been taken up as run {successor}"),
                None if self.state().outcome.is_none() => "is active; cancel it instead".into(),
                None => "is no dead run".into(),
            };
            return Err(ErrorKind::Conflict.error(format!(
                "only a dead run can be dismissed, and run {id} {fault}"
            )));
        }
        self.head.dismissed = true;
        self.notify(&GovernorMessage::Audit(AuditEvent::new(
            principal,
            "run.dismiss",
            "done",
            json!({"run": id}),
        )))
        .await
    }
}
