//! Apps: what is deployed, in which versions, and which version is being served.
//!
//! An author hands over a [`Bundle`]. It is stored as a [`Release`], and loaded into a
//! [`Deployment`]: what `manifest` has checked, with the compiled code. [`Apps`] holds the
//! deployments that are loaded, and makes each [`Change`] of version.
//!
//! - What an author hands over: `bundle`, and `pack`, its form as one file. `offline` and
//!   `inspection` show what one holds, without a store.
//! - Loading: `loader` compiles a release, and `assembly` makes it a `deployment`, with a `class`
//!   for each kind of actor.
//! - Versions: `versions` stores them, and `changes` switches between them. `class_names`,
//!   `reducers` and `overrides` check a change. `unloading` forgets an app that is deleted.
//! - `migrations` are the SQL files that shape each actor's database.
//! - An app's own routes: `site`, with its `static_files`.
//! - `host_config` is what the operator decides, whatever a manifest says.

mod assembly;
mod bundle;
mod changes;
mod class;
mod class_names;
mod deployment;
mod host_config;

#[cfg(feature = "cli")]
mod inspection;
mod loader;
pub mod migrations;
#[cfg(feature = "cli")]
mod offline;
mod overrides;
mod pack;
mod reducers;
mod site;
mod static_files;

mod unloading;
pub mod versions;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, OnceLock, Weak};

use futures_util::FutureExt;
use parking_lot::{Mutex, RwLock};
use tokio::sync::OwnedMutexGuard;

pub use self::bundle::Bundle;
pub(crate) use self::bundle::read_manifest;
pub use self::changes::Change;
pub use self::class::Class;
use self::class_names::ClassNames;
pub use self::class_names::with_class;
pub use self::deployment::{AppInfo, Deployment, StreamCode};
pub use self::host_config::HostConfig;
#[cfg(feature = "cli")]
pub use self::inspection::Inspection;
pub use self::loader::INSTANCES_FOR_LOADING;
use self::loader::{Loader, Purpose};
pub use self::overrides::Overridable;
pub use self::reducers::{Difference, ReducerComparison};
#[cfg(feature = "server")]
pub use self::site::Site;
pub use self::site::WebInfo;
#[cfg(feature = "server")]
pub use self::static_files::StaticFile;
pub use self::unloading::deletions;
pub use self::versions::{Release, Version};
use crate::cell::{CellId, Cells, Kind, View};
use crate::sandbox::{Logs, Sandbox};
use crate::secrets::SecretStore;
use crate::{Error, ErrorKind, Limit, Page, Paging, Result};

/// How many versions that are not being served stay loaded for their runs.
const MAX_EARLIER_VERSIONS: usize = 32;

pub struct Apps {
    cells: Arc<Cells>,
    loader: Loader,
    /// The served version of each app, or an error if the app is stored but could not be loaded.
    current: RwLock<BTreeMap<String, Result<Arc<Deployment>>>>,
    /// Other versions that are loaded, with the most recently used last.
    earlier: Mutex<VecDeque<Arc<Deployment>>>,
    logs: Mutex<HashMap<String, Arc<Logs>>>,
    /// By app, for as long as a task holds or awaits the lock. See [`Apps::lock`].
    locks: Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>,
    /// How often each name's app had been deleted when this node last looked, unless never.
    deletions: Mutex<HashMap<String, u64>>,
    /// See [`Apps::compare_reducers_with`].
    reducers: OnceLock<Weak<dyn ReducerComparison>>,
}

impl Apps {
    /// Loads the current version of each stored app. An app that fails does not stop the others.
    pub async fn open(
        cells: Arc<Cells>,
        sandbox: Arc<Sandbox>,
        host_config: HostConfig,
        secrets: SecretStore,
    ) -> Result<Self> {
        let loader = Loader::new(cells.clone(), sandbox, host_config, secrets);
        let apps = Self {
            cells,
            loader,
            current: RwLock::default(),
            earlier: Mutex::default(),
            logs: Mutex::default(),
            locks: Mutex::default(),
            deletions: Mutex::default(),
            reducers: OnceLock::new(),
        };
        apps.cells.load_fences(None).await?;
        apps.catch_up(None).await?;
        Ok(apps)
    }

    /// Sets what compares reducers. That needs actors, which need `Apps`, so it comes after
    /// [`Apps::open`]. It must be set before the first deployment, and is not kept alive.
    pub fn compare_reducers_with(&self, comparison: &Arc<dyn ReducerComparison>) {
        self.reducers.get_or_init(|| Arc::downgrade(comparison));
    }

    /// A view of the app's own cell.
    async fn view(&self, app: &str) -> Result<View> {
        self.cells.view(&CellId::of_app(app)).await
    }

    pub fn host_config(&self) -> &HostConfig {
        &self.loader.host_config
    }

    pub fn secrets(&self) -> &SecretStore {
        &self.loader.secrets
    }

    pub fn current(&self, app: &str) -> Result<Arc<Deployment>> {
        self.current
            .read()
            .get(app)
            .cloned()
            .unwrap_or_else(|| Err(no_such_app(app)))
    }

    /// Any stored version, loaded if need be.
    pub async fn version(&self, app: &str, version: u64) -> Result<Arc<Deployment>> {
        if let Some(deployment) = self.loaded(app, version) {
            return Ok(deployment);
        }
        let _lock = self.lock(app).await;
        self.version_under_lock(app, version).boxed().await
    }

    async fn version_under_lock(&self, app: &str, version: u64) -> Result<Arc<Deployment>> {
        if let Some(deployment) = self.loaded(app, version) {
            return Ok(deployment);
        }
        let deployment = self.load_stored(app, version).await?;
        self.keep_loaded(deployment.clone());
        Ok(deployment)
    }

    async fn load_stored(&self, app: &str, version: u64) -> Result<Arc<Deployment>> {
        let view = self.view(app).await?;
        let release = versions::release(&view, version).await?;
        let class_names = ClassNames::read(&view).await?;
        self.loader
            .load(
                app,
                version,
                &release,
                class_names,
                self.logs(app),
                Purpose::Resume,
            )
            .boxed()
            .await
    }

    /// Takes the lock under which an app's versions are loaded, changed and removed. Each app has
    /// its own, so that one app's compiling delays no other.
    async fn lock(&self, app: &str) -> OwnedMutexGuard<()> {
        let lock = {
            let mut locks = self.locks.lock();
            locks.retain(|_, lock| lock.strong_count() > 0);
            let lock = locks.get(app).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(app.into(), Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }

    /// The name under which a class is stored, by any name that it has had.
    pub fn stored_class(&self, app: &str, class: &str) -> String {
        match self.current(app) {
            Ok(deployment) => deployment.stored_class(class).into(),
            Err(_) => class.into(),
        }
    }

    /// The names that a class has had, besides this one.
    pub fn other_names_of(&self, app: &str, class: &str) -> Vec<String> {
        self.current(app)
            .map(|deployment| deployment.class_names.others(class).cloned().collect())
            .unwrap_or_default()
    }

    /// The current version's name for a class, by any name that it has had.
    pub fn shown_class(&self, app: &str, class: &str) -> String {
        match self.current(app) {
            Ok(deployment) => deployment.shown_class(class).into(),
            Err(_) => class.into(),
        }
    }

    /// A version that is loaded already. An earlier one becomes the most recently used.
    fn loaded(&self, app: &str, version: u64) -> Option<Arc<Deployment>> {
        if let Ok(current) = self.current(app)
            && current.version == version
        {
            return Some(current);
        }
        let mut earlier = self.earlier.lock();
        let position = earlier
            .iter()
            .position(|kept| kept.app == app && kept.version == version)?;
        let found = earlier.remove(position)?;
        earlier.push_back(found.clone());
        Some(found)
    }

    fn keep_loaded(&self, deployment: Arc<Deployment>) {
        let mut earlier = self.earlier.lock();
        if earlier.len() == MAX_EARLIER_VERSIONS {
            earlier.pop_front();
        }
        earlier.push_back(deployment);
    }

    /// A class's limit in the current version, or the operator's if the class is not deployed.
    pub fn limit(&self, app: &str, class: &str, limit: Limit) -> u64 {
        if let Some(Ok(deployment)) = self.current.read().get(app)
            && let Ok(class) = deployment.class(class)
        {
            return class.limits().get(limit);
        }
        self.host_config().limits.get(limit)
    }

    /// Checks that the app has been deployed, whether or not it could be loaded.
    pub fn check(&self, app: &str) -> Result<()> {
        if self.current.read().contains_key(app) {
            Ok(())
        } else {
            Err(no_such_app(app))
        }
    }

    /// The apps that are being served.
    pub fn all(&self) -> Vec<AppInfo> {
        self.current
            .read()
            .values()
            .flatten()
            .map(|deployment| deployment.info())
            .collect()
    }

    pub fn logs(&self, app: &str) -> Arc<Logs> {
        self.logs
            .lock()
            .entry(app.into())
            .or_insert_with(|| Arc::new(Logs::new(self.cells.clock.clone())))
            .clone()
    }

    /// The names of the stored apps, whether or not they could be loaded.
    pub fn names(&self) -> Vec<String> {
        self.current.read().keys().cloned().collect()
    }

    pub async fn versions(&self, app: &str, paging: &Paging) -> Result<Page<Version>> {
        self.check(app)?;
        versions::list(&self.view(app).await?, paging).await
    }
}

/// The cell that keeps an app's schedules. Each deployment sends it the version's number.
pub fn schedules_cell(app: &str) -> CellId {
    CellId::new(Kind::Schedules, app, "", "")
}

fn no_such_app(app: &str) -> Error {
    ErrorKind::NotFound.error(format!(
        "there is no app `{app}`; deploy it with `torpor deploy`"
    ))
}
