//! The output gate.

use std::collections::BTreeMap;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::gaps::Gaps;
use crate::store::overlay::Layer;
use crate::store::{Scan, Tenure, Writes};
use crate::{Error, Result};

/// Holds a cell's output until every write made before it is on disk, and shows those writes to
/// the cell's later turns meanwhile.
///
/// If a commit fails the gate breaks for good: held output is dropped, the cell's later batches are
/// never committed, and its next turn loads it afresh behind a new gate. So it is too when its tenure ends.
pub struct Gate(Mutex<State>, Tenure);

#[derive(Default)]
struct State {
    /// Each pending write, with the number of the last batch that made it.
    pending: BTreeMap<Bytes, (u64, Option<Bytes>)>,
    submitted: u64,
    /// Never above `submitted`: batches are committed in order.
    durable: u64,
    /// Output that waits for the batch with that number, which ascends.
    held: Vec<(u64, oneshot::Sender<Result<()>>)>,
    broken: Option<Error>,
    /// They are known through the pending writes, and so hold only as long as this gate does.
    gaps: Gaps,
}

impl Gate {
    pub fn new(tenure: Tenure) -> Self {
        Self(Mutex::default(), tenure)
    }

    /// Records a batch as pending, and returns its number.
    pub fn submit(&self, writes: &Writes) -> u64 {
        let mut state = self.0.lock();
        state.submitted += 1;
        state.gaps.confirm();
        let number = state.submitted;
        state.pending.extend(
            writes
                .iter()
                .map(|(key, value)| (key.clone(), (number, value.clone()))),
        );
        number
    }

    /// Lets out what waited for batch `number`, whose writes the store now shows.
    pub fn committed(&self, number: u64, writes: &Writes) {
        let mut state = self.0.lock();
        state.durable = number;
        for key in writes.keys() {
            if state
                .pending
                .get(key)
                .is_some_and(|(last, _)| *last == number)
            {
                state.pending.remove(key);
            }
        }
        let released = state
            .held
            .partition_point(|(awaited, _)| *awaited <= number);
        let released: Vec<_> = state.held.drain(..released).collect();
        drop(state);
        for (_, output) in released {
            // Nobody may be waiting any more.
            let _ = output.send(Ok(()));
        }
    }

    pub fn fail(&self, error: &Error) {
        let mut state = self.0.lock();
        state.broken.get_or_insert_with(|| error.clone());
        for (_, output) in state.held.drain(..) {
            let _ = output.send(Err(error.clone()));
        }
    }

    pub fn is_broken(&self) -> bool {
        self.0.lock().broken.is_some() || !self.1.is_valid()
    }

    pub fn pending(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.0
            .lock()
            .pending
            .get(key)
            .map(|(_, value)| value.clone())
    }

    pub fn pending_in(&self, scan: &Scan, max_deletes: usize) -> Layer {
        Layer::of(&self.0.lock().pending, scan, max_deletes, |(_, value)| {
            value
        })
    }

    /// Only for the turn that has the cell's lock.
    pub fn with_gaps<T>(&self, work: impl FnOnce(&mut Gaps) -> T) -> T {
        work(&mut self.0.lock().gaps)
    }

    /// Completes when all that has been submitted so far is durable.
    ///
    /// The tenure is checked after what the turn has read, so that was not stale.
    pub fn barrier(&self) -> Durable {
        if !self.1.is_valid() {
            return Durable::Known(Err(Error::lease_lost()));
        }
        let mut state = self.0.lock();
        if state.broken.is_some() || state.durable == state.submitted {
            return Durable::Known(state.broken.clone().map_or(Ok(()), Err));
        }
        let (output, released) = oneshot::channel();
        let awaited = state.submitted;
        state.held.push((awaited, output));
        Durable::Held(released)
    }
}

/// A point in a cell's history. Wait for it before anything that depends on it leaves the cell.
#[must_use = "output must wait for this"]
pub enum Durable {
    Held(oneshot::Receiver<Result<()>>),
    Known(Result<()>),
}

impl Durable {
    pub async fn wait(self) -> Result<()> {
        match self {
            Self::Held(released) => released.await.unwrap_or_else(|_| Err(Error::stopping())),
            Self::Known(result) => result,
        }
    }
}
