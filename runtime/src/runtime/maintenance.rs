//! Offline maintenance of a data folder: compacting its store, and recovering from damage.

use std::path::Path;
use std::sync::Arc;

use futures_util::TryStreamExt;

use super::Builder;
use crate::Result;
use crate::store::{Recovery, SledStore, Store, location};

impl Builder {
    /// Rewrites the embedded store in `data` to free its unused disk space. No runtime may have the
    /// store open.
    pub async fn compact(self, data: impl AsRef<Path>) -> Result<()> {
        let data = data.as_ref().to_owned();
        let cache_bytes = self.cache_mib.saturating_mul(1 << 20);
        tokio::task::spawn_blocking(move || SledStore::compact(&data, cache_bytes)).await?
    }

    /// Makes the embedded store in `data` usable again after damage to its commit log. No runtime
    /// may have the store open.
    ///
    /// It drops the commits from the first damaged one on, and then reads all values to list those
    /// that are damaged. An undamaged store is not changed.
    pub async fn recover(self, data: impl AsRef<Path>) -> Result<Recovery> {
        let data = data.as_ref().to_owned();
        let cache_bytes = self.cache_mib.saturating_mul(1 << 20);
        let salvage = move || -> Result<(Recovery, SledStore)> {
            let recovery = SledStore::salvage(&data, cache_bytes)?;
            Ok((recovery, SledStore::open(&data, cache_bytes)?))
        };
        let (mut recovery, store) = tokio::task::spawn_blocking(salvage).await??;
        let store = Arc::new(store);
        let mut pages = store.clone().copy();
        while let Some(page) = pages.try_next().await? {
            for key in &page.damaged {
                recovery.damaged_values.push(location::describe(key));
            }
        }
        tokio::task::spawn_blocking(move || store.close()).await??;
        Ok(recovery)
    }
}
