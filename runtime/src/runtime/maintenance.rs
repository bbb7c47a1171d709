//! Work on a data folder that no runtime has open: giving disk space back, and recovering from
//! damage.

use std::path::Path;
use std::sync::Arc;

use futures_util::TryStreamExt;

use super::Builder;
use crate::Result;
use crate::store::{Recovery, SledStore, Store, location};

impl Builder {
    /// Rewrites the embedded store in `data`, which no runtime may have open, to give its unused
    /// disk space back.
    pub async fn compact(self, data: impl AsRef<Path>) -> Result<()> {
        let data = data.as_ref().to_owned();
        let cache_bytes = self.cache_mib.saturating_mul(1 << 20);
        tokio::task::spawn_blocking(move || SledStore::compact(&data, cache_bytes)).await?
    }

    /// Makes the embedded store in `data`, which no runtime may have open, usable again after
    /// damage to its commit log.
    ///
    /// It drops the commits from the first damaged one on, and then reads all values to list those
    /// that are damaged. A store that is whole stays as it is.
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
            recovery
                .damaged_values
                .extend(page.damaged.iter().map(|key| location::describe(key)));
        }
        tokio::task::spawn_blocking(move || store.close()).await??;
        Ok(recovery)
    }
}
