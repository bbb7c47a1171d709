//! Which cells this node owns, and what it does when it gains or loses shards.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Behaviour, CellId, Cells, FAULT_PAUSE};
use crate::store::{Activity, Leases, Shard, ShardGuard};
use crate::{Error, Result, Timestamp};

impl Cells {
    pub fn leases(&self) -> &Leases {
        self.store.leases()
    }

    /// Whether this node has the lease of the cell's shard.
    pub fn owns(&self, cell: &CellId) -> bool {
        self.leases().epoch(cell.shard()).is_some()
    }

    /// Fails unless this node owns the cell. Work that holds no turn calls this just before it has
    /// an effect outside the runtime.
    pub fn check_owned(&self, cell: &CellId) -> Result<()> {
        if self.owns(cell) {
            Ok(())
        } else {
            Err(Error::lease_lost())
        }
    }

    /// Whether the cell's work should stop at the next point from which another node, or the next
    /// start, can resume it.
    pub fn is_winding_down(&self, cell: &CellId) -> bool {
        self.tasks.is_draining() || !self.leases().is_open(cell.shard())
    }

    /// Registers work outside a turn. The cell's shard is not handed over to another node until the
    /// guard is dropped. Returns `None` if the shard takes no new work.
    pub fn begin_work(&self, cell: &CellId) -> Option<ShardGuard> {
        self.leases().enter(cell.shard(), Activity::Work)
    }

    pub(super) async fn follow_leases(self: Arc<Self>) {
        loop {
            let changes = self.leases().next_changes().await;
            if !changes.lost.is_empty() {
                for behaviour in self.all_behaviours() {
                    behaviour.give_up(&changes.lost);
                }
            }
            for shard in &changes.gained {
                self.pump.wake_at(*shard, Timestamp::AT_ONCE);
            }
            // Each takeover has a task of its own, since one may have to wait for a busy cell.
            for behaviour in self.all_behaviours() {
                let takeover = self.clone().take_over(behaviour, changes.gained.clone());
                self.tasks
                    .spawn_service(self.takeovers.track_future(takeover));
            }
        }
    }

    async fn take_over(
        self: Arc<Self>,
        behaviour: Arc<dyn Behaviour>,
        mut shards: BTreeSet<Shard>,
    ) {
        loop {
            shards.retain(|shard| self.leases().epoch(*shard).is_some());
            if shards.is_empty() {
                return;
            }
            let owned = shards.iter().copied().collect();
            let Err(error) = behaviour.clone().take_over(owned).await else {
                return;
            };
            tracing::warn!(
                "cannot take up the unfinished work of {} shards yet: {error}",
                shards.len()
            );
            tokio::time::sleep(FAULT_PAUSE).await;
        }
    }
}
