//! Which shards this process may use now. It is all in memory, and is consulted by every turn.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Shard;

/// Names one tenure of a shard. A store commits a batch only while its epoch is the shard's. Never zero.
pub type Epoch = u64;

const FOREVER: u64 = u64::MAX;

/// How far a shard is on its way to another node.
#[derive(Clone, Copy, PartialEq)]
pub enum Stance {
    Open,
    /// Turns go on, but no run or trigger begins work outside.
    Leaving,
    /// No turn begins either.
    Closed,
}

/// What goes on in a shard, and must end before that is handed over.
#[derive(Clone, Copy)]
pub enum Activity {
    Turn,
    /// A run that is at work, or a trigger that acquires.
    Work,
}

pub struct Leases {
    slots: Vec<Arc<Slot>>,
    deadline: Arc<Deadline>,
    ledger: Mutex<Ledger>,
    pub changed: Notify,
}

struct Slot {
    /// Zero while the shard is not held.
    epoch: AtomicU64,
    stance: AtomicU8,
    under_way: [AtomicU64; 2],
    deadline: Arc<Deadline>,
}

/// In milliseconds since boot. Whoever finds it passed sets it to zero, so that no late renewal revives it.
#[derive(Default)]
struct Deadline(AtomicU64);

#[derive(Default)]
struct Ledger {
    /// Counts lapses.
    term: u64,
    news: News,
    /// The news that were last taken are being acted on.
    is_busy: bool,
}

/// What has changed since it was last asked. A shard that is in both was lost first.
#[derive(Default)]
pub struct News {
    pub lost: BTreeSet<Shard>,
    /// Those that were taken, or are open again.
    pub gained: BTreeSet<Shard>,
}

/// One tenure of one shard. Once it is not valid, it never is again.
#[derive(Clone)]
pub struct Tenure {
    slot: Arc<Slot>,
    pub epoch: Epoch,
}

/// Counts as under way in its shard until it is dropped.
pub struct Pass {
    pub tenure: Tenure,
    activity: Activity,
}

/// It goes on while the process is stopped and while the machine is suspended.
pub fn since_boot() -> Duration {
    #[cfg(target_os = "linux")]
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

impl Deadline {
    fn if_ahead(&self) -> Option<u64> {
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
        self.deadline
            .if_ahead()
            .map(|_| self.epoch.load(SeqCst))
            .filter(|epoch| *epoch > 0)
    }
}

impl Default for Leases {
    /// It holds nothing.
    fn default() -> Self {
        let deadline = Arc::<Deadline>::default();
        let slot = |_| {
            let (epoch, stance, under_way) = Default::default();
            Arc::new(Slot {
                epoch,
                stance,
                under_way,
                deadline: deadline.clone(),
            })
        };
        Self {
            slots: Shard::all().map(slot).collect(),
            deadline,
            ledger: Mutex::default(),
            changed: Notify::new(),
        }
    }
}

impl Leases {
    /// Holds these shards with no deadline, for a process that has the store to itself.
    pub fn hold_for_good(&self, shards: impl IntoIterator<Item = (Shard, Epoch)>) {
        self.deadline.0.store(FOREVER, SeqCst);
        self.adopt(self.term().unwrap_or_default(), shards);
    }

    pub fn epoch(&self, shard: Shard) -> Option<Epoch> {
        self.slots[shard.index()].epoch()
    }

    pub fn is_open(&self, shard: Shard) -> bool {
        self.epoch(shard).is_some()
            && self.slots[shard.index()].stance.load(SeqCst) == Stance::Open as u8
    }

    /// `None` if the shard is not held, or its stance does not allow that.
    pub fn enter(&self, shard: Shard, activity: Activity) -> Option<Pass> {
        let slot = &self.slots[shard.index()];
        // Counted before the stance is read, so that whoever closes the shard and then finds it idle is right.
        let pass = Pass::new(
            Tenure {
                epoch: slot.epoch()?,
                slot: slot.clone(),
            },
            activity,
        );
        let most = if matches!(activity, Activity::Turn) {
            Stance::Leaving
        } else {
            Stance::Open
        };
        Some(pass).filter(|_| slot.stance.load(SeqCst) <= most as u8)
    }

    pub fn is_idle(&self, shard: Shard, activity: Activity) -> bool {
        self.slots[shard.index()].under_way[activity as usize].load(SeqCst) == 0
    }

    pub fn set_stance(&self, shard: Shard, stance: Stance) {
        if self.slots[shard.index()].stance.swap(stance as u8, SeqCst) != stance as u8
            && stance == Stance::Open
        {
            self.ledger.lock().news.gained.insert(shard);
            self.changed.notify_waiters();
        }
    }

    /// A number that changes with each lapse; `None` while the lease has lapsed.
    pub fn term(&self) -> Option<u64> {
        let ledger = self.ledger.lock();
        self.deadline.if_ahead().map(|_| ledger.term)
    }

    /// Holds shards that were taken during `term`, unless that is over.
    pub fn adopt(&self, term: u64, shards: impl IntoIterator<Item = (Shard, Epoch)>) {
        let mut ledger = self.ledger.lock();
        if ledger.term == term {
            for (shard, epoch) in shards {
                self.slots[shard.index()]
                    .stance
                    .store(Stance::Open as u8, SeqCst);
                self.slots[shard.index()].epoch.store(epoch, SeqCst);
                ledger.news.gained.insert(shard);
            }
            self.changed.notify_waiters();
        }
    }

    /// Ends that tenure, if it still goes on.
    pub fn give_up(&self, shard: Shard, epoch: Epoch) {
        self.end(&mut self.ledger.lock(), shard, epoch);
        self.changed.notify_waiters();
    }

    fn end(&self, ledger: &mut Ledger, shard: Shard, epoch: Epoch) {
        if epoch > 0
            && self.slots[shard.index()]
                .epoch
                .compare_exchange(epoch, 0, SeqCst, SeqCst)
                .is_ok()
        {
            ledger.news.gained.remove(&shard);
            ledger.news.lost.insert(shard);
        }
    }

    /// Moves the deadline to `until`, as [`since_boot`] counts. If it had passed, all tenures end first.
    pub fn renew(&self, until: Duration) {
        let deadline = &self.deadline;
        let until = until.as_millis() as u64;
        if deadline.if_ahead().is_none_or(|at| {
            deadline
                .0
                .compare_exchange(at, until, SeqCst, SeqCst)
                .is_err()
        }) {
            self.lapse();
            deadline.0.store(until, SeqCst);
        }
    }

    /// Ends all tenures and the term.
    pub fn lapse(&self) {
        let mut ledger = self.ledger.lock();
        self.deadline.0.store(0, SeqCst);
        ledger.term += 1;
        Shard::all().for_each(|shard| {
            self.end(
                &mut ledger,
                shard,
                self.slots[shard.index()].epoch.load(SeqCst),
            )
        });
        self.changed.notify_waiters();
    }

    /// Waits for news. One task calls it, each time that it has acted on the last.
    pub async fn news(&self) -> News {
        loop {
            let changed = self.changed.notified();
            {
                let mut ledger = self.ledger.lock();
                ledger.is_busy = ledger.has_news();
                if ledger.is_busy {
                    return std::mem::take(&mut ledger.news);
                }
            }
            changed.await;
        }
    }

    /// Whether all news have been acted on.
    pub fn is_settled(&self) -> bool {
        let ledger = self.ledger.lock();
        !ledger.is_busy && !ledger.has_news()
    }
}

impl Ledger {
    fn has_news(&self) -> bool {
        !self.news.lost.is_empty() || !self.news.gained.is_empty()
    }
}

impl Tenure {
    pub fn is_valid(&self) -> bool {
        self.slot.epoch() == Some(self.epoch)
    }

    /// For work that holds no turn, just before it reaches outside.
    pub fn check(&self) -> crate::Result<()> {
        if self.is_valid() {
            Ok(())
        } else {
            Err(crate::Error::lease_lost())
        }
    }
}

impl Pass {
    fn new(tenure: Tenure, activity: Activity) -> Self {
        tenure.slot.under_way[activity as usize].fetch_add(1, SeqCst);
        Self { tenure, activity }
    }
}

impl Clone for Pass {
    fn clone(&self) -> Self {
        Self::new(self.tenure.clone(), self.activity)
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.tenure.slot.under_way[self.activity as usize].fetch_sub(1, SeqCst);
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
        let pass = leases.enter(shard, Activity::Turn).unwrap();
        leases.renew(since_boot());
        assert!(!pass.tenure.is_valid());
        leases.renew(later);
        leases.adopt(term, [(shard, 8)]);
        assert_eq!((pass.tenure.is_valid(), leases.epoch(shard)), (false, None));
    }
}
