//! Runs: durable functions of actors. Each is a cell whose log is its only state, and resumes by replay.

mod approval;
mod call_receipts;
mod control;
mod deadlock;
mod effects;
mod exec;
#[cfg(test)]
mod formats;
mod governor;
mod lifecycle;
mod live_text;
mod log;
mod mail;
mod query;
pub mod report;
pub mod requests;
mod rerun;
mod spending;
mod start;
mod steering;

use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use serde::Serialize;

pub use self::approval::{Approval, Asker, Decision, Question, locate as locate_approval};
pub use self::effects::accounts::Denial;
pub use self::effects::budget::{PlannedCall, Reservation};
pub use self::effects::conditions::{Finding, Wait};
pub(crate) use self::effects::imports::{effect, scope};
pub use self::effects::post::{Sender, post};
pub use self::effects::{Answer, EffectRequest, EffectResult, Exit, RunScope, refuse, result_of};
use self::exec::scheduler::{QueueEntry, Scheduler, Slot};
pub use self::exec::throttle::Pressure;
use self::exec::workers::Workers;
pub use self::governor::{Charge, Evaluation, EvaluationPoint, Governor, GovernorMessage};
pub use self::log::LogEntry;
#[cfg(any(test, feature = "__fuzz"))]
pub use self::log::event::Stored;
pub use self::log::event::{Effect, Event, Marks, Origin, Status, Waker};
use self::log::journal::Unfinished;
pub use self::log::journal::{AsTurn, Child, Head, Journal};
pub use self::log::payload::Artifact;
pub use self::log::state::State;
pub use self::mail::Mail;
pub use self::query::job::Job;
pub use self::query::list::RunFilter;
pub use self::query::{Lease, RunArtifact, RunInfo};
pub use self::report::scores::Score;
pub use self::report::tool_calls::{Checkpoint, ToolUse};
pub use self::report::{Report, RunEvent, RunOutcome};
pub use self::rerun::{Code, Rerun};
pub use self::start::admission::{AdmissionDecision, AdmissionRequest, AdmissionState};
pub use self::start::{Start, StartOptions, rejection};
use crate::actor::Actors;
use crate::app::Apps;
use crate::base::clock::StepWatcher;
use crate::base::shares::SharedPool;
use crate::base::text;
use crate::cell::{Behaviour, CellId, Cells, Kind, Route, Turn, Work};
use crate::sandbox::Sandbox;
use crate::store::keys::{self, Index};
use crate::store::{Scan, Shard, record};
use crate::{Error, ErrorKind, Limit, Result, Timestamp};

/// Executes a flow with its input, in place of a guest.
pub type FlowEngine = for<'a> fn(
    &'a mut RunScope,
    Arc<crate::manifest::Flow>,
    String,
) -> BoxFuture<'a, EffectResult<Answer>>;

pub struct Runs {
    flows: FlowEngine,
    /// Set once there are governors, before any run is made.
    governor: OnceLock<Weak<dyn Governor>>,
    pub cells: Arc<Cells>,
    pub apps: Arc<Apps>,
    pub actors: Arc<Actors>,
    pub sandbox: Arc<Sandbox>,
    pub live_text: live_text::LiveText,
    /// A unit for each instance in which a guest's tool, or a trial replay, runs.
    pub tool_instances: SharedPool,
    scheduler: Arc<Scheduler>,
    pub workers: Workers,
    /// This process, as leases name it.
    worker_name: String,
    /// When this node last took shards, which nobody may have served for a while.
    took_over_at: parking_lot::Mutex<Timestamp>,
    /// Ready runs whose shards are winding down. They join the queue again if those stay here.
    deferred: parking_lot::Mutex<Vec<QueueEntry>>,
}

/// Where a run joined the queue.
#[derive(Clone, Copy, Debug, Serialize, serde::Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct QueuePlace {
    /// 0 if a slot was free for it; 1 if it was the next to get one.
    pub queue_position: u64,
    /// When it should start, going by how long runs of its class have kept their slots.
    pub estimated_start: Timestamp,
}

/// The cell of the run with an id that a caller gave.
pub fn cell(app: &str, id: &str) -> Result<CellId> {
    if id.len() == 32
        && id
            .bytes()
            .all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    {
        return Ok(CellId::new(Kind::Run, app, "", id));
    }
    let message = format!(
        "there is no run {id:.64?}; an id is 32 hex digits, and `torpor runs list {app}` shows them"
    );
    Err(ErrorKind::NotFound.error(message).with_permanent(true))
}

fn no_such_run(run: &CellId) -> Error {
    let app = run.app();
    let id = run.name();
    ErrorKind::NotFound.error(format!(
        "app `{app}` has no run {id}; `torpor runs list {app}` shows those that it has"
    ))
}

impl Runs {
    pub fn new(
        actors: Arc<Actors>,
        sandbox: Arc<Sandbox>,
        slots: u32,
        flows: FlowEngine,
    ) -> Arc<Self> {
        let cells = actors.cells.clone();
        let apps = actors.apps.clone();
        let deployed = actors.apps.clone();
        let halts_of = cells.clone();
        let concurrency = move |app: &str, class: &str| {
            if halts_of.halts.is_halted(app, class) {
                0
            } else {
                deployed.limit(app, class, Limit::ConcurrentRuns) as usize
            }
        };
        let runs = Arc::new(Self {
            flows,
            governor: OnceLock::new(),
            scheduler: Arc::new(Scheduler::new(
                slots as usize,
                Box::new(concurrency),
                cells.clock.clone(),
            )),
            took_over_at: cells.clock.now().into(),
            cells,
            apps,
            actors,
            sandbox,

            workers: Workers::new(slots as usize),
            live_text: Default::default(),
            tool_instances: SharedPool::new(slots as usize),
            worker_name: text::random_id()[..8].into(),
            deferred: Default::default(),
        });
        runs.actors.inboxes.set_runner(Arc::downgrade(&runs) as _);
        runs
    }

    pub fn set_governor(&self, governor: Weak<dyn Governor>) {
        self.governor.get_or_init(|| governor);
    }

    fn governor(&self) -> Result<Arc<dyn Governor>> {
        self.governor
            .get()
            .and_then(Weak::upgrade)
            .ok_or_else(Error::stopping)
    }

    /// Starts giving ready runs to workers.
    pub fn start(self: &Arc<Self>) {
        let runs = self.clone();
        self.cells.tasks.spawn_service(async move {
            loop {
                if let Some(slot) = runs
                    .with_pass(runs.scheduler.next().await)
                    .and_then(|slot| runs.workers.resume(slot))
                {
                    runs.cells.tasks.spawn(runs.clone().execute(slot));
                }
                tokio::task::consume_budget().await;
            }
        });
        self.cells
            .tasks
            .spawn_service(self.clone().follow_clock(self.cells.clock.watch_steps()));
    }

    /// A timer is a time on the wall clock. When that is set back, working runs would otherwise be stopped late.
    async fn follow_clock(self: Arc<Self>, mut steps: StepWatcher) {
        loop {
            steps.set_back().await;
            for run in self.workers.working() {
                let runs = self.clone();
                self.cells
                    .tasks
                    .spawn(async move { runs.run_timer(&run).await });
            }
        }
    }

    async fn run_timer(self: &Arc<Self>, run: &CellId) -> Result<()> {
        let mut journal = self.journal(run).await?;
        journal.on_timer().await?;
        // Even if nothing has changed: a step of the wall clock may be what made the timer due.
        journal.set_timer().await?;
        journal.commit().await
    }

    fn with_pass(&self, mut slot: Slot) -> Option<Slot> {
        let mut deferred = self.deferred.lock();
        slot.pass = self.cells.begin_work(&slot.entry.run);
        if slot.pass.is_none() {
            deferred.extend(
                self.cells
                    .holds(&slot.entry.run)
                    .then(|| slot.entry.clone()),
            );
            slot.spend();
        }
        Some(slot).filter(|slot| slot.pass.is_some())
    }

    /// Queues the runs that are ready, and those that the shards' last owner had leased.
    async fn reclaim(&self, shards: &[Shard]) -> Result<()> {
        let deferred: Vec<_> = self
            .deferred
            .lock()
            .extract_if(.., |entry| shards.contains(&entry.run.shard()))
            .collect();
        for entry in deferred {
            self.enqueue(entry);
        }
        let mut scan = Scan::all().limit(10_000);
        loop {
            let rows = self
                .cells
                .index_in(shards, Index::Unfinished, scan.clone())
                .await?;
            let Some((last, _)) = rows.last() else {
                return Ok(());
            };
            scan = scan.after(last);
            for (key, value) in rows {
                let Unfinished { class, priority } = record::decode(&value)?;
                self.enqueue(QueueEntry {
                    run: CellId::decode(keys::split_timed(&key)?.1)?,
                    class,
                    priority,
                });
            }
            tokio::task::yield_now().await;
        }
    }

    fn enqueue(&self, entry: QueueEntry) -> QueuePlace {
        let (position, wait) = self.scheduler.enqueue(&entry);
        QueuePlace {
            queue_position: position as u64,
            estimated_start: self.cells.clock.now() + wait,
        }
    }

    /// Replaces the app's halted classes on this node. Their runs stay in the queue.
    pub fn set_halted(&self, app: &str, classes: &std::collections::BTreeSet<String>) {
        self.cells.set_halted(app, classes);
        self.scheduler.reconsider();
    }

    pub fn pressure(&self, app: &str) -> Pressure {
        self.scheduler.pressure(app)
    }

    /// `None` while any run is queued or working. Two equal marks mean that none was in between.
    pub fn idle_mark(&self) -> Option<u64> {
        self.scheduler.idle_mark()
    }
}

impl Behaviour for Runs {
    fn take_over(self: Arc<Self>, shards: Vec<Shard>) -> BoxFuture<'static, Result<()>> {
        *self.took_over_at.lock() = self.cells.clock.now();
        async move { self.reclaim(&shards).await }.boxed()
    }

    fn give_up(&self, shards: &std::collections::BTreeSet<Shard>) {
        self.deferred
            .lock()
            .retain(|entry| !shards.contains(&entry.run.shard()));
        self.live_text.forget(|run| shards.contains(&run.shard()));
        self.workers
            .dismiss_all(|run| shards.contains(&run.shard()));
    }

    fn on_due(self: Arc<Self>, run: CellId, work: Work) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            if work == Work::Sweep {
                let exists = self.discard_abandoned_copy(&run).await?;
                return if exists {
                    self.release_recorded_answers(&run).await
                } else {
                    Ok(())
                };
            }
            self.run_timer(&run).await
        })
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        async move { self.receive(turn, record::decode(&body)?).await }.boxed()
    }

    fn routes(self: Arc<Self>) -> Vec<Route> {
        requests::routes(&self)
    }
}
