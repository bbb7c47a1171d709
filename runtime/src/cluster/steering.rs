//! Taking and releasing shards. Every node works out the same assignment from the roster, and does its own part.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use super::Node;
use crate::cell::{Cells, FAULT_PAUSE};
use crate::store::{Activity, Roster, Shard, Stance};
use crate::{ErrorKind, Result};

const STEPS_PER_LEASE: u32 = 12;
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
/// A shard that is to move begins no work for the first of these, in every period of the second. That cuts none off.
const WINDING_DOWN: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(20));
/// Meanwhile it begins no turn for the first of these, in every period of the second. A turn may need another there.
const CLOSED: (Duration, Duration) = (Duration::from_millis(400), Duration::from_millis(500));

pub struct Steering {
    node: Arc<Node>,
    cells: Arc<Cells>,
    /// The shards that are another node's to have, and since when.
    moving: HashMap<Shard, Instant>,
    /// Whether one of them is winding down.
    is_busy: bool,
}

/// The node whose hash with the shard is highest, so a node that comes or goes moves only its own share.
fn assigned(roster: &Roster, shard: Shard) -> Option<&str> {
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

fn is_within(elapsed: Duration, (part, period): (Duration, Duration)) -> bool {
    elapsed.as_millis() % period.as_millis() < part.as_millis()
}

impl Steering {
    pub fn new(node: Arc<Node>, cells: Arc<Cells>) -> Self {
        Self {
            node,
            cells,
            moving: HashMap::new(),
            is_busy: false,
        }
    }

    pub async fn run(mut self) {
        loop {
            tokio::time::sleep(SHORTEST_PAUSE).await;
            if !self.is_busy {
                tokio::select! {
                    () = self.node.poked.notified() => {}
                    () = self.cells.leases().changed.notified() => {}
                    () = tokio::time::sleep(self.node.lease / STEPS_PER_LEASE) => {}
                }
            }
            let result = self.step().await;
            if result.is_err() && self.cells.leases().term().is_none() {
                self.node.roster.send_replace(Roster::default());
            }
            *self.node.fault.lock() = result;
        }
    }

    async fn read_roster(&self) -> Result<Roster> {
        let registry = &self.node.registry;
        let roster = registry.roster().await?;
        if !roster
            .nodes
            .iter()
            .any(|node| node.has_expired && node.id != registry.id())
        {
            return Ok(roster);
        }
        registry.expel().await?;
        registry.roster().await
    }

    pub async fn step(&mut self) -> Result<()> {
        let node = self.node.clone();
        let cells = self.cells.clone();
        let leases = cells.leases();
        let own = node.registry.id();
        self.is_busy = false;
        let Some(term) = leases.term() else {
            node.registry.roster().await?;
            return Err(ErrorKind::Unavailable.error("this node's lease has lapsed; try again"));
        };
        let roster = self.read_roster().await?;
        if roster.node(own).is_none() {
            leases.lapse();
            return Ok(());
        }
        let before = node.roster.send_replace(roster.clone());
        if node.refreshed_in.load(Ordering::SeqCst) != term {
            cells.refresh(None).await?;
            node.refreshed_in.store(term, Ordering::SeqCst);
        } else if before.shards != roster.shards {
            // A node may have gone between a change and its announcement.
            let cells = cells.clone();
            self.cells.tasks.spawn_service(async move {
                while cells.refresh(None).await.is_err() && cells.leases().term() == Some(term) {
                    tokio::time::sleep(FAULT_PAUSE).await;
                }
            });
        }

        let mut wanted = Vec::new();
        let mut released = Vec::new();
        for (shard, (_, epoch)) in Shard::all().zip(&roster.shards) {
            leases
                .epoch(shard)
                .filter(|held| held != epoch)
                .into_iter()
                .for_each(|held| leases.give_up(shard, held));
            let heir = assigned(&roster, shard);
            let owner = roster.owner(shard).map(|owner| owner.id.as_str());
            let is_anothers = heir.is_some_and(|heir| heir != own);
            if leases.epoch(shard).is_some() && is_anothers {
                if self.wind_down(shard, roster.node(own).is_some_and(|node| node.leaving)) {
                    leases.give_up(shard, *epoch);
                    released.push((shard, *epoch));
                }
                continue;
            }
            self.moving.remove(&shard);
            match leases.epoch(shard) {
                Some(_) => leases.set_stance(shard, Stance::Open),
                None if is_anothers => {
                    released.extend((owner == Some(own)).then_some((shard, *epoch)))
                }
                None => wanted.extend(
                    (heir.is_some() && owner.is_none_or(|owner| owner == own))
                        .then_some((shard, *epoch)),
                ),
            }
        }
        let has_changes = !wanted.is_empty() || !released.is_empty();
        if !released.is_empty() {
            node.registry.transfer(released, false).await?;
        }
        if !wanted.is_empty() {
            let taken = node.registry.transfer(wanted, true).await?;
            tracing::debug!("this node has taken {} shards", taken.len());
            leases.adopt(term, taken);
        }
        if has_changes {
            node.poked.notify_one();
            cells
                .tasks
                .spawn_service(async move { node.poke_others().await });
        }
        Ok(())
    }

    /// Says whether the shard is now closed, with nothing under way.
    fn wind_down(&mut self, shard: Shard, is_urgent: bool) -> bool {
        let leases = self.cells.leases();
        let elapsed = self
            .moving
            .entry(shard)
            .or_insert_with(Instant::now)
            .elapsed();
        if !is_urgent && !is_within(elapsed, WINDING_DOWN) {
            leases.set_stance(shard, Stance::Open);
            return false;
        }
        self.is_busy = true;
        let is_done = || {
            self.node.is_out_of_time.load(Ordering::SeqCst) || leases.is_idle(shard, Activity::Work)
        };
        let closes = is_done() && is_within(elapsed, CLOSED);
        leases.set_stance(
            shard,
            if closes {
                Stance::Closed
            } else {
                Stance::Leaving
            },
        );
        closes && is_done() && leases.is_idle(shard, Activity::Turn)
    }
}
