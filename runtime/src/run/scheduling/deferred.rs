//! Ready runs whose shards are winding down. They join the queue again if the shards stay here.

use parking_lot::Mutex;

use super::scheduler::{QueueEntry, Slot};
use crate::cell::{CellId, Cells};

#[derive(Default)]
pub struct DeferredRuns(Mutex<Vec<QueueEntry>>);

impl DeferredRuns {
    /// Keeps the run's shard on this node for as long as the slot lasts. If the shard is winding
    /// down, the run is deferred instead, and if the shard is gone, the run is dropped.
    pub fn pin_or_defer(&self, cells: &Cells, mut slot: Slot) -> Option<Slot> {
        let mut deferred = self.0.lock();
        if let Some(shard_guard) = cells.begin_work(&slot.entry.run) {
            slot.pin_shard(shard_guard);
            return Some(slot);
        }
        if cells.owns(&slot.entry.run) {
            deferred.push(slot.entry.clone());
        }
        slot.spend();
        drop(slot);
        None
    }

    /// Removes and returns the runs that `is_chosen` picks.
    pub fn take(&self, is_chosen: impl Fn(&CellId) -> bool) -> Vec<QueueEntry> {
        let mut deferred = self.0.lock();
        deferred
            .extract_if(.., |entry| is_chosen(&entry.run))
            .collect()
    }
}
