//! Changing which version of an app is served, and following such changes that other nodes have made.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use serde::{Deserialize, Serialize};

use super::{Apps, Release, Version, blobs, schedules_cell, versions};
use crate::cell::{Behaviour, CellId};
use crate::store::keys::Index;
use crate::store::{Scan, record};
use crate::trail::Deed;
use crate::{ErrorKind, Limit, Result, text};

#[derive(Serialize, Deserialize)]
pub enum Change {
    /// Checks a release whole, stores it, and only then serves it. The current one again is no new version.
    Deploy(Release),
    /// Serves a stored version again; by default the one that the current one replaced.
    RollBack(Option<u64>),
}

impl Apps {
    /// Stores a component for a later [`Change::Deploy`], and returns its digest.
    pub async fn upload(&self, app: &str, bytes: Bytes) -> Result<String> {
        text::check_identifier(app, "the app's name")?;
        self.policy().limits.check(Limit::ComponentSize, bytes.len(), "the component")?;
        blobs::put(&self.cells, app, blobs::Shelf::Code, bytes).await
    }

    /// Returns once every node serves the version.
    pub async fn change(&self, app: &str, change: Change, by: &str) -> Result<Version> {
        text::check_identifier(app, "the app's name")?;
        let version = self.cells.ask(&versions::cell(app), record::encode_json(&(change, by))).await?;
        self.cells.announce(&versions::cell(app)).await.map(|()| version)
    }

    async fn make(&self, app: &str, change: Change, by: &str) -> Result<Version> {
        let _turn = self.deploying.lock().await;
        let view = self.cells.view(&versions::cell(app)).await?;
        let pointers = versions::pointers(&view).await?;
        let (version, release) = match change {
            Change::Deploy(release) => {
                let unchanged = pointers.current > 0 && versions::release(&view, pointers.current).await? == release;
                (if unchanged { pointers.current } else { pointers.latest + 1 }, release)
            }
            Change::RollBack(version) => {
                self.check(app)?;
                let first = || ErrorKind::Conflict.error(format!("app `{app}` is at its first version"));
                let version = version.or(versions::replaced_by_current(&view).await?).ok_or_else(first)?;
                (version, versions::release(&view, version).await?)
            }
        };
        self.serve(app, version, release, pointers, by).await
    }

    async fn serve(
        &self,
        app: &str,
        version: u64,
        release: Release,
        before: versions::Pointers,
        by: &str,
    ) -> Result<Version> {
        let deployment = self.loader.load(app, version, &release, self.logs(app), true).await?;
        let mut turn = self.cells.turn(&versions::cell(app)).await?;
        if versions::pointers(&turn).await? != before {
            // Another node had the app while this one compiled it.
            return Err(crate::Error::moved());
        }
        let manifest = blobs::digest(release.manifest.as_bytes());
        let version = versions::make_current(&mut turn, version, release).await?;
        if version.version != before.current {
            let details =
                serde_json::json!({"version": version.version, "manifest": manifest, "components": version.components});
            let action = if version.version > before.latest { "app.deploy" } else { "app.rollback" };
            Deed::new(by, action, "done", details).post(&mut turn).await?;
            turn.send(&schedules_cell(app), record::encode(&version.version)).await?;
        }
        turn.commit().await?;
        self.current.write().insert(app.into(), Ok(deployment));
        for cell in [crate::trail::governor(app), schedules_cell(app)] {
            self.cells.delivered(&versions::cell(app), &cell).await;
        }
        Ok(version)
    }

    /// Removes a stored version, unless it is being served or a plain rollback would serve it. Says whether it did.
    pub async fn remove_version(&self, app: &str, version: u64) -> Result<bool> {
        let _turn = self.deploying.lock().await;
        let mut turn = self.cells.turn(&versions::cell(app)).await?;
        let is_needed = versions::pointers(&turn).await?.current == version
            || versions::replaced_by_current(&turn).await? == Some(version);
        if !is_needed {
            turn.delete(crate::store::keys::Table::Versions, &crate::store::keys::numbered(b"", version));
        }
        turn.commit().await.map(|()| !is_needed)
    }

    /// Serves the version that is stored as current, of one app or of each. One that fails does not stop the others.
    pub(super) async fn catch_up(&self, app: Option<String>) -> Result<()> {
        let stored = match app {
            Some(app) => vec![app],
            None => {
                let rows = self.cells.index(Index::Apps, Scan::all()).await?;
                rows.iter().map(|(name, _)| String::from_utf8_lossy(name).into()).collect()
            }
        };
        for app in stored {
            let is_behind = async || {
                let view = self.cells.view(&versions::cell(&app)).await?;
                let version = versions::pointers(&view).await?.current;
                let is_served = version == 0 || self.current(&app).is_ok_and(|current| current.version == version);
                Ok::<_, crate::Error>((!is_served).then_some((view, version)))
            };
            self.secrets().load(&app).await?;
            if is_behind().await?.is_none() {
                continue;
            }
            let _turn = self.deploying.lock().await;
            let Some((view, version)) = is_behind().await? else { continue };
            let load = async {
                self.loader.load(&app, version, &versions::release(&view, version).await?, self.logs(&app), false).await
            };
            let loaded = match Box::pin(load).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                loaded => loaded.map_err(|error| {
                    tracing::error!("app `{app}` is not being served: {error}");
                    ErrorKind::Unavailable.error(format!("app `{app}` could not be loaded ({error}); deploy it again"))
                }),
            };
            self.current.write().insert(app.clone(), loaded);
        }
        Ok(())
    }
}

impl Behaviour for Apps {
    fn answer(self: Arc<Self>, app: CellId, request: Bytes) -> BoxFuture<'static, Result<Bytes>> {
        Box::pin(async move {
            let (change, by): (Change, String) = record::decode_json(&request)?;
            self.make(app.app(), change, &by).await.map(|version| record::encode(&version))
        })
    }

    fn refresh(self: Arc<Self>, app: Option<String>) -> BoxFuture<'static, Result<()>> {
        async move { self.catch_up(app).await }.boxed()
    }
}
