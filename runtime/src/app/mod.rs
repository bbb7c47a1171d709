//! Apps: what is deployed, in which versions, and which one is being served.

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
#[cfg(feature = "cli")]
mod offline;
mod overrides;
mod pack;
mod reducers;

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
pub use self::versions::{Release, Version};
use crate::cell::{CellId, Cells, Kind};
pub use crate::manifest::{HostFunction, ProjectionInfo, SCHEDULED_EVENT};
use crate::sandbox::{Logs, Sandbox};
use crate::secrets::SecretStore;
use crate::{Error, ErrorKind, Limit, Page, Paging, Result};

/// How many versions that are not being served stay loaded for their runs.
const MAX_EARLIER_VERSIONS: usize = 32;

pub struct Apps {
    cells: Arc<Cells>,
    loader: Loader,
    /// An error for an app that is stored but could not be loaded.
    current: RwLock<BTreeMap<String, Result<Arc<Deployment>>>>,
    /// The most recently used last.
    earlier: Mutex<VecDeque<Arc<Deployment>>>,
    logs: Mutex<HashMap<String, Arc<Logs>>>,
    /// By app, for as long as someone holds or awaits it. See [`Apps::lock`].
    locks: Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>,
    /// Set once there are actors, before any deployment.
    pub reducers: OnceLock<Weak<dyn ReducerComparison>>,
}

impl Apps {
    /// Loads the current version of each stored app. One that fails does not stop the others.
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
            reducers: OnceLock::new(),
        };
        apps.catch_up(None).await.map(|()| apps)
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
        let view = self.cells.view(&versions::cell(app)).await?;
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

    /// One app's versions are loaded, changed and removed one at a time. Other apps do not wait for that.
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
        self.current(app).map_or_else(
            |_| class.into(),
            |deployment| deployment.stored_class(class).into(),
        )
    }

    /// The names that a class has had, besides this one.
    pub fn other_names_of(&self, app: &str, class: &str) -> Vec<String> {
        self.current(app)
            .map(|deployment| deployment.class_names.others(class).cloned().collect())
            .unwrap_or_default()
    }

    /// What the current version calls a class, by any name that it has had.
    pub fn shown_class(&self, app: &str, class: &str) -> String {
        self.current(app).map_or_else(
            |_| class.into(),
            |deployment| deployment.shown_class(class).into(),
        )
    }

    fn loaded(&self, app: &str, version: u64) -> Option<Arc<Deployment>> {
        self.current(app)
            .ok()
            .filter(|current| current.version == version)
            .or_else(|| {
                let mut earlier = self.earlier.lock();
                let at = earlier
                    .iter()
                    .position(|kept| kept.app == app && kept.version == version)?;
                earlier
                    .remove(at)
                    .inspect(|found| earlier.push_back(found.clone()))
            })
    }

    fn keep_loaded(&self, deployment: Arc<Deployment>) {
        let mut earlier = self.earlier.lock();
        if earlier.len() == MAX_EARLIER_VERSIONS {
            earlier.pop_front();
        }
        earlier.push_back(deployment);
    }

    /// A class's limit as it is deployed now; the operator's, if the class is not.
    pub fn limit(&self, app: &str, class: &str, limit: Limit) -> u64 {
        let current = self.current.read();
        let class = current
            .get(app)
            .and_then(|deployment| deployment.as_ref().ok()?.class(class).ok());
        class
            .map_or(&self.host_config().limits, |class| class.limits())
            .get(limit)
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
        versions::list(&self.cells.view(&versions::cell(app)).await?, paging).await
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
