//! A run as callers see it.

use serde::Serialize;
use serde_json::value::RawValue;

use crate::metering::Usage;
use crate::run::QueuePlace;
use crate::run::log::{
    AdmissionState, Artifact, Checkpoint, Head, LEASE, Origin, Outcome, RunOutcome, Status,
};
use crate::{Error, Timestamp, Usd, Verdict};

/// What is durable of a run.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct RunInfo {
    /// Its id.
    pub id: String,
    /// Where it is in its life.
    pub status: Status,
    /// Its result as JSON, which is `null` while there is none. Lists leave it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<Box<RawValue>>,
    /// Why it did not complete; before its end, the last failure that was retried.
    pub error: Option<Error>,
    /// The limit that stopped it.
    pub limit_hit: Option<String>,
    /// Its actor's class.
    pub class: String,
    /// Its actor's name.
    pub name: String,
    /// Its handler.
    pub handler: String,
    /// The version of the app that it runs on.
    pub version: u64,
    /// From 0, critical, to 4, backlog.
    pub priority: u8,
    /// On whose authority it acts.
    pub principal: String,
    /// The id of the end user for whom it works.
    pub user: Option<String>,
    /// The id that its caller gave the job.
    pub job_id: Option<String>,
    /// How it ended.
    pub outcome: Option<RunOutcome>,
    /// Policy's latest verdict on it.
    pub verdict: Verdict,
    /// The reason for a verdict to deny or to pause.
    pub reason: Option<String>,
    /// How many incidents it has.
    pub incidents: u32,
    /// What it has cost so far, without its children.
    pub cost_usd: Usd,
    /// The node at which a flow has failed.
    pub node: Option<String>,
    /// Its progress as of its last tool call.
    pub checkpoint: Option<Checkpoint>,
    /// The tool that it is calling.
    pub current_tool: Option<String>,
    /// Which attempt this is, from 1.
    pub attempt: u32,
    /// Whether an operator has paused it.
    pub paused: bool,
    /// Whether it has been told to stop, and is in its grace.
    pub stopping: bool,
    /// What it waits for: `signal:NAME`, `run:ID`, `messages`, `approval`, `slot:POOL`, `resume`,
    /// `room`, or `*` for many.
    pub waiting_on: Vec<String>,
    /// When its sleep, time-out or back-off ends.
    pub wake_at: Option<Timestamp>,
    /// The worker that has it.
    pub lease: Option<Lease>,
    /// Where it joined the queue. Only the answer to a start has this.
    #[serde(flatten)]
    pub queued: Option<QueuePlace>,
    /// When it was started.
    pub created_at: Timestamp,
    /// When it ended.
    pub ended_at: Option<Timestamp>,
    /// Its working time up to its last entry, in milliseconds.
    pub working_ms: u64,
    /// What it has used of models and tools so far.
    pub usage: Usage,
    /// For a root, its own usage together with its descendants'. Lists leave it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tree_usage: Option<Usage>,
    /// The id of the approval that it waits for.
    pub approval: Option<String>,
    /// How many effects it has recorded.
    pub effects: u64,
    /// The number of its log's last entry.
    pub last_seq: u64,
    /// Where its result is stored.
    pub artifact: Option<Artifact>,
    /// The run that spawned it.
    pub parent: Option<String>,
    /// The first of its ancestors, or else itself.
    pub root: String,
    /// The run that it was made from.
    pub origin: Option<Origin>,
    /// The run as which it goes on.
    pub continued_as: Option<String>,
    /// The first run that took it up, by a redrive, a replay or a restart.
    pub redriven_as: Option<String>,
    /// Whether it has been taken off the list of dead runs.
    pub dismissed: bool,
}

/// The result of a run, with its type.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct RunArtifact {
    /// Where it is stored.
    #[serde(flatten)]
    pub artifact: Artifact,
    /// The JSON Schema that its handler declares for it.
    pub schema: serde_json::Value,
    /// The result, as JSON.
    pub value: Box<RawValue>,
}

/// A worker's lease on a run.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Lease {
    /// The process that has it.
    pub worker: String,
    /// When it expires, unless a heartbeat renews it.
    pub expires_at: Timestamp,
}

impl RunInfo {
    /// With the class under its stored name, and without the output.
    pub(crate) fn of(head: Head) -> Self {
        let mut state = head.state;
        if state.is_held() {
            let awaited = match state.admission_state() {
                Some(AdmissionState::Held) => "resume",
                Some(AdmissionState::AwaitingRoom) => "room",
                _ => "approval",
            };
            state.waiting_on = vec![awaited.into()];
        }
        let outcome = state.run_outcome();
        let awaited = state.pending_approvals().next();
        let approval = awaited.map(|awaited| awaited.id(&state.spec.id));
        let status = state.shown_status();
        let has_ended = state.outcome.is_some();
        // Before its end, a run shows the last failure that was retried.
        let end = state.outcome.unwrap_or(Outcome::of(status, state.error));
        let lease = (status == Status::Running).then(|| Lease {
            worker: state.worker,
            expires_at: head.heartbeat_at + LEASE,
        });
        let spec = state.spec;
        let user = spec.provenance.user().map(String::from);
        Self {
            id: spec.id,
            status,
            output: None,
            error: end.error,
            limit_hit: end.limit_hit,
            class: spec.class,
            name: spec.name,
            handler: spec.handler,
            version: spec.version,
            priority: spec.priority,
            principal: spec.provenance.principal,
            user,
            job_id: spec.options.job_id,
            outcome,
            verdict: state.verdict,
            reason: state.reason,
            incidents: head.incidents,
            cost_usd: Usd::from_nanos(state.usage.cost_nanousd),
            node: head.node,
            checkpoint: head.checkpoint,
            current_tool: if has_ended { None } else { head.current_tool },
            attempt: state.attempt,
            paused: state.paused,
            stopping: state.stop.is_some() && !has_ended,
            waiting_on: state.waiting_on,
            wake_at: state.wake_at,
            lease,
            queued: None,
            created_at: state.created_at,
            ended_at: has_ended.then_some(state.last_at),
            working_ms: state.working_ms,
            usage: state.usage,
            tree_usage: None,
            approval,
            effects: state.progress.effects,
            last_seq: state.last_seq,
            artifact: end.output,
            parent: spec.parent,
            root: spec.root,
            origin: spec.origin,
            continued_as: end.continued_as,
            redriven_as: head.redriven_as,
            dismissed: head.dismissed,
        }
    }
}
