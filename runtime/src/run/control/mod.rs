//! What an operator does to a run. Each function returns once its change is durable.

mod remote;
mod turn;

use std::sync::Arc;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

pub use self::remote::{CancelRun, SendSignal};
use self::turn::{AuditedAction, commit, commit_and_await_audit, open};
use super::lifecycle::{self, signals};
use super::log::{Asker, Decision, Event, Journal, Payload, Status, WakeReason};
use super::messages::audit;
use super::query::RunInfo;
use super::start::admission;
use super::{Runs, approval, exec};
use crate::actor::{fingerprint, key_reused};
use crate::base::text;
use crate::cell::{CellId, Receipt, Request};
use crate::telemetry::{AuditEvent, is_end_user};
use crate::{ErrorKind, Limit, Result, Verdict};

const MAX_COMMENT_BYTES: usize = 4096;

/// Sends a signal. With an idempotency `key`, a repeat by the same principal sends nothing.
pub async fn signal(
    runs: &Arc<Runs>,
    run: &CellId,
    name: &str,
    payload: &str,
    key: Option<&str>,
    by: &str,
) -> Result<RunInfo> {
    let limits = &runs.apps.host_config().limits;
    text::check_name(name, "the signal's name", limits)?;
    if let Some(key) = key {
        text::check_name(key, "the idempotency key", limits)?;
    }
    let payload = text::payload(payload, "the signal's payload", limits)?;
    let mut journal = open(runs, run).await?;
    let actor = journal.spec().actor(run.app());
    runs.actors.isolation().check(&actor)?;
    let result = match key {
        Some(key) => signal_once(&mut journal, name, payload, &Receipt::owned_key(by, key)).await,
        None => signals::receive(&mut journal, name.into(), payload).await,
    };
    commit(journal, result).await
}

async fn signal_once(journal: &mut Journal, name: &str, payload: String, key: &str) -> Result<()> {
    let fingerprint = fingerprint(name, &payload);
    let earlier: Option<[u8; 32]> = journal.view().receipt(Receipt::Call, key).await?;
    match earlier {
        Some(earlier) if earlier == fingerprint => Ok(()),
        Some(_) => Err(key_reused()),
        None => {
            signals::receive(journal, name.into(), payload).await?;
            journal
                .turn()
                .keep_receipt(Receipt::Call, key, &fingerprint)
                .await
        }
    }
}

pub async fn cancel(runs: &Arc<Runs>, run: &CellId, by: &str) -> Result<RunInfo> {
    let mut journal = open(runs, run).await?;
    let action = AuditedAction::begin(&journal, by, "run.cancel");
    let result = lifecycle::cancel(&mut journal).await;
    action.commit(journal, result).await
}

pub async fn pause(runs: &Arc<Runs>, run: &CellId, by: &str) -> Result<RunInfo> {
    let mut journal = open(runs, run).await?;
    let action = AuditedAction::begin(&journal, by, "run.pause");
    let result = append_pause(&mut journal).await;
    action.commit(journal, result).await
}

async fn append_pause(journal: &mut Journal) -> Result<()> {
    journal.check_active()?;
    if journal.state().stop.is_some() {
        return Err(ErrorKind::Conflict.error("the run is stopping, and cannot be paused"));
    }
    if !journal.state().paused {
        journal.append(Event::Paused {}).await?;
    }
    Ok(())
}

pub async fn resume(runs: &Arc<Runs>, run: &CellId, by: &str) -> Result<RunInfo> {
    let mut journal = open(runs, run).await?;
    let action = AuditedAction::begin(&journal, by, "run.resume");
    let result = append_resume(&mut journal).await;
    action.commit(journal, result).await
}

async fn append_resume(journal: &mut Journal) -> Result<()> {
    journal.check_active()?;
    if journal.state().paused {
        return journal.append(Event::Resumed {}).await;
    }
    if journal.state().verdict == Verdict::Pause {
        return Err(ErrorKind::Conflict.error(
            "the run is held by the app's settings, and has no pause of its own to end; \
             it goes on once nothing pauses it in `torpor control show APP`, \
             there is room under `max_parallel_runs`, and any earlier answer of its chat has ended",
        ));
    }
    Ok(())
}

/// Makes a waiting run ready, which cuts a sleep or a back-off short.
pub async fn wake(runs: &Arc<Runs>, run: &CellId, by: &str) -> Result<RunInfo> {
    let mut journal = open(runs, run).await?;
    let action = AuditedAction::begin(&journal, by, "run.wake");
    let mut result = journal.check_active();
    if journal.state().is_waiting() {
        let by = WakeReason::Operator;
        result = journal.append(Event::Woken { by }).await;
    }
    action.commit(journal, result).await
}

/// Appends a note as entry number `seq`. The guest never sees it.
pub async fn append_note(
    runs: &Arc<Runs>,
    run: &CellId,
    seq: u64,
    kind: &str,
    payload: &str,
    by: &str,
) -> Result<RunInfo> {
    let limits = &runs.apps.host_config().limits;
    text::check_name(kind, "the note's kind", limits)?;
    let payload = text::payload(payload, "the note's payload", limits)?;
    let mut journal = open(runs, run).await?;
    let action = AuditedAction::begin(&journal, by, "run.note");
    let append = async {
        journal.check_active()?;
        journal.check_next_seq(seq)?;
        limits.check(Limit::LogEntries, seq as usize, "the run's log")?;
        let payload = Payload::store(&runs.cells, run.app(), payload).await?;
        let kind = kind.into();
        journal.append(Event::Note { kind, payload }).await
    };
    let result = append.await;
    action.commit(journal, result).await
}

/// Moves a run that is not working to another version, by default the current one, if its log
/// replays there.
pub async fn migrate(
    runs: &Arc<Runs>,
    run: &CellId,
    version: Option<u64>,
    by: &str,
) -> Result<RunInfo> {
    let version = match version {
        Some(version) => version,
        None => runs.apps.current(run.app())?.version,
    };
    let state = runs.queries().head(run).await?.state;
    if state.status == Status::Running || state.outcome.is_some() {
        let status = state.status.name();
        return Err(ErrorKind::Conflict.error(format!(
            "the run is {status}; only a waiting or paused run can move"
        )));
    }
    let next_seq = state.last_seq + 1;
    let replayed = exec::trial_replay(runs, run, state, version).await;
    replayed.map_err(|error| error.context(format_args!("version {version}")))?;

    let mut journal = Journal::open(runs, run).await?;
    let action = AuditedAction::begin(&journal, by, "run.migrate");
    let mut result = journal.check_next_seq(next_seq);
    if result.is_ok() {
        runs.workers.dismiss(run);
        result = journal.append(Event::Moved { version }).await;
    }
    action.commit(journal, result).await
}

/// Takes a dead run off the list of dead runs. Nothing else about the run changes.
pub async fn dismiss(runs: &Arc<Runs>, run: &CellId, principal: &str) -> Result<RunInfo> {
    let mut journal = open(runs, run).await?;
    let result = mark_dismissed(&mut journal, principal).await;
    commit_and_await_audit(journal, result).await
}

async fn mark_dismissed(journal: &mut Journal, principal: &str) -> Result<()> {
    let head = journal.head();
    if head.dismissed {
        return Ok(());
    }
    let id = &head.state.spec.id;
    if !head.is_dead() {
        let problem = match &head.redriven_as {
            Some(successor) => format!("has been taken up as run {successor}"),
            None if head.state.outcome.is_none() => "is active; cancel it instead".into(),
            None => "is no dead run".into(),
        };
        return Err(ErrorKind::Conflict.error(format!(
            "only a dead run can be dismissed, and run {id} {problem}"
        )));
    }
    let event = AuditEvent::new(principal, "run.dismiss", "done", json!({"run": id}));
    journal.dismiss();
    audit(journal.turn(), event).await
}

/// Asks the node that owns an approval's run to [`decide`] it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Decide {
    pub id: String,
    pub decision: Decision,
}

impl Request for Decide {
    const NAME: &'static str = "run.decide";
    type Service = Arc<Runs>;
    type Reply = ();

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<()> {
        decide(runs, run.app(), &self.id, self.decision).await?;
        Ok(())
    }
}

/// Decides the approval `id`. The caller must have checked that an end user's run is their own.
pub async fn decide(runs: &Arc<Runs>, app: &str, id: &str, decision: Decision) -> Result<RunInfo> {
    let (run, seq) = approval::locate(app, id)?;
    if decision.comment.len() > MAX_COMMENT_BYTES {
        return Err(ErrorKind::LimitExceeded.error("a comment can be 4 KiB; shorten it"));
    }
    let mut journal = open(runs, &run).await?;
    let record = async {
        let Some(awaited) = approval::find_open(&journal, seq) else {
            return Err(ErrorKind::Conflict.error(format!(
                "the approval {id} is not open; it was decided, or its run has moved on"
            )));
        };
        let is_by_user = decision.by.as_deref().is_some_and(is_end_user);
        if is_by_user && !approval::is_for_user(&journal, &awaited).await? {
            return Err(ErrorKind::Forbidden.error(format!(
                "the approval {id} is for an operator to decide, and not for an end user"
            )));
        }
        approval::record_decision(&mut journal, &awaited, &decision).await?;
        if awaited.asker == Asker::Policy && decision.approved {
            admission::reevaluate(&mut journal).boxed().await?;
        }
        Ok(())
    };
    let result = record.await;
    commit_and_await_audit(journal, result).await
}
