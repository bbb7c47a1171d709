//! The holder's side of a pool. Each function takes a turn of the run that wants or holds slots.
//!
//! The run has a row for each slot that it has asked for, which says whether the slot is granted.
//! So the turn that ends the run can give them all back.

use super::pool::{PoolMail, pool_cell, split_key};
use crate::Result;
use crate::cell::Turn;
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};

/// Asks for a slot under the name `claim`, unless that has been done. Returns whether it is
/// granted.
pub async fn acquire(turn: &mut Turn, pool: &str, claim: &str) -> Result<bool> {
    let key = keys::names(&[pool, claim]);
    if let Some(is_granted) = turn.record(Table::Holds, &key).await? {
        return Ok(is_granted);
    }
    turn.put_record(Table::Holds, &key, &false);
    send(turn, pool, PoolMail::Acquire(claim.into())).await?;
    Ok(false)
}

/// Records that the pool has granted a claim. Returns false if the claim was released meanwhile.
pub async fn record_grant(turn: &mut Turn, pool: &str, claim: &str) -> Result<bool> {
    let key = keys::names(&[pool, claim]);
    let is_wanted = turn.get(Table::Holds, &key).await?.is_some();
    if is_wanted {
        turn.put_record(Table::Holds, &key, &true);
    }
    Ok(is_wanted)
}

/// Gives a slot back, or stops waiting for it. Does nothing if there is no such claim.
pub async fn release(turn: &mut Turn, pool: &str, claim: &str) -> Result<()> {
    let key = keys::names(&[pool, claim]);
    if turn.get(Table::Holds, &key).await?.is_none() {
        return Ok(());
    }
    turn.delete(Table::Holds, &key);
    send(turn, pool, PoolMail::Release(claim.into())).await
}

pub async fn release_all(turn: &mut Turn) -> Result<()> {
    for (key, _) in turn.scan(Table::Holds, Scan::all()).await? {
        let (pool, claim) = split_key(&key);
        release(turn, &pool, &claim).await?;
    }
    Ok(())
}

async fn send(turn: &mut Turn, pool: &str, mail: PoolMail) -> Result<()> {
    let to = pool_cell(turn.id().app(), pool);
    turn.send(&to, record::encode(&mail)).await
}
