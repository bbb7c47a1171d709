//! The queue of ready runs. It is in memory, and is refilled from an index after a restart.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::CRITICAL;
use super::throttle::{Pressure, Rate};
use crate::Timestamp;
use crate::base::clock::Clock;
use crate::base::shares::share_of;
use crate::cell::CellId;
use crate::run::log::Spec;
use crate::store::ShardGuard;

/// A run that wants a slot.
#[derive(Clone)]
pub struct QueueEntry {
    pub run: CellId,
    pub class: String,
    pub priority: u8,
}

impl QueueEntry {
    pub fn of(run: &CellId, spec: &Spec) -> Self {
        Self {
            run: run.clone(),
            class: spec.class.clone(),
            priority: spec.priority,
        }
    }

    fn lane(&self) -> Lane {
        Lane {
            priority: self.priority,
            app: self.run.app().into(),
            class: self.class.clone(),
        }
    }
}

/// Runs in one lane get slots in the order of their arrival. Lanes sort by priority first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Lane {
    priority: u8,
    app: String,
    class: String,
}

/// How many runs of an app's class may work at once. Zero while the class is halted.
pub type Concurrency = dyn Fn(&str, &str) -> usize + Send + Sync;

pub struct Scheduler {
    state: Mutex<State>,
    changed: Notify,
    slots: usize,
    concurrency: Box<Concurrency>,
    clock: Clock,
}

#[derive(Default)]
struct State {
    /// The runs of each lane, by arrival number. No lane is empty.
    lanes: BTreeMap<Lane, BTreeMap<u64, CellId>>,
    /// Each queued run's lane and arrival number.
    queued: HashMap<CellId, (Lane, u64)>,
    apps: HashMap<String, AppLoad>,
    working: usize,
    /// Counts arrivals and grants, and so numbers them.
    events: u64,
}

#[derive(Default)]
struct AppLoad {
    working: usize,
    queued: usize,
    /// The number of the app's last grant.
    last_served: u64,
    arrivals: Rate,
    departures: Rate,
    classes: HashMap<String, ClassLoad>,
}

#[derive(Default)]
struct ClassLoad {
    working: usize,
    /// A moving average of how long the class's runs keep a slot.
    average_hold: Option<Duration>,
}

/// A permit for one run to work. Dropping it frees the slot and, unless it was
/// [spent](Slot::spend), queues the run again.
pub struct Slot {
    scheduler: Arc<Scheduler>,
    pub entry: QueueEntry,
    shard_guard: Option<ShardGuard>,
    since: Instant,
    spent: bool,
}

impl Scheduler {
    pub fn new(slots: usize, concurrency: Box<Concurrency>, clock: Clock) -> Self {
        Self {
            state: Mutex::default(),
            changed: Notify::new(),
            slots,
            concurrency,
            clock,
        }
    }

    /// An app gets a slot for a run of this priority only while it has fewer than this many. An
    /// eighth of all slots is kept for critical runs.
    fn app_limit(&self, priority: u8, held_by_others: usize) -> usize {
        let capacity = if priority == CRITICAL {
            self.slots
        } else {
            (self.slots - self.slots.div_ceil(8)).max(1)
        };
        share_of(capacity, held_by_others)
    }

    /// Looks at the queue again, since a class may now be allowed more working runs.
    pub fn reconsider(&self) {
        self.changed.notify_one();
    }

    /// Queues a run, unless it is queued already. Returns its position, which is 0 if it need not
    /// wait, and an estimate of the wait.
    pub fn enqueue(&self, entry: &QueueEntry) -> (usize, Duration) {
        let lane = entry.lane();
        let class_limit = (self.concurrency)(entry.run.app(), &entry.class);
        let state = &mut *self.state.lock();
        let app = state.apps.entry(lane.app.clone()).or_default();
        if !state.queued.contains_key(&entry.run) {
            app.count_arrival(self.clock.now());
            app.queued += 1;
            state.events += 1;
            let arrival = state.events;
            let runs = state.lanes.entry(lane.clone()).or_default();
            runs.insert(arrival, entry.run.clone());
            state
                .queued
                .insert(entry.run.clone(), (lane.clone(), arrival));
            self.changed.notify_one();
        }

        // The app's queued runs of this priority or a higher one, this run included.
        let mut queued_in_app = 0;
        let mut queued_in_class = 0;
        for (other, runs) in &state.lanes {
            if other.priority > lane.priority {
                break;
            }
            if other.app == lane.app {
                queued_in_app += runs.len();
                if other.class == lane.class {
                    queued_in_class += runs.len();
                }
            }
        }
        let app_limit = self.app_limit(lane.priority, state.working - app.working);
        let class = app.classes.entry(lane.class).or_default();
        let hold = class.average_hold.unwrap_or(Duration::from_secs(1));
        let estimate = |queued: usize, working: usize, slots: usize| {
            let position = (queued + working.min(slots)).saturating_sub(slots);
            let wait = hold.mul_f64(position as f64 / slots.max(1) as f64);
            (position, wait)
        };
        let in_app = estimate(queued_in_app, app.working, app_limit);
        let in_class = estimate(queued_in_class, class.working, class_limit);
        in_app.max(in_class)
    }

    pub fn withdraw(&self, run: &CellId) {
        self.state.lock().remove(run);
    }

    pub fn pressure(&self, app: &str) -> Pressure {
        let now = self.clock.now();
        let state = self.state.lock();
        let Some(app) = state.apps.get(app) else {
            return Pressure::default();
        };
        Pressure {
            queued: app.queued as u64,
            arrivals: app.arrivals.per_second(now),
            departures: app.departures.per_second(now),
        }
    }

    /// A number that changes with every arrival and grant. `None` while any run is working, or is
    /// queued and not halted.
    pub fn idle_mark(&self) -> Option<u64> {
        let state = self.state.lock();
        let is_halted = |lane: &Lane| (self.concurrency)(&lane.app, &lane.class) == 0;
        let is_idle = state.working == 0 && state.lanes.keys().all(is_halted);
        is_idle.then_some(state.events)
    }

    /// Waits until a queued run can have a slot.
    pub async fn next(self: &Arc<Self>) -> Slot {
        loop {
            if let Some(slot) = self.grant() {
                return slot;
            }
            // The queue is also polled, since a deployment can raise a class's limit.
            let waiting = !self.state.lock().queued.is_empty();
            tokio::select! {
                () = self.changed.notified() => {}
                () = tokio::time::sleep(Duration::from_secs(1)), if waiting => {}
            }
        }
    }

    /// Picks by priority; then the app that has the fewest slots, or was served longest ago; then
    /// by arrival.
    fn grant(self: &Arc<Self>) -> Option<Slot> {
        let state = &mut *self.state.lock();
        let eligible = state.lanes.iter().filter_map(|(lane, runs)| {
            let app = state.apps.get(&lane.app)?;
            let (arrival, run) = runs.first_key_value()?;
            let has_room = app.working < self.app_limit(lane.priority, state.working - app.working)
                && app.working_in(&lane.class) < (self.concurrency)(&lane.app, &lane.class);
            let order = (lane.priority, app.working, app.last_served, *arrival);
            has_room.then_some((order, run))
        });
        let (_, run) = eligible.min_by_key(|(order, _)| *order)?;
        let run = run.clone();
        let Lane {
            priority, class, ..
        } = state.remove(&run)?;
        let entry = QueueEntry {
            run,
            class,
            priority,
        };
        Some(self.take_slot(state, entry))
    }

    /// A slot for a run that has not joined the queue, if the queue is empty and there is room.
    pub fn grant_at_once(self: &Arc<Self>, entry: &QueueEntry) -> Option<Slot> {
        let class_limit = (self.concurrency)(entry.run.app(), &entry.class);
        let state = &mut *self.state.lock();
        if !state.queued.is_empty() {
            return None;
        }
        let app = state.apps.entry(entry.run.app().into()).or_default();
        let app_limit = self.app_limit(entry.priority, state.working - app.working);
        if app.working >= app_limit || app.working_in(&entry.class) >= class_limit {
            return None;
        }
        app.count_arrival(self.clock.now());
        Some(self.take_slot(state, entry.clone()))
    }

    fn take_slot(self: &Arc<Self>, state: &mut State, entry: QueueEntry) -> Slot {
        state.working += 1;
        state.events += 1;
        let app = state.apps.entry(entry.run.app().into()).or_default();
        app.working += 1;
        app.last_served = state.events;
        app.departures.count(self.clock.now());
        let class = app.classes.entry(entry.class.clone()).or_default();
        class.working += 1;
        Slot {
            scheduler: self.clone(),
            entry,
            shard_guard: None,
            since: Instant::now(),
            spent: false,
        }
    }
}

impl AppLoad {
    fn working_in(&self, class: &str) -> usize {
        self.classes.get(class).map_or(0, |class| class.working)
    }

    fn count_arrival(&mut self, now: Timestamp) {
        // A time in which nothing was queued says nothing of how fast the queue drains.
        if self.queued == 0 && self.departures.is_stale(now) {
            self.arrivals = Rate::default();
            self.departures = Rate::default();
        }
        self.arrivals.count(now);
    }
}

impl State {
    fn remove(&mut self, run: &CellId) -> Option<Lane> {
        let (lane, arrival) = self.queued.remove(run)?;
        self.apps.get_mut(&lane.app)?.queued -= 1;
        let runs = self.lanes.get_mut(&lane)?;
        runs.remove(&arrival);
        if runs.is_empty() {
            self.lanes.remove(&lane);
        }
        Some(lane)
    }
}

impl Slot {
    /// Keeps the run's shard on this node until the slot is dropped.
    pub fn pin_shard(&mut self, shard_guard: ShardGuard) {
        self.shard_guard = Some(shard_guard);
    }

    /// Notes that the run has been leased, or has turned out to need no worker.
    pub fn spend(&mut self) {
        self.spent = true;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if !self.spent {
            self.scheduler.enqueue(&self.entry);
        }
        let state = &mut *self.scheduler.state.lock();
        let app = state.apps.entry(self.entry.run.app().into()).or_default();
        let class = app.classes.entry(self.entry.class.clone()).or_default();
        let held = self.since.elapsed();
        let average = class.average_hold.unwrap_or(held);
        class.average_hold = Some((average * 7 + held) / 8);
        class.working -= 1;
        app.working -= 1;
        state.working -= 1;
        self.scheduler.changed.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cell::Kind;

    fn scheduler(slots: usize) -> Arc<Scheduler> {
        Arc::new(Scheduler::new(
            slots,
            Box::new(|_, class| if class == "narrow" { 1 } else { usize::MAX }),
            Clock::default(),
        ))
    }

    fn enqueue(scheduler: &Scheduler, app: &str, class: &str, name: &str, priority: u8) -> usize {
        scheduler
            .enqueue(&QueueEntry {
                run: CellId::new(Kind::Run, app, "", name),
                class: class.into(),
                priority,
            })
            .0
    }

    fn grant_all(scheduler: &Arc<Scheduler>) -> (Vec<Slot>, String) {
        let mut slots: Vec<_> = std::iter::from_fn(|| scheduler.grant()).collect();
        for slot in &mut slots {
            slot.spend();
        }
        let names = slots.iter().map(|slot| slot.entry.run.name()).collect();
        (slots, names)
    }

    #[test]
    fn critical_run_goes_first_and_finds_a_slot_when_the_others_are_full() {
        let scheduler = scheduler(3);
        let positions = [("a", 4), ("b", 2), ("c", 2), ("d", 2)]
            .map(|(name, at)| enqueue(&scheduler, "x", "k", name, at));
        assert_eq!(positions, [0, 0, 0, 1]);
        let (_held, names) = grant_all(&scheduler);
        assert_eq!(names, "bc");
        assert_eq!(enqueue(&scheduler, "x", "k", "e", CRITICAL), 0);
        assert_eq!(grant_all(&scheduler).1, "e");
    }

    #[test]
    fn apps_take_turns_however_many_runs_one_has_queued() {
        let scheduler = scheduler(1);
        for (app, name) in [("x", "a"), ("x", "b"), ("x", "c"), ("y", "1"), ("y", "2")] {
            enqueue(&scheduler, app, "k", name, 2);
        }
        assert_eq!(
            (0..5).map(|_| grant_all(&scheduler).1).collect::<String>(),
            "a1b2c"
        );
    }

    #[test]
    fn class_at_its_limit_holds_up_no_other() {
        let scheduler = scheduler(8);
        let positions = [("narrow", "a"), ("narrow", "b"), ("k", "c")]
            .map(|(k, name)| enqueue(&scheduler, "x", k, name, 2));
        assert_eq!(positions, [0, 1, 0]);
        assert_eq!(grant_all(&scheduler).1, "ac");
        assert_eq!(grant_all(&scheduler).1, "b");
    }

    #[test]
    fn slot_that_was_not_spent_queues_its_run_again_once() {
        let scheduler = scheduler(8);
        enqueue(&scheduler, "x", "k", "a", 2);
        drop(scheduler.grant());
        enqueue(&scheduler, "x", "k", "a", 2);
        assert_eq!(grant_all(&scheduler).1, "a");
        assert!(scheduler.idle_mark().is_some());
    }
}
