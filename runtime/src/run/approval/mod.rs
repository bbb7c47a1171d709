//! Approvals: one mechanism for policy, guardrails, gates and a run's own requests.
//!
//! The request and the decision are entries of the run's log.

pub mod reapproval;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::governor::GovernorMessage;
use super::log::event::{Event, Spec, Waker};
use super::log::journal::{AsTurn, Head, Journal};
use super::log::payload::Payload;
use super::{RunFilter, Runs, cell, log};
use crate::base::clock::whole_ms;
use crate::base::text;
use crate::cell::{CellId, Kind};
use crate::store::record;
use crate::telemetry::{AuditEvent, RUNTIME};
use crate::{Error, ErrorKind, Page, Paging, Result, Timestamp};

const MAX_COMMENT_BYTES: usize = 4096;
/// A page ends once its subjects are larger than this. Only a run whose own are gets `null` for the rest of them.
const MAX_LISTED_BYTES: usize = 16 << 20;

/// Each can wait for one approval at a time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Asker {
    Policy,
    /// The effect that the run is in.
    Effect,
    Node(String),
    /// A new run that has inherited the approved request in the entry of that number.
    Inherited(u64),
}

impl Asker {
    pub fn is_inherited(&self) -> bool {
        matches!(self, Self::Inherited(_))
    }
}

pub struct Question {
    pub kind: String,
    pub reason: String,
    /// Checked JSON.
    pub subject: String,
    pub timeout: Option<Duration>,
}

/// A request whose asker has not yet taken the answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Awaited {
    /// The number of its entry.
    pub seq: u64,
    pub asker: Asker,
    pub deadline: Option<Timestamp>,
    pub decision: Option<Decision>,
}

/// The answer to a request for approval.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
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
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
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
    /// On whose authority it acts.
    pub principal: String,
    /// What asks: `policy` before a run, `tool` for a guardrail, `gate` in a flow, or the `run` itself.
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

/// The cell that sends one of an app's `[notifications]`. Its mail is an [`Approval`].
fn courier(app: &str, notification: &str) -> CellId {
    CellId::new(Kind::Notifier, app, "", notification)
}

/// The run and the entry that an approval's id names.
pub fn locate(app: &str, id: &str) -> Result<(CellId, u64)> {
    let found = id
        .split_once('-')
        .and_then(|(run, seq)| cell(app, run).ok().zip(seq.parse().ok()));
    let unknown =
        || format!("there is no approval {id:.64?}; `torpor approvals list {app}` shows them");
    found.ok_or_else(|| ErrorKind::NotFound.error(unknown()))
}

impl Decision {
    pub(crate) fn refusal(&self) -> Error {
        let verdict = self.by.as_ref().map_or("it was not approved".into(), |by| {
            format!("{by} rejected it")
        });
        ErrorKind::ApprovalRejected.error(
            [verdict, self.comment.clone()]
                .join(": ")
                .trim_end_matches(": "),
        )
    }
}

impl Approval {
    fn new(
        spec: &Spec,
        awaited: &Awaited,
        requested_at: Timestamp,
        kind: String,
        reason: String,
        subject: String,
    ) -> Self {
        Self {
            id: format!("{}-{}", spec.id, awaited.seq),
            run: spec.id.clone(),
            class: spec.class.clone(),
            name: spec.name.clone(),
            handler: spec.handler.clone(),
            principal: spec.provenance.principal.clone(),
            kind,
            reason,
            subject: text::raw_json(subject),
            requested_at,
            deadline: awaited.deadline,
        }
    }
}

impl<T: AsTurn> Journal<T> {
    pub async fn request_approval(&mut self, asker: &Asker, question: &Question) -> Result<()> {
        let app = self.view().id().app().to_owned();
        let Question {
            kind,
            reason,
            subject,
            timeout,
        } = question;
        let stored = Payload::store(&self.runs.cells, &app, subject.clone()).await?;
        let deadline = timeout.map(|timeout| self.now() + timeout);
        // A notification leaves a large subject out.
        let shown = if matches!(stored, Payload::Value(_)) {
            subject.clone()
        } else {
            "null".into()
        };
        let kind = kind.clone();
        let reason = reason.clone();
        self.append(Event::ApprovalRequested {
            kind: kind.clone(),
            asker: asker.clone(),
            reason: reason.clone(),
            subject: stored,
            deadline,
            timeout_ms: timeout.map(whole_ms),
        })
        .await?;
        let state = self.state();
        let approval = state
            .awaited(asker)
            .map(|awaited| Approval::new(&state.spec, awaited, state.last_at, kind, reason, shown));
        for name in self.runs.apps.current(&app)?.notifications.keys() {
            self.turn()
                .send(&courier(&app, name), record::encode_json(&approval))
                .await?;
        }
        Ok(())
    }

    /// Asks, unless that has been done, and returns the request as it stands.
    pub async fn await_approval(&mut self, asker: &Asker, question: &Question) -> Result<Awaited> {
        if self.state().awaited(asker).is_none() {
            self.request_approval(asker, question).await?;
        }
        self.lapse_approvals().await?;
        self.state()
            .awaited(asker)
            .cloned()
            .ok_or_else(|| self.check_active().err().unwrap_or_else(Error::stopping))
    }

    /// Rejects the requests whose deadlines have passed.
    pub async fn lapse_approvals(&mut self) -> Result<()> {
        let is_late = |awaited: &&Awaited| awaited.deadline.is_some_and(|at| at <= self.now());
        for awaited in self
            .state()
            .pending_approvals()
            .filter(is_late)
            .cloned()
            .collect::<Vec<_>>()
        {
            // An earlier rejection may have ended the run.
            if self.state().outcome.is_some() {
                break;
            }
            let decision = Decision {
                approved: false,
                by: None,
                comment: "nobody decided before the deadline".into(),
            };
            self.settle_approval(awaited, decision).await?;
        }
        Ok(())
    }

    async fn settle_approval(&mut self, awaited: Awaited, decision: Decision) -> Result<()> {
        let run = &self.state().spec.id;
        let by = decision.by.as_deref();
        let details = json!({"approval": format!("{run}-{}", awaited.seq), "run": run, "comment": decision.comment});
        let outcome = if decision.approved {
            "approved"
        } else {
            by.map_or("lapsed", |_| "rejected")
        };
        self.notify(&GovernorMessage::Audit(AuditEvent::new(
            by.unwrap_or(RUNTIME),
            "approval.decide",
            outcome,
            details,
        )))
        .await?;
        self.append(Event::Decided {
            approval: awaited.seq,
            decision: decision.clone(),
        })
        .await?;
        match awaited.asker {
            Asker::Policy if decision.approved => self.apply_again().boxed().await,
            Asker::Inherited(_) if decision.approved => self.ask_next_again().boxed().await,
            Asker::Policy | Asker::Inherited(_) => self.fail(decision.refusal()).await,
            _ => self.wake_for("approval", Waker::Approval).await,
        }
    }
}

/// What came of reading a page of approvals.
enum Listed {
    Whole(Page<Approval>),
    /// The subjects of that many runs fill a page, which is fewer than were asked for.
    OnlyFits {
        runs: usize,
    },
}

impl Runs {
    /// Those that wait for a decision, by the start of their runs, the newest first.
    pub async fn approvals(&self, app: &str, paging: &Paging) -> Result<Page<Approval>> {
        let mut paging = paging.clone();
        loop {
            match self.approvals_if_they_fit(app, &paging).await? {
                Listed::Whole(page) => return Ok(page),
                Listed::OnlyFits { runs } => paging = paging.limit(runs),
            }
        }
    }

    async fn approvals_if_they_fit(&self, app: &str, paging: &Paging) -> Result<Listed> {
        let runs = self
            .list(app, &RunFilter::default().awaiting_approval(), paging)
            .await?;
        let mut items = Vec::new();
        let mut page_bytes = 0;
        for (index, run) in runs.items.into_iter().enumerate() {
            if page_bytes > MAX_LISTED_BYTES {
                return Ok(Listed::OnlyFits { runs: index });
            }
            let mut bytes = 0;
            let view = self.cells.view(&cell(app, &run.id)?).await?;
            let Some(Head { state, .. }) = Head::read(&view).await? else {
                continue;
            };
            for awaited in state.pending_approvals() {
                if let (
                    at,
                    Event::ApprovalRequested {
                        kind,
                        reason,
                        subject,
                        ..
                    },
                ) = log::event(&view, awaited.seq).await?
                {
                    let subject = match subject {
                        Payload::Artifact(_) if bytes > MAX_LISTED_BYTES => "null".into(),
                        subject => subject.text(&self.cells, app).await?,
                    };
                    bytes += subject.len();
                    items.push(Approval::new(
                        &state.spec,
                        awaited,
                        at,
                        kind,
                        reason,
                        subject,
                    ));
                }
            }
            page_bytes += bytes;
        }
        Ok(Listed::Whole(Page {
            items,
            next: runs.next,
        }))
    }

    pub async fn decide(
        self: &Arc<Self>,
        app: &str,
        id: &str,
        decision: Decision,
    ) -> Result<super::RunInfo> {
        let (run, seq) = locate(app, id)?;
        if decision.comment.len() > MAX_COMMENT_BYTES {
            return Err(ErrorKind::LimitExceeded.error("a comment can be 4 KiB; shorten it"));
        }
        let mut journal = self.attend(&run).await?;
        let is_open = |awaited: &&Awaited| {
            awaited.seq == seq && awaited.deadline.is_none_or(|at| at > journal.now())
        };
        let open = journal.state().pending_approvals().find(is_open).cloned();
        let result = match open {
            Some(awaited) => journal.settle_approval(awaited, decision).await,
            None => Err(ErrorKind::Conflict.error(format!(
                "the approval {id} is not open; it was decided, or its run has moved on"
            ))),
        };
        let info = journal.conclude(result).await?;
        self.cells
            .delivered(&run, &crate::telemetry::governor(app))
            .await;
        Ok(info)
    }
}
