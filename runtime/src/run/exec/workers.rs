//! The runs that have an instance: those at work, and those that keep it for a short wait.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

use super::scheduler::Slot;
use crate::cell::CellId;
use crate::{Error, Result};

/// Why a guest is taken off its instance before it has returned.
#[derive(Clone)]
pub enum Halt {
    /// The log says what is next, and this worker has nothing to add.
    Done,
    /// As if the guest had trapped with this.
    Fail(Error),
    /// A trial replay has reached the end of the log.
    Replayed,
    /// The guest goes on as a new run with this input.
    Continue(String),
}

/// One execution of a run on one instance.
#[derive(Default)]
pub struct Worker {
    halt: OnceLock<Halt>,
    halted: CancellationToken,
}

impl Worker {
    /// The first reason is the one that counts.
    pub fn halt(&self, reason: Halt) {
        self.halt.get_or_init(|| reason);
        self.halted.cancel();
    }

    pub async fn halted(&self) {
        self.halted.cancelled().await;
    }

    pub fn reason(&self) -> Option<Halt> {
        self.halt.get().cloned()
    }
}

pub struct Workers {
    state: Arc<Mutex<State>>,
    instances: Arc<Semaphore>,
}

#[derive(Default)]
struct State {
    by_run: HashMap<CellId, Entry>,
    /// The longest parked first.
    parked: BTreeMap<u64, CellId>,
    parkings: u64,
}

struct Entry {
    worker: Arc<Worker>,
    parked: Option<(u64, oneshot::Sender<Slot>)>,
}

impl State {
    fn remove(&mut self, run: &CellId) -> Option<Entry> {
        let entry = self.by_run.remove(run)?;
        entry
            .parked
            .iter()
            .for_each(|(order, _)| drop(self.parked.remove(order)));
        entry.worker.halt(Halt::Done);
        Some(entry)
    }
}

/// Keeps a worker listed as alive until it is dropped.
pub struct Enrolment {
    workers: Arc<Mutex<State>>,
    run: CellId,
    pub worker: Arc<Worker>,
}

impl Drop for Enrolment {
    fn drop(&mut self) {
        let mut state = self.workers.lock();
        let listed = state.by_run.get(&self.run);
        if listed.is_some_and(|entry| Arc::ptr_eq(&entry.worker, &self.worker)) {
            state.remove(&self.run);
        }
    }
}

impl Workers {
    pub fn new(instances: usize) -> Self {
        Self {
            state: Arc::default(),
            instances: Arc::new(Semaphore::new(instances)),
        }
    }

    /// Leave to have an instance. There are as many as slots, so whoever waits waits for one that is leaving.
    pub async fn instance(&self) -> Result<OwnedSemaphorePermit> {
        if self.instances.available_permits() == 0 {
            self.evict_oldest();
        }
        loop {
            let permit = self.instances.clone().acquire_owned();
            // Another may have taken the one that was made free.
            match tokio::time::timeout(std::time::Duration::from_millis(2), permit).await {
                Ok(permit) => return permit.map_err(|_| Error::stopping()),
                Err(_) => drop(self.evict_oldest()),
            }
        }
    }

    /// As [`Workers::instance`], if that needs no wait and no eviction.
    pub fn try_instance(&self) -> Option<OwnedSemaphorePermit> {
        self.instances.clone().try_acquire_owned().ok()
    }

    /// Lists a new worker for the run, and halts any earlier one. Call it within the run's turn.
    pub fn enrol(&self, run: &CellId) -> Enrolment {
        let worker = Arc::<Worker>::default();
        let mut state = self.state.lock();
        state.remove(run);
        state.by_run.insert(
            run.clone(),
            Entry {
                worker: worker.clone(),
                parked: None,
            },
        );
        Enrolment {
            workers: self.state.clone(),
            run: run.clone(),
            worker,
        }
    }

    pub fn is_working(&self, run: &CellId) -> bool {
        self.state
            .lock()
            .by_run
            .get(run)
            .is_some_and(|entry| entry.parked.is_none())
    }

    /// The runs that are at work.
    pub fn working(&self) -> Vec<CellId> {
        let state = self.state.lock();
        state
            .by_run
            .iter()
            .filter(|(_, entry)| entry.parked.is_none())
            .map(|(run, _)| run.clone())
            .collect()
    }

    pub fn dismiss(&self, run: &CellId) {
        self.state.lock().remove(run);
    }

    pub fn dismiss_all(&self, is_lost: impl Fn(&CellId) -> bool) {
        let mut state = self.state.lock();
        let lost: Vec<_> = state
            .by_run
            .keys()
            .filter(|run| is_lost(run))
            .cloned()
            .collect();
        lost.iter().for_each(|run| drop(state.remove(run)));
    }

    /// Offers the run's next slot to the worker that it has. Call it within the turn that suspends the run.
    pub fn park(&self, run: &CellId) -> oneshot::Receiver<Slot> {
        let (offer, slot) = oneshot::channel();
        let state = &mut *self.state.lock();
        if let Some(entry) = state.by_run.get_mut(run) {
            state.parkings += 1;
            entry.parked = Some((state.parkings, offer));
            state.parked.insert(state.parkings, run.clone());
        }
        slot
    }

    /// Hands a slot to its run's parked worker, or else gives it back.
    pub fn resume(&self, slot: Slot) -> Option<Slot> {
        let state = &mut *self.state.lock();
        let parked = state
            .by_run
            .get_mut(&slot.entry.run)
            .and_then(|entry| entry.parked.take());
        let Some((order, offer)) = parked else {
            return Some(slot);
        };
        state.parked.remove(&order);
        offer.send(slot).err()
    }

    pub fn evict_oldest(&self) -> bool {
        let mut state = self.state.lock();
        state
            .parked
            .pop_first()
            .and_then(|(_, run)| state.remove(&run))
            .is_some()
    }

    pub fn parked(&self) -> usize {
        self.state.lock().parked.len()
    }

    pub fn count(&self) -> usize {
        self.state.lock().by_run.len()
    }
}
