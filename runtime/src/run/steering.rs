//! The audit entries of what an operator does to a run.

use serde_json::json;

use super::RunInfo;
use super::governor::GovernorMessage;
use super::log::journal::Journal;
use crate::Result;
use crate::telemetry::{AuditEvent, governor};

/// One operator's request, from the start of the run's turn to its commit.
pub struct Steering<'a> {
    by: &'a str,
    action: &'static str,
    last_seq_before: u64,
}

impl<'a> Steering<'a> {
    pub fn begin(journal: &Journal, by: &'a str, action: &'static str) -> Self {
        Self {
            by,
            action,
            last_seq_before: journal.state().last_seq,
        }
    }

    /// As [`Journal::conclude`]. If the request has changed the run, its audit entry is in the same commit.
    ///
    /// So one that is repeated, or that finds nothing to do, adds no entry.
    pub async fn conclude(self, mut journal: Journal, result: Result<()>) -> Result<RunInfo> {
        if result.is_err() || journal.state().last_seq == self.last_seq_before {
            return journal.conclude(result).await;
        }
        let spec = &journal.state().spec;
        let details = json!({"run": spec.id, "actor": spec.actor_path(), "handler": spec.handler, "seq": self.last_seq_before + 1});
        let posted = journal
            .notify(&GovernorMessage::Audit(AuditEvent::new(
                self.by,
                self.action,
                "done",
                details,
            )))
            .await;
        let cells = journal.runs.cells.clone();
        let run = journal.turn.id().clone();
        let info = journal.conclude(posted).await?;
        cells.delivered(&run, &governor(run.app())).await;
        Ok(info)
    }
}
