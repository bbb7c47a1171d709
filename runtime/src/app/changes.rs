//! Changing which version of an app is served, and following the changes that other nodes make.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, try_join_all};
use serde::{Deserialize, Serialize};

use super::class_names::{self, ClassNames};
use super::loader::Purpose;
use super::{Apps, Deployment, Release, Version, reducers, schedules_cell, versions};
use crate::base::text;
use crate::blobs::{self, BlobKind, Blobs};
use crate::cell::{Behaviour, CellId, Request, Route, View};
use crate::manifest::Manifest;
use crate::store::keys::{Index, Table};
use crate::store::{Scan, record};
use crate::telemetry::AuditEvent;
use crate::{Error, ErrorKind, Limit, Result};

#[derive(Clone, Serialize, Deserialize)]
pub enum Change {
    /// Checks a whole release, stores it, and only then serves it. Deploying the current release
    /// again makes no new version.
    Deploy(Release),
    /// Serves a stored version again; by default the one that the current one replaced.
    RollBack {
        version: Option<u64>,
        /// The classes that the version may lack, though they have actors.
        removed_classes: Vec<String>,
    },
    /// As `Deploy`, unless the last `DeployIfChanged` had the same release. In that case any
    /// deployment or rollback made since then stands.
    DeployIfChanged(Release),
}

/// The version that a change asks for.
struct Target {
    version: u64,
    release: Release,
    purpose: Purpose,
    /// The classes that the version may lack, besides those that its manifest declares.
    removed_classes: Vec<String>,
    /// The release's digest, if that is to be remembered for [`Change::DeployIfChanged`].
    start_digest: Option<String>,
}

impl Change {
    /// The digests of the components that were uploaded for this change.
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
        blobs::put(&self.cells, app, BlobKind::Code, bytes).await
    }

    pub fn check_upload(&self, app: &str, bytes: &[u8]) -> Result<()> {
        text::check_identifier(app, "the app's name")?;
        self.host_config()
            .limits
            .check(Limit::ComponentSize, bytes.len(), "the component")
    }

    /// Makes a change for the principal `by`. Returns once every node serves the version.
    pub async fn change(&self, app: &str, change: Change, by: &str) -> Result<Version> {
        text::check_identifier(app, "the app's name")?;
        let cell = CellId::of_app(app);
        let request = MakeChange {
            change,
            by: by.into(),
        };
        let version = self.cells.ask(self, &cell, request).await?;
        self.cells.announce(&cell).await?;
        Ok(version)
    }

    /// Makes a change on the node that owns the app's cell, and settles the change's uploads.
    async fn make_change(&self, app: &str, change: Change, by: &str) -> Result<Version> {
        let _lock = self.lock(app).await;
        let uploads = change.uploads();
        let result = self.try_change(app, change, by).boxed().await;
        // After this error the change may be tried again, or may have been committed. So its
        // uploads are left to be settled when their time is up.
        if let Err(error) = &result
            && error.kind() == ErrorKind::Unavailable
        {
            return result;
        }
        let blobs = Blobs::new(self.cells.clone(), versions::has_component);
        for digest in uploads {
            if let Err(error) = blobs.settle_component(app, &digest).await {
                tracing::debug!("an upload of app `{app}` is left to be settled later: {error}");
            }
        }
        if self.check(app).is_err() {
            self.logs.lock().remove(app);
        }
        result
    }

    async fn try_change(&self, app: &str, change: Change, by: &str) -> Result<Version> {
        self.cells.fences.check(&CellId::of_app(app))?;
        self.unload_if_deleted_under_lock(app).await?;
        let view = self.view(app).await?;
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
                let no_earlier =
                    || ErrorKind::Conflict.error(format!("app `{app}` is at its first version"));
                let version = version
                    .or(versions::replaced_by_current(&view).await?)
                    .ok_or_else(no_earlier)?;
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

    /// Loads a version, and checks that it fits what the app has stored and what the operator has
    /// set.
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
            if let Some(previous) = &previous {
                super::migrations::check_unchanged(previous, &next, &with_actors)?;
            }
        }
        self.check_reducers(&next).await?;
        self.check_hosts(&next)?;
        next.users.check_issuers(view).await?;

        // This is read again, and last, since actors may have been created during the steps above.
        let with_actors = class_names::classes_with_actors(&self.cells, app).await?;
        let mut removed = target.removed_classes.clone();
        removed.extend(manifest.removed_classes.iter().map(ToString::to_string));
        match class_names::first_lost_class(&with_actors, previous.as_deref(), &next, &removed) {
            None => Ok(next),
            Some(class) if target.purpose == Purpose::Deploy => {
                Err(class_names::lost_in_deployment(class))
            }
            Some(class) => Err(class_names::lost_in_rollback(class, app, target.version)),
        }
    }

    /// Commits the target as the current version, and serves it on this node. `before` is what the
    /// app's cell held when the target was chosen.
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
        let mut turn = self.cells.turn(&CellId::of_app(app)).await?;
        if versions::pointers(&turn).await? != before {
            // Another node owned the app, and changed it, while this node was compiling.
            return Err(Error::moved());
        }
        if let Some(digest) = &target.start_digest {
            turn.put_json(Table::StartRelease, b"", digest);
        }
        let manifest_digest = blobs::digest(target.release.manifest.as_bytes());
        let version = versions::make_current(&mut turn, target.version, target.release).await?;
        let mut names = ClassNames::clone(&deployment.class_names);
        names.add_classes_of(&deployment);
        names.write(&mut turn);
        deployment.users.remember_issuers(&mut turn).await?;
        if version.version != before.current {
            if let Ok(replaced) = self.current(app) {
                reducers::note_replaced(&mut turn, &replaced);
            }
            let details = serde_json::json!({
                "version": version.version,
                "manifest": manifest_digest,
                "components": version.components,
            });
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
            self.cells.delivered(&CellId::of_app(app), &cell).await;
        }
        Ok(version)
    }

    /// Removes a stored version, unless it is being served or a plain rollback would serve it.
    /// Returns whether it was removed.
    pub async fn remove_version(&self, app: &str, version: u64) -> Result<bool> {
        let _lock = self.lock(app).await;
        let mut turn = self.cells.turn(&CellId::of_app(app)).await?;
        let is_needed = versions::is_needed(&turn, version).await?;
        if !is_needed {
            versions::remove(&mut turn, version);
        }
        turn.commit().await?;
        Ok(!is_needed)
    }

    /// Whether [`Apps::remove_version`] would keep that version.
    pub async fn needs_version(&self, app: &str, version: u64) -> Result<bool> {
        versions::is_needed(&self.view(app).await?, version).await
    }

    /// Serves the version that is stored as current, of one app or, with `None`, of each. An app
    /// that fails to load does not stop the others.
    pub(super) async fn catch_up(&self, app: Option<String>) -> Result<()> {
        let apps = match app {
            Some(app) => vec![app],
            None => {
                let rows = self.cells.index(Index::Apps, Scan::all()).await?;
                // An app that is loaded may have been deleted since.
                let mut apps = BTreeSet::from_iter(self.names());
                for (name, _) in &rows {
                    apps.insert(String::from_utf8_lossy(name).into());
                }
                apps.into_iter().collect()
            }
        };
        try_join_all(apps.into_iter().map(|app| self.catch_up_with(app))).await?;
        Ok(())
    }

    async fn catch_up_with(&self, app: String) -> Result<()> {
        if self.unload_if_deleted(&app).await? {
            return Ok(());
        }
        self.secrets().load(&app).await?;
        if self.unserved_version(&app).await?.is_none() {
            return Ok(());
        }
        let _lock = self.lock(&app).await;
        let Some(version) = self.unserved_version(&app).await? else {
            return Ok(());
        };
        let loaded = match self.load_to_serve(&app, version).await {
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

    /// Loads the current version. The operator's variables may have changed since its deployment.
    async fn load_to_serve(&self, app: &str, version: u64) -> Result<Arc<Deployment>> {
        let deployment = self.load_stored(app, version).await?;
        let view = self.view(app).await?;
        deployment.users.check_issuers(&view).await?;
        Ok(deployment)
    }

    /// The version that is stored as current, unless this node serves it.
    async fn unserved_version(&self, app: &str) -> Result<Option<u64>> {
        let view = self.view(app).await?;
        let version = versions::pointers(&view).await?.current;
        let is_served = version == 0
            || self.cells.fences.has_app(app)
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
        apps.make_change(app.app(), self.change, &self.by).await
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
