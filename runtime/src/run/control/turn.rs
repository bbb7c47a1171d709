//! Opening and committing the turn in which an operator changes a run.

use std::sync::Arc;

use serde_json::json;

use crate::Result;
use crate::cell::CellId;
use crate::run::Runs;
use crate::run::lifecycle::lease;
use crate::run::log::Journal;
use crate::run::messages::audit;
use crate::run::query::RunInfo;
use crate::telemetry::{AuditEvent, governor};

/// Takes a turn of a run that a caller named.
pub async fn open(runs: &Arc<Runs>, run: &CellId) -> Result<Journal> {
    runs.queries().head(run).await?;
    let mut journal = Journal::open(runs, run).await?;
    // This comes first, or the next entry would count the server's downtime as working time.
    lease::recover_if_lost(&mut journal).await?;
    Ok(journal)
}

/// Commits the turn and describes the run, if `result` is `Ok`.
///
/// Otherwise it commits an empty turn and returns the error. A refusal depends on what the turn
/// read, which must be durable before the caller hears of it.
pub async fn commit(journal: Journal, result: Result<()>) -> Result<RunInfo> {
    if let Err(error) = result {
        let (mut turn, _) = journal.into_parts();
        turn.roll_back();
        turn.commit().await?;
        return Err(error);
    }
    let runs = journal.runs().clone();
    let run = journal.id().clone();
    let head = journal.head().clone();
    journal.commit().await?;
    runs.queries().info_with_output(&run, head).await
}

/// As [`commit`], and then waits until the governor has the turn's audit entries.
pub async fn commit_and_await_audit(journal: Journal, result: Result<()>) -> Result<RunInfo> {
    let cells = journal.runs().cells.clone();
    let run = journal.id().clone();
    let info = commit(journal, result).await?;
    cells.delivered(&run, &governor(run.app())).await;
    Ok(info)
}

/// An operator's request that is audited if it appends to the log. So a request that is repeated,
/// or that finds nothing to do, adds no audit entry.
pub struct AuditedAction<'a> {
    by: &'a str,
    action: &'static str,
    last_seq_before: u64,
}

impl<'a> AuditedAction<'a> {
    pub fn begin(journal: &Journal, by: &'a str, action: &'static str) -> Self {
        Self {
            by,
            action,
            last_seq_before: journal.state().last_seq,
        }
    }

    /// As [`commit`], with the audit entry in the same commit as the change.
    pub async fn commit(self, mut journal: Journal, result: Result<()>) -> Result<RunInfo> {
        if result.is_err() || journal.state().last_seq == self.last_seq_before {
            return commit(journal, result).await;
        }
        let spec = journal.spec();
        let details = json!({
            "run": spec.id,
            "actor": spec.actor_path(),
            "handler": spec.handler,
            "seq": self.last_seq_before + 1,
        });
        let event = AuditEvent::new(self.by, self.action, "done", details);
        let posted = audit(journal.turn(), event).await;
        commit_and_await_audit(journal, posted).await
    }
}
