//! The question that a run asks of policy, the answer, and the record of an evaluation.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::report::EVALUATOR_PREFIX;
use crate::manifest::Verdict;
use crate::run::log::{AdmissionState, RUNNER_PAUSED, Spec};
use crate::{Error, ErrorKind, Timestamp};

/// Asks the governor whether a run may begin.
#[derive(Clone, Serialize, Deserialize)]
pub struct AdmissionRequest {
    pub run: String,
    pub class: String,
    pub name: String,
    pub handler: String,
    pub principal: String,
    pub point: EvaluationPoint,
    /// The top-level run that this one continues, and whose admission it inherits.
    pub replaces: Option<String>,
    /// The run that this one restarts. Unless it is denied, the new run is counted instead.
    #[serde(default)]
    pub restarts: Option<String>,
    /// An evaluator begins while the run that it scores is still active, so it counts towards no
    /// maximum.
    pub is_evaluator: bool,
    /// Whether the run's start has been approved.
    pub approved: bool,
    /// Whether a caller waits for the decision. A denial is then the caller's error, and no run is
    /// created.
    pub has_caller: bool,
}

impl AdmissionRequest {
    pub fn of(spec: &Spec, has_caller: bool) -> Self {
        let mut replaces = None;
        let mut restarts = None;
        if let Some(origin) = &spec.origin {
            if origin.is_continuation() && spec.parent.is_none() {
                replaces = Some(origin.run.clone());
            } else if origin.is_restart() && has_caller {
                restarts = Some(origin.run.clone());
            }
        }
        let point = if replaces.is_some() || spec.parent.is_some() {
            EvaluationPoint::Child
        } else {
            EvaluationPoint::Start
        };
        Self {
            run: spec.id.clone(),
            class: spec.class.clone(),
            name: spec.name.clone(),
            handler: spec.handler.clone(),
            principal: spec.provenance.principal.clone(),
            point,
            replaces,
            restarts,
            is_evaluator: spec.provenance.source.starts_with(EVALUATOR_PREFIX),
            approved: false,
            has_caller,
        }
    }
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

impl AdmissionDecision {
    /// The verdict and the reason under which the decision is recorded.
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

    /// How the governor counts a top-level run after this decision; `None` if the run is denied.
    pub fn admission_state(&self) -> Option<AdmissionState> {
        match self {
            Self::Allow => Some(AdmissionState::Active),
            Self::Pause => Some(AdmissionState::Held),
            Self::AwaitRoom => Some(AdmissionState::AwaitingRoom),
            Self::RequireApproval { .. } => Some(AdmissionState::Awaiting),
            Self::Deny(_) => None,
        }
    }
}

/// When policy was evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EvaluationPoint {
    /// Before a top-level run.
    Start,
    /// Before a child, a continuation or an evaluator, which inherits its admission.
    Child,
    /// When a run that was held, or had to be approved, was released.
    Release,
    /// Before a tool call.
    ToolCall,
}

/// One evaluation of policy.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Evaluation {
    /// Its number among the app's, from 1.
    pub seq: u64,
    /// The actor, as `class/name`.
    pub actor: String,
    /// The run's handler.
    pub handler: String,
    /// The run's id. If a start that a caller waited for was denied, no run has this id.
    pub run: String,
    /// On whose authority the run acts.
    pub principal: String,
    /// The key of the tool call, if it is about one.
    pub tool_call: Option<String>,
    /// The point in the run's life at which it was made.
    pub point: EvaluationPoint,
    /// What decided: the name of a row in the table of policies in `docs/governance.md`, such as
    /// `kill_switch`; `guardrail` for a tool call; or `default` where nothing matched.
    pub policy: String,
    /// What was decided.
    pub verdict: Verdict,
    /// Why.
    pub reason: Option<String>,
    /// The figures on which the decision was based.
    pub context: Value,
    /// Its time.
    pub at: Timestamp,
}
