//! Group commit: one thread takes all the batches that have arrived, and syncs them together.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::commit::{Commit, QueuedCommit};
use super::pump::Pump;
use crate::store::{Shard, Store};
use crate::{Error, ErrorKind, Result};

/// Turns wait once this much is queued for the disk.
const MAX_QUEUED_BYTES: usize = 128 << 20;
/// What a queued batch takes beyond its keys and values, roughly.
const BATCH_OVERHEAD_BYTES: usize = 512;
const MAX_GROUP_BYTES: usize = 16 << 20;
/// How often the store is asked to recover from a failed write.
const REPAIR_INTERVAL: Duration = Duration::from_secs(1);

pub struct Committer {
    /// The thread and its queue. `None` once stopped.
    thread: Mutex<Option<(mpsc::Sender<QueuedCommit>, JoinHandle<()>)>>,
    /// A permit for each byte that may still be queued.
    room: Arc<Semaphore>,
    /// How many turns have submitted writes.
    submitted: AtomicU64,
    /// The result of the last commit.
    health: Arc<Mutex<Result<()>>>,
}

impl Committer {
    pub fn start(store: Arc<dyn Store>, pump: Arc<Pump>) -> Result<Self> {
        let (sender, queue) = mpsc::channel();
        let health = Arc::new(Mutex::new(Ok(())));
        let worker = CommitThread {
            store,
            pump,
            queue,
            health: health.clone(),
        };
        let thread = std::thread::Builder::new()
            .name("torpor-commit".into())
            .spawn(move || worker.run())
            .map_err(|error| {
                ErrorKind::Internal.error(format!("cannot start the commit thread: {error}"))
            })?;
        Ok(Self {
            thread: Mutex::new(Some((sender, thread))),
            room: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)),
            submitted: AtomicU64::new(0),
            health,
        })
    }

    /// Waits until the queue has room for a batch of that size, and counts the batch as submitted.
    pub async fn reserve(&self, bytes: usize) -> Result<OwnedSemaphorePermit> {
        let bytes = (bytes + BATCH_OVERHEAD_BYTES).min(MAX_QUEUED_BYTES) as u32;
        let room = self.room.clone().acquire_many_owned(bytes).await;
        self.submitted.fetch_add(1, Ordering::SeqCst);
        room.map_err(|_| Error::stopping())
    }

    /// Hands a commit to the thread. If that has stopped, the commit fails.
    pub fn enqueue(&self, queued: QueuedCommit) {
        if let Some((queue, _)) = &*self.thread.lock() {
            // A commit that is dropped breaks its gate.
            let _ = queue.send(queued);
        }
    }

    pub fn submitted(&self) -> u64 {
        self.submitted.load(Ordering::SeqCst)
    }

    pub fn health(&self) -> Result<()> {
        self.health.lock().clone()
    }

    pub fn is_idle(&self) -> bool {
        self.room.available_permits() == MAX_QUEUED_BYTES
    }

    /// Commits what is queued, and refuses the rest. Blocks.
    pub fn stop(&self) {
        let thread = self.thread.lock().take();
        if let Some((queue, thread)) = thread {
            drop(queue);
            // A panic of the thread has been reported already.
            let _ = thread.join();
        }
    }
}

struct CommitThread {
    store: Arc<dyn Store>,
    pump: Arc<Pump>,
    queue: mpsc::Receiver<QueuedCommit>,
    health: Arc<Mutex<Result<()>>>,
}

impl CommitThread {
    fn run(self) {
        let mut repair_at = Instant::now() + REPAIR_INTERVAL;
        loop {
            if Instant::now() >= repair_at {
                if let Some(result) = self.store.repair() {
                    *self.health.lock() = result;
                }
                repair_at = Instant::now() + REPAIR_INTERVAL;
            }
            match self.queue.recv_timeout(REPAIR_INTERVAL) {
                Ok(first) => self.commit(self.take_group(first)),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// Takes `first` and what is queued behind it, up to the size of a group.
    fn take_group(&self, first: QueuedCommit) -> Vec<Commit> {
        let waiting = std::iter::once(first).chain(self.queue.try_iter());
        let mut group = Vec::new();
        let mut bytes = 0;
        for commit in waiting.filter_map(|queued| queued.take()) {
            bytes += commit.bytes();
            group.push(commit);
            if bytes >= MAX_GROUP_BYTES {
                break;
            }
        }
        // Gates are checked only once the group is complete, so that it never holds two epochs of
        // one shard.
        for commit in group.extract_if(.., |commit| commit.gate.is_broken()) {
            commit.gate.fail(&Error::lease_lost());
        }
        group
    }

    fn commit(&self, mut group: Vec<Commit>) {
        if group.is_empty() {
            return;
        }
        for commit in &mut group {
            if let Some(growth) = &commit.growth {
                growth.apply(&mut commit.batch);
            }
        }
        let batches: Vec<_> = group.iter().map(|commit| &commit.batch).collect();
        let refused_shards = self.store.commit(&batches);
        *self.health.lock() = refused_shards.clone().map(drop);
        for commit in group {
            self.finish(commit, &refused_shards);
        }
    }

    /// Tells the pump, the gate and the cell's readers how a commit went.
    fn finish(&self, commit: Commit, refused_shards: &Result<Vec<Shard>>) {
        // The pump is woken even after an error, since the batch may have been written all the
        // same.
        if commit.wakeups.at_once {
            self.pump.wake(&commit.cell.id);
        }
        if let Some(at) = commit.wakeups.earliest {
            self.pump.wake_at(commit.batch.shard, at);
        }
        match refused_shards {
            Ok(refused) if refused.contains(&commit.batch.shard) => {
                commit.gate.fail(&Error::lease_lost())
            }
            Ok(_) => {
                for action in commit.after_commit {
                    action();
                }
                commit.gate.committed(commit.number, &commit.batch.writes);
            }
            Err(error) => {
                if let Some(growth) = &commit.growth {
                    growth.revert(&commit.batch);
                }
                commit.gate.fail(error)
            }
        }
        commit.cell.committed.notify_waiters();
    }
}
