//! Bytes stored by their SHA-256, for one app.

use std::sync::Arc;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use crate::Result;
use crate::cell::{CellId, Cells, Kind};
use crate::store::keys::{self, Table};
use crate::store::record;

const CHUNK_BYTES: usize = 1 << 20;

pub fn digest(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// Kept apart, so that whoever may read artifacts cannot read code.
#[derive(Clone, Copy)]
pub enum Shelf {
    Code,
    Artifacts,
}

fn cell(app: &str, shelf: Shelf, digest: &str) -> CellId {
    let class = match shelf {
        Shelf::Code => "code",
        Shelf::Artifacts => "artifact",
    };
    CellId::new(Kind::Blob, app, class, digest)
}

/// Durably stores `bytes`, unless they are there already, and returns their digest.
pub async fn put(cells: &Arc<Cells>, app: &str, shelf: Shelf, bytes: Bytes) -> Result<String> {
    let digest = digest(&bytes);
    let cell = cell(app, shelf, &digest);
    let mut turn = cells.turn(&cell).await?;
    if turn.get(Table::Blob, b"").await?.is_none() {
        // A turn for each chunk keeps other commits moving. The size goes last, and marks the blob whole.
        for (number, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
            if number > 0 {
                turn.commit().await?;
                turn = cells.turn(&cell).await?;
            }
            turn.put(Table::Blob, &keys::numbered(b"", number as u64), Bytes::copy_from_slice(chunk));
        }
        turn.put_record(Table::Blob, b"", &(bytes.len() as u64));
    }
    turn.commit().await.map(|()| digest)
}

pub async fn get(cells: &Cells, app: &str, shelf: Shelf, wanted: &str) -> Result<Option<Bytes>> {
    if wanted.len() != 64 || !wanted.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok(None);
    }
    let view = cells.view(&cell(app, shelf, wanted)).await?;
    let Some(size) = view.record::<u64>(Table::Blob, b"").await? else { return Ok(None) };
    let mut bytes = Vec::new();
    for number in 0..size.div_ceil(CHUNK_BYTES as u64) {
        bytes.extend_from_slice(&view.get(Table::Blob, &keys::numbered(b"", number)).await?.unwrap_or_default());
    }
    if digest(&bytes) != wanted {
        return Err(record::damaged(format_args!("the content stored as {wanted} has another digest")));
    }
    Ok(Some(bytes.into()))
}
