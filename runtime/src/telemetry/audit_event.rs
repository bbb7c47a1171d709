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

    /// A value for anywhere in `details` that the chain seals with the key of `actor`, which is
    /// `class/name`. The member `actor` itself needs none of this.
    pub fn sealed(actor: &str, value: impl Into<Value>) -> Value {
        serde_json::json!({"$sealed": [actor, value.into()]})
    }

    /// The actor and the value in what [`AuditEvent::sealed`] has made.
    pub fn as_sealed(value: &Value) -> Option<(&str, &Value)> {
        match value.get("$sealed")?.as_array()?.as_slice() {
            [actor, value] => Some((actor.as_str()?, value)),
            _ => None,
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
