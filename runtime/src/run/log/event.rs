//! The entries of a run's log. They are stored as JSON, so a new member only needs a default.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::approvals::{Asker, Decision};
use super::payload::{Artifact, Payload};
use super::spec::Spec;
use super::status::Outcome;
use crate::actor::Delivery;
use crate::manifest::Verdict;
use crate::metering::{Budgets, Usage};
use crate::store::record::{self, Record};
use crate::{Error, ErrorKind, Result, Timestamp};

/// One thing that a run asked of the host.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Effect {
    /// Its position among the run's effects, from 0.
    pub number: u64,
    pub id: String,
    pub kind: String,
    /// Truncated, for display. The id is derived from the whole name, so the names that the host
    /// gives must never change.
    pub name: String,
}

impl std::fmt::Display for Effect {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} `{}`", self.kind, self.name)
    }
}

/// What is recorded with an effect besides its result.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct EffectMetadata {
    /// The guest was told here that the run is stopping.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub told_to_stop: bool,
    /// The signals that the effect consumed: each one's name, and the number of its entry.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub signals: Vec<(String, u64)>,
    /// The run that the effect spawned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub child: Option<String>,
    /// The messages that the run holds from now on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub messages: Option<Vec<Delivery>>,
    /// The budgets under which those messages were sent.
    #[serde(skip_serializing_if = "Budgets::is_empty")]
    pub budgets: Budgets,
    /// The entry of the request for approval whose decision the effect consumed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval: Option<u64>,
    /// The effect's options, which its id leaves out. A replay must ask for the same ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub options: Option<String>,
    /// How far a step's body moved a counter in guest memory. A replay must move it as far.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub draws: Option<u64>,
    /// The digests of artifacts that the result names, which are kept for as long as the run.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub files: Vec<String>,
    /// A request had failed or was half answered here, so a retry resumes from an earlier effect.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unsettled: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub written: Option<Written>,
}

/// What a model's call showed in the run's feed, beyond its result. No replay reads it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Written {
    #[serde(skip_serializing_if = "String::is_empty")]
    pub reasoning: String,
    /// The text so far, if the call was stopped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partial_text: Option<String>,
}

impl EffectMetadata {
    /// The budgets that bind the run from here on, if `effect` took new messages from the inbox.
    pub fn new_message_budgets(&self, effect: &Effect) -> Option<&Budgets> {
        let has_messages = self.messages.as_ref().is_some_and(|held| !held.is_empty());
        (effect.kind == "wait" && has_messages).then_some(&self.budgets)
    }
}

/// How a run differs from the one whose entries it inherits.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Branch {
    /// The seed of the new run's random numbers, from its first own effect on.
    pub seed: String,
    /// The entries of the inherited requests for approval that do not cover the new run.
    pub spent_approvals: BTreeSet<u64>,
}

/// What made a waiting run ready.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WakeReason {
    Timer,
    Signal,
    Child,
    Message,
    Operator,
    Approval,
    Slot,
}

/// What one entry of the log records.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    #[serde(rename = "run.started")]
    Started {
        run: Spec,
        input: Payload,
        /// Whether the log has all requests and timers from outside steps. Release 0.1.0 refused
        /// such a request and let such a timer fire, and recorded neither.
        #[serde(default)]
        records_io: bool,
    },
    /// The entries before this one are inherited from another run. With `retry`, the failures since
    /// the last good effect are void.
    #[serde(rename = "run.forked")]
    Forked {
        run: Spec,
        retry: bool,
        /// Release 0.1.0 wrote none.
        #[serde(default)]
        branch: Option<Branch>,
    },
    #[serde(rename = "run.leased")]
    Leased {
        attempt: u32,
        worker: String,
        expires_at: Timestamp,
    },
    /// The worker gave up its lease, and the run is ready again.
    #[serde(rename = "run.released")]
    Released {},
    #[serde(rename = "run.lease_lost")]
    LeaseLost {},
    /// `on` holds `signal:NAME`, `run:ID`, `messages`, `approval`, `slot:POOL`, or `*` for any of
    /// them.
    #[serde(rename = "run.suspended")]
    Suspended {
        on: Vec<String>,
        until: Option<Timestamp>,
    },
    #[serde(rename = "run.woken")]
    Woken { by: WakeReason },
    #[serde(rename = "run.retrying")]
    Retrying { error: Error, retry_at: Timestamp },
    #[serde(rename = "run.paused")]
    Paused {},
    #[serde(rename = "run.resumed")]
    Resumed {},
    /// An operator migrated the run to another version of the app.
    #[serde(rename = "run.moved")]
    Moved { version: u64 },
    #[serde(rename = "run.stopping")]
    Stopping { outcome: Outcome },
    #[serde(rename = "run.ended")]
    Ended(Outcome),
    /// A wait has begun, or a step that must run at most once.
    #[serde(rename = "effect.started")]
    EffectStarted { effect: Effect },
    #[serde(rename = "effect.retrying")]
    EffectRetrying {
        effect: Effect,
        error: Error,
        retry_at: Timestamp,
    },
    #[serde(rename = "effect.completed")]
    EffectCompleted {
        effect: Effect,
        output: Payload,
        #[serde(rename = "marks")]
        metadata: EffectMetadata,
    },
    #[serde(rename = "effect.failed")]
    EffectFailed {
        effect: Effect,
        error: Error,
        #[serde(rename = "marks")]
        metadata: EffectMetadata,
    },
    #[serde(rename = "signal.received")]
    Signal { name: String, payload: Payload },
    #[serde(rename = "child.ended")]
    ChildEnded { run: String, outcome: Outcome },
    /// `source` is `model:NAME` or `tool:NAME`.
    #[serde(rename = "usage")]
    Charged {
        effect: u64,
        source: String,
        usage: Usage,
    },
    #[serde(rename = "approval.requested")]
    ApprovalRequested {
        kind: String,
        asker: Asker,
        reason: String,
        subject: Payload,
        deadline: Option<Timestamp>,
        /// The timeout from which the deadline was computed. Release 0.1.0 wrote none.
        #[serde(default)]
        timeout_ms: Option<u64>,
        /// Whether the run's end user is asked, and not an operator.
        #[serde(default)]
        for_user: bool,
        /// The id that the model gave the tool call that is to be approved.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        tool_call: Option<String>,
    },
    /// `approval` is the number of the entry that made the request.
    #[serde(rename = "approval.decided")]
    Decided {
        approval: u64,
        #[serde(flatten)]
        decision: Decision,
    },
    #[serde(rename = "policy.ruled")]
    PolicyDecided {
        verdict: Verdict,
        reason: Option<String>,
    },
    #[serde(rename = "slot.granted")]
    Granted { pool: String },
    #[serde(rename = "note")]
    Note { kind: String, payload: Payload },
    /// Other runs have used part of a shared `max_duration`, so this run may work for only this
    /// long in all.
    #[serde(rename = "run.limited")]
    Limited { max_duration_ms: u64 },
    /// The whole response to the request that `effect` began, or the result of its step.
    #[serde(rename = "effect.outcome")]
    EffectOutcome { effect: Effect, outcome: Payload },
    /// The guest's own request to a model, made within the effect with that number: its new
    /// messages, and the answer. It is only shown, and no replay reads it.
    #[serde(rename = "model.called")]
    ModelCalled {
        effect: u64,
        model: String,
        call: Payload,
    },
    /// The results of tool calls that the guest's own request brings to a model. They are only
    /// shown, and no replay reads them.
    #[serde(rename = "tool.results")]
    ToolResults { results: Payload },
}

impl Event {
    /// The artifact that the entry refers to.
    pub(crate) fn artifact(&self) -> Option<&Artifact> {
        match self {
            Self::Started { input: payload, .. }
            | Self::EffectCompleted {
                output: payload, ..
            }
            | Self::EffectOutcome {
                outcome: payload, ..
            }
            | Self::ModelCalled { call: payload, .. }
            | Self::ToolResults { results: payload }
            | Self::Signal { payload, .. }
            | Self::Note { payload, .. }
            | Self::ApprovalRequested {
                subject: payload, ..
            } => match payload {
                Payload::Artifact(artifact) => Some(artifact),
                Payload::Value(_) => None,
            },
            Self::Ended(outcome) | Self::ChildEnded { outcome, .. } => outcome.output.as_ref(),
            _ => None,
        }
    }

    /// See [`EffectMetadata::files`].
    pub(crate) fn files(&self) -> &[String] {
        match self {
            Self::EffectCompleted { metadata, .. } => &metadata.files,
            _ => &[],
        }
    }
}

/// An entry as it is stored.
#[derive(Serialize, Deserialize)]
pub struct StoredEntry {
    pub at: Timestamp,
    /// `{KIND: PAYLOAD}`.
    json: String,
}

impl Record for StoredEntry {}

impl StoredEntry {
    pub fn new(at: Timestamp, event: &Event) -> Result<Self> {
        let json = serde_json::to_string(event)
            .map_err(|error| ErrorKind::Internal.error(error.to_string()))?;
        Ok(Self { at, json })
    }

    pub fn event(&self) -> Result<Event> {
        serde_json::from_str(&self.json).map_err(malformed)
    }

    pub fn kind_and_payload(&self) -> Result<(String, Box<RawValue>)> {
        let mut members: BTreeMap<_, _> = serde_json::from_str(&self.json).map_err(malformed)?;
        members.pop_first().ok_or_else(|| malformed("it is empty"))
    }
}

fn malformed(fault: impl std::fmt::Display) -> Error {
    record::damaged(format_args!("an entry of a run's log: {fault}"))
}
