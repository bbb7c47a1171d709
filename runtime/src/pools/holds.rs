//! The run's side of resource pools. Each slot that it has asked for is a row, which its end gives back.

use serde::{Deserialize, Serialize};

use crate::cell::{CellId, Cells, Kind, Turn};
use crate::run::{AsTurn, Event, Journal, Mail, Waker};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::{Result, Timestamp};

/// What a run sends to a pool, with its claim. Stored by position: add variants at the end.
#[derive(Serialize, Deserialize)]
pub enum PoolMail {
    Acquire(String),
    Release(String),
}

impl Record for PoolMail {}

/// Its key is the run's id and the run's own name for it; for an outside caller, nothing and the slot's id.
#[derive(Serialize, Deserialize)]
pub enum PoolClaim {
    Waiting(u64),
    /// An outside caller's has its expiry.
    Held(Option<Timestamp>),
}

impl Record for PoolClaim {}

/// The run that has each slot of a pool; `None` for an outside caller. A long queue hides some.
pub async fn holders(cells: &Cells, app: &str, pool: &str) -> Result<Vec<Option<String>>> {
    let mut holders = Vec::new();
    for (key, claim) in cells
        .view(&pool_cell(app, pool))
        .await?
        .scan(Table::PoolClaims, Scan::all().limit(10_000))
        .await?
    {
        if let PoolClaim::Held(_) = record::decode(&claim)? {
            holders.push(
                String::from_utf8_lossy(&key)
                    .split('\0')
                    .next()
                    .filter(|run| !run.is_empty())
                    .map(Into::into),
            );
        }
    }
    Ok(holders)
}

pub fn pool_cell(app: &str, pool: &str) -> CellId {
    CellId::new(Kind::Pool, app, "", pool)
}

/// Tells a run that it has a slot of the pool whose turn that is.
pub async fn grant(pool: &mut Turn, run: &str, claim: String) -> Result<()> {
    Mail::Granted {
        pool: pool.id().name().into(),
        claim,
    }
    .post(pool, run)
    .await
}

fn key(pool: &str, claim: &str) -> Vec<u8> {
    keys::names(&[pool, claim])
}

impl<T: AsTurn> Journal<T> {
    async fn tell_pool(&mut self, pool: &str, mail: PoolMail) -> Result<()> {
        let to = pool_cell(self.view().id().app(), pool);
        self.turn().send(&to, record::encode(&mail)).await
    }

    /// Whether the run has that slot. If it has not asked for it yet, it does now.
    pub async fn has_slot(&mut self, pool: &str, claim: &str) -> Result<bool> {
        let granted = self.view().record(Table::Holds, &key(pool, claim)).await?;
        if granted.is_none() {
            self.turn()
                .put_record(Table::Holds, &key(pool, claim), &false);
            self.tell_pool(pool, PoolMail::Acquire(claim.into()))
                .await?;
        }
        Ok(granted.unwrap_or(false))
    }

    pub async fn release_slot(&mut self, pool: &str, claim: &str) -> Result<()> {
        if self
            .view()
            .get(Table::Holds, &key(pool, claim))
            .await?
            .is_none()
        {
            return Ok(());
        }
        self.turn().delete(Table::Holds, &key(pool, claim));
        self.tell_pool(pool, PoolMail::Release(claim.into())).await
    }

    pub(crate) async fn take_slot(&mut self, pool: &str, claim: &str) -> Result<()> {
        if self
            .view()
            .get(Table::Holds, &key(pool, claim))
            .await?
            .is_some()
        {
            self.turn()
                .put_record(Table::Holds, &key(pool, claim), &true);
            self.append(Event::Granted { pool: pool.into() }).await?;
        }
        self.wake_for(&format!("slot:{pool}"), Waker::Slot).await
    }

    pub(crate) async fn release_slots(&mut self) -> Result<()> {
        for (key, _) in self.view().scan(Table::Holds, Scan::all()).await? {
            if let [pool, claim, _] = String::from_utf8_lossy(&key)
                .split('\0')
                .collect::<Vec<_>>()[..]
            {
                self.release_slot(pool, claim).await?;
            }
        }
        Ok(())
    }
}
