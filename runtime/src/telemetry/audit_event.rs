//! Audit events, and the mail in which cells send them to their app's governor.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Result;
use crate::cell::{CellId, Cells, Kind, Turn};
use crate::store::record;

/// The cell that keeps an app's settings, admissions, costs and audit chain.
pub fn governor(app: &str) -> CellId {
    CellId::new(Kind::Governor, app, "", "")
}

/// What a cell other than a run reports to its governor. Runs send a `GovernorMessage`.
#[derive(Serialize, Deserialize)]
pub enum CellEvent {
    #[serde(rename = "Deed")]
    Audit(AuditEvent),
    Incident(super::incident::Incident),
}

impl CellEvent {
    pub async fn post(&self, turn: &mut Turn) -> Result<()> {
        turn.send(&governor(turn.id().app()), record::encode_json(self))
            .await
    }
}

/// An action that belongs in an app's audit chain.
#[derive(Clone, Serialize, Deserialize)]
pub struct AuditEvent {
    pub principal: String,
    pub action: String,
    pub outcome: String,
    pub details: Value,
}

impl AuditEvent {
    pub fn new(principal: &str, action: &str, outcome: &str, details: Value) -> Self {
        Self {
            principal: principal.into(),
            action: action.into(),
            outcome: outcome.into(),
            details,
        }
    }

    /// Sends the event in the turn that does the action, so that both are committed or neither is.
    pub async fn post(self, turn: &mut Turn) -> Result<()> {
        CellEvent::Audit(self).post(turn).await
    }

    /// Posts the event and commits the turn. It then waits briefly for the event to reach the
    /// chain, which the principal may read next.
    pub async fn commit(self, cells: &Cells, mut turn: Turn) -> Result<()> {
        let cell = turn.id().clone();
        self.post(&mut turn).await?;
        turn.commit().await?;
        cells.delivered(&cell, &governor(cell.app())).await;
        Ok(())
    }
}
