//! The runs that have an instance: working runs, and *parked* ones, which keep their instance
//! during a short wait so as to resume without a replay.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

use super::scheduler::Slot;
use crate::cell::CellId;
use crate::{Error, Result};

/// How long to wait for an instance before evicting another parked run.
const EVICTION_INTERVAL: Duration = Duration::from_millis(2);

/// Why a guest is taken off its instance before it has returned.
#[derive(Clone)]
pub enum Abort {
    /// The log already says what happens next, so this worker records nothing.
    Done,
    /// The run fails as if the guest had trapped with this error.
    Fail(Error),
    /// A trial replay has reached the end of the log.
    Replayed,
    /// The guest goes on as a new run with this input.
    Continue(String),
}

/// One execution of a run on one instance.
#[derive(Default)]
pub struct Worker {
    reason: OnceLock<Abort>,
    aborted: CancellationToken,
}

impl Worker {
    /// Only the first reason counts.
    pub fn abort(&self, reason: Abort) {
        self.reason.get_or_init(|| reason);
        self.aborted.cancel();
    }

    pub async fn aborted(&self) {
        self.aborted.cancelled().await;
    }

    pub fn abort_reason(&self) -> Option<Abort> {
        self.reason.get().cloned()
    }
}

pub struct Workers {
    state: Arc<Mutex<State>>,
    instances: Arc<Semaphore>,
    process_name: String,
}

#[derive(Default)]
struct State {
    by_run: HashMap<CellId, Entry>,
    /// The parked runs by [`Parked::number`], so the one that has been parked longest is first.
    parked: BTreeMap<u64, CellId>,
    last_parking: u64,
}

struct Entry {
    worker: Arc<Worker>,
    parked: Option<Parked>,
}

struct Parked {
    number: u64,
    /// Resumes the worker.
    next_slot: oneshot::Sender<Slot>,
}

impl State {
    /// Aborts and unlists the run's worker. Returns whether there was one.
    fn remove(&mut self, run: &CellId) -> bool {
        let Some(entry) = self.by_run.remove(run) else {
            return false;
        };
        if let Some(parked) = &entry.parked {
            self.parked.remove(&parked.number);
        }
        entry.worker.abort(Abort::Done);
        true
    }
}

/// Keeps a worker listed as alive until it is dropped.
pub struct Registration {
    workers: Arc<Mutex<State>>,
    run: CellId,
    worker: Arc<Worker>,
}

impl Registration {
    pub fn worker(&self) -> &Arc<Worker> {
        &self.worker
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut state = self.workers.lock();
        let listed = state.by_run.get(&self.run);
        if listed.is_some_and(|entry| Arc::ptr_eq(&entry.worker, &self.worker)) {
            state.remove(&self.run);
        }
    }
}

impl Workers {
    pub fn new(instances: usize, process_name: String) -> Self {
        Self {
            state: Arc::default(),
            instances: Arc::new(Semaphore::new(instances)),
            process_name,
        }
    }

    /// This process, as leases name it.
    pub fn process_name(&self) -> &str {
        &self.process_name
    }

    /// A permit for one instance, for which a parked run is evicted if need be. There are as many
    /// permits as slots, so a caller only ever waits for an instance that is being dropped.
    pub async fn instance(&self) -> Result<OwnedSemaphorePermit> {
        if self.instances.available_permits() == 0 {
            self.evict_oldest();
        }
        loop {
            let permit = self.instances.clone().acquire_owned();
            if let Ok(permit) = tokio::time::timeout(EVICTION_INTERVAL, permit).await {
                return permit.map_err(|_| Error::stopping());
            }
            // Another worker may have taken the permit that was freed.
            self.evict_oldest();
        }
    }

    /// As [`Workers::instance`], if that needs no wait and no eviction.
    pub fn try_instance(&self) -> Option<OwnedSemaphorePermit> {
        self.instances.clone().try_acquire_owned().ok()
    }

    /// Lists a new worker for the run, and aborts any earlier one. Call it within the run's turn.
    pub fn register(&self, run: &CellId) -> Registration {
        let worker = Arc::<Worker>::default();
        let entry = Entry {
            worker: worker.clone(),
            parked: None,
        };
        let mut state = self.state.lock();
        state.remove(run);
        state.by_run.insert(run.clone(), entry);
        Registration {
            workers: self.state.clone(),
            run: run.clone(),
            worker,
        }
    }

    pub fn is_working(&self, run: &CellId) -> bool {
        let state = self.state.lock();
        let entry = state.by_run.get(run);
        entry.is_some_and(|entry| entry.parked.is_none())
    }

    /// The runs that have a worker that is not parked.
    pub fn working(&self) -> Vec<CellId> {
        let state = self.state.lock();
        let entries = state.by_run.iter();
        let working = entries.filter(|(_, entry)| entry.parked.is_none());
        working.map(|(run, _)| run.clone()).collect()
    }

    /// Aborts the run's worker, if it has one.
    pub fn dismiss(&self, run: &CellId) {
        self.state.lock().remove(run);
    }

    pub fn dismiss_all(&self, is_lost: impl Fn(&CellId) -> bool) {
        let mut state = self.state.lock();
        let runs = state.by_run.keys();
        let lost: Vec<_> = runs.filter(|run| is_lost(run)).cloned().collect();
        for run in &lost {
            state.remove(run);
        }
    }

    /// Parks the run's worker, which gets the run's next slot through the returned channel. Call it
    /// within the turn that suspends the run.
    pub fn park(&self, run: &CellId) -> oneshot::Receiver<Slot> {
        let (next_slot, receiver) = oneshot::channel();
        let state = &mut *self.state.lock();
        if let Some(entry) = state.by_run.get_mut(run) {
            state.last_parking += 1;
            let number = state.last_parking;
            entry.parked = Some(Parked { number, next_slot });
            state.parked.insert(number, run.clone());
        }
        receiver
    }

    /// Hands a slot to its run's parked worker. Returns the slot if there is no such worker.
    pub fn resume(&self, slot: Slot) -> Option<Slot> {
        let state = &mut *self.state.lock();
        let entry = state.by_run.get_mut(&slot.entry.run);
        let Some(parked) = entry.and_then(|entry| entry.parked.take()) else {
            return Some(slot);
        };
        state.parked.remove(&parked.number);
        parked.next_slot.send(slot).err()
    }

    /// Aborts the worker that has been parked longest. Returns whether there was one.
    pub fn evict_oldest(&self) -> bool {
        let mut state = self.state.lock();
        let oldest = state.parked.pop_first();
        oldest.is_some_and(|(_, run)| state.remove(&run))
    }

    pub fn parked(&self) -> usize {
        self.state.lock().parked.len()
    }

    pub fn count(&self) -> usize {
        self.state.lock().by_run.len()
    }
}
