//! Which cells are this node's, and what follows when that changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Behaviour, CellId, Cells, FAULT_PAUSE};
use crate::store::{Activity, Leases, Shard, ShardGuard};
use crate::{Error, Result, Timestamp};

impl Cells {
    pub fn leases(&self) -> &Leases {
        self.store.leases()
    }

    pub fn holds(&self, cell: &CellId) -> bool {
        self.leases().epoch(cell.shard()).is_some()
    }

    /// For work that holds no turn, just before it reaches outside.
    pub fn check_held(&self, cell: &CellId) -> Result<()> {
        if self.holds(cell) {
            Ok(())
        } else {
            Err(Error::lease_lost())
        }
    }

    /// Whether the cell's work should stop at the next point where it can go on elsewhere.
    pub fn is_winding_down(&self, cell: &CellId) -> bool {
        self.tasks.is_draining() || !self.leases().is_open(cell.shard())
    }

    /// Registers work outside a turn. The cell's shard is not handed over until the pass is
    /// dropped.
    pub fn begin_work(&self, cell: &CellId) -> Option<ShardGuard> {
        self.leases().enter(cell.shard(), Activity::Work)
    }

    pub(super) async fn follow_leases(self: Arc<Self>) {
        loop {
            let news = self.leases().next_changes().await;
            if !news.lost.is_empty() {
                for behaviour in self.all_behaviours() {
                    behaviour.give_up(&news.lost);
                }
            }
            for shard in &news.gained {
                self.pump.wake_at(*shard, Timestamp::AT_ONCE);
            }
            // Each in a task of its own, since one may have to wait for a busy cell.
            for behaviour in self.all_behaviours() {
                self.tasks.spawn_service(
                    self.takeovers
                        .track_future(self.clone().take_over(behaviour, news.gained.clone())),
                );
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
            let Err(error) = behaviour
                .clone()
                .take_over(shards.iter().copied().collect())
                .await
            else {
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
