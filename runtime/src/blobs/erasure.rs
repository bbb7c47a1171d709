//! Removing the artifacts of what is erased, without waiting for retention.
//!
//! An artifact is stored a moment before whatever refers to it is committed. So it is removed in
//! two steps, some time apart: it is *condemned*, and then removed if nothing refers to it and
//! nothing has stored it again meanwhile.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{BlobKind, cell, is_digest, is_referenced, rows};
use crate::Result;
use crate::cell::{CellId, Cells, Request, Turn};
use crate::store::Scan;
use crate::store::keys::Table;

const CONDEMNED_KEY: &[u8] = b"condemned";
/// The holder of an artifact that a caller from outside has stored. Nothing releases that.
const OUTSIDE: &[u8] = b"";

/// Notes that the turn's artifact is being pinned, by an actor or else from outside.
pub(super) async fn add_holder(turn: &mut Turn, actor: Option<&CellId>) -> Result<()> {
    let header = rows::header(turn).await?;
    let was_pinned = header.is_some_and(|header| header.used_at.is_none());
    if was_pinned && turn.first(Table::BlobHolders, Scan::all()).await?.is_none() {
        // An earlier release pinned it, and did not record for whom.
        turn.put(Table::BlobHolders, OUTSIDE, Bytes::new());
    }
    let holder = actor.map_or(OUTSIDE, CellId::as_bytes);
    if !turn.contains(Table::BlobHolders, holder).await? {
        turn.put(Table::BlobHolders, holder, Bytes::new());
    }
    Ok(())
}

/// Keeps the turn's artifact from being removed, since it is being stored again.
pub(super) async fn reprieve(turn: &mut Turn) -> Result<()> {
    if turn.contains(Table::Blob, CONDEMNED_KEY).await? {
        turn.delete(Table::Blob, CONDEMNED_KEY);
    }
    Ok(())
}

/// Takes away any pin of `holder`, and condemns the artifact unless it is still pinned. Returns
/// whether it is condemned.
pub async fn condemn(
    cells: &Arc<Cells>,
    app: &str,
    digest: &str,
    holder: Option<CellId>,
) -> Result<bool> {
    if !is_digest(digest) {
        return Ok(false);
    }
    let blob = cell(app, BlobKind::Artifacts, digest);
    cells.ask(cells, &blob, Condemn { holder }).await
}

/// Removes an artifact if it is still condemned, and nothing refers to it.
pub async fn remove_condemned(cells: &Arc<Cells>, app: &str, digest: &str) -> Result<()> {
    let in_use = is_referenced(cells, app, digest).await?;
    let blob = cell(app, BlobKind::Artifacts, digest);
    cells.ask(cells, &blob, RemoveCondemned { in_use }).await
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Condemn {
    holder: Option<CellId>,
}

impl Request for Condemn {
    const NAME: &'static str = "blob.condemn";
    type Service = Arc<Cells>;
    type Reply = bool;

    async fn answer(self, cells: &Arc<Cells>, blob: &CellId) -> Result<bool> {
        let mut turn = cells.turn(blob).await?;
        let mut was_last_holder = false;
        if let Some(holder) = &self.holder
            && turn.contains(Table::BlobHolders, holder.as_bytes()).await?
        {
            turn.delete(Table::BlobHolders, holder.as_bytes());
            was_last_holder = turn.first(Table::BlobHolders, Scan::all()).await?.is_none();
        }
        let mut is_condemned = false;
        if let Some(mut header) = rows::header(&turn).await? {
            if was_last_holder && header.used_at.is_none() {
                header.used_at = Some(turn.now());
                rows::put_header(&mut turn, None, &header);
            }
            is_condemned = header.used_at.is_some();
        }
        if is_condemned {
            turn.put(Table::Blob, CONDEMNED_KEY, Bytes::new());
        }
        turn.commit().await?;
        Ok(is_condemned)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RemoveCondemned {
    in_use: bool,
}

impl Request for RemoveCondemned {
    const NAME: &'static str = "blob.remove-condemned";
    type Service = Arc<Cells>;
    type Reply = ();

    async fn answer(self, cells: &Arc<Cells>, blob: &CellId) -> Result<()> {
        let mut turn = cells.turn(blob).await?;
        if self.in_use {
            reprieve(&mut turn).await?;
        } else if turn.contains(Table::Blob, CONDEMNED_KEY).await? {
            let used_at = rows::header(&turn).await?.and_then(|header| header.used_at);
            rows::erase(&mut turn, used_at).await?;
        }
        turn.commit().await
    }
}
