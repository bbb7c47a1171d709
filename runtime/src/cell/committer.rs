//! Group commit: one thread takes all the batches that have arrived, and syncs them together.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Cell;
use super::due::Wakeups;
use super::gate::Gate;
use super::pump::Pump;
use crate::store::{Batch, Pass, Store};
use crate::{Error, ErrorKind, Result};

/// Turns wait once this much is queued for the disk.
const MAX_QUEUED_BYTES: usize = 128 << 20;
/// What a queued batch takes beyond its keys and values, roughly.
const BATCH_OVERHEAD_BYTES: usize = 512;
const MAX_GROUP_BYTES: usize = 16 << 20;
/// How often the store is asked to recover from a failed write.
const REPAIR_INTERVAL: Duration = Duration::from_secs(1);

pub type AfterCommit = Box<dyn FnOnce() + Send + Sync>;

pub struct Commit {
    pub batch: Batch,
    pub number: u64,
    pub gate: Arc<Gate>,
    pub wakeups: Wakeups,
    pub room: OwnedSemaphorePermit,
    /// Held so that the cell's next turn finds this gate, and with it the pending writes.
    pub cell: Arc<Cell>,
    pub after_commit: Vec<AfterCommit>,
    pub _pass: Pass,
}

pub struct Committer {
    /// `None` once stopped.
    thread: Mutex<Option<(mpsc::Sender<Commit>, JoinHandle<()>)>>,
    room: Arc<Semaphore>,
    submitted: AtomicU64,
    health: Arc<Mutex<Result<()>>>,
    /// Nothing is committed while someone holds it.
    pub valve: Arc<tokio::sync::Mutex<()>>,
}

impl Committer {
    pub fn start(store: Arc<dyn Store>, pump: Arc<Pump>) -> Result<Self> {
        let (queue, commits) = mpsc::channel();
        let health = Arc::new(Mutex::new(Ok(())));
        let last_result = health.clone();
        let valve = Arc::<tokio::sync::Mutex<()>>::default();
        let shut = valve.clone();
        let thread = std::thread::Builder::new()
            .name("torpor-commit".into())
            .spawn(move || run(&*store, &pump, &commits, &last_result, &shut))
            .map_err(|error| {
                ErrorKind::Internal.error(format!("cannot start the commit thread: {error}"))
            })?;
        let room = Arc::new(Semaphore::new(MAX_QUEUED_BYTES));
        Ok(Self {
            thread: Mutex::new(Some((queue, thread))),
            room,
            submitted: 0.into(),
            health,
            valve,
        })
    }

    /// Waits until the queue has room for a batch of that size.
    pub async fn reserve(&self, bytes: usize) -> Result<OwnedSemaphorePermit> {
        let bytes = (bytes + BATCH_OVERHEAD_BYTES).min(MAX_QUEUED_BYTES) as u32;
        self.room
            .clone()
            .acquire_many_owned(bytes)
            .await
            .map_err(|_| Error::stopping())
    }

    pub fn submit(&self, commit: Commit) {
        self.submitted.fetch_add(1, Ordering::SeqCst);
        let refused = match &*self.thread.lock() {
            Some((queue, _)) => queue.send(commit).err().map(|refused| refused.0),
            None => Some(commit),
        };
        if let Some(commit) = refused {
            commit.gate.fail(&Error::stopping());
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
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}

fn run(
    store: &dyn Store,
    pump: &Pump,
    commits: &mpsc::Receiver<Commit>,
    health: &Mutex<Result<()>>,
    valve: &tokio::sync::Mutex<()>,
) {
    let mut repair_at = Instant::now() + REPAIR_INTERVAL;
    loop {
        if Instant::now() >= repair_at {
            if let Some(result) = store.repair() {
                *health.lock() = result;
            }
            repair_at = Instant::now() + REPAIR_INTERVAL;
        }
        let first = match commits.recv_timeout(REPAIR_INTERVAL) {
            Ok(first) => first,
            Err(mpsc::RecvTimeoutError::Timeout) => continue,
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
        };
        drop(valve.blocking_lock());
        let mut group = Vec::new();
        let mut bytes = 0;
        for commit in std::iter::once(first).chain(commits.try_iter()) {
            bytes += commit.room.num_permits();
            group.push(commit);
            if bytes >= MAX_GROUP_BYTES {
                break;
            }
        }
        // Once the group is whole, so that no shard has two epochs in it.
        for commit in group.extract_if(.., |commit| commit.gate.is_broken()) {
            commit.gate.fail(&Error::lease_lost());
        }
        if group.is_empty() {
            continue;
        }
        let result = store.commit(&group.iter().map(|commit| &commit.batch).collect::<Vec<_>>());
        *health.lock() = result.as_ref().map(drop).map_err(Error::clone);
        for commit in group {
            // Also after an error, since the batch may be there all the same.
            if commit.wakeups.at_once {
                pump.wake(&commit.cell.id);
            }
            if let Some(at) = commit.wakeups.earliest {
                pump.wake_at(commit.batch.shard, at);
            }
            match &result {
                Ok(refused) if refused.contains(&commit.batch.shard) => {
                    commit.gate.fail(&Error::lease_lost())
                }
                Ok(_) => {
                    commit.after_commit.into_iter().for_each(|action| action());
                    commit.gate.committed(commit.number, &commit.batch.writes);
                }
                Err(error) => commit.gate.fail(error),
            }
            commit.cell.committed.notify_waiters();
        }
    }
}
