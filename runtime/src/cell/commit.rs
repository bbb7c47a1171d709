//! A cell's writes on their way to the disk.
//!
//! Until the committer takes a cell's batch, that cell's later turns join it. A row that several of
//! those turns write is then written once.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use super::Cell;
use super::disk_use::Growth;
use super::due::Wakeups;
use super::gate::Gate;
use crate::Error;
use crate::store::{Batch, ShardGuard, Writes};

/// Something to do once a turn's writes are durable.
pub type AfterCommit = Box<dyn FnOnce() + Send + Sync>;

/// The writes of one or more consecutive turns of a cell.
pub struct Commit {
    pub batch: Batch,
    /// The gate's number for the last of those turns.
    pub number: u64,
    pub gate: UnsettledGate,
    pub wakeups: Wakeups,
    /// `None` if the cell's size stays the same.
    pub growth: Option<Growth>,
    /// The commit's share of the committer's queue, a permit for each byte.
    pub room: OwnedSemaphorePermit,
    /// Held so that the cell's next turn finds this gate, and with it the pending writes.
    pub cell: Arc<Cell>,
    pub after_commit: Vec<AfterCommit>,
    /// Whether this is the cell's first commit. Its deletes then have nothing to remove.
    pub is_cells_first: bool,
    /// Keeps the shard on this node until the commit is over.
    pub _shard_guard: ShardGuard,
}

/// A gate whose commit has no result yet. Dropping this breaks the gate, so that no output waits
/// for ever if the committer stops or panics.
pub struct UnsettledGate {
    gate: Arc<Gate>,
    is_settled: bool,
}

impl UnsettledGate {
    pub fn new(gate: Arc<Gate>) -> Self {
        Self {
            gate,
            is_settled: false,
        }
    }

    pub fn is_broken(&self) -> bool {
        self.gate.is_broken()
    }

    pub fn committed(mut self, number: u64, writes: &Writes) {
        self.gate.committed(number, writes);
        self.is_settled = true;
    }

    pub fn fail(self, error: &Error) {
        self.gate.fail(error);
    }
}

impl Drop for UnsettledGate {
    fn drop(&mut self) {
        if !self.is_settled {
            self.gate.fail(&Error::stopping());
        }
    }
}

impl Commit {
    pub fn bytes(&self) -> usize {
        self.room.num_permits()
    }

    fn append(&mut self, mut later: Self) {
        // Both commits have the same gate, and `self` now settles it.
        later.gate.is_settled = true;
        self.batch.writes.extend(later.batch.writes);
        self.number = later.number;
        self.wakeups.add(later.wakeups);
        match (&mut self.growth, later.growth) {
            (Some(growth), Some(further)) => growth.after = further.after,
            (growth @ None, further) => *growth = further,
            (Some(_), None) => {}
        }
        self.room.merge(later.room);
        self.after_commit.extend(later.after_commit);
    }
}

/// A commit that the committer has not taken yet.
pub struct QueuedCommit(Arc<Mutex<Option<Commit>>>);

impl QueuedCommit {
    /// Takes the commit out, so that no further turn joins it.
    pub fn take(&self) -> Option<Commit> {
        let mut commit = self.0.lock().take()?;
        if commit.is_cells_first {
            commit.batch.writes.retain(|_, value| value.is_some());
        }
        Some(commit)
    }
}

/// A cell's latest commit, for as long as that is queued.
#[derive(Default)]
pub struct LatestCommit(Weak<Mutex<Option<Commit>>>);

impl LatestCommit {
    /// Joins `commit` to the latest, if that is still queued and both fit in `max_bytes`. Otherwise
    /// `commit` becomes the latest, and the caller must queue what is returned.
    pub fn add(&mut self, commit: Commit, max_bytes: usize) -> Option<QueuedCommit> {
        if let Some(latest) = self.0.upgrade()
            && let Some(latest) = &mut *latest.lock()
            && latest.bytes() + commit.bytes() <= max_bytes
        {
            latest.append(commit);
            return None;
        }
        let queued = Arc::new(Mutex::new(Some(commit)));
        self.0 = Arc::downgrade(&queued);
        Some(QueuedCommit(queued))
    }
}
