//! A run as callers see it.

pub mod job;
pub mod list;

use std::time::Duration;

use serde::Serialize;
use serde_json::value::RawValue;

use super::log::event::{Origin, Status};
use super::log::journal::{Head, LEASE};
use super::log::payload::Artifact;
use super::report::RunOutcome;
use super::report::tool_calls::Checkpoint;
use super::start::admission::AdmissionState;
use super::{QueuePlace, Runs, no_such_run};
use crate::base::text;
use crate::cell::{CellId, View};
use crate::metering::{Balance, Usage};
use crate::{Error, Result, Timestamp, Usd, Verdict};

/// A run that a turn has started appears a moment after that turn's caller has its id.
const ARRIVAL_PATIENCE: Duration = Duration::from_millis(500);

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
    /// The id that its caller gave the job.
    pub job_id: Option<String>,
    /// How it ended.
    pub outcome: Option<RunOutcome>,
    /// Policy's last word on it.
    pub verdict: Verdict,
    /// The reason for a verdict to deny or to pause.
    pub reason: Option<String>,
    /// How many incidents it has.
    pub incidents: u32,
    /// What it has cost so far, without its children.
    pub cost_usd: Usd,
    /// The node at which a flow has failed.
    pub node: Option<String>,
    /// Where it stood after its last tool call.
    pub checkpoint: Option<Checkpoint>,
    /// The tool that it is calling.
    pub current_tool: Option<String>,
    /// Which attempt this is, from 1.
    pub attempt: u32,
    /// Whether an operator has paused it.
    pub paused: bool,
    /// Whether it has been told to stop, and is in its grace.
    pub stopping: bool,
    /// What it waits for: `signal:NAME`, `run:ID`, `messages`, `approval`, `slot:POOL`, `resume`, `room`, or `*` for many.
    pub waiting_on: Vec<String>,
    /// When its sleep, time-out or back-off ends.
    pub wake_at: Option<Timestamp>,
    /// Who is working on it.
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
    /// For a root, that with all that its descendants have used. Lists leave it out.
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

/// A worker's hold on a run.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Lease {
    /// The process that has it.
    pub worker: String,
    /// When it lapses, unless a heartbeat renews it.
    pub expires_at: Timestamp,
}

impl RunInfo {
    pub(crate) fn of(
        Head {
            mut state,
            heartbeat_at,
            redriven_as,
            incidents,
            checkpoint,
            current_tool,
            node,
            dismissed,
            ..
        }: Head,
    ) -> Self {
        if state.is_held() {
            let awaited = match state.standing() {
                Some(AdmissionState::Held) => "resume",
                Some(AdmissionState::AwaitingRoom) => "room",
                _ => "approval",
            };
            state.waiting_on = vec![awaited.into()];
        }
        let outcome = state.ending();
        let approval = state
            .pending_approvals()
            .next()
            .map(|awaited| format!("{}-{}", state.spec.id, awaited.seq));
        let status = state.shown_status();
        let spec = state.spec;
        let ended = state.outcome.is_some();
        let (artifact, error, limit_hit, continued_as) = match state.outcome {
            Some(outcome) => (
                outcome.output,
                outcome.error,
                outcome.limit_hit,
                outcome.continued_as,
            ),
            None => (None, state.error, None, None),
        };
        Self {
            id: spec.id,
            status,
            output: None,
            error,
            limit_hit,
            class: spec.class,
            name: spec.name,
            handler: spec.handler,
            version: spec.version,
            priority: spec.priority,
            principal: spec.provenance.principal,
            job_id: spec.options.job_id,
            outcome,
            verdict: state.verdict,
            reason: state.reason,
            incidents,
            cost_usd: Usd::from_nanos(state.usage.cost_nanousd),
            node,
            checkpoint,
            current_tool: current_tool.filter(|_| !ended),
            attempt: state.attempt,
            paused: state.paused,
            stopping: state.stop.is_some() && !ended,
            waiting_on: state.waiting_on,
            wake_at: state.wake_at,
            lease: (status == Status::Running).then(|| Lease {
                worker: state.worker,
                expires_at: heartbeat_at + LEASE,
            }),
            queued: None,
            created_at: state.created_at,
            ended_at: ended.then_some(state.last_at),
            working_ms: state.working_ms,
            usage: state.usage,
            tree_usage: None,
            approval,
            effects: state.progress.effects,
            last_seq: state.last_seq,
            artifact,
            parent: spec.parent,
            root: spec.root,
            origin: spec.origin,
            continued_as,
            redriven_as,
            dismissed,
        }
    }
}

impl Runs {
    /// What is durable of a run.
    pub async fn head(&self, run: &CellId) -> Result<Head> {
        let found = self
            .cells
            .until(run, |view: View| async move { Head::read(&view).await });
        match tokio::time::timeout(ARRIVAL_PATIENCE, found).await {
            Ok(found) => found,
            // A slow store has not said that there is none.
            Err(_) => Head::read(&self.cells.view(run).await?)
                .await?
                .ok_or_else(|| no_such_run(run)),
        }
    }

    pub async fn artifact(&self, run: &CellId) -> Result<RunArtifact> {
        let state = self.head(run).await?.state;
        let none =
            || crate::ErrorKind::NotFound.error(format!("run {} has left no result", run.name()));
        let artifact = state
            .outcome
            .and_then(|outcome| outcome.output)
            .ok_or_else(none)?;
        let deployment = self.apps.version(run.app(), state.spec.version).await?;
        let spec = state.spec;
        let class = deployment.class(&spec.class)?;
        let schema = class
            .find(&class.info.runs, "run handler", &spec.handler)?
            .output
            .clone();
        Ok(RunArtifact {
            value: text::raw_json(
                artifact
                    .text_via(&self.cells, &self.cells.view(run).await?)
                    .await?,
            ),
            artifact,
            schema,
        })
    }

    /// The run once it has ended, or as it is after `wait` of real time.
    pub async fn info(&self, run: &CellId, wait: Duration) -> Result<RunInfo> {
        let mut head = self.head(run).await?;
        if head.state.outcome.is_none() && !wait.is_zero() {
            let read = |view: View| async move {
                Ok(Head::read(&view)
                    .await?
                    .filter(|head| head.state.outcome.is_some()))
            };
            head = match tokio::time::timeout(wait, self.cells.until(run, read)).await {
                Ok(ended) => ended?,
                Err(_) => self.head(run).await?,
            };
        }
        self.with_output(run, head).await
    }

    /// A run as users see it, with its class under the name that it has now.
    pub fn info_of(&self, app: &str, head: Head) -> RunInfo {
        let info = RunInfo::of(head);
        RunInfo {
            class: self.apps.shown_class(app, &info.class),
            ..info
        }
    }

    pub(super) async fn with_output(&self, run: &CellId, head: Head) -> Result<RunInfo> {
        let info = self.info_of(run.app(), head);
        if info.status.has_ended() {
            // Whoever sees the end finds the run's place free, its cost counted and its audit entry there.
            self.cells
                .delivered(run, &crate::telemetry::governor(run.app()))
                .await;
        }
        let view = self.cells.view(run).await?;
        let output = match &info.artifact {
            Some(artifact) => text::raw_json(artifact.text_via(&self.cells, &view).await?),
            None => Box::default(),
        };
        let mut tree_usage = None;
        if info.root == info.id {
            tree_usage = Some(Balance::read(&view).await?.spent.usage);
        }
        Ok(RunInfo {
            output: Some(output),
            tree_usage,
            ..info
        })
    }
}
