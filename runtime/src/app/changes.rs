//! Changing which version of an app is served, and following such changes that other nodes have made.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, try_join_all};
use serde::{Deserialize, Serialize};

use super::class_names::{self, ClassNames};
use super::loader::Purpose;
use super::{Apps, Deployment, Release, Version, reducers, schedules_cell, versions};
use crate::base::text;
use crate::cell::{Behaviour, CellId, Request, Route, View};
use crate::manifest::Manifest;
use crate::store::keys::{Index, Table};
use crate::store::{Scan, record};
use crate::telemetry::AuditEvent;
use crate::{ErrorKind, Limit, Result, blobs};

#[derive(Clone, Serialize, Deserialize)]
pub enum Change {
    /// Checks a release whole, stores it, and only then serves it. The current one again is no new version.
    Deploy(Release),
    /// Serves a stored version again; by default the one that the current one replaced.
    RollBack {
        version: Option<u64>,
        /// The classes that it may lack, though they have actors.
        removed_classes: Vec<String>,
    },
    /// As `Deploy`, unless this release was also the last to come this way: then a later deployment stands.
    DeployIfChanged(Release),
}

/// The version that a change asks for.
struct Target {
    version: u64,
    release: Release,
    purpose: Purpose,
    /// Besides those that its manifest declares.
    removed_classes: Vec<String>,
    /// The release's digest, if that is to be remembered for [`Change::DeployIfChanged`].
    start_digest: Option<String>,
}

impl Change {
    /// The digests of the components that were uploaded for it.
    fn uploads(&self) -> Vec<String> {
        match self {
            Self::Deploy(release) | Self::DeployIfChanged(release) => {
                release.components.values().cloned().collect()
            }
            Self::RollBack { .. } => Vec::new(),
        }
    }
}

impl Target {
    async fn deploying(view: &View, release: Release) -> Result<Self> {
        let pointers = versions::pointers(view).await?;
        let is_current =
            pointers.current > 0 && versions::release(view, pointers.current).await? == release;
        let version = if is_current {
            pointers.current
        } else {
            pointers.latest + 1
        };
        Ok(Self {
            version,
            release,
            purpose: Purpose::Deploy,
            removed_classes: Vec::new(),
            start_digest: None,
        })
    }
}

impl Apps {
    /// Stores a component for a later [`Change::Deploy`], and returns its digest.
    pub async fn upload(&self, app: &str, bytes: Bytes) -> Result<String> {
        self.check_upload(app, &bytes)?;
        blobs::put(&self.cells, app, blobs::Shelf::Code, bytes).await
    }

    pub fn check_upload(&self, app: &str, bytes: &[u8]) -> Result<()> {
        text::check_identifier(app, "the app's name")?;
        self.host_config()
            .limits
            .check(Limit::ComponentSize, bytes.len(), "the component")
    }

    /// Returns once every node serves the version.
    pub async fn change(&self, app: &str, change: Change, by: &str) -> Result<Version> {
        text::check_identifier(app, "the app's name")?;
        let version = self
            .cells
            .ask(
                self,
                &versions::cell(app),
                MakeChange {
                    change,
                    by: by.into(),
                },
            )
            .await?;
        self.cells
            .announce(&versions::cell(app))
            .await
            .map(|()| version)
    }

    async fn make(&self, app: &str, change: Change, by: &str) -> Result<Version> {
        let _lock = self.lock(app).await;
        let uploads = change.uploads();
        let result = self.try_change(app, change, by).boxed().await;
        // Such a change may be tried again, or have been committed. Its uploads are settled when their time is up.
        if result
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::Unavailable)
        {
            return result;
        }
        for digest in uploads {
            if let Err(error) = blobs::settle_component(&self.cells, app, &digest).await {
                tracing::debug!("an upload of app `{app}` is left to be settled later: {error}");
            }
        }
        if self.check(app).is_err() {
            self.logs.lock().remove(app);
        }
        result
    }

    async fn try_change(&self, app: &str, change: Change, by: &str) -> Result<Version> {
        let view = self.cells.view(&versions::cell(app)).await?;
        let pointers = versions::pointers(&view).await?;
        let target = match change {
            Change::Deploy(release) => Target::deploying(&view, release).await?,
            Change::DeployIfChanged(release) => {
                let digest = blobs::digest(record::json(&release).as_bytes());
                let last_digest: Option<String> = view.json(Table::StartRelease, b"").await?;
                let target = Target::deploying(&view, release).await?;
                if last_digest.as_ref() == Some(&digest) && target.version != pointers.current {
                    return versions::current(&view).await;
                }
                Target {
                    start_digest: Some(digest),
                    ..target
                }
            }
            Change::RollBack {
                version,
                removed_classes,
            } => {
                self.check(app)?;
                let first =
                    || ErrorKind::Conflict.error(format!("app `{app}` is at its first version"));
                let version = version
                    .or(versions::replaced_by_current(&view).await?)
                    .ok_or_else(first)?;
                let release = versions::release(&view, version).await?;
                Target {
                    version,
                    release,
                    purpose: Purpose::RollBack,
                    removed_classes,
                    start_digest: None,
                }
            }
        };
        let deployment = self.load_and_check(&view, &target).await?;
        self.serve(deployment, target, pointers, by).await
    }

    /// Loads a version, and checks that it fits what the app has stored and what the operator has set.
    async fn load_and_check(&self, view: &View, target: &Target) -> Result<Arc<Deployment>> {
        let app = view.id().app();
        let manifest = Manifest::parse(&target.release.manifest)?;
        let previous = self.current(app).ok();
        let mut names = ClassNames::read(view).await?;
        if let Some(previous) = &previous {
            names.add_classes_of(previous);
        }
        let with_actors = class_names::classes_with_actors(&self.cells, app).await?;
        names.apply_renames(&manifest, &with_actors, previous.as_deref())?;
        let next = self
            .loader
            .load(
                app,
                target.version,
                &target.release,
                names,
                self.logs(app),
                target.purpose,
            )
            .await?;
        if target.purpose == Purpose::Deploy {
            self.check_overrides_of(&next).await?;
        }
        self.check_reducers(&next).await?;

        // Read again and last, since actors may have come while the steps above took their time.
        let with_actors = class_names::classes_with_actors(&self.cells, app).await?;
        let mut removed = target.removed_classes.clone();
        removed.extend(
            manifest
                .removed_classes
                .iter()
                .map(|name| name.get_ref().clone()),
        );
        match class_names::first_lost_class(&with_actors, previous.as_deref(), &next, &removed) {
            None => Ok(next),
            Some(class) if target.purpose == Purpose::Deploy => {
                Err(class_names::lost_in_deployment(class))
            }
            Some(class) => Err(class_names::lost_in_rollback(class, app, target.version)),
        }
    }

    async fn serve(
        &self,
        deployment: Arc<Deployment>,
        target: Target,
        before: versions::Pointers,
        by: &str,
    ) -> Result<Version> {
        let app = &deployment.app;
        if target.version > before.latest {
            for (path, digest) in &target.release.components {
                blobs::renew_component(&self.cells, app, digest)
                    .await
                    .map_err(|error| error.context(path))?;
            }
        }
        let mut turn = self.cells.turn(&versions::cell(app)).await?;
        if versions::pointers(&turn).await? != before {
            // Another node had the app while this one compiled it.
            return Err(crate::Error::moved());
        }
        if let Some(digest) = &target.start_digest {
            turn.put_json(Table::StartRelease, b"", digest);
        }
        let manifest = blobs::digest(target.release.manifest.as_bytes());
        let version = versions::make_current(&mut turn, target.version, target.release).await?;
        let mut names = ClassNames::clone(&deployment.class_names);
        names.add_classes_of(&deployment);
        names.write(&mut turn);
        if version.version != before.current {
            if let Ok(replaced) = self.current(app) {
                reducers::note_replaced(&mut turn, &replaced);
            }
            let details = serde_json::json!({"version": version.version, "manifest": manifest, "components": version.components});
            let action = if version.version > before.latest {
                "app.deploy"
            } else {
                "app.rollback"
            };
            AuditEvent::new(by, action, "done", details)
                .post(&mut turn)
                .await?;
            turn.send(&schedules_cell(app), record::encode(&version.version))
                .await?;
        }
        turn.commit().await?;
        self.current
            .write()
            .insert(app.clone(), Ok(deployment.clone()));
        for cell in [crate::telemetry::governor(app), schedules_cell(app)] {
            self.cells.delivered(&versions::cell(app), &cell).await;
        }
        Ok(version)
    }

    /// Removes a stored version, unless it is being served or a plain rollback would serve it. Says whether it did.
    pub async fn remove_version(&self, app: &str, version: u64) -> Result<bool> {
        let _lock = self.lock(app).await;
        let mut turn = self.cells.turn(&versions::cell(app)).await?;
        let is_needed = versions::is_needed(&turn, version).await?;
        if !is_needed {
            turn.delete(Table::Versions, &crate::store::keys::numbered(b"", version));
        }
        turn.commit().await.map(|()| !is_needed)
    }

    /// Whether [`Apps::remove_version`] would keep that version.
    pub async fn needs_version(&self, app: &str, version: u64) -> Result<bool> {
        versions::is_needed(&self.cells.view(&versions::cell(app)).await?, version).await
    }

    /// Serves the version that is stored as current, of one app or of each. One that fails does not stop the others.
    pub(super) async fn catch_up(&self, app: Option<String>) -> Result<()> {
        let stored = match app {
            Some(app) => vec![app],
            None => {
                let rows = self.cells.index(Index::Apps, Scan::all()).await?;
                rows.iter()
                    .map(|(name, _)| String::from_utf8_lossy(name).into())
                    .collect()
            }
        };
        try_join_all(stored.into_iter().map(|app| self.catch_up_with(app)))
            .await
            .map(drop)
    }

    async fn catch_up_with(&self, app: String) -> Result<()> {
        self.secrets().load(&app).await?;
        if self.unserved_version(&app).await?.is_none() {
            return Ok(());
        }
        let _lock = self.lock(&app).await;
        let Some(version) = self.unserved_version(&app).await? else {
            return Ok(());
        };
        let loaded = match self.load_stored(&app, version).await {
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            loaded => loaded.map_err(|error| {
                tracing::error!("app `{app}` is not being served: {error}");
                ErrorKind::Unavailable.error(format!(
                    "app `{app}` could not be loaded ({error}); deploy it again"
                ))
            }),
        };
        self.current.write().insert(app, loaded);
        Ok(())
    }

    /// The version that is stored as current, unless this node serves it.
    async fn unserved_version(&self, app: &str) -> Result<Option<u64>> {
        let version = versions::pointers(&self.cells.view(&versions::cell(app)).await?)
            .await?
            .current;
        let is_served = version == 0
            || self
                .current(app)
                .is_ok_and(|current| current.version == version);
        Ok((!is_served).then_some(version))
    }
}

/// Asks an app's cell for a change. The reply is the version that it then serves.
#[derive(Clone, Serialize, Deserialize)]
struct MakeChange {
    #[serde(with = "record::growing")]
    change: Change,
    by: String,
}

impl Request for MakeChange {
    const NAME: &'static str = "app.change";
    type Service = Apps;
    type Reply = Version;

    async fn answer(self, apps: &Apps, app: &CellId) -> Result<Version> {
        apps.make(app.app(), self.change, &self.by).await
    }
}

impl Behaviour for Apps {
    fn routes(self: Arc<Self>) -> Vec<Route> {
        vec![Route::new::<MakeChange, _>(&self)]
    }

    fn refresh(self: Arc<Self>, app: Option<String>) -> BoxFuture<'static, Result<()>> {
        async move { self.catch_up(app).await }.boxed()
    }
}
