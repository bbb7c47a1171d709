//! A consistent copy of a store that has no snapshots.
//!
//! The keys are read a page at a time while commits go on. Whatever is committed meanwhile to keys
//! that have already been read is copied after them. All pages together therefore give the store as
//! it was when the last page was taken.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;

use super::database::Database;
use super::layers::{Reader, SharedLayers};
use crate::store::{Copied, Scan, Writes};
use crate::{Error, ErrorKind, Result};

/// A copy whose reader falls this far behind the commits fails.
const MAX_BACKLOG_BYTES: usize = 256 << 20;

/// Collects what has been committed since a copy took its last page.
#[derive(Default)]
pub struct Tap {
    writes: Writes,
    bytes: usize,
}

impl Tap {
    pub fn record(&mut self, key: &Bytes, value: &Option<Bytes>) {
        self.bytes += 64 + key.len() + value.as_ref().map_or(0, Bytes::len);
        if self.bytes <= MAX_BACKLOG_BYTES {
            self.writes.insert(key.clone(), value.clone());
        }
    }
}

/// Reads the first rows of `rest`, and returns them with the last key.
///
/// Each large value is read by itself, so that a damaged one spoils no other.
fn read_rows(reader: &Reader<Database>, rest: &Scan) -> Result<(Copied, Option<Bytes>)> {
    let mut page = Copied::default();
    let mut last = None;
    let mut bytes = 0;
    for (key, value) in reader.scan(&rest.clone().keys_only())? {
        if bytes >= rest.max_bytes {
            break;
        }
        let value = if value.is_empty() {
            reader.get(&key)
        } else {
            Ok(Some(value))
        };
        match value {
            Ok(value) => {
                bytes += value.as_ref().map_or(0, Bytes::len);
                page.writes.insert(key.clone(), value);
            }
            Err(error) if error.kind() == ErrorKind::StoreDamaged => page.damaged.push(key.clone()),
            Err(error) => return Err(error),
        }
        last = Some(key);
    }
    Ok((page, last))
}

/// Returns the next page, and the range that is left after it.
async fn next_page(
    layers: &Arc<SharedLayers>,
    tap: &Mutex<Tap>,
    rest: Scan,
) -> Result<(Copied, Option<Scan>)> {
    let range = rest.clone();
    let (mut page, last) = layers
        .on_disk(move |reader| read_rows(&reader, &range))
        .await?;
    let mut backlog = {
        // Commits hold this lock while they write to the tap, so none is seen in part.
        let _layers = layers.read()?;
        std::mem::take(&mut *tap.lock())
    };
    if backlog.bytes > MAX_BACKLOG_BYTES {
        return Err(ErrorKind::Overloaded.error(
            "the backup was read more slowly than the store is written; take it nearer to the \
             server",
        ));
    }
    if let Some(last) = &last {
        backlog.writes.retain(|key, _| key <= last);
    }
    page.writes.extend(backlog.writes);
    Ok((page, last.map(|last| rest.after(&last))))
}

pub fn copy(layers: Arc<SharedLayers>) -> BoxStream<'static, Result<Copied>> {
    let tap = Arc::<Mutex<Tap>>::default();
    // If the store is closed, reading the first page fails.
    if let Ok(mut layers) = layers.write() {
        layers.taps.push(Arc::downgrade(&tap));
    }
    stream::try_unfold(Some(Scan::bulk()), move |rest| {
        let layers = layers.clone();
        let tap = tap.clone();
        async move {
            let Some(rest) = rest else {
                return Ok::<_, Error>(None);
            };
            next_page(&layers, &tap, rest).await.map(Some)
        }
    })
    .boxed()
}
