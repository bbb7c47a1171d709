//! A consistent copy of a store that has no snapshots.
//!
//! The keys are read a page at a time while commits go on. Whatever is committed meanwhile to keys that have
//! been read is copied after them, so the whole gives the store as it was when the last page was taken.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;

use super::SledStore;
use crate::store::{Copied, Scan, Writes};
use crate::{Error, ErrorKind, Result};

/// A copy whose reader falls this far behind the commits fails.
const MAX_BACKLOG_BYTES: usize = 256 << 20;

/// What has been committed since a copy last looked.
#[derive(Default)]
pub struct Tap {
    writes: Writes,
    bytes: usize,
}

impl Tap {
    pub fn note(&mut self, key: &Bytes, value: &Option<Bytes>) {
        self.bytes += 64 + key.len() + value.as_ref().map_or(0, Bytes::len);
        if self.bytes <= MAX_BACKLOG_BYTES {
            self.writes.insert(key.clone(), value.clone());
        }
    }
}

/// Reads the first rows of `rest`, each large value by itself so that a damaged one spoils no other. Returns the last key.
async fn read_rows(store: &SledStore, rest: &Scan, page: &mut Copied) -> Result<Option<Bytes>> {
    let mut last = None;
    let mut bytes = 0;
    for (key, value) in store.read_range(rest.clone().keys_only()).await? {
        if bytes >= rest.max_bytes {
            break;
        }
        let value = if value.is_empty() {
            store.read(&key)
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
    Ok(last)
}

async fn page(store: &SledStore, tap: &Mutex<Tap>, rest: Scan) -> Result<(Copied, Option<Scan>)> {
    let mut page = Copied::default();
    let last = read_rows(store, &rest, &mut page).await?;
    // Under the lock that commits take, so that none is seen in part.
    let Tap {
        writes: mut changes,
        bytes,
    } = {
        let _layers = store.layers.read();
        std::mem::take(&mut *tap.lock())
    };
    if bytes > MAX_BACKLOG_BYTES {
        return Err(ErrorKind::Overloaded
            .error("the backup was read more slowly than the store is written; take it nearer to the server"));
    }
    changes.retain(|key, _| last.as_ref().is_none_or(|last| key <= last));
    page.writes.extend(changes);
    Ok((page, last.map(|last| rest.after(&last))))
}

pub fn copy(store: Arc<SledStore>) -> BoxStream<'static, Result<Copied>> {
    let tap = Arc::<Mutex<Tap>>::default();
    store
        .layers
        .write()
        .iter_mut()
        .for_each(|layers| layers.taps.push(Arc::downgrade(&tap)));
    let all = Scan::bulk();
    stream::try_unfold(Some(all), move |rest| {
        let store = store.clone();
        let tap = tap.clone();
        async move {
            let Some(rest) = rest else {
                return Ok::<_, Error>(None);
            };
            tokio::task::yield_now().await;
            page(&store, &tap, rest).await.map(Some)
        }
    })
    .boxed()
}
