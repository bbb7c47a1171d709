//! Writing a blob, one chunk in each turn so that other cells' commits keep moving.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::rows::{self, CHUNK_BYTES, CHUNKS_WRITTEN_KEY, Header};
use super::{FRESH, erasure, is_code};
use crate::cell::{CellId, Cells, Request, Turn, Work};
use crate::store::keys::Table;
use crate::{ErrorKind, Result};

/// Stores a blob.
#[derive(Clone, Serialize, Deserialize)]
pub struct Put {
    pub bytes: Bytes,
    pub pinned: bool,
    /// The actor that pins it, unless a caller from outside does.
    pub holder: Option<CellId>,
}

impl Request for Put {
    const NAME: &'static str = "blob.put/2";
    type Service = Arc<Cells>;
    type Reply = ();

    async fn answer(self, cells: &Arc<Cells>, blob: &CellId) -> Result<()> {
        loop {
            let mut turn = cells.turn(blob).await?;
            let header = Header {
                size: self.bytes.len() as u64,
                used_at: if self.pinned { None } else { Some(turn.now()) },
            };
            if self.pinned {
                erasure::add_holder(&mut turn, self.holder.as_ref()).await?;
            }
            if let Some(stored) = rows::header(&turn).await? {
                erasure::reprieve(&mut turn).await?;
                if let Some(used_at) = stored.used_at
                    && (self.pinned || used_at + FRESH < turn.now())
                {
                    rows::put_header(&mut turn, Some(used_at), &header);
                }
                if is_code(blob) {
                    rows::extend_if_provisional(&mut turn).await?;
                }
                rewrite_damaged_chunks(&mut turn, &self.bytes).await?;
                return turn.commit().await;
            }
            let is_whole = write_next_chunk(&mut turn, &self.bytes, &header).await?;
            turn.commit().await?;
            if is_whole {
                return Ok(());
            }
        }
    }
}

/// Writes the first chunk that is missing, and with the last chunk the header. Returns whether the
/// blob is then whole.
///
/// The count of written chunks is in the store. So writers of the same blob share the work, and a
/// writer goes on where a crash left off.
async fn write_next_chunk(turn: &mut Turn, bytes: &[u8], header: &Header) -> Result<bool> {
    let chunks = bytes.len().div_ceil(CHUNK_BYTES);
    let written: usize = if chunks > 1 {
        turn.json(Table::Blob, CHUNKS_WRITTEN_KEY)
            .await?
            .unwrap_or(0)
    } else {
        0
    };
    if let Some(chunk) = bytes.chunks(CHUNK_BYTES).nth(written) {
        turn.put(
            Table::Blob,
            &rows::chunk_key(written),
            Bytes::copy_from_slice(chunk),
        );
    }
    if written + 1 < chunks {
        turn.put_json(Table::Blob, CHUNKS_WRITTEN_KEY, &(written + 1));
        rows::make_provisional(turn).await?;
        return Ok(false);
    }
    if chunks > 1 {
        turn.delete(Table::Blob, CHUNKS_WRITTEN_KEY);
        turn.set_due(&Work::Retention, None).await?;
    }
    if is_code(turn.id()) {
        rows::make_provisional(turn).await?;
    }
    rows::put_header(turn, None, header);
    Ok(true)
}

/// Deploying a component again, or storing an artifact again, thus repairs it.
async fn rewrite_damaged_chunks(turn: &mut Turn, bytes: &[u8]) -> Result<()> {
    for (number, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
        let key = rows::chunk_key(number);
        match turn.get(Table::Blob, &key).await {
            Ok(Some(stored)) if stored == chunk => {}
            Err(error) if error.kind() != ErrorKind::StoreDamaged => return Err(error),
            _ => turn.put(Table::Blob, &key, Bytes::copy_from_slice(chunk)),
        }
    }
    Ok(())
}
