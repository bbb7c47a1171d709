//! The cells that are in use. A cell that nobody holds takes no memory.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::CellId;
use super::loaded::Loaded;

/// Finds a cell by its id. A cell removes itself when it is dropped.
#[derive(Clone, Default)]
pub struct LiveCells(Arc<Mutex<HashMap<CellId, Weak<Cell>>>>);

/// The lock of one cell. There is at most one for each id, and it lives at least until its pending
/// writes are committed.
pub struct Cell {
    pub(super) id: CellId,
    /// A turn holds this lock. It is `None` until the cell's first turn.
    pub(super) state: Arc<tokio::sync::Mutex<Option<Loaded>>>,
    /// Notified each time that some of the cell's turns have become durable.
    pub(super) committed: Notify,
    /// How many [`QueuedCaller`]s the cell has.
    callers: AtomicU64,
    live: LiveCells,
}

impl LiveCells {
    pub fn get_or_insert(&self, id: &CellId) -> Arc<Cell> {
        let mut live = self.0.lock();
        if let Some(cell) = live.get(id).and_then(Weak::upgrade) {
            return cell;
        }
        let cell = Arc::new(Cell {
            id: id.clone(),
            state: Arc::default(),
            committed: Notify::new(),
            callers: AtomicU64::new(0),
            live: self.clone(),
        });
        live.insert(id.clone(), Arc::downgrade(&cell));
        cell
    }

    pub fn ids_where(&self, test: impl Fn(&CellId) -> bool) -> Vec<CellId> {
        self.0
            .lock()
            .keys()
            .filter(|id| test(id))
            .cloned()
            .collect()
    }

    #[cfg(test)]
    pub fn count(&self) -> usize {
        self.0.lock().len()
    }
}

impl Cell {
    /// Counts one more caller as waiting on this cell, unless `max` are waiting already.
    pub fn join_queue(self: Arc<Self>, max: u64) -> Option<QueuedCaller> {
        let ahead = self.callers.fetch_add(1, Ordering::Relaxed);
        // If the caller is refused, dropping this undoes the increment.
        let caller = QueuedCaller(self);
        // The first in the queue is having its turn, and so is not waiting.
        (ahead <= max).then_some(caller)
    }
}

impl Drop for Cell {
    fn drop(&mut self) {
        let mut live = self.live.0.lock();
        // The entry may be a newer cell with the same id.
        let is_own_entry = live
            .get(&self.id)
            .is_some_and(|cell| cell.strong_count() == 0);
        if is_own_entry {
            live.remove(&self.id);
        }
    }
}

/// Counts as a caller in a cell's queue until it is dropped.
pub struct QueuedCaller(Arc<Cell>);

impl Drop for QueuedCaller {
    fn drop(&mut self) {
        self.0.callers.fetch_sub(1, Ordering::Relaxed);
    }
}
