//! Apps: what is deployed, in which versions, and which one is being served.

mod abilities;
pub mod blobs;
mod bundle;
mod calendar;
mod changes;
mod deployment;
mod description;
mod endpoint;
mod expression;
mod flows;
#[cfg(feature = "cli")]
mod inspection;
mod loader;
pub mod manifest;
mod models;
#[cfg(feature = "cli")]
mod offline;
mod oversight;
mod pack;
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

use parking_lot::{Mutex, RwLock};
use serde::Serialize;

pub use self::abilities::{Per, Quota};
pub use self::bundle::Bundle;
pub(crate) use self::bundle::read_manifest;
pub use self::changes::Change;
pub use self::deployment::{Class, Deployment, HostFunction, Policy};
pub use self::description::{ClassInfo, ProjectionInfo, Signature};
pub use self::endpoint::Endpoint;
pub use self::expression::Evaluator;
pub use self::flows::{Action, Flow as Graph, Need as Dependency, Node};
#[cfg(feature = "cli")]
pub use self::inspection::Inspection;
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
use crate::{Error, ErrorKind, Limit, Page, Paging, Result};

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
        apps.catch_up(None).await.map(|()| apps)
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
