//! Which ready run works next. It is all in memory: an index in the store fills it again after a restart.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::throttle::{Pressure, Rate};
use crate::Timestamp;
use crate::base::clock::Clock;
use crate::base::shares::share_of;
use crate::cell::CellId;
use crate::run::log::event::Spec;

pub const CRITICAL: u8 = 0;
pub const BACKLOG: u8 = 4;

/// A run's claim to a slot.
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
        (self.priority, self.run.app().into(), self.class.clone())
    }
}

/// A priority, an app and a class.
type Lane = (u8, String, String);

/// How many runs of an app's class may work at once. None may while it is halted.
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
    /// Each in order of arrival, and never empty.
    lanes: BTreeMap<Lane, BTreeMap<u64, CellId>>,
    queued: HashMap<CellId, (Lane, u64)>,
    apps: HashMap<String, Share>,
    working: usize,
    /// Counts arrivals and grants.
    events: u64,
}

/// What an app has, and how it has used it.
#[derive(Default)]
struct Share {
    working: usize,
    queued: usize,
    last_served: u64,
    arrivals: Rate,
    departures: Rate,
    classes: HashMap<String, Use>,
}

#[derive(Default)]
struct Use {
    working: usize,
    /// A moving average of how long its runs keep a slot.
    hold: Option<Duration>,
}

/// Leave for one run to work. Dropping it frees the slot; unless it was spent, the run joins the queue again.
pub struct Slot {
    scheduler: Arc<Scheduler>,
    pub entry: QueueEntry,
    /// Keeps the run's shard on this node meanwhile.
    pub pass: Option<crate::store::Pass>,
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

    /// How many slots an app may have and still get one for a run of that priority, while other apps have
    /// `held_by_others`. An eighth of all slots is kept for critical runs.
    fn share(&self, priority: u8, held_by_others: usize) -> usize {
        let capacity = if priority == CRITICAL {
            self.slots
        } else {
            (self.slots - self.slots.div_ceil(8)).max(1)
        };
        share_of(capacity, held_by_others)
    }

    /// Looks at the queue again, since a class may now have more runs at work.
    pub fn reconsider(&self) {
        self.changed.notify_one();
    }

    /// Queues a run, unless it is queued already. Returns its position, which is 0 if it need not
    /// wait, and an estimate of the wait.
    pub fn enqueue(&self, entry: &QueueEntry) -> (usize, Duration) {
        let lane = entry.lane();
        let class_limit = (self.concurrency)(entry.run.app(), &entry.class);
        let state = &mut *self.state.lock();
        let share = state.apps.entry(lane.1.clone()).or_default();
        if !state.queued.contains_key(&entry.run) {
            share.count_arrival(self.clock.now());
            state.events = state.events + 1;
            share.queued = share.queued + 1;

            state
                .lanes
                .entry(lane.clone())
                .or_default()
                .insert(state.events, entry.run.clone());
            state
                .queued
                .insert(entry.run.clone(), (lane.clone(), state.events));
            self.changed.notify_one();
        }
        let mut in_app = 0;
        let mut in_class = 0;
        for ((_, app, class), runs) in state
            .lanes
            .iter()
            .take_while(|(other, _)| other.0 <= lane.0)
        {
            if *app == lane.1 {
                in_app += runs.len();
                in_class += if *class == lane.2 { runs.len() } else { 0 };
            }
        }
        let app_limit = self.share(lane.0, state.working - share.working);
        let class = share.classes.entry(lane.2).or_default();
        let behind = |waiting: usize, working: usize, slots: usize| {
            let position = (waiting + working.min(slots)).saturating_sub(slots);
            (
                position,
                class
                    .hold
                    .unwrap_or(Duration::from_secs(1))
                    .mul_f64(position as f64 / slots.max(1) as f64),
            )
        };
        behind(in_app, share.working, app_limit).max(behind(in_class, class.working, class_limit))
    }

    pub fn withdraw(&self, run: &CellId) {
        self.state.lock().remove(run);
    }

    pub fn pressure(&self, app: &str) -> Pressure {
        let now = self.clock.now();
        self.state
            .lock()
            .apps
            .get(app)
            .map_or_else(Pressure::default, |share| Pressure {
                queued: share.queued as u64,
                arrivals: share.arrivals.per_second(now),
                departures: share.departures.per_second(now),
            })
    }

    /// A number that changes with every arrival and grant; `None` while any run works, or is queued and not halted.
    pub fn idle_mark(&self) -> Option<u64> {
        let state = self.state.lock();
        let all_halted = state
            .lanes
            .keys()
            .all(|(_, app, class)| (self.concurrency)(app, class) == 0);
        (state.working == 0 && all_halted).then_some(state.events)
    }

    pub async fn next(self: &Arc<Self>) -> Slot {
        loop {
            if let Some(slot) = self.grant() {
                return slot;
            }
            // Timed too, since a deployment can raise a class's limit.
            let waiting = !self.state.lock().queued.is_empty();
            tokio::select! {
                () = self.changed.notified() => {}
                () = tokio::time::sleep(Duration::from_secs(1)), if waiting => {}
            }
        }
    }

    /// By priority; then the app that has the fewest slots, or waited longest; then by arrival.
    fn grant(self: &Arc<Self>) -> Option<Slot> {
        let state = &mut *self.state.lock();
        let eligible = state
            .lanes
            .iter()
            .filter_map(|((priority, app, class), runs)| {
                let share = state.apps.get(app)?;
                let (arrival, run) = runs.first_key_value()?;
                let in_class = share.classes.get(class).map_or(0, |class| class.working);
                let is_within_share =
                    share.working < self.share(*priority, state.working - share.working);
                (is_within_share && in_class < (self.concurrency)(app, class))
                    .then_some(((*priority, share.working, share.last_served, *arrival), run))
            });
        let run = eligible.min_by_key(|(order, _)| *order)?.1.clone();
        let (priority, _, class) = state.remove(&run)?;
        Some(self.take_slot(
            state,
            QueueEntry {
                run,
                class,
                priority,
            },
        ))
    }

    /// A slot for a run that has not joined the queue, if nothing is queued and it would get one at once.
    pub fn grant_at_once(self: &Arc<Self>, entry: &QueueEntry) -> Option<Slot> {
        let app = entry.run.app();
        let class_limit = (self.concurrency)(app, &entry.class);
        let state = &mut *self.state.lock();
        if !state.queued.is_empty() {
            return None;
        }
        let share = state.apps.entry(app.into()).or_default();
        let in_class = share
            .classes
            .get(&entry.class)
            .map_or(0, |class| class.working);
        let app_limit = self.share(entry.priority, state.working - share.working);
        if share.working >= app_limit || in_class >= class_limit {
            return None;
        }
        share.count_arrival(self.clock.now());
        Some(self.take_slot(state, entry.clone()))
    }

    fn take_slot(self: &Arc<Self>, state: &mut State, entry: QueueEntry) -> Slot {
        state.working += 1;
        state.events += 1;
        let share = state.apps.entry(entry.run.app().into()).or_default();
        share.working += 1;
        share.last_served = state.events;
        share
            .classes
            .entry(entry.class.clone())
            .or_default()
            .working += 1;
        share.departures.count(self.clock.now());
        Slot {
            scheduler: self.clone(),
            entry,
            pass: None,
            since: Instant::now(),
            spent: false,
        }
    }
}

impl Share {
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
        self.apps.get_mut(&lane.1)?.queued -= 1;
        let runs = self.lanes.get_mut(&lane)?;
        runs.remove(&arrival);
        if runs.is_empty() {
            self.lanes.remove(&lane);
        }
        Some(lane)
    }
}

impl Slot {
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
        let share = state.apps.entry(self.entry.run.app().into()).or_default();
        let class = share.classes.entry(self.entry.class.clone()).or_default();
        let held = self.since.elapsed();
        class.hold = Some(class.hold.map_or(held, |hold| (hold * 7 + held) / 8));
        class.working = class.working - 1;
        share.working = share.working - 1;
        state.working = state.working - 1;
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
        slots.iter_mut().for_each(Slot::spend);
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
        assert_eq!(
            (positions, grant_all(&scheduler).1),
            ([0, 1, 0], "ac".into())
        );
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
