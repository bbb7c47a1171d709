//! The run's side of policy. Every run that is made, however it was started, asks its app's governor here.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::manifest::Verdict;
use crate::run::approval::{Asker, Question};
use crate::run::governor::EvaluationPoint;
use crate::run::log::event::{Event, Spec};
use crate::run::log::journal::{AsTurn, Journal};
use crate::run::log::state::State;
use crate::run::{Runs, log};
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Serialize, Deserialize)]
pub struct AdmissionRequest {
    pub run: String,
    pub class: String,
    pub name: String,
    pub handler: String,
    pub principal: String,
    pub point: EvaluationPoint,
    /// The top-level run that it continues, whose place it takes.
    pub replaces: Option<String>,
    /// The run that it restarts. It takes that one's place unless it is denied.
    #[serde(default)]
    pub restarts: Option<String>,
    /// An evaluator begins while the run that it scores is still active, so it counts towards no maximum.
    pub is_evaluator: bool,
    /// Whether it has been approved.
    pub approved: bool,
    /// Whether a caller waits for the ruling. A denial is then that caller's error, and no run is made.
    pub has_caller: bool,
}

#[derive(Serialize, Deserialize)]
pub enum AdmissionDecision {
    Allow,
    Pause,
    RequireApproval {
        timeout_ms: Option<u64>,
    },
    Deny(Error),
    /// The run exists, and stays held until there is room under `max_parallel_runs`.
    AwaitRoom,
}

/// Where a top-level run stands with its governor.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum AdmissionState {
    Active,
    Held,
    Awaiting,
    AwaitingRoom,
}

const RUNNER_PAUSED: &str = "runner_paused";

impl AdmissionDecision {
    /// The verdict and the reason that are recorded of it.
    pub fn verdict(&self) -> (Verdict, Option<&str>) {
        match self {
            Self::Allow => (Verdict::Allow, None),
            Self::Pause => (Verdict::Pause, Some(RUNNER_PAUSED)),
            Self::AwaitRoom => (
                Verdict::Pause,
                Some(ErrorKind::MaxParallelRunsExceeded.code()),
            ),
            Self::RequireApproval { .. } => (Verdict::RequireApproval, None),
            Self::Deny(denial) => (Verdict::Deny, Some(denial.code())),
        }
    }

    /// How a top-level run stands by it; `None` if it gets no place.
    pub fn standing(&self) -> Option<AdmissionState> {
        match self {
            Self::Allow => Some(AdmissionState::Active),
            Self::Pause => Some(AdmissionState::Held),
            Self::AwaitRoom => Some(AdmissionState::AwaitingRoom),
            Self::RequireApproval { .. } => Some(AdmissionState::Awaiting),
            Self::Deny(_) => None,
        }
    }
}

impl State {
    /// `None` once it needs no place. One that goes on as a new run keeps its place for that.
    pub fn standing(&self) -> Option<AdmissionState> {
        match (&self.outcome, self.verdict) {
            (Some(outcome), _) => outcome
                .continued_as
                .as_ref()
                .map(|_| AdmissionState::Active),
            (None, Verdict::Pause) if self.reason.as_deref() == Some(RUNNER_PAUSED) => {
                Some(AdmissionState::Held)
            }
            (None, Verdict::Pause) => Some(AdmissionState::AwaitingRoom),
            (None, Verdict::RequireApproval) => Some(AdmissionState::Awaiting),
            (None, _) => Some(AdmissionState::Active),
        }
    }
}

impl AdmissionRequest {
    pub fn of(spec: &Spec, has_caller: bool) -> Self {
        let continued = spec
            .origin
            .as_ref()
            .filter(|origin| origin.by == "continue" && spec.parent.is_none());
        let restarted = spec
            .origin
            .as_ref()
            .filter(|origin| origin.by == "restart" && has_caller);
        let is_evaluator = spec
            .provenance
            .source
            .starts_with(crate::run::report::scores::EVALUATOR);
        let is_heir = continued.is_some() || spec.parent.is_some();
        Self {
            run: spec.id.clone(),
            class: spec.class.clone(),
            name: spec.name.clone(),
            handler: spec.handler.clone(),
            principal: spec.provenance.principal.clone(),
            point: if is_heir {
                EvaluationPoint::Child
            } else {
                EvaluationPoint::Start
            },
            replaces: continued.map(|origin| origin.run.clone()),
            restarts: restarted.map(|origin| origin.run.clone()),
            is_evaluator,
            approved: false,
            has_caller,
        }
    }
}

impl Runs {
    /// Call it within the run's turn, before that has written. The governor relies on that to check its places.
    pub(crate) async fn apply(
        &self,
        app: &str,
        application: AdmissionRequest,
    ) -> Result<AdmissionDecision> {
        let has_caller = application.has_caller;
        let ruling = self.governor()?.admit(app, application).await?;
        match ruling {
            AdmissionDecision::Deny(denial) if has_caller => Err(denial),
            ruling => Ok(ruling),
        }
    }
}

impl<T: AsTurn> Journal<T> {
    /// A run that is allowed at once gets no entry for it.
    pub async fn apply_decision(&mut self, ruling: AdmissionDecision) -> Result<()> {
        let (verdict, reason) = ruling.verdict();
        if verdict == self.state().verdict && reason == self.state().reason.as_deref() {
            return Ok(());
        }
        self.append(Event::Ruled {
            verdict,
            reason: reason.map(Into::into),
        })
        .await?;
        match ruling {
            AdmissionDecision::Allow | AdmissionDecision::Pause | AdmissionDecision::AwaitRoom => {
                Ok(())
            }
            AdmissionDecision::Deny(denial) => self.fail(denial).await,
            AdmissionDecision::RequireApproval { timeout_ms } => {
                let spec = &self.state().spec;
                let app = self.view().id().app();
                let reason = format!(
                    "a start of `{}/{}` needs approval",
                    spec.class, spec.handler
                );
                let subject = log::input(self.view())
                    .await?
                    .text(&self.runs.cells, app)
                    .await?;
                let question = Question {
                    kind: "policy".into(),
                    reason,
                    subject,
                    timeout: timeout_ms.map(Duration::from_millis),
                };
                self.request_approval(&Asker::Policy, &question).await
            }
        }
    }

    /// Has a run that was held, or has just been approved, evaluated again.
    pub async fn apply_again(&mut self) -> Result<()> {
        let decision = self
            .state()
            .awaited(&Asker::Policy)
            .and_then(|awaited| awaited.decision.as_ref());
        let application = AdmissionRequest {
            point: EvaluationPoint::Release,
            approved: decision.is_some_and(|decision| decision.approved),
            ..AdmissionRequest::of(&self.state().spec, false)
        };
        let ruling = self.runs.apply(self.view().id().app(), application).await?;
        self.apply_decision(ruling).await
    }
}
