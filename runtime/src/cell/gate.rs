//! The output gate, which holds a cell's output until the writes before it are durable.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::commit::QueuedCommit;
use super::committer::Committer;
use super::gaps::Gaps;
use crate::store::overlay::Layer;
use crate::store::{Scan, Tenure, Writes};
use crate::{Error, Result};

/// Holds a cell's output until every write made before it is on disk, and shows those writes to
/// the cell's later turns meanwhile.
///
/// If a commit fails the gate breaks for good: held output is dropped, the cell's later batches are
/// never committed, and its next turn loads it afresh behind a new gate. The same happens when this
/// node's tenure of the shard ends.
pub struct Gate {
    state: Mutex<State>,
    tenure: Tenure,
    /// `Some` while the cell is [corked](super::cork), with the commits that are held back.
    corked: Mutex<Option<Vec<QueuedCommit>>>,
}

#[derive(Default)]
struct State {
    /// Each pending write, with the number of the last batch that made it.
    pending: BTreeMap<Bytes, (u64, Option<Bytes>)>,
    submitted: u64,
    /// Never above `submitted`: batches are committed in order.
    durable: u64,
    /// The outputs that are waiting, each with the number of the batch that it waits for.
    held: Vec<(u64, oneshot::Sender<Result<()>>)>,
    broken: Option<Error>,
    /// The gaps take the pending writes into account, so they are valid only as long as this gate.
    gaps: Gaps,
    /// Whether the store is known to have no row of the cell. The cell's first commit clears this.
    is_new: bool,
}

impl Gate {
    pub fn new(tenure: Tenure, is_new: bool) -> Self {
        Self {
            state: Mutex::new(State {
                is_new,
                ..State::default()
            }),
            tenure,
            corked: Mutex::default(),
        }
    }

    /// Whether the pending writes are all that the cell has.
    pub fn is_new(&self) -> bool {
        self.state.lock().is_new
    }

    pub fn cork(&self) {
        self.corked.lock().get_or_insert_default();
    }

    /// Queues the commits that the cork has held back.
    pub fn uncork(&self, committer: &Committer) {
        // The lock is held throughout, so that no later commit overtakes these.
        let mut corked = self.corked.lock();
        for commit in corked.take().unwrap_or_default() {
            committer.enqueue(commit);
        }
    }

    /// Queues a commit, or holds it back while the cell is corked.
    pub fn enqueue(&self, commit: QueuedCommit, committer: &Committer) {
        match &mut *self.corked.lock() {
            Some(held_back) => held_back.push(commit),
            None => committer.enqueue(commit),
        }
    }

    /// Records a batch as pending, and returns its number.
    pub fn submit(&self, writes: &Writes) -> u64 {
        let mut state = self.state.lock();
        state.submitted += 1;
        state.gaps.confirm();
        let number = state.submitted;
        for (key, value) in writes {
            state.pending.insert(key.clone(), (number, value.clone()));
        }
        number
    }

    /// Lets out what waited for batch `number`, whose writes the store now shows.
    pub fn committed(&self, number: u64, writes: &Writes) {
        let mut state = self.state.lock();
        state.durable = number;
        let was_new = std::mem::take(&mut state.is_new);
        if was_new || number == state.submitted {
            // A new cell's first batch leaves its deletes out, so `writes` may not name every key
            // that is no longer pending.
            state.pending.retain(|_, (last, _)| *last > number);
        } else {
            for key in writes.keys() {
                let pending = state.pending.get(key);
                if pending.is_some_and(|(last, _)| *last <= number) {
                    state.pending.remove(key);
                }
            }
        }
        let released: Vec<_> = state
            .held
            .extract_if(.., |(awaited, _)| *awaited <= number)
            .collect();
        drop(state);
        for (_, output) in released {
            // The waiter may have gone.
            let _ = output.send(Ok(()));
        }
    }

    pub fn fail(&self, error: &Error) {
        let mut state = self.state.lock();
        state.broken.get_or_insert_with(|| error.clone());
        for (_, output) in state.held.drain(..) {
            let _ = output.send(Err(error.clone()));
        }
    }

    pub fn is_broken(&self) -> bool {
        self.state.lock().broken.is_some() || !self.tenure.is_valid()
    }

    /// The key's value, if that is known without the store. `Some(None)` means that it has none.
    pub fn pending(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let state = self.state.lock();
        match state.pending.get(key) {
            Some((_, value)) => Some(value.clone()),
            None => state.is_new.then_some(None),
        }
    }

    pub fn pending_in(&self, scan: &Scan, max_deletes: usize) -> Layer {
        let state = self.state.lock();
        Layer::of(&state.pending, scan, max_deletes, |(_, value)| value)
    }

    /// Only the turn that holds the cell's lock may call this.
    pub fn with_gaps<T>(&self, work: impl FnOnce(&mut Gaps) -> T) -> T {
        work(&mut self.state.lock().gaps)
    }

    /// Completes when all that has been submitted so far is durable.
    ///
    /// The tenure is checked here, after the turn's reads, which proves that those were not stale.
    pub fn barrier(self: &Arc<Self>) -> Durable {
        if !self.tenure.is_valid() {
            return Durable::Known(Err(Error::lease_lost()));
        }
        let state = self.state.lock();
        match &state.broken {
            Some(error) => Durable::Known(Err(error.clone())),
            None if state.durable == state.submitted => Durable::Known(Ok(())),
            None => Durable::Pending {
                gate: self.clone(),
                number: state.submitted,
            },
        }
    }

    async fn wait_for(&self, number: u64) -> Result<()> {
        let released = {
            let mut state = self.state.lock();
            if state.durable >= number {
                return Ok(());
            }
            if let Some(error) = &state.broken {
                return Err(error.clone());
            }
            let (output, released) = oneshot::channel();
            state.held.push((number, output));
            released
        };
        released.await.unwrap_or_else(|_| Err(Error::stopping()))
    }
}

/// A point in a cell's history. Wait for it before anything that depends on it leaves the cell.
#[must_use = "output must wait for this"]
pub enum Durable {
    /// The point is reached when the gate's batch with that number is durable.
    Pending {
        gate: Arc<Gate>,
        number: u64,
    },
    Known(Result<()>),
}

impl Durable {
    pub async fn wait(self) -> Result<()> {
        match self {
            Self::Pending { gate, number } => gate.wait_for(number).await,
            Self::Known(result) => result,
        }
    }
}
