//! The audit entries of what an operator does to an actor.

use serde_json::Value;

use super::Actors;
use crate::Result;
use crate::cell::Turn;
use crate::telemetry::AuditEvent;

impl Actors {
    /// Commits an actor's turn together with its audit entry. `details` is an object, which gains the member `actor`.
    pub(super) async fn commit_audited(
        &self,
        turn: Turn,
        by: &str,
        action: &str,
        mut details: Value,
    ) -> Result<()> {
        details["actor"] = turn.id().to_string().into();
        AuditEvent::new(by, action, "done", details)
            .commit(&self.cells, turn)
            .await
    }
}
