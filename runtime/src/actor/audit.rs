//! The audit entries of what an operator does to an actor.

use serde_json::Value;

use crate::Result;
use crate::cell::{Cells, Turn};
use crate::telemetry::AuditEvent;

/// Commits an actor's turn together with its audit entry. `details` must be an object, and gains
/// the member `actor`.
pub async fn commit_audited(
    cells: &Cells,
    turn: Turn,
    by: &str,
    action: &str,
    mut details: Value,
) -> Result<()> {
    details["actor"] = turn.id().to_string().into();
    AuditEvent::new(by, action, "done", details)
        .commit(cells, turn)
        .await
}
