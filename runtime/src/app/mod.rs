//! Apps: what is deployed, in which versions, and which one is being served.

mod abilities;
pub mod blobs;
mod bundle;
mod calendar;
mod deployment;
mod description;
mod endpoint;
mod expression;
mod flows;
mod loader;
pub mod manifest;
mod models;
mod oversight;
mod rules;
mod schema;
mod secrets;
mod sources;
mod target;
mod tools;
mod triggers;
mod versions;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use serde::Serialize;

pub use self::abilities::{Per, Quota};
pub use self::bundle::Bundle;
pub(crate) use self::bundle::read_manifest;
pub use self::deployment::{Class, Deployment, HostFunction, Policy};
pub use self::description::{ClassInfo, ProjectionInfo, Signature};
pub use self::endpoint::Endpoint;
pub use self::expression::Evaluator;
pub use self::flows::{Action, Flow as Graph, Need as Dependency, Node};
use self::loader::Loader;
pub use self::models::{Model, Prices, Provider};
pub use self::oversight::{Format, Notification, covers};
pub use self::rules::{Verdict, judge};
pub use self::schema::Schema;
pub use self::secrets::{Keeper, SecretInfo};
pub use self::sources::{Cue, Missed, Overlap, Schedule, Scheme, Source, SourceInfo, Webhook};
pub use self::tools::{Tool, ToolInfo, ToolKind};
pub use self::triggers::{Cancellation, OnDetach, SCHEDULED_EVENT, StreamCode, StreamInfo, TriggerInfo};
pub use self::versions::{Release, Version};
use crate::cell::Cells;
use crate::cell::{CellId, Kind};
use crate::sandbox::{Logs, Sandbox};
use crate::store::Scan;
use crate::store::keys::Index;
use crate::store::record;
use crate::trail::Deed;
use crate::{Error, ErrorKind, Limit, Page, Paging, Result, text};

/// How many versions that are not being served stay loaded for their runs.
const MAX_EARLIER_VERSIONS: usize = 32;

/// An app, as it is being served.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct AppInfo {
    /// Its name.
    pub name: String,
    /// Its current version.
    pub version: u64,
    /// Its classes by name.
    pub classes: BTreeMap<String, ClassInfo>,
    /// Its triggers by name.
    pub triggers: BTreeMap<String, TriggerInfo>,
    /// Its stream handlers by name.
    pub streams: BTreeMap<String, StreamInfo>,
    /// Its tools by name. An MCP server is one entry.
    pub tools: BTreeMap<String, ToolInfo>,
}

pub struct Apps {
    cells: Arc<Cells>,
    loader: Loader,
    /// An error for an app that is stored but could not be loaded.
    current: RwLock<BTreeMap<String, Result<Arc<Deployment>>>>,
    /// The most recently used last.
    earlier: Mutex<VecDeque<Arc<Deployment>>>,
    logs: Mutex<HashMap<String, Arc<Logs>>>,
    /// Deployments take turns, which also bounds the work of compiling.
    deploying: tokio::sync::Mutex<()>,
}

impl Apps {
    /// Loads the current version of each stored app. One that fails does not stop the others.
    pub async fn open(cells: Arc<Cells>, sandbox: Arc<Sandbox>, policy: Policy, secrets: Keeper) -> Result<Self> {
        let loader = Loader::new(cells.clone(), sandbox, policy, secrets);
        let (current, earlier, logs, deploying) = Default::default();
        let apps = Self { cells, loader, current, earlier, logs, deploying };
        for (name, _) in apps.cells.index(Index::Apps, Scan::all()).await? {
            let app = String::from_utf8_lossy(&name).into_owned();
            let loaded = apps.load_current(&app).await.map_err(|error| {
                tracing::error!("app `{app}` is not being served: {error}");
                ErrorKind::Unavailable.error(format!("app `{app}` could not be loaded ({error}); deploy it again"))
            });
            apps.current.write().insert(app, loaded);
        }
        Ok(apps)
    }

    async fn load_current(&self, app: &str) -> Result<Arc<Deployment>> {
        let view = self.cells.view(&versions::cell(app)).await?;
        let version = versions::pointers(&view).await?.current;
        self.loader.load(app, version, &versions::release(&view, version).await?, self.logs(app), false).await
    }

    pub fn policy(&self) -> &Policy {
        &self.loader.policy
    }

    pub fn secrets(&self) -> &Keeper {
        &self.loader.secrets
    }

    pub fn current(&self, app: &str) -> Result<Arc<Deployment>> {
        self.current.read().get(app).cloned().unwrap_or_else(|| Err(no_such_app(app)))
    }

    /// Any stored version, loaded if need be.
    pub async fn version(&self, app: &str, version: u64) -> Result<Arc<Deployment>> {
        if let Some(deployment) = self.loaded(app, version) {
            return Ok(deployment);
        }
        let _turn = self.deploying.lock().await;
        if let Some(deployment) = self.loaded(app, version) {
            return Ok(deployment);
        }
        let release = versions::release(&self.cells.view(&versions::cell(app)).await?, version).await?;
        let deployment = Box::pin(self.loader.load(app, version, &release, self.logs(app), false)).await?;
        self.keep_loaded(deployment.clone());
        Ok(deployment)
    }

    fn loaded(&self, app: &str, version: u64) -> Option<Arc<Deployment>> {
        self.current(app).ok().filter(|current| current.version == version).or_else(|| {
            let mut earlier = self.earlier.lock();
            let at = earlier.iter().position(|kept| kept.app == app && kept.version == version)?;
            earlier.remove(at).inspect(|found| earlier.push_back(found.clone()))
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
        let class = current.get(app).and_then(|deployment| deployment.as_ref().ok()?.classes.get(class));
        class.map_or(&self.policy().limits, |class| class.limits()).get(limit)
    }

    /// Checks that the app has been deployed, whether or not it could be loaded.
    pub fn check(&self, app: &str) -> Result<()> {
        if self.current.read().contains_key(app) { Ok(()) } else { Err(no_such_app(app)) }
    }

    /// The apps that are being served.
    pub fn all(&self) -> Vec<AppInfo> {
        self.current.read().values().flatten().map(|deployment| deployment.info()).collect()
    }

    pub fn logs(&self, app: &str) -> Arc<Logs> {
        self.logs.lock().entry(app.into()).or_insert_with(|| Arc::new(Logs::new(self.cells.clock.clone()))).clone()
    }

    /// Stores a component for a later [`Apps::deploy`], and returns its digest.
    pub async fn upload(&self, app: &str, bytes: Bytes) -> Result<String> {
        text::check_identifier(app, "the app's name")?;
        self.policy().limits.check(Limit::ComponentSize, bytes.len(), "the component")?;
        blobs::put(&self.cells, app, blobs::Shelf::Code, bytes).await
    }

    /// Checks a release whole, stores it, and only then serves it. The current one again is no new version.
    pub async fn deploy(&self, app: &str, release: Release, by: &str) -> Result<Version> {
        text::check_identifier(app, "the app's name")?;
        let _turn = self.deploying.lock().await;
        let view = self.cells.view(&versions::cell(app)).await?;
        let pointers = versions::pointers(&view).await?;
        let unchanged = pointers.current > 0 && versions::release(&view, pointers.current).await? == release;
        self.serve(app, if unchanged { pointers.current } else { pointers.latest + 1 }, release, by).await
    }

    /// Serves a stored version again; by default the one that the current one replaced.
    pub async fn roll_back(&self, app: &str, version: Option<u64>, by: &str) -> Result<Version> {
        self.check(app)?;
        let _turn = self.deploying.lock().await;
        let view = self.cells.view(&versions::cell(app)).await?;
        let first = || ErrorKind::Conflict.error(format!("app `{app}` is at its first version"));
        let version = version.or(versions::replaced_by_current(&view).await?).ok_or_else(first)?;
        self.serve(app, version, versions::release(&view, version).await?, by).await
    }

    async fn serve(&self, app: &str, version: u64, release: Release, by: &str) -> Result<Version> {
        let deployment = self.loader.load(app, version, &release, self.logs(app), true).await?;
        let mut turn = self.cells.turn(&versions::cell(app)).await?;
        let (before, manifest) = (versions::pointers(&turn).await?, blobs::digest(release.manifest.as_bytes()));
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

    /// The names of the stored apps, whether or not they could be loaded.
    pub fn names(&self) -> Vec<String> {
        self.current.read().keys().cloned().collect()
    }

    pub async fn versions(&self, app: &str, paging: &Paging) -> Result<Page<Version>> {
        self.check(app)?;
        versions::list(&self.cells.view(&versions::cell(app)).await?, paging).await
    }
}

impl Deployment {
    pub fn info(&self) -> AppInfo {
        let classes = self.classes.iter().map(|(name, class)| (name.clone(), class.info.clone())).collect();
        let triggers = self.triggers.iter().map(|(name, trigger)| (name.clone(), trigger.info.clone())).collect();
        let streams = self.streams.iter().map(|(name, stream)| (name.clone(), stream.info.clone())).collect();
        let tools = self.registry.tools.iter().map(|(name, tool)| (name.clone(), tool.info.clone())).collect();
        AppInfo { name: self.app.clone(), version: self.version, classes, triggers, streams, tools }
    }
}

/// The cell that keeps an app's schedules. Each deployment sends it the version's number.
pub fn schedules_cell(app: &str) -> CellId {
    CellId::new(Kind::Schedules, app, "", "")
}

fn no_such_app(app: &str) -> Error {
    ErrorKind::NotFound.error(format!("there is no app `{app}`; deploy it with `torpor deploy`"))
}
