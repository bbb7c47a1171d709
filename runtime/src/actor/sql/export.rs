//! An actor's database as a file that SQLite opens.
//!
//! The stored pages are first copied to a temporary file, so that the actor need not wait for a slow
//! reader. Each is there as its length in two bytes, and then as it is stored; a free page has the
//! length 0.

use std::io::SeekFrom;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use serde_json::json;
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, BufReader};

use crate::actor::Actors;
use crate::actor::audit::commit_audited;
use crate::cell::{CellId, View};
use crate::sandbox::sqlite::{Pages, page};
use crate::{Error, ErrorKind, Result};

/// How many pages are read, and sent, at once.
const PAGES_AT_ONCE: u32 = 256;

fn temporary_file_error(error: std::io::Error) -> Error {
    ErrorKind::Internal.error(format!(
        "the export's temporary file failed ({error}); make room in the server's TMPDIR"
    ))
}

/// The database as it is between two turns. One that has never been written is an empty file.
pub async fn export_database(
    actors: &Actors,
    actor: &CellId,
    by: &str,
) -> Result<BoxStream<'static, Result<Bytes>>> {
    let turn = actors.cells.turn(actor).await?;
    crate::actor::admin::check_exists(&turn).await?;
    let first = Pages::read(&*turn, 1..2).await?.pop();
    let count = page::count(&page::decode(first.as_ref().map(|(_, page)| &page[..]))?);
    // Even a free page takes some bytes, in the free list. An imported header can claim any count.
    if u64::from(count) > turn.disk_use().await?.data_bytes {
        return Err(ErrorKind::StoreDamaged.error(
            "the header of the actor's database is damaged; restore the actor, or delete it",
        ));
    }
    let copy = copy_pages(&turn, count).await?;
    let details = json!({"bytes": u64::from(count) * page::SIZE as u64});
    commit_audited(&actors.cells, turn, by, "actor.export-database", details).await?;

    let reader = BufReader::with_capacity(1 << 20, copy);
    let chunks = stream::try_unfold((reader, count), async |(mut reader, left)| {
        if left == 0 {
            return Ok(None);
        }
        let pages = left.min(PAGES_AT_ONCE);
        let chunk = decode_pages(&mut reader, pages).await?;
        Ok(Some((chunk, (reader, left - pages))))
    });
    Ok(chunks.boxed())
}

async fn copy_pages(actor: &View, count: u32) -> Result<File> {
    let file = tokio::task::spawn_blocking(tempfile::tempfile).await?;
    let mut file = File::from_std(file.map_err(temporary_file_error)?);
    for first in (1..=count).step_by(PAGES_AT_ONCE as usize) {
        let numbers = first..first.saturating_add(PAGES_AT_ONCE);
        let mut found = actor.read(numbers.clone()).await?.into_iter().peekable();
        let mut bytes = Vec::new();
        for number in numbers {
            let stored = found.next_if(|(found, _)| *found == number);
            let stored = stored.map(|(_, page)| page).unwrap_or_default();
            bytes.extend((stored.len() as u16).to_be_bytes());
            bytes.extend(stored);
        }
        file.write_all(&bytes).await.map_err(temporary_file_error)?;
    }
    file.flush().await.map_err(temporary_file_error)?;
    let rewound = file.seek(SeekFrom::Start(0)).await;
    rewound.map_err(temporary_file_error)?;
    Ok(file)
}

async fn decode_pages(reader: &mut BufReader<File>, count: u32) -> Result<Bytes> {
    let mut pages = Vec::new();
    for _ in 0..count {
        let length = reader.read_u16().await.map_err(temporary_file_error)?;
        let mut stored = vec![0; length.into()];
        let read = reader.read_exact(&mut stored).await;
        read.map_err(temporary_file_error)?;
        pages.extend(page::decode((length > 0).then_some(&stored[..]))?);
    }
    Ok(pages.into())
}
