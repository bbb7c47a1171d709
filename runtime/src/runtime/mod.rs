//! The Rust API: [`Runtime`], its [`Builder`], and the handles of apps, actors, runs and topics.
//!
//! `open` builds the parts and wires them together. The handles only check and forward.
//!
//! - Start-up: `builder` has the settings, and `master_key` finds that key.
//! - Handles: `app`, `actor`, `run` and `topic`. `users` has those of end users.
//!   `access` checks their principal.
//! - More methods of those handles, by subject: `agent`, `mcp`, `govern`, `observe`, `history`
//!   (ledgers and intents), `conversations`, `sql`, `erasure` and `live` (sockets and streams,
//!   with `ticket`), and `feed`.
//! - The store as a whole: `backup` and `maintenance`.

mod access;
mod actor;
mod agent;
mod app;
mod backup;
mod builder;
mod conversations;
mod erasure;
mod feed;
mod govern;
mod history;
mod live;
mod maintenance;
mod master_key;
mod mcp;
mod observe;
mod open;
mod restore;
mod run;
mod sql;
mod ticket;
mod topic;
mod users;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub use self::actor::{Actor, Sent};
pub use self::app::App;
#[cfg(test)]
pub(crate) use self::builder::Backing;
pub use self::builder::{Builder, Caller};
pub use self::conversations::Conversation;
pub use self::run::Run;
pub use self::ticket::Ticket;
pub(crate) use self::ticket::TicketContents;
pub use self::topic::Topic;
use crate::access::{Principal, Tokens};
use crate::actor::Actors;
use crate::app::{Apps, Change, Release};
use crate::audit::AuditChains;
use crate::base::master_key::MasterKey;
use crate::cell::Cells;
use crate::govern::{Governors, Quotas};
use crate::pools::Pools;
use crate::run::Runs;
use crate::sandbox::HandlerPool;
use crate::sources::{Schedules, Topics};
use crate::{AppInfo, Bundle, ClusterInfo, Result, Version};

/// A running Torpor. Clones share it.
///
/// Call [`Runtime::shutdown`] to let turns finish. Dropping the last handle, those of apps and
/// actors included, stops it at once; nothing acknowledged is lost either way.
#[derive(Clone)]
pub struct Runtime(pub(crate) Arc<Parts>);

/// The services of a runtime. Dropping them closes the store.
pub(crate) struct Parts {
    pub cells: Arc<Cells>,
    pub apps: Arc<Apps>,
    pub actors: Arc<Actors>,
    pub runs: Arc<Runs>,
    pub handlers: Arc<HandlerPool>,
    pub topics: Arc<Topics>,
    pub pools: Arc<Pools>,
    pub quotas: Arc<Quotas>,
    pub master_key: MasterKey,
    pub audit: Arc<AuditChains>,
    pub tokens: Arc<Tokens>,
    pub governors: Arc<Governors>,
    pub schedules: Arc<Schedules>,
    /// `None` on the embedded store.
    pub node: Option<Arc<crate::cluster::Node>>,
    started_at: crate::Timestamp,
    /// Set while the server takes other nodes' requests, but has yet to deploy its own apps.
    #[cfg(feature = "server")]
    pub is_starting: std::sync::atomic::AtomicBool,
    /// `Cells` holds the behaviours weakly, so this keeps them alive.
    _behaviours: Vec<Arc<dyn crate::cell::Behaviour>>,
    #[cfg(feature = "otlp")]
    otlp: Option<Arc<crate::observe::otlp::Exporter>>,
}

impl Drop for Parts {
    fn drop(&mut self) {
        if let Err(error) = self.cells.close() {
            tracing::error!("the store did not close cleanly: {error}");
        }
    }
}

impl Runtime {
    /// Starts a runtime with the default settings, whose state is in the folder `data`.
    pub async fn open(data: impl Into<std::path::PathBuf>) -> Result<Self> {
        Self::builder().open(data).await
    }

    /// Settings for a runtime.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Checks and stores an app, and serves it from each actor's next turn on.
    ///
    /// After an error the version that was being served still is.
    pub async fn deploy(&self, bundle: Bundle) -> Result<Version> {
        let app = self.app(bundle.name());
        app.release(self.upload(bundle).await?).await
    }

    /// As [`Runtime::deploy`], unless this is the bundle that this method was last given for the
    /// app.
    ///
    /// Call it at each start: a restart then undoes no deployment or rollback. It returns the
    /// version being served.
    pub async fn deploy_if_changed(&self, bundle: Bundle) -> Result<Version> {
        let app = self.app(bundle.name());
        app.change_version(Change::DeployIfChanged(self.upload(bundle).await?))
            .await
    }

    async fn upload(&self, bundle: Bundle) -> Result<Release> {
        let Bundle {
            name,
            manifest,
            components,
            vars,
        } = bundle;
        let apps = &self.0.apps;
        // Checks every component first, so that a refusal leaves none uploaded.
        for (path, bytes) in &components {
            apps.check_upload(&name, bytes)
                .map_err(|error| error.context(path))?;
        }
        let mut digests = std::collections::BTreeMap::new();
        for (path, bytes) in components {
            let digest = apps
                .upload(&name, bytes)
                .await
                .map_err(|error| error.context(&path))?;
            digests.insert(path, digest);
        }
        Ok(Release {
            manifest,
            components: digests,
            vars,
        })
    }

    /// The apps that are being served.
    pub fn apps(&self) -> Vec<AppInfo> {
        self.0.apps.all()
    }

    /// The nodes that share its store, and their shards.
    pub async fn cluster(&self) -> Result<ClusterInfo> {
        match &self.0.node {
            Some(node) => node.info().await,
            None => Ok(ClusterInfo::alone(self.0.started_at)),
        }
    }

    /// A handle of an app, which need not have been deployed yet.
    pub fn app(&self, name: impl Into<String>) -> App {
        static HOST: LazyLock<Arc<Principal>> = LazyLock::new(|| Principal::unbounded("host"));
        self.app_for(name.into(), HOST.clone(), None)
    }

    pub(crate) fn app_for(
        &self,
        name: String,
        principal: Arc<Principal>,
        trace: Option<crate::telemetry::Trace>,
    ) -> App {
        App {
            runtime: self.clone(),
            name,
            principal,
            trace,
        }
    }

    /// A handle of an actor, which its first call or message creates.
    pub fn actor(
        &self,
        app: impl Into<String>,
        class: impl Into<String>,
        name: impl Into<String>,
    ) -> Actor {
        self.app(app).actor(class, name)
    }

    /// Refuses new work, gives the turns under way `grace` to finish, and closes the store.
    ///
    /// A turn that is cut off is rolled back. Alarms, messages and runs are taken up at the next
    /// start.
    pub async fn shutdown(&self, grace: Duration) -> Result<()> {
        let cells = self.0.cells.clone();
        cells.tasks.drain(grace).await;
        self.0.handlers.evict_all();
        while self.0.actors.residents.evict_oldest(None) {}
        #[cfg(feature = "otlp")]
        if let Some(otlp) = self.0.otlp.clone() {
            tokio::task::spawn_blocking(move || otlp.stop()).await?;
        }
        tokio::task::spawn_blocking(move || cells.close()).await?
    }
}

impl Runtime {
    /// `None` while any work is due. Two equal marks mean that no run or trigger was at work in
    /// between.
    pub(crate) fn idle_mark(&self) -> Option<(u64, u64)> {
        let Parts {
            cells,
            runs,
            actors,
            ..
        } = &*self.0;
        let read_mark = || runs.idle_mark().zip(actors.triggers.idle_mark());
        let mark = read_mark()?;
        let is_work_due = cells.next_due().is_some_and(|at| at <= cells.clock.now());
        if is_work_due || read_mark() != Some(mark) {
            return None;
        }
        Some(mark)
    }

    /// Evicts every idle actor and waiting run from memory.
    pub(crate) fn evict(&self) {
        self.0.runs.evict_parked();
        self.0.handlers.evict_all();
        while self.0.actors.residents.evict_oldest(None) {}
    }
}

/// What `torpor serve` needs beyond the public API.
#[cfg(feature = "cli")]
impl Runtime {
    pub(crate) fn is_cluster_node(&self) -> bool {
        self.0.node.is_some()
    }

    /// While this is set, the readiness probe fails.
    pub(crate) fn set_starting(&self, is_starting: bool) {
        use std::sync::atomic::Ordering;
        self.0.is_starting.store(is_starting, Ordering::SeqCst);
    }

    /// See [`Apps::check_folders`].
    pub(crate) fn check_folders(&self) -> Result<()> {
        self.0.apps.check_folders()
    }

    /// Derives a key from the master key, so every node of a cluster gets the same one.
    pub(crate) fn derive_key(&self, purpose: &str) -> [u8; 32] {
        self.0.master_key.derive(purpose)
    }
}
