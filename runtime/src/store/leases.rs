//! Which shards this process may use now. All of this is in memory, and every turn consults it.
//!
//! A node has one lease, which its heartbeat renews. A *term* lasts until that lease lapses. A
//! *tenure* is the time for which the node holds one shard under one epoch; it ends with the term
//! at the latest.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use super::Shard;

/// Identifies one tenure of a shard, and is never zero. A store commits a batch only while the
/// batch's epoch is the shard's.
pub type Epoch = u64;

const FOREVER: u64 = u64::MAX;

/// How far a shard is on its way to another node.
#[derive(Clone, Copy, PartialEq)]
pub enum ShardState {
    Open,
    /// Turns go on, but no run or trigger starts work.
    Draining,
    /// No turn begins either.
    Closed,
}

/// What can be in progress in a shard, and must end before the shard is handed over.
#[derive(Clone, Copy)]
pub enum Activity {
    Turn,
    /// A run that is executing, or a trigger that is acquiring.
    Work,
}

pub struct Leases {
    slots: Vec<Arc<Slot>>,
    deadline: Arc<Deadline>,
    history: Mutex<History>,
    changed: Notify,
}

struct Slot {
    /// Zero while the shard is not held.
    epoch: AtomicU64,
    state: AtomicU8,
    /// How many of each [`Activity`] are in progress.
    in_progress: [AtomicU64; 2],
    deadline: Arc<Deadline>,
}

/// When the lease ends, in milliseconds since boot. A thread that finds it passed sets it to zero,
/// so that no late renewal revives the lease.
#[derive(Default)]
struct Deadline(AtomicU64);

#[derive(Default)]
struct History {
    /// Counts lapses.
    term: u64,
    changes: LeaseChanges,
    /// Whether the changes that were last taken are still being acted on.
    is_busy: bool,
}

/// What has changed since the last [`Leases::next_changes`]. A shard in both sets was lost first.
#[derive(Default)]
pub struct LeaseChanges {
    pub lost: BTreeSet<Shard>,
    /// The shards that were taken, or are open again.
    pub gained: BTreeSet<Shard>,
}

/// One tenure of one shard. Once it is not valid, it never is again.
#[derive(Clone)]
pub struct Tenure {
    slot: Arc<Slot>,
    pub epoch: Epoch,
}

/// Counts as an activity in progress in its shard, until it is dropped.
pub struct ShardGuard {
    pub tenure: Tenure,
    activity: Activity,
}

/// A clock that keeps running while the process is stopped or the machine is suspended.
pub fn since_boot() -> Duration {
    #[cfg(target_os = "linux")]
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

impl Deadline {
    fn unless_passed(&self) -> Option<u64> {
        loop {
            match self.0.load(SeqCst) {
                0 => return None,
                at if at == FOREVER || (since_boot().as_millis() as u64) < at => return Some(at),
                passed => drop(self.0.compare_exchange(passed, 0, SeqCst, SeqCst)),
            }
        }
    }
}

impl Slot {
    fn epoch(&self) -> Option<Epoch> {
        // In this order: a lapse clears the epochs before the deadline is set again.
        self.deadline.unless_passed()?;
        let epoch = self.epoch.load(SeqCst);
        (epoch > 0).then_some(epoch)
    }
}

impl Default for Leases {
    /// Holds no shard.
    fn default() -> Self {
        let deadline = Arc::<Deadline>::default();
        let slot = |_| {
            Arc::new(Slot {
                epoch: AtomicU64::new(0),
                state: AtomicU8::new(ShardState::Open as u8),
                in_progress: Default::default(),
                deadline: deadline.clone(),
            })
        };
        Self {
            slots: Shard::all().map(slot).collect(),
            deadline,
            history: Mutex::default(),
            changed: Notify::new(),
        }
    }
}

impl Leases {
    /// Holds these shards with no deadline, for a process that has the store to itself.
    pub fn hold_forever(&self, shards: impl IntoIterator<Item = (Shard, Epoch)>) {
        self.deadline.0.store(FOREVER, SeqCst);
        self.adopt(self.term().unwrap_or_default(), shards);
    }

    fn slot(&self, shard: Shard) -> &Arc<Slot> {
        &self.slots[shard.index()]
    }

    /// Completes at the next change after this call.
    pub fn changed(&self) -> Notified<'_> {
        self.changed.notified()
    }

    pub fn epoch(&self, shard: Shard) -> Option<Epoch> {
        self.slot(shard).epoch()
    }

    pub fn is_open(&self, shard: Shard) -> bool {
        self.epoch(shard).is_some() && self.slot(shard).state.load(SeqCst) == ShardState::Open as u8
    }

    /// `None` if the shard is not held, or its state does not allow the activity.
    pub fn enter(&self, shard: Shard, activity: Activity) -> Option<ShardGuard> {
        let slot = self.slot(shard);
        // The activity is counted before the state is read. So a thread that closes the shard and
        // then finds it idle is right.
        let shard_guard = ShardGuard::new(
            Tenure {
                epoch: slot.epoch()?,
                slot: slot.clone(),
            },
            activity,
        );
        let strictest_allowed = match activity {
            Activity::Turn => ShardState::Draining,
            Activity::Work => ShardState::Open,
        };
        (slot.state.load(SeqCst) <= strictest_allowed as u8).then_some(shard_guard)
    }

    pub fn is_idle(&self, shard: Shard, activity: Activity) -> bool {
        self.slot(shard).in_progress[activity as usize].load(SeqCst) == 0
    }

    pub fn set_state(&self, shard: Shard, state: ShardState) {
        let before = self.slot(shard).state.swap(state as u8, SeqCst);
        if before != state as u8 && state == ShardState::Open {
            self.history.lock().changes.gained.insert(shard);
            self.changed.notify_waiters();
        }
    }

    /// A number that changes with each lapse; `None` while the lease has lapsed.
    pub fn term(&self) -> Option<u64> {
        let history = self.history.lock();
        self.deadline.unless_passed().map(|_| history.term)
    }

    /// Holds shards that were taken during `term`, unless that term is over.
    pub fn adopt(&self, term: u64, shards: impl IntoIterator<Item = (Shard, Epoch)>) {
        let mut history = self.history.lock();
        if history.term == term {
            for (shard, epoch) in shards {
                self.slot(shard).state.store(ShardState::Open as u8, SeqCst);
                self.slot(shard).epoch.store(epoch, SeqCst);
                history.changes.gained.insert(shard);
            }
            self.changed.notify_waiters();
        }
    }

    /// Ends the tenure with this epoch, if it is still current.
    pub fn give_up(&self, shard: Shard, epoch: Epoch) {
        self.end(&mut self.history.lock(), shard, epoch);
        self.changed.notify_waiters();
    }

    fn end(&self, history: &mut History, shard: Shard, epoch: Epoch) {
        let held = &self.slot(shard).epoch;
        if epoch > 0 && held.compare_exchange(epoch, 0, SeqCst, SeqCst).is_ok() {
            history.changes.gained.remove(&shard);
            history.changes.lost.insert(shard);
        }
    }

    /// Moves the deadline to `until`, on the clock of [`since_boot`]. If the old deadline had
    /// passed, all tenures end first.
    pub fn renew(&self, until: Duration) {
        let deadline = &self.deadline;
        let until = until.as_millis() as u64;
        let is_extended = deadline.unless_passed().is_some_and(|at| {
            deadline
                .0
                .compare_exchange(at, until, SeqCst, SeqCst)
                .is_ok()
        });
        if !is_extended {
            self.lapse();
            deadline.0.store(until, SeqCst);
        }
    }

    /// Ends all tenures and the term.
    pub fn lapse(&self) {
        let mut history = self.history.lock();
        self.deadline.0.store(0, SeqCst);
        history.term += 1;
        for shard in Shard::all() {
            let epoch = self.slot(shard).epoch.load(SeqCst);
            self.end(&mut history, shard, epoch);
        }
        self.changed.notify_waiters();
    }

    /// Waits for changes. One task calls this, each time that it has acted on the last ones.
    pub async fn next_changes(&self) -> LeaseChanges {
        loop {
            let changed = self.changed.notified();
            {
                let mut history = self.history.lock();
                history.is_busy = history.has_changes();
                if history.is_busy {
                    return std::mem::take(&mut history.changes);
                }
            }
            changed.await;
        }
    }

    /// Whether all changes have been acted on.
    pub fn is_settled(&self) -> bool {
        let history = self.history.lock();
        !history.is_busy && !history.has_changes()
    }
}

impl History {
    fn has_changes(&self) -> bool {
        !self.changes.lost.is_empty() || !self.changes.gained.is_empty()
    }
}

impl Tenure {
    pub fn is_valid(&self) -> bool {
        self.slot.epoch() == Some(self.epoch)
    }

    /// Fails if the tenure is over. Work that holds no turn calls this just before it reaches
    /// outside.
    pub fn check(&self) -> crate::Result<()> {
        if self.is_valid() {
            Ok(())
        } else {
            Err(crate::Error::lease_lost())
        }
    }
}

impl ShardGuard {
    fn new(tenure: Tenure, activity: Activity) -> Self {
        tenure.slot.in_progress[activity as usize].fetch_add(1, SeqCst);
        Self { tenure, activity }
    }
}

impl Clone for ShardGuard {
    fn clone(&self) -> Self {
        Self::new(self.tenure.clone(), self.activity)
    }
}

impl Drop for ShardGuard {
    fn drop(&mut self) {
        self.tenure.slot.in_progress[self.activity as usize].fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renewal_after_the_deadline_revives_no_tenure_and_no_adoption_from_before() {
        let leases = Leases::default();
        let shard = Shard(3);
        let later = since_boot() + Duration::from_secs(3600);
        leases.renew(later);
        let term = leases.term().unwrap();
        leases.adopt(term, [(shard, 7)]);
        let shard_guard = leases.enter(shard, Activity::Turn).unwrap();
        leases.renew(since_boot());
        assert!(!shard_guard.tenure.is_valid());
        leases.renew(later);
        leases.adopt(term, [(shard, 8)]);
        assert_eq!(
            (shard_guard.tenure.is_valid(), leases.epoch(shard)),
            (false, None)
        );
    }
}
