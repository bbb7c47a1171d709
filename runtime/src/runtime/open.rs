//! Start-up: from the operator's settings to a runtime that is serving.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use super::builder::Backing;
use super::{Builder, Parts, Runtime};
use crate::access::Tokens;
use crate::actor::{Actors, Triggers};
use crate::agent::OAuthCells;
use crate::app::{Apps, INSTANCES_FOR_LOADING, ReducerComparison, versions};
use crate::audit::AuditChains;
use crate::base::master_key::MasterKey;
use crate::blobs::Blobs;
use crate::cell::{Behaviour, Cells, Kind};
use crate::cluster::Node;
use crate::govern::{Governors, Notifiers, Quotas};
use crate::metering::Accounts;
use crate::pools::Pools;
use crate::run::Runs;
use crate::sandbox::egress::Egress;
use crate::sandbox::{self, HandlerPool, Sandbox};
use crate::secrets::SecretStore;
use crate::sources::{Schedules, Topics};
use crate::store::{SledStore, Store};
use crate::{Result, agent, flow, observe};

impl Builder {
    pub(crate) async fn open_store(&self, data: &Path) -> Result<Arc<dyn Store>> {
        let data = data.to_owned();
        let cache_bytes = self.cache_mib.saturating_mul(1 << 20);
        Ok(match &self.backing {
            #[cfg(test)]
            Backing::Given(store) => store.clone(),
            Backing::Embedded => Arc::new(
                tokio::task::spawn_blocking(move || SledStore::open(&data, cache_bytes)).await??,
            ),
            #[cfg(feature = "postgres")]
            Backing::Postgres(url) => {
                Arc::new(crate::store::PostgresStore::open(url, &data, cache_bytes).await?)
            }
        })
    }

    /// Starts the runtime on the store in the folder `data`, which is made if need be.
    ///
    /// The apps stored there are being served when this returns.
    pub async fn open(mut self, data: impl Into<PathBuf>) -> Result<Runtime> {
        self.check()?;
        let data = data.into();
        let store = self.open_store(&data).await?;
        self.open_on(store, &data).boxed().await
    }

    /// Starts the runtime on a store that is open. The settings must have been checked.
    pub(crate) async fn open_on(mut self, store: Arc<dyn Store>, data: &Path) -> Result<Runtime> {
        super::backup::check_whole(&*store).await?;
        let master_key = super::master_key::load(&self, &store, data).await?;
        let sandbox = Arc::new(self.new_sandbox(data)?);
        let node = match store.clone().registry() {
            Some(registry) => Some(Node::new(store.clone(), registry, &master_key, self.lease)?),
            None => None,
        };
        let cells = Cells::new(store, self.clock.clone())?;
        if let Some(node) = &node {
            let _ = cells.peers.set(node.clone());
        }
        self.connect_sentry(&cells)?;
        #[cfg(feature = "otlp")]
        let otlp = self.connect_otlp().await?;

        let secrets = SecretStore::new(cells.clone(), &master_key, self.secrets)?;
        let apps = Apps::open(cells.clone(), sandbox.clone(), self.host_config, secrets).await?;
        let apps = Arc::new(apps);
        if let Err(error) = apps.check_overrides_at_start().await {
            // Closes the store, so that the folder is free for another try.
            tokio::task::spawn_blocking(move || cells.close()).await??;
            return Err(error);
        }
        let triggers = Triggers::new(self.triggers, self.trigger_slots);
        let actors = Actors::new(cells, apps.clone(), sandbox.clone(), self.slots, triggers);
        let comparison: Arc<dyn ReducerComparison> = actors.ledgers.clone();
        apps.compare_reducers_with(&comparison);
        let handlers = HandlerPool::new(sandbox.clone(), self.web_slots);
        let runs = Runs::new(
            Arc::new(actors),
            sandbox,
            self.run_slots,
            flow::execute,
            agent::new_agent,
            agent::find_model_route,
        );

        let mut parts = Parts::new(apps, runs, handlers, master_key, node).await?;
        #[cfg(feature = "otlp")]
        {
            parts.otlp = otlp;
        }
        parts.start(self.idle_timeout);
        if let Some(node) = &parts.node {
            node.join(&parts.cells, self.advertise).await?;
        }
        Ok(Runtime(Arc::new(parts)))
    }

    fn new_sandbox(&self, data: &Path) -> Result<Sandbox> {
        let code_cache = self.code_cache.clone();
        let config = sandbox::Config {
            instances: Actors::instances_needed(self.slots)
                + 2 * (self.run_slots + self.trigger_slots)
                + HandlerPool::instances_needed(self.web_slots)
                + INSTANCES_FOR_LOADING,
            memory_bytes: self.guest_memory_mib.saturating_mul(1 << 20),
            code_cache: code_cache.unwrap_or_else(|| data.join("code-cache")),
        };
        let mut egress = Egress::new(self.network.clone());
        egress.interceptor = self.interceptor.clone();
        Sandbox::new(
            &config,
            &self.host_config.limits,
            egress,
            self.clock.clone(),
        )
    }

    /// Adds Sentry to the sinks of spans, if it is configured.
    fn connect_sentry(&mut self, cells: &Cells) -> Result<()> {
        if let Some(dsn) = &self.sentry {
            let (sink, send) = observe::sentry::connect(dsn, self.network.operator_proxy())?;
            self.host_config.tracer.0.push(sink);
            cells.tasks.spawn_service(send);
        }
        Ok(())
    }

    /// Adds an OTLP exporter to the sinks of spans, if one is configured.
    #[cfg(feature = "otlp")]
    async fn connect_otlp(&mut self) -> Result<Option<Arc<observe::otlp::Exporter>>> {
        if !self.otlp {
            return Ok(None);
        }
        let proxy = self.network.operator_proxy();
        let from_environment = || observe::otlp::Exporter::from_environment(proxy);
        let exporter = tokio::task::spawn_blocking(from_environment).await??;
        if let Some(exporter) = &exporter {
            self.host_config.tracer.0.push(exporter.sink());
        }
        Ok(exporter)
    }
}

impl Parts {
    /// Builds the services that depend on apps and runs. None works until [`Parts::start`].
    async fn new(
        apps: Arc<Apps>,
        runs: Arc<Runs>,
        handlers: HandlerPool,
        master_key: MasterKey,
        node: Option<Arc<Node>>,
    ) -> Result<Self> {
        let cells = runs.cells.clone();
        let audit = Arc::new(AuditChains::new(cells.clone(), master_key.clone()));
        let tokens = Arc::new(Tokens::new(cells.clone(), apps.clone(), audit.clone()));
        let governors = Arc::new(Governors::new(&runs, audit.clone(), tokens.clone()));
        runs.set_governor(Arc::downgrade(&governors) as _);
        governors.clone().refresh(None).await?;
        let topics = Topics {
            cells: cells.clone(),
            apps: apps.clone(),
            runs: runs.clone(),
        };
        let pools = Pools::new(cells.clone(), apps.clone(), crate::run::grant_mail);
        let quotas = Quotas {
            cells: cells.clone(),
            apps: apps.clone(),
        };
        Ok(Self {
            started_at: cells.clock.now(),
            #[cfg(feature = "server")]
            is_starting: false.into(),
            actors: runs.actors.clone(),
            handlers: Arc::new(handlers),
            topics: Arc::new(topics),
            pools: Arc::new(pools),
            quotas: Arc::new(quotas),
            schedules: Arc::new(Schedules(runs.clone())),
            node,
            cells,
            apps,
            runs,
            master_key,
            audit,
            tokens,
            governors,
            _behaviours: Vec::new(),
            #[cfg(feature = "otlp")]
            otlp: None,
        })
    }

    /// Gives each kind of cell its behaviour, and starts the background work.
    fn start(&mut self, idle_timeout: Duration) {
        let blobs = Blobs::new(self.cells.clone(), versions::has_component);
        let behaviours: [(Kind, Arc<dyn Behaviour>); 11] = [
            (Kind::App, self.apps.clone()),
            (Kind::Actor, self.actors.clone()),
            (Kind::Run, self.runs.clone()),
            (Kind::Topic, self.topics.clone()),
            (Kind::Pool, self.pools.clone()),
            (Kind::Quota, Arc::new(Accounts(self.cells.clone()))),
            (Kind::Governor, self.governors.clone()),
            (Kind::Schedules, self.schedules.clone()),
            (Kind::Notifier, Arc::new(Notifiers(self.runs.clone()))),
            (Kind::Blob, Arc::new(blobs)),
            (Kind::OAuth, Arc::new(OAuthCells(self.runs.tools.clone()))),
        ];
        let weak_behaviours = behaviours
            .iter()
            .map(|(kind, behaviour)| (*kind, Arc::downgrade(behaviour)));
        self.cells.start(weak_behaviours);
        self._behaviours = behaviours.map(|(_, behaviour)| behaviour).into();
        self.runs.start();
        let actors = self.actors.clone();
        let evict = async move { actors.residents.evict_when_idle(idle_timeout).await };
        self.cells.tasks.spawn_service(evict);
        let handlers = self.handlers.clone();
        let evict = async move { handlers.evict_when_idle().await };
        self.cells.tasks.spawn_service(evict);
    }
}
