//! What a blob's cell stores: its chunks, its header, and its entry in the index by time of use.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cell::{Turn, View, Work};
use crate::store::keys::{self, Index, Table};
use crate::store::record::Record;
use crate::{Result, Timestamp};

pub const CHUNK_BYTES: usize = 1 << 20;
pub const HEADER_KEY: &[u8] = b"";
/// The key of the row that counts the chunks of an unfinished blob.
pub const CHUNKS_WRITTEN_KEY: &[u8] = b"written";
/// How long a provisional blob is kept after it was last written or renewed.
const PROVISIONAL_FOR: Duration = Duration::from_secs(3600);

/// Written with the last chunk, so a blob is whole if it has a header.
#[derive(Serialize, Deserialize)]
pub struct Header {
    pub size: u64,
    /// When the blob was last stored or found to be in use. `None` once it is pinned.
    pub used_at: Option<Timestamp>,
}

impl Record for Header {}

pub fn chunk_key(number: usize) -> Vec<u8> {
    keys::numbered(b"", number as u64)
}

pub async fn header(view: &View) -> Result<Option<Header>> {
    view.record(Table::Blob, HEADER_KEY).await
}

/// The chunks, joined. A missing chunk is skipped, so the caller must check the digest.
pub async fn content(view: &View, header: &Header) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for number in 0..header.size.div_ceil(CHUNK_BYTES as u64) {
        if let Some(chunk) = view.get(Table::Blob, &chunk_key(number as usize)).await? {
            bytes.extend_from_slice(&chunk);
        }
    }
    Ok(bytes)
}

/// Writes the header, and moves the blob's index entry from `used_before` to the header's time.
pub fn put_header(turn: &mut Turn, used_before: Option<Timestamp>, header: &Header) {
    remove_from_index(turn, used_before);
    if let Some(used_at) = header.used_at {
        turn.set_index(Index::Blobs, &index_key(turn, used_at), Some(&()));
    }
    turn.put_record(Table::Blob, HEADER_KEY, header);
}

/// Removes the blob, whose header has `used_at`.
pub async fn erase(turn: &mut Turn, used_at: Option<Timestamp>) -> Result<()> {
    remove_from_index(turn, used_at);
    turn.erase().await?;
    Ok(())
}

fn remove_from_index(turn: &mut Turn, used_at: Option<Timestamp>) {
    if let Some(used_at) = used_at {
        turn.set_index::<()>(Index::Blobs, &index_key(turn, used_at), None);
    }
}

fn index_key(turn: &Turn, used_at: Timestamp) -> Vec<u8> {
    let blob = turn.id();
    [
        keys::names(&[blob.app()]),
        keys::timed(used_at, blob.as_bytes()),
    ]
    .concat()
}

pub async fn make_provisional(turn: &mut Turn) -> Result<()> {
    turn.set_due(&Work::Retention, Some(turn.now() + PROVISIONAL_FOR))
        .await
}

pub async fn extend_if_provisional(turn: &mut Turn) -> Result<()> {
    if turn.due(&Work::Retention).await?.is_some() {
        make_provisional(turn).await?;
    }
    Ok(())
}
