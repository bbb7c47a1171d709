//! What a run's log holds. Entries are stored as JSON, so a new member only needs a default.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::payload::{Artifact, Payload};
use crate::actor::Delivery;
use crate::cell::{CellId, Kind};
use crate::manifest::Verdict;
use crate::metering::{Budgets, Usage};
use crate::run::approval::{Asker, Decision};
use crate::run::spending::Budget;
use crate::run::start::StartOptions;
use crate::store::record::{self, Record};
use crate::telemetry::{Provenance, Trace, Tracer};
use crate::{Error, ErrorKind, Result, Timestamp};

/// Where a run is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// It is in the queue.
    Pending,
    /// A worker has it.
    Running,
    /// It waits for a timer, a signal, another run or a message; or it is paused.
    Suspended,
    /// It waits to try again after a failure.
    Retrying,
    /// It returned a result.
    Completed,
    /// It failed for good.
    Failed,
    /// It used up its working time.
    TimedOut,
    /// It was cancelled.
    Cancelled,
}

impl Status {
    /// Whether the run is over. An ended run never changes.
    pub fn has_ended(self) -> bool {
        matches!(
            self,
            Self::Completed | Self::Failed | Self::TimedOut | Self::Cancelled
        )
    }

    /// Its name, as JSON has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Running => "running",
            Self::Suspended => "suspended",
            Self::Retrying => "retrying",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::TimedOut => "timed_out",
            Self::Cancelled => "cancelled",
        }
    }
}

/// The run from which another was made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Origin {
    // Stored by position: a change of fields is a new record version.
    /// Its id.
    pub run: String,
    /// `fork`, `restart`, `redrive`, `replay` or `continue`.
    pub by: String,
}

/// What is settled about a run when it starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spec {
    pub id: String,
    pub class: String,
    pub name: String,
    pub handler: String,
    pub version: u64,
    pub priority: u8,
    pub seed: String,
    pub parent: Option<String>,
    pub root: String,
    pub origin: Option<Origin>,
    /// Whether it is the one run that drains its actor's inbox.
    pub inbox: bool,
    pub max_duration_ms: u64,
    pub stop_grace_ms: u64,
    pub max_spawns: u64,
    pub budget: Budget,
    /// How many agents it is nested in, as a tool.
    pub depth: u64,
    /// What its start asked for, which the runs that are made from it ask for too.
    #[serde(with = "record::growing")]
    pub options: StartOptions,
    /// Of the request that started it, where an idempotency key could bring that again.
    pub fingerprint: Option<String>,
    pub provenance: Provenance,
    /// The node whose checkpoint a flow that is replayed goes back to.
    pub replay_from: Option<String>,
}

impl Spec {
    pub fn actor(&self, app: &str) -> CellId {
        CellId::new(Kind::Actor, app, &self.class, &self.name)
    }

    /// Its actor, as `class/name`.
    pub fn actor_path(&self) -> String {
        format!("{}/{}", self.class, self.name)
    }

    /// The span that its effects and children belong to.
    pub fn trace(&self, tracer: &Tracer) -> Option<Trace> {
        tracer.begin(self.provenance.trace.as_ref(), || self.id.clone())
    }

    /// Adds what each of its spans has to the object `attributes`.
    pub fn attributes(&self, app: &str, mut attributes: Value) -> Value {
        let Self {
            id,
            class,
            name,
            handler,
            provenance,
            ..
        } = self;
        for (key, value) in [
            ("app", app),
            ("run", id),
            ("class", class),
            ("actor", name),
            ("handler", handler),
            ("principal", &provenance.principal),
        ] {
            attributes[format!("torpor.{key}")] = value.into();
        }
        attributes
    }

    /// Puts it in the tree of `other`, at the same depth and within its limits.
    pub fn descend_from(&mut self, other: &Self) {
        self.root = other.root.clone();
        self.depth = other.depth;
        self.budget = self.budget.within(other.budget);
        self.options
            .on_behalf_of
            .clone_from(&other.options.on_behalf_of);
    }

    pub fn stop_grace(&self) -> Duration {
        Duration::from_millis(self.stop_grace_ms)
    }
}

/// How a run ended, or is to end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub status: Status,
    pub output: Option<Artifact>,
    pub error: Option<Error>,
    pub limit_hit: Option<String>,
    pub continued_as: Option<String>,
}

impl Outcome {
    pub fn of(status: Status, error: Option<Error>) -> Self {
        Self {
            status,
            output: None,
            error,
            limit_hit: None,
            continued_as: None,
        }
    }
}

/// One thing that a run asked of the host.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Effect {
    /// Its place among the run's effects, from 0.
    pub number: u64,
    pub id: String,
    pub kind: String,
    /// Cut short, for people. The id rests on all of it, so the names that the host gives must never change.
    pub name: String,
}

impl std::fmt::Display for Effect {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} `{}`", self.kind, self.name)
    }
}

/// What an effect changed in the run besides yielding its result.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Marks {
    /// The guest was told here that the run is stopping.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub told_to_stop: bool,
    /// The signals that it took: each one's name, and the number of the entry that brought it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub signals: Vec<(String, u64)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub child: Option<String>,
    /// The messages that the run now holds, in place of those that it held.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub messages: Option<Vec<Delivery>>,
    /// The budgets under which those messages were sent.
    #[serde(skip_serializing_if = "Budgets::is_empty")]
    pub budgets: Budgets,
    /// The entry of the request for approval whose decision it took.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval: Option<u64>,
    /// The options that it was asked for with, which its id leaves out. A replay must ask for the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub options: Option<String>,
    /// How far a step's body moved a counter in guest memory, which a replay must move as far.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub draws: Option<u64>,
}

/// How a run differs from the one whose entries it inherits.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Branch {
    /// Of its random numbers from its first own effect on.
    pub seed: String,
    /// The entries of the inherited requests for approval that do not cover it.
    pub spent_approvals: BTreeSet<u64>,
}

impl Marks {
    /// The budgets that bind the run from here on, if `effect` took new messages from the inbox.
    pub fn new_message_budgets(&self, effect: &Effect) -> Option<&Budgets> {
        let has_new_messages =
            effect.kind == "wait" && self.messages.as_ref().is_some_and(|held| !held.is_empty());
        has_new_messages.then_some(&self.budgets)
    }
}

/// What made a waiting run ready.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Waker {
    Timer,
    Signal,
    Child,
    Message,
    Operator,
    Approval,
    Slot,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    #[serde(rename = "run.started")]
    Started { run: Spec, input: Payload },
    /// The entries before this one are inherited. With `retry`, failures since the last good effect are void.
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
    #[serde(rename = "run.released")]
    Released {},
    #[serde(rename = "run.lease_lost")]
    LeaseLost {},
    /// `on` holds `signal:NAME`, `run:ID`, `messages`, or `*` for any of them.
    #[serde(rename = "run.suspended")]
    Suspended {
        on: Vec<String>,
        until: Option<Timestamp>,
    },
    #[serde(rename = "run.woken")]
    Woken { by: Waker },
    #[serde(rename = "run.retrying")]
    Retrying { error: Error, retry_at: Timestamp },
    #[serde(rename = "run.paused")]
    Paused {},
    #[serde(rename = "run.resumed")]
    Resumed {},
    #[serde(rename = "run.moved")]
    Moved { version: u64 },
    #[serde(rename = "run.stopping")]
    Stopping { outcome: Outcome },
    #[serde(rename = "run.ended")]
    Ended(Outcome),
    /// A wait has begun, or a step that may run at most once.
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
        marks: Marks,
    },
    #[serde(rename = "effect.failed")]
    EffectFailed {
        effect: Effect,
        error: Error,
        marks: Marks,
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
        /// What the deadline follows from. Release 0.1.0 wrote none.
        #[serde(default)]
        timeout_ms: Option<u64>,
    },
    #[serde(rename = "approval.decided")]
    Decided {
        approval: u64,
        #[serde(flatten)]
        decision: Decision,
    },
    #[serde(rename = "policy.ruled")]
    Ruled {
        verdict: Verdict,
        reason: Option<String>,
    },
    #[serde(rename = "slot.granted")]
    Granted { pool: String },
    #[serde(rename = "note")]
    Note { kind: String, payload: Payload },
    /// Other runs have used so much of a `max_duration` that this one shares, that it may work for only this long in all.
    #[serde(rename = "run.limited")]
    Limited { max_duration_ms: u64 },
}

/// An entry as it is stored.
#[derive(Serialize, Deserialize)]
pub struct Stored {
    pub at: Timestamp,
    /// `{KIND: PAYLOAD}`.
    json: String,
}

impl Record for Stored {}

impl Stored {
    pub fn new(at: Timestamp, event: &Event) -> Result<Self> {
        let json = serde_json::to_string(event)
            .map_err(|error| ErrorKind::Internal.error(error.to_string()))?;
        Ok(Self { at, json })
    }

    pub fn event(&self) -> Result<Event> {
        serde_json::from_str(&self.json).map_err(malformed)
    }

    pub fn kind_and_payload(&self) -> Result<(String, Box<RawValue>)> {
        let mut members: std::collections::BTreeMap<_, _> =
            serde_json::from_str(&self.json).map_err(malformed)?;
        members.pop_first().ok_or_else(|| malformed("it is empty"))
    }
}

fn malformed(fault: impl std::fmt::Display) -> Error {
    record::damaged(format_args!("an entry of a run's log: {fault}"))
}
