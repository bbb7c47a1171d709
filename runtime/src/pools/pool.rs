//! What a pool's cell stores: its claims, the queue of waiting ones, and their counts.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::cell::{CellId, Cells, Kind, Turn, View};
use crate::store::Scan;
use crate::store::keys::{self, Table};
use crate::store::record::{self, Record};
use crate::{Result, Timestamp};

const MAX_SCANNED_CLAIMS: usize = 10_000;

pub fn pool_cell(app: &str, pool: &str) -> CellId {
    CellId::new(Kind::Pool, app, "", pool)
}

/// What a run sends to a pool, with its claim. Stored by position: add variants at the end.
#[derive(Serialize, Deserialize)]
pub enum PoolMail {
    Acquire(String),
    Release(String),
}

impl Record for PoolMail {}

/// A request for one slot. Its key is the run's id and the run's own name for the claim; for an
/// outside caller, an empty name and the slot's id.
#[derive(Serialize, Deserialize)]
pub enum PoolClaim {
    /// With its number in the queue.
    Waiting(u64),
    /// With its expiry, if an outside caller holds it.
    Held(Option<Timestamp>),
}

impl Record for PoolClaim {}

/// What an outside system says of a pool.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PoolHealth {
    /// An unhealthy pool grants nothing.
    pub healthy: bool,
    /// How busy it is, from 0 to 1.
    pub utilisation: Option<f64>,
}

impl PoolHealth {
    /// A report of a pool's health.
    pub fn new(healthy: bool, utilisation: Option<f64>) -> Self {
        Self {
            healthy,
            utilisation,
        }
    }
}

/// The counts of a pool's claims, which its methods keep in step with the rows.
#[derive(Default, Serialize, Deserialize)]
pub struct PoolState {
    in_flight: u64,
    waiting: u64,
    /// The queue number that was given out last.
    last_number: u64,
    report: Option<(PoolHealth, Timestamp)>,
}

impl Record for PoolState {}

impl PoolState {
    pub async fn read(view: &View) -> Result<Self> {
        let state = view.record(Table::PoolState, b"").await?;
        Ok(state.unwrap_or_default())
    }

    pub fn save(&self, turn: &mut Turn) {
        turn.put_record(Table::PoolState, b"", self);
    }

    pub fn in_flight(&self) -> u64 {
        self.in_flight
    }

    pub fn waiting(&self) -> u64 {
        self.waiting
    }

    /// As last reported. A pool is healthy until its first report.
    pub fn health(&self) -> PoolHealth {
        match &self.report {
            Some((health, _)) => health.clone(),
            None => PoolHealth::new(true, None),
        }
    }

    pub fn reported_at(&self) -> Option<Timestamp> {
        self.report.as_ref().map(|(_, at)| *at)
    }

    pub fn set_health(&mut self, health: PoolHealth, at: Timestamp) {
        self.report = Some((health, at));
    }

    /// How many of its `slots` the pool can grant now.
    pub fn free_slots(&self, slots: u32) -> usize {
        if self.health().healthy {
            u64::from(slots).saturating_sub(self.in_flight) as usize
        } else {
            0
        }
    }

    /// Adds a run's claim to the end of the queue.
    pub fn enqueue(&mut self, turn: &mut Turn, key: Vec<u8>) {
        self.last_number += 1;
        self.waiting += 1;
        let number = self.last_number;
        turn.put_record(Table::PoolClaims, &key, &PoolClaim::Waiting(number));
        turn.put(Table::PoolQueue, &keys::numbered(b"", number), key.into());
    }

    /// Grants up to `most` claims from the front of the queue, and returns the run and name of
    /// each.
    pub async fn grant_next(
        &mut self,
        turn: &mut Turn,
        most: usize,
    ) -> Result<Vec<(String, String)>> {
        let mut granted = Vec::new();
        if most == 0 || self.waiting == 0 {
            return Ok(granted);
        }
        for (number, key) in turn.scan(Table::PoolQueue, Scan::all().limit(most)).await? {
            turn.delete(Table::PoolQueue, &number);
            turn.put_record(Table::PoolClaims, &key, &PoolClaim::Held(None));
            self.waiting -= 1;
            self.in_flight += 1;
            granted.push(split_key(&key));
        }
        Ok(granted)
    }

    /// Gives an outside caller a slot until `expires_at`.
    pub fn hold_until(&mut self, turn: &mut Turn, key: &[u8], expires_at: Timestamp) {
        turn.put_record(Table::PoolClaims, key, &PoolClaim::Held(Some(expires_at)));
        turn.put(
            Table::PoolExpiry,
            &keys::timed(expires_at, key),
            Bytes::new(),
        );
        self.in_flight += 1;
    }

    /// Removes a claim, whether waiting or held. Returns whether there was one.
    pub async fn release(&mut self, turn: &mut Turn, key: &[u8]) -> Result<bool> {
        match turn.record(Table::PoolClaims, key).await? {
            None => return Ok(false),
            Some(PoolClaim::Waiting(number)) => {
                turn.delete(Table::PoolQueue, &keys::numbered(b"", number));
                self.waiting -= 1;
            }
            Some(PoolClaim::Held(expiry)) => {
                if let Some(at) = expiry {
                    turn.delete(Table::PoolExpiry, &keys::timed(at, key));
                }
                self.in_flight -= 1;
            }
        }
        turn.delete(Table::PoolClaims, key);
        Ok(true)
    }
}

/// The run that holds each slot of a pool; `None` for an outside caller.
///
/// Only so many claims are read, so some holders are missed while the queue is very long.
pub async fn holders(cells: &Cells, app: &str, pool: &str) -> Result<Vec<Option<String>>> {
    let view = cells.view(&pool_cell(app, pool)).await?;
    let scan = Scan::all().limit(MAX_SCANNED_CLAIMS);
    let mut holders = Vec::new();
    for (key, claim) in view.scan(Table::PoolClaims, scan).await? {
        if let PoolClaim::Held(_) = record::decode(&claim)? {
            let (run, _) = split_key(&key);
            holders.push(if run.is_empty() { None } else { Some(run) });
        }
    }
    Ok(holders)
}

/// The two names that a key was made of.
pub fn split_key(key: &[u8]) -> (String, String) {
    let key = String::from_utf8_lossy(key);
    let names = key.trim_end_matches('\0').split_once('\0');
    let (first, second) = names.unwrap_or_default();
    (first.into(), second.into())
}
