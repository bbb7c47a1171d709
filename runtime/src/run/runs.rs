//! What all the runs of a node share.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock, Weak};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::Serialize;

use super::effects::payer::FindModelRoute;
use super::effects::{Answer, EffectResult, Effects, NewAgent};
use super::feed::LiveCalls;
use super::log::Spec;
use super::messages::Governor;
use super::query::Queries;
use super::scheduling::{DeferredRuns, Pressure, QueueEntry, Scheduler, Workers};
use crate::actor::{Actors, Runner};
use crate::app::Apps;
use crate::base::shares::SharedPool;
use crate::base::text;
use crate::cell::{CellId, Cells};
use crate::manifest::Flow;
use crate::sandbox::Sandbox;
use crate::{Error, Limit, Result, Timestamp};

/// Executes a flow with its input, in place of a guest.
pub type FlowEngine =
    for<'a> fn(&'a mut Effects, Arc<Flow>, String) -> BoxFuture<'a, EffectResult<Answer>>;

/// The services that runs use, and the node's queue and workers.
pub struct Runs {
    pub cells: Arc<Cells>,
    pub apps: Arc<Apps>,
    pub actors: Arc<Actors>,
    pub sandbox: Arc<Sandbox>,
    pub tools: Arc<ToolServices>,
    pub(super) live_calls: LiveCalls,
    pub(super) flows: FlowEngine,
    pub(super) new_agent: NewAgent,
    pub(super) find_model_route: FindModelRoute,
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) workers: Workers,
    pub(super) deferred: DeferredRuns,
    /// Set once there are governors, before any run is created.
    governor: OnceLock<Weak<dyn Governor>>,
    took_over_at: Mutex<Timestamp>,
}

/// What a tool call can use, whether or not a run makes the call.
pub struct ToolServices {
    pub actors: Arc<Actors>,
    pub sandbox: Arc<Sandbox>,
    /// Limits the instances that run a guest's tool or a trial replay.
    pub instances: SharedPool,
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

impl Runs {
    pub fn new(
        actors: Arc<Actors>,
        sandbox: Arc<Sandbox>,
        slots: u32,
        flows: FlowEngine,
        new_agent: NewAgent,
        find_model_route: FindModelRoute,
    ) -> Arc<Self> {
        let slots = slots as usize;
        let cells = actors.cells.clone();
        let apps = actors.apps.clone();
        let scheduler = new_scheduler(slots, cells.clone(), apps.clone());
        let tools = Arc::new(ToolServices {
            actors: actors.clone(),
            sandbox: sandbox.clone(),
            instances: SharedPool::new(slots),
        });
        let runs = Arc::new(Self {
            took_over_at: Mutex::new(cells.clock.now()),
            cells,
            apps,
            actors,
            sandbox,
            live_calls: LiveCalls::default(),
            tools,
            flows,
            new_agent,
            find_model_route,
            scheduler: Arc::new(scheduler),
            workers: Workers::new(slots, text::random_id()[..8].into()),
            deferred: DeferredRuns::default(),
            governor: OnceLock::new(),
        });
        runs.actors.inboxes.set_runner(Arc::downgrade(&runs) as _);
        runs
    }

    pub fn set_governor(&self, governor: Weak<dyn Governor>) {
        self.governor.get_or_init(|| governor);
    }

    pub(super) fn governor(&self) -> Result<Arc<dyn Governor>> {
        let governor = self.governor.get().and_then(Weak::upgrade);
        governor.ok_or_else(Error::stopping)
    }

    pub fn queries(&self) -> Queries<'_> {
        Queries::new(&self.cells, &self.apps)
    }

    /// When this node last took over shards, which may have gone unserved for a while.
    pub(super) fn took_over_at(&self) -> Timestamp {
        *self.took_over_at.lock()
    }

    pub(super) fn note_takeover(&self) {
        *self.took_over_at.lock() = self.cells.clock.now();
    }

    /// Queues a ready run, unless it is queued already.
    pub(super) fn enqueue(&self, run: &CellId, spec: &Spec) -> QueuePlace {
        let (position, wait) = self.scheduler.enqueue(&QueueEntry::of(run, spec));
        QueuePlace {
            queue_position: position as u64,
            estimated_start: self.cells.clock.now() + wait,
        }
    }

    /// Takes a run that is no longer ready out of the queue.
    pub(super) fn dequeue(&self, run: &CellId) {
        self.scheduler.withdraw(run);
    }

    /// Refuses a new run while the app's queue is full, or is filling too fast for its priority.
    pub fn check_room(&self, app: &str, spec: &Spec) -> Result<()> {
        self.check_queue(app, &spec.class, spec.priority)
    }

    /// Replaces the app's halted classes on this node. Their runs stay in the queue.
    pub fn set_halted(&self, app: &str, classes: &BTreeSet<String>) {
        self.cells.set_halted(app, classes);
        self.scheduler.reconsider();
    }

    pub fn pressure(&self, app: &str) -> Pressure {
        self.scheduler.pressure(app)
    }

    /// `None` while any run is queued or working. Two equal marks mean that no run was queued or
    /// working between them.
    pub fn idle_mark(&self) -> Option<u64> {
        self.scheduler.idle_mark()
    }

    /// How many runs have an instance, whether they are working or parked.
    pub fn instance_count(&self) -> usize {
        self.workers.count()
    }

    /// Drops the instances of all parked runs, which will resume by replay.
    pub fn evict_parked(&self) {
        while self.workers.evict_oldest() {}
    }
}

/// A scheduler that follows each class's `concurrent_runs`, and gives a halted class no slots.
fn new_scheduler(slots: usize, cells: Arc<Cells>, apps: Arc<Apps>) -> Scheduler {
    let clock = cells.clock.clone();
    let concurrency = move |app: &str, class: &str| {
        if cells.halts.is_halted(app, class) {
            0
        } else {
            apps.limit(app, class, Limit::ConcurrentRuns) as usize
        }
    };
    Scheduler::new(slots, Box::new(concurrency), clock)
}
