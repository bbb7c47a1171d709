//! Approvals: one mechanism for policy, guardrails, gates and a run's own requests.
//!
//! The request and the decision are entries of the run's log.

pub(super) mod inherited;
mod list;

use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

pub use self::list::list_pending;
use super::feed::APPROVAL_SEPARATOR;
use super::lifecycle;
use super::log::{
    self, AsTurn, Asker, Awaited, Decision, Event, Journal, Payload, Spec, WakeReason, cell,
    wake_names,
};
use super::messages::audit;
use crate::base::clock::whole_ms;
use crate::base::text;
use crate::cell::{CellId, Kind};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::telemetry::{AuditEvent, RUNTIME};
use crate::{Error, ErrorKind, Result, Timestamp};

/// What is to be approved.
#[derive(Clone, Default)]
pub struct Question {
    /// As [`Approval::kind`].
    pub kind: String,
    pub reason: String,
    /// Checked JSON.
    pub subject: String,
    pub timeout: Option<Duration>,
    /// Whether the run's end user is asked. It must be false for a run that has none.
    pub for_user: bool,
    /// As [`Approval::tool_call`].
    pub tool_call: Option<String>,
}

/// A request that waits for a decision.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Approval {
    /// Its id, which is good for this one request.
    pub id: String,
    /// The run that waits.
    pub run: String,
    /// The first of that run's ancestors, or else the run itself.
    #[serde(default)]
    pub root: String,
    /// That run's class.
    pub class: String,
    /// Its actor's name.
    pub name: String,
    /// Its handler.
    pub handler: String,
    /// On whose authority it acts.
    pub principal: String,
    /// The id of the end user for whom it works.
    pub user: Option<String>,
    /// Whether that user is asked. If not, only an operator can decide.
    #[serde(default)]
    pub for_user: bool,
    /// What asks: `policy` before a run, `tool` for a guardrail or a confirmation, `gate` in a
    /// flow, or the `run` itself.
    pub kind: String,
    /// The id that the model gave the tool call.
    pub tool_call: Option<String>,
    /// Why approval is needed.
    pub reason: String,
    /// What is to be approved, as JSON; for a tool, its name and arguments.
    pub subject: Box<RawValue>,
    /// When it was asked for.
    pub requested_at: Timestamp,
    /// When it counts as rejected.
    pub deadline: Option<Timestamp>,
}

impl Approval {
    fn new(spec: &Spec, awaited: &Awaited, requested_at: Timestamp, question: Question) -> Self {
        Self {
            id: awaited.id(&spec.id),
            run: spec.id.clone(),
            class: spec.class.clone(),
            name: spec.name.clone(),
            handler: spec.handler.clone(),
            principal: spec.provenance.principal.clone(),
            root: spec.root.clone(),
            user: spec.provenance.user().map(String::from),
            for_user: question.for_user,
            kind: question.kind,
            tool_call: question.tool_call,
            reason: question.reason,
            subject: text::raw_json(question.subject),
            requested_at,
            deadline: awaited.deadline,
        }
    }
}

/// The run and the entry that an approval's id names.
pub fn locate(app: &str, id: &str) -> Result<(CellId, u64)> {
    // A feed may have added a position to the id.
    let id = id.split(APPROVAL_SEPARATOR).next().unwrap_or(id);
    if let Some((run, seq)) = id.split_once('-')
        && let Ok(run) = cell(app, run)
        && let Ok(seq) = seq.parse()
    {
        return Ok((run, seq));
    }
    Err(ErrorKind::NotFound.error(format!(
        "there is no approval {id:.64?}; `torpor approvals list {app}` shows them"
    )))
}

/// Appends a request. One for an operator also goes to each of the app's `[notifications]`, as an
/// [`Approval`].
pub async fn request(
    journal: &mut Journal<impl AsTurn>,
    asker: &Asker,
    question: &Question,
) -> Result<()> {
    let subject = question.subject.clone();
    let subject = Payload::store(&journal.runs().cells, journal.app(), subject).await?;
    // A notification leaves a large subject out.
    let shown_subject = match subject {
        Payload::Value(_) => question.subject.clone(),
        Payload::Artifact(_) => "null".into(),
    };
    let requested = Event::ApprovalRequested {
        kind: question.kind.clone(),
        asker: asker.clone(),
        reason: question.reason.clone(),
        subject,
        deadline: question.timeout.map(|timeout| journal.now() + timeout),
        timeout_ms: question.timeout.map(whole_ms),
        for_user: question.for_user,
        tool_call: question.tool_call.clone(),
    };
    journal.append(requested).await?;
    if question.for_user {
        return Ok(());
    }

    let state = journal.state();
    let approval = state.awaited(asker).map(|awaited| {
        let shown = Question {
            subject: shown_subject,
            ..question.clone()
        };
        Approval::new(&state.spec, awaited, state.last_at, shown)
    });
    let deployment = journal.runs().apps.current(journal.app())?;
    for name in deployment.notifications.keys() {
        let notifier = CellId::new(Kind::Notifier, journal.app(), "", name);
        journal
            .turn()
            .send(&notifier, record::encode_json(&approval))
            .await?;
    }
    Ok(())
}

/// Makes the request unless `asker` has one already, and returns it with its decision, if any.
pub async fn poll(journal: &mut Journal, asker: &Asker, question: &Question) -> Result<Awaited> {
    if journal.state().awaited(asker).is_none() {
        request(journal, asker, question).await?;
    }
    reject_overdue(journal).await?;
    if let Some(awaited) = journal.state().awaited(asker) {
        return Ok(awaited.clone());
    }
    journal.check_active()?;
    Err(Error::stopping())
}

/// Rejects the requests whose deadlines have passed.
pub(super) async fn reject_overdue(journal: &mut Journal) -> Result<()> {
    let now = journal.now();
    let mut overdue: Vec<_> = journal.state().pending_approvals().cloned().collect();
    overdue.retain(|awaited| awaited.deadline.is_some_and(|at| at <= now));
    for awaited in overdue {
        // An earlier rejection may have ended the run.
        if journal.state().outcome.is_some() {
            break;
        }
        let decision = Decision {
            approved: false,
            by: None,
            comment: "nobody decided before the deadline".into(),
        };
        record_decision(journal, &awaited, &decision).await?;
    }
    Ok(())
}

/// The request in entry number `seq`, if it can still be decided.
pub(super) fn find_open(journal: &Journal, seq: u64) -> Option<Awaited> {
    let mut pending = journal.state().pending_approvals();
    let awaited = pending.find(|awaited| awaited.seq == seq)?;
    let is_in_time = awaited.deadline.is_none_or(|at| at > journal.now());
    is_in_time.then(|| awaited.clone())
}

/// Whether a request is one that the run's end user may decide.
pub(super) async fn is_for_user(journal: &Journal, awaited: &Awaited) -> Result<bool> {
    let (_, event) = log::event(journal.view(), awaited.seq).await?;
    Ok(matches!(
        event,
        Event::ApprovalRequested { for_user: true, .. }
    ))
}

/// Records and audits a decision, and wakes or ends the run accordingly.
///
/// An approved start stays held: the caller must have policy evaluate it again.
pub(super) async fn record_decision(
    journal: &mut Journal,
    awaited: &Awaited,
    decision: &Decision,
) -> Result<()> {
    let event = audit_event(journal.spec(), awaited, decision);
    audit(journal.turn(), event).await?;
    let decided = Event::Decided {
        approval: awaited.seq,
        decision: decision.clone(),
    };
    journal.append(decided).await?;
    match awaited.asker {
        Asker::Policy if decision.approved => Ok(()),
        Asker::Inherited(_) if decision.approved => request_next_again(journal).boxed().await,
        Asker::Policy | Asker::Inherited(_) => lifecycle::fail(journal, decision.refusal()).await,
        Asker::Effect | Asker::Node(_) => {
            journal
                .wake_for(wake_names::APPROVAL, WakeReason::Approval)
                .await
        }
    }
}

fn audit_event(spec: &super::log::Spec, awaited: &Awaited, decision: &Decision) -> AuditEvent {
    let outcome = match &decision.by {
        _ if decision.approved => "approved",
        Some(_) => "rejected",
        None => "lapsed",
    };
    let principal = decision.by.as_deref().unwrap_or(RUNTIME);
    let details = json!({
        "approval": awaited.id(&spec.id),
        "run": spec.id,
        "actor": spec.actor_path(),
        "comment": decision.comment,
    });
    AuditEvent::new(principal, "approval.decide", outcome, details)
}

/// Holds a new run until the inherited requests in these entries have been approved again, one
/// after the other.
pub(super) async fn request_again(
    journal: &mut Journal,
    entries: impl IntoIterator<Item = u64>,
) -> Result<()> {
    for seq in entries {
        let key = keys::numbered(b"", seq);
        journal.turn().put(Table::Reapprovals, &key, Bytes::new());
    }
    request_next_again(journal).await
}

/// Repeats the next inherited request, if any is left.
async fn request_next_again(journal: &mut Journal) -> Result<()> {
    let Some((key, _)) = journal
        .view()
        .first(Table::Reapprovals, Scan::all())
        .await?
    else {
        return Ok(());
    };
    journal.turn().delete(Table::Reapprovals, &key);
    let seq = keys::number_of(&key)?;
    let (asked_at, event) = log::event(journal.view(), seq).await?;
    let Event::ApprovalRequested {
        kind,
        mut reason,
        subject,
        deadline,
        for_user,
        tool_call,
        ..
    } = event
    else {
        return Err(record::damaged(format_args!(
            "entry {seq} of a run's log is no request for approval"
        )));
    };
    if let Some(origin) = &journal.spec().origin {
        reason += &format!(" (asked again, for a {} of run {})", origin.by, origin.run);
    }
    let question = Question {
        kind,
        reason,
        subject: subject.text(&journal.runs().cells, journal.app()).await?,
        timeout: deadline.map(|deadline| deadline.since(asked_at)),
        for_user,
        tool_call,
    };
    request(journal, &Asker::Inherited(seq), &question).await
}
