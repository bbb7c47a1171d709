//! A run as callers see it.

use std::time::Duration;

use serde::Serialize;
use serde_json::value::RawValue;

use super::event::{Origin, Status};
use super::journal::{Head, LEASE};
use super::payload::Artifact;
use super::usage::{self, Usage};
use super::{QueuePlace, Runs, no_such_run};
use crate::cell::{CellId, View};
use crate::{Error, Result, Timestamp, text};

/// A run that a turn has started appears a moment after that turn's caller has its id.
const ARRIVAL_PATIENCE: Duration = Duration::from_millis(500);

/// What is durable of a run.
#[derive(Clone, Debug, Serialize)]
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
    /// Which attempt this is, from 1.
    pub attempt: u32,
    /// Whether an operator has paused it.
    pub paused: bool,
    /// Whether it has been told to stop, and is in its grace.
    pub stopping: bool,
    /// What it waits for: `signal:NAME`, `run:ID`, `messages`, `approval`, `slot:POOL`, or `*` for any of many.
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
    /// The run that took it up after it failed.
    pub redriven_as: Option<String>,
}

/// A worker's hold on a run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Lease {
    /// The process that has it.
    pub worker: String,
    /// When it lapses, unless a heartbeat renews it.
    pub expires_at: Timestamp,
}

impl RunInfo {
    pub(super) fn of(Head { state, heartbeat_at, redriven_as }: Head) -> Self {
        let approval = state.pending_approval().map(|awaited| format!("{}-{}", state.spec.id, awaited.seq));
        let (status, spec, ended) = (state.shown_status(), state.spec, state.outcome.is_some());
        let (artifact, error, limit_hit, continued_as) = match state.outcome {
            Some(outcome) => (outcome.output, outcome.error, outcome.limit_hit, outcome.continued_as),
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
            attempt: state.attempt,
            paused: state.paused,
            stopping: state.stop.is_some() && !ended,
            waiting_on: state.waiting_on,
            wake_at: state.wake_at,
            lease: (status == Status::Running)
                .then(|| Lease { worker: state.worker, expires_at: heartbeat_at + LEASE }),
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
        }
    }
}

impl Runs {
    /// What is durable of a run.
    pub async fn head(&self, run: &CellId) -> Result<Head> {
        let found = self.cells.until(run, |view: View| async move { Head::read(&view).await });
        tokio::time::timeout(ARRIVAL_PATIENCE, found).await.unwrap_or_else(|_| Err(no_such_run(run)))
    }

    /// The run once it has ended, or as it is after `wait` of real time.
    pub async fn info(&self, run: &CellId, wait: Duration) -> Result<RunInfo> {
        let mut head = self.head(run).await?;
        if head.state.outcome.is_none() && !wait.is_zero() {
            let read =
                |view: View| async move { Ok(Head::read(&view).await?.filter(|head| head.state.outcome.is_some())) };
            head = match tokio::time::timeout(wait, self.cells.until(run, read)).await {
                Ok(ended) => ended?,
                Err(_) => self.head(run).await?,
            };
        }
        self.with_output(run, head).await
    }

    pub(super) async fn with_output(&self, run: &CellId, head: Head) -> Result<RunInfo> {
        let info = RunInfo::of(head);
        let output = match &info.artifact {
            Some(artifact) => text::raw_json(artifact.text(&self.cells, run.app()).await?),
            None => Box::default(),
        };
        let mut tree_usage = None;
        if info.root == info.id {
            tree_usage = Some(usage::share(&self.cells.view(run).await?, "").await?.spent);
        }
        Ok(RunInfo { output: Some(output), tree_usage, ..info })
    }
}
