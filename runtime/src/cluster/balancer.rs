//! Taking and releasing shards. Every node computes the same assignment from the roster, and
//! carries out its own part of it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use super::node::Node;
use crate::cell::{Cells, FAULT_PAUSE};
use crate::store::{Activity, Epoch, Roster, Shard, ShardState};
use crate::{ErrorKind, Result};

const STEPS_PER_LEASE: u32 = 12;
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);

/// During this window, a shard that must move to another node starts no new work. Work under way is
/// never cut off. If it outlasts the window, the shard opens again until the next window.
const DRAINING: Window = Window {
    length: Duration::from_secs(5),
    period: Duration::from_secs(20),
};
/// During this window, a shard whose work has ended starts no new turn either. Turns can start
/// between windows, because a turn under way may need another turn in the same shard.
const CLOSED: Window = Window {
    length: Duration::from_millis(400),
    period: Duration::from_millis(500),
};

/// The first `length` of every `period`.
struct Window {
    length: Duration,
    period: Duration,
}

impl Window {
    fn contains(&self, elapsed: Duration) -> bool {
        elapsed.as_millis() % self.period.as_millis() < self.length.as_millis()
    }
}

pub struct Balancer {
    node: Arc<Node>,
    cells: Arc<Cells>,
    /// The shards that this node holds but that are assigned to another, and since when.
    moving: HashMap<Shard, Instant>,
    /// Whether one of those shards is draining, in which case the next step comes at once.
    is_draining: bool,
}

/// The changes of owner that a step asks of the registry, each with the epoch that it ends.
#[derive(Default)]
struct Transfers {
    take: Vec<(Shard, Epoch)>,
    release: Vec<(Shard, Epoch)>,
}

/// Rendezvous hashing: a shard goes to the node whose hash with it is highest. So a node that joins
/// or leaves moves only its own share.
fn assignee(roster: &Roster, shard: Shard) -> Option<&str> {
    let weight = |id: &&str| {
        Sha256::new_with_prefix(id)
            .chain_update((shard.index() as u16).to_be_bytes())
            .finalize()
    };
    roster
        .nodes
        .iter()
        .filter(|node| !node.leaving)
        .map(|node| node.id.as_str())
        .max_by_key(weight)
}

impl Balancer {
    pub fn new(node: Arc<Node>, cells: Arc<Cells>) -> Self {
        Self {
            node,
            cells,
            moving: HashMap::new(),
            is_draining: false,
        }
    }

    pub async fn run(mut self) {
        loop {
            tokio::time::sleep(SHORTEST_PAUSE).await;
            if !self.is_draining {
                tokio::select! {
                    () = self.node.poked.notified() => {}
                    () = self.cells.leases().changed() => {}
                    () = tokio::time::sleep(self.node.lease / STEPS_PER_LEASE) => {}
                }
            }
            let result = self.step().await;
            if result.is_err() && self.cells.leases().term().is_none() {
                self.node.roster.send_replace(Roster::default());
            }
            *self.node.last_step.lock() = result;
        }
    }

    /// Reads the roster, and takes and releases shards to match it.
    pub async fn step(&mut self) -> Result<()> {
        let node = self.node.clone();
        let cells = self.cells.clone();
        let leases = cells.leases();
        self.is_draining = false;
        let Some(term) = leases.term() else {
            // If the database is the cause, its error says more.
            node.registry.roster().await?;
            return Err(ErrorKind::Unavailable.error("this node's lease has lapsed; try again"));
        };
        let roster = self.read_roster().await?;
        if roster.node(node.id()).is_none() {
            leases.lapse();
            return Ok(());
        }
        self.publish(&roster, term).await?;

        let Transfers { take, release } = self.plan(&roster);
        let has_changes = !take.is_empty() || !release.is_empty();
        if !release.is_empty() {
            node.registry.transfer(release, false).await?;
        }
        if !take.is_empty() {
            let taken = node.registry.transfer(take, true).await?;
            tracing::debug!("this node has taken {} shards", taken.len());
            leases.adopt(term, taken);
        }
        if has_changes {
            node.poke();
            let poke_others = async move { node.poke_others().await };
            cells.tasks.spawn_service(poke_others);
        }
        Ok(())
    }

    /// The roster, once any other node whose lease has expired has been removed from it.
    async fn read_roster(&self) -> Result<Roster> {
        let registry = &self.node.registry;
        let roster = registry.roster().await?;
        let mut nodes = roster.nodes.iter();
        if !nodes.any(|node| node.has_expired && node.id != registry.id()) {
            return Ok(roster);
        }
        registry.expel().await?;
        registry.roster().await
    }

    /// Gives the node the new roster, and refreshes the apps if an announcement may have been lost.
    async fn publish(&self, roster: &Roster, term: u64) -> Result<()> {
        let before = self.node.roster.send_replace(roster.clone());
        if self.node.refreshed_term.load(Ordering::SeqCst) != term {
            self.cells.refresh(None).await?;
            self.node.refreshed_term.store(term, Ordering::SeqCst);
        } else if before.shards != roster.shards {
            // A node may have died between making a change and announcing it.
            let cells = self.cells.clone();
            self.cells.tasks.spawn_service(async move {
                while cells.refresh(None).await.is_err() && cells.leases().term() == Some(term) {
                    tokio::time::sleep(FAULT_PAUSE).await;
                }
            });
        }
        Ok(())
    }

    /// Brings this node's leases in line with the roster, and says which shards to transfer.
    fn plan(&mut self, roster: &Roster) -> Transfers {
        let node = self.node.clone();
        let cells = self.cells.clone();
        let leases = cells.leases();
        let own_id = node.id();
        let is_leaving = roster.node(own_id).is_some_and(|node| node.leaving);
        let mut transfers = Transfers::default();
        for (shard, &(_, epoch)) in Shard::all().zip(&roster.shards) {
            if let Some(held) = leases.epoch(shard)
                && held != epoch
            {
                leases.give_up(shard, held);
            }
            let assignee = assignee(roster, shard);
            let owner = roster.owner(shard).map(|owner| owner.id.as_str());
            let is_assigned_elsewhere = assignee.is_some_and(|id| id != own_id);
            if leases.epoch(shard).is_some() && is_assigned_elsewhere {
                if self.drain(shard, is_leaving) {
                    leases.give_up(shard, epoch);
                    transfers.release.push((shard, epoch));
                }
                continue;
            }
            self.moving.remove(&shard);
            if leases.epoch(shard).is_some() {
                leases.set_state(shard, ShardState::Open);
            } else if is_assigned_elsewhere {
                if owner == Some(own_id) {
                    transfers.release.push((shard, epoch));
                }
            } else if assignee.is_some() && owner.is_none_or(|owner| owner == own_id) {
                transfers.take.push((shard, epoch));
            }
        }
        transfers
    }

    /// Moves a shard towards being handed over. Returns whether it is closed and idle now.
    fn drain(&mut self, shard: Shard, is_urgent: bool) -> bool {
        let leases = self.cells.leases();
        let since = self.moving.entry(shard).or_insert_with(Instant::now);
        let elapsed = since.elapsed();
        if !is_urgent && !DRAINING.contains(elapsed) {
            leases.set_state(shard, ShardState::Open);
            return false;
        }
        self.is_draining = true;
        let is_work_over = || {
            self.node.is_out_of_time.load(Ordering::SeqCst) || leases.is_idle(shard, Activity::Work)
        };
        if !(is_work_over() && CLOSED.contains(elapsed)) {
            leases.set_state(shard, ShardState::Draining);
            return false;
        }
        leases.set_state(shard, ShardState::Closed);
        // Work may have started before the state was set, so it is checked again.
        is_work_over() && leases.is_idle(shard, Activity::Turn)
    }
}
