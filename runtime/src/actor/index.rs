//! The index that lists every actor, with the time of its first use.

use crate::cell::{CellId, Turn};
use crate::store::keys::{self, Index};
use crate::{Result, Timestamp};

/// The actor's key in this index, and in those of dead letters and dead alarms.
pub fn key(actor: &CellId) -> Vec<u8> {
    keys::names(&[actor.app(), actor.class(), actor.name()])
}

/// Adds the turn's actor to the index if it is new. Returns whether it was new.
pub async fn register(turn: &mut Turn) -> Result<bool> {
    let key = key(turn.id());
    let created_at = turn.indexed::<Timestamp>(Index::Actors, &key).await?;
    if created_at.is_none() {
        turn.set_index(Index::Actors, &key, Some(&turn.now()));
    }
    Ok(created_at.is_none())
}
