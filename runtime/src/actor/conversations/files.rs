//! The artifacts that a conversation's messages name. Retention keeps each for as long as a
//! conversation has it, and an exported actor has their bytes.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::ID_BYTES;
use super::transfer::malformed;
use crate::Result;
use crate::blobs::{self, BlobKind};
use crate::cell::{CellId, Cells, Turn, View};
use crate::store::keys::{self, Index, Table};
use crate::store::{Scan, record};

/// About what a turn writes for one file, beside its actor's name.
pub(super) const BYTES_PER_FILE: usize = 512;
const ROWS_PER_PAGE: usize = 1000;
const PUTS_AT_ONCE: usize = 16;

/// The conversation's id and the digest in a key of [`Table::ConversationFiles`].
pub(super) fn split(key: &[u8]) -> (&[u8], &str) {
    let (id, digest) = key.split_at(key.len().min(ID_BYTES));
    (id, str::from_utf8(digest).unwrap_or_default())
}

fn index_key(actor: &CellId, key: &[u8]) -> Vec<u8> {
    let (id, digest) = split(key);
    let artifact = keys::names(&[actor.app(), digest]);
    [&artifact[..], actor.as_bytes(), id].concat()
}

/// Records that a conversation has a file. `key` is its id followed by the artifact's digest.
pub(super) fn add(turn: &mut Turn, key: &[u8]) {
    turn.put_record(Table::ConversationFiles, key, &());
    let index_key = index_key(turn.id(), key);
    turn.set_index(Index::ConversationFiles, &index_key, Some(&()));
}

/// Lets go of some of the files in `range`. Returns whether there were any.
pub(super) async fn remove_page(turn: &mut Turn, range: Scan) -> Result<bool> {
    let page = range.limit(ROWS_PER_PAGE).keys_only();
    let rows = turn.scan(Table::ConversationFiles, page).await?;
    for (key, _) in &rows {
        turn.delete(Table::ConversationFiles, key);
        turn.put(Table::FormerFiles, split(key).1.as_bytes(), Bytes::new());
        let index_key = index_key(turn.id(), key);
        turn.set_index::<()>(Index::ConversationFiles, &index_key, None);
    }
    Ok(!rows.is_empty())
}

/// The digests of the files that the actor's conversations have or once had, for its erasure.
pub async fn all_files(actor: &View) -> Result<Vec<String>> {
    let mut digests = Vec::new();
    let all = Scan::all().keys_only();
    for (key, _) in actor.scan(Table::ConversationFiles, all.clone()).await? {
        digests.push(split(&key).1.into());
    }
    for (digest, _) in actor.scan(Table::FormerFiles, all).await? {
        digests.push(String::from_utf8_lossy(&digest).into());
    }
    Ok(digests)
}

/// The bytes of the file under `key`. They are that row's value in an exported actor.
pub async fn export_file(cells: &Cells, actor: &CellId, key: &[u8]) -> Result<Bytes> {
    let (_, digest) = split(key);
    let bytes = blobs::get(cells, actor.app(), BlobKind::Artifacts, digest).await?;
    bytes.ok_or_else(|| record::damaged(format_args!("the artifact {digest} is missing")))
}

/// Takes one such row of an imported actor. Its bytes must also go to [`put_imported_files`].
pub fn import_file(turn: &mut Turn, key: &[u8], bytes: &[u8]) -> Result<()> {
    let (_, digest) = split(key);
    if blobs::digest(bytes) != digest {
        return Err(malformed("one of its files has another digest"));
    }
    add(turn, key);
    Ok(())
}

pub async fn put_imported_files(cells: &Arc<Cells>, app: &str, files: Vec<Bytes>) -> Result<()> {
    stream::iter(files)
        .map(|bytes| blobs::put(cells, app, BlobKind::Artifacts, bytes))
        .buffer_unordered(PUTS_AT_ONCE)
        .try_for_each(|_| async { Ok(()) })
        .await
}
