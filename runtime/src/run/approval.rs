//! Approvals. A run waits for one at a time; the request and the decision are entries of its log.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::event::{Event, Waker};
use super::journal::Head;
use super::{RunFilter, Runs, cell, log};
use crate::cell::CellId;
use crate::{ErrorKind, Page, Paging, Result, Timestamp, text};

const MAX_COMMENT_BYTES: usize = 4096;

/// The request that a run is waiting on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Awaited {
    /// The number of its entry.
    pub seq: u64,
    pub deadline: Option<Timestamp>,
    pub decision: Option<Decision>,
}

/// The answer to a request for approval.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Decision {
    /// Whether it may go ahead.
    pub approved: bool,
    /// Who decided; `None` if the deadline passed first.
    pub by: Option<String>,
    /// What they said.
    pub comment: String,
}

/// A request that waits for a decision.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Approval {
    /// Its id, which is good for this one request.
    pub id: String,
    /// The run that waits.
    pub run: String,
    /// That run's class.
    pub class: String,
    /// Its actor's name.
    pub name: String,
    /// Its handler.
    pub handler: String,
    /// What asks: `tool` for a guardrail, or `run`.
    pub kind: String,
    /// Why approval is needed.
    pub reason: String,
    /// What is to be approved, as JSON; for a tool, its name and arguments.
    pub subject: Box<RawValue>,
    /// When it was asked for.
    pub requested_at: Timestamp,
    /// When it counts as rejected.
    pub deadline: Option<Timestamp>,
}

impl Runs {
    async fn approval_of(&self, run: &CellId) -> Result<Option<Approval>> {
        let view = self.cells.view(run).await?;
        let Some(Head { state, .. }) = Head::read(&view).await? else { return Ok(None) };
        let Some(seq) = state.pending_approval().map(|awaited| awaited.seq) else { return Ok(None) };
        let (requested_at, Event::ApprovalRequested { kind, reason, subject, deadline }) =
            log::event(&view, seq).await?
        else {
            return Ok(None);
        };
        let (spec, subject) = (state.spec, text::raw_json(subject.text(&self.cells, run.app()).await?));
        let (id, run, class, name, handler) =
            (format!("{}-{seq}", spec.id), spec.id, spec.class, spec.name, spec.handler);
        Ok(Some(Approval { id, run, class, name, handler, kind, reason, subject, requested_at, deadline }))
    }

    /// Those that wait for a decision, by the start of their runs, the newest first.
    pub async fn approvals(&self, app: &str, paging: &Paging) -> Result<Page<Approval>> {
        let (runs, mut items) = (self.list(app, &RunFilter::default().awaiting_approval(), paging).await?, Vec::new());
        for run in runs.items {
            items.extend(self.approval_of(&cell(app, &run.id)?).await?);
        }
        Ok(Page { items, next: runs.next })
    }

    pub async fn decide(self: &Arc<Self>, app: &str, id: &str, decision: Decision) -> Result<super::RunInfo> {
        let unknown = || {
            ErrorKind::NotFound
                .error(format!("there is no approval {id:.64?}; `torpor approvals list {app}` shows them"))
        };
        let (run, seq) = id
            .split_once('-')
            .and_then(|(run, seq)| cell(app, run).ok().zip(seq.parse::<u64>().ok()))
            .ok_or_else(unknown)?;
        if decision.comment.len() > MAX_COMMENT_BYTES {
            return Err(ErrorKind::LimitExceeded.error("a comment can be 4 KiB; shorten it"));
        }
        let mut journal = self.attend(&run).await?;
        let is_open = |awaited: &Awaited| awaited.seq == seq && awaited.deadline.is_none_or(|at| at > journal.now());
        let result = if journal.state().pending_approval().is_some_and(is_open) {
            journal.append(Event::Decided(decision)).await.and(journal.wake_for("approval", Waker::Approval).await)
        } else {
            Err(ErrorKind::Conflict
                .error(format!("the approval {id} is not open; it was decided, or its run has moved on")))
        };
        journal.conclude(result).await
    }
}
