//! Start-up: from the operator's settings to a runtime that is serving.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::FutureExt;

use super::builder::Backing;
use super::{Builder, Parts, Runtime};
use crate::access::Tokens;
use crate::actor::{Actors, Triggers};
use crate::app::{Apps, INSTANCES_FOR_LOADING, ReducerComparison, versions};
use crate::audit::AuditChains;
use crate::blobs::Blobs;
use crate::cell::{Behaviour, Cells, Kind};
use crate::cluster::Node;
use crate::govern::{Governors, Notifiers, Quotas};
use crate::metering::Accounts;
use crate::pools::Pools;
use crate::run::Runs;
use crate::sandbox::egress::Egress;
use crate::sandbox::{self, Sandbox};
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
    pub(crate) async fn open_on(self, store: Arc<dyn Store>, data: &Path) -> Result<Runtime> {
        super::backup::check_whole(&*store).await?;
        let master_key = super::master_key::load(&self, &store, data).await?;
        let Self {
            mut host_config,
            slots,
            run_slots,
            trigger_slots,
            idle_timeout,
            clock,
            ..
        } = self;
        let config = sandbox::Config {
            instances: Actors::instances_needed(slots)
                + 2 * (run_slots + trigger_slots)
                + INSTANCES_FOR_LOADING,
            memory_bytes: self.guest_memory_mib.saturating_mul(1 << 20),
            code_cache: self.code_cache.unwrap_or_else(|| data.join("code-cache")),
        };
        let sandbox = Arc::new(Sandbox::new(
            &config,
            &host_config.limits,
            Egress::new(self.fixed_names),
            clock.clone(),
        )?);
        let node = store
            .clone()
            .registry()
            .map(|registry| Node::new(store.clone(), registry, &master_key, self.lease))
            .transpose()?;
        let cells = Cells::new(store, clock)?;
        if let Some(node) = &node {
            let _ = cells.peers.set(node.clone());
        }
        if let Some(dsn) = &self.sentry {
            let (sink, send) = observe::sentry::connect(dsn)?;
            host_config.tracer.0.push(sink);
            cells.tasks.spawn_service(send);
        }
        #[cfg(feature = "otlp")]
        let otlp = if self.otlp {
            tokio::task::spawn_blocking(observe::otlp::Exporter::from_environment).await??
        } else {
            None
        };
        #[cfg(feature = "otlp")]
        if let Some(exporter) = &otlp {
            host_config.tracer.0.push(exporter.sink());
        }

        let secrets = SecretStore::new(cells.clone(), &master_key, self.secrets)?;
        let apps =
            Arc::new(Apps::open(cells.clone(), sandbox.clone(), host_config, secrets).await?);
        if let Err(error) = apps.check_overrides_at_start().await {
            // Closes the store, so that the folder is free for another try.
            tokio::task::spawn_blocking(move || cells.close()).await??;
            return Err(error);
        }
        let triggers = Triggers::new(self.triggers, trigger_slots);
        let actors = Arc::new(Actors::new(
            cells.clone(),
            apps.clone(),
            sandbox.clone(),
            slots,
            triggers,
        ));
        let comparison: Arc<dyn ReducerComparison> = actors.ledgers.clone();
        apps.compare_reducers_with(&comparison);
        let runs = Runs::new(
            actors.clone(),
            sandbox,
            run_slots,
            flow::execute,
            agent::new_agent,
        );
        let audit = Arc::new(AuditChains::new(cells.clone(), master_key.clone()));
        let tokens = Arc::new(Tokens::new(cells.clone(), apps.clone(), audit.clone()));
        let governors = Arc::new(Governors::new(&runs, audit.clone(), tokens.clone()));
        runs.set_governor(Arc::downgrade(&governors) as _);
        governors.clone().refresh(None).await?;
        let topics = Arc::new(Topics {
            cells: cells.clone(),
            apps: apps.clone(),
            runs: runs.clone(),
        });
        let pools = Arc::new(Pools::new(
            cells.clone(),
            apps.clone(),
            crate::run::grant_mail,
        ));
        let quotas = Arc::new(Quotas {
            cells: cells.clone(),
            apps: apps.clone(),
        });
        let schedules = Arc::new(Schedules(runs.clone()));
        let behaviours: [(Kind, Arc<dyn Behaviour>); 10] = [
            (Kind::App, apps.clone()),
            (Kind::Actor, actors.clone()),
            (Kind::Run, runs.clone()),
            (Kind::Topic, topics.clone()),
            (Kind::Pool, pools.clone()),
            (Kind::Quota, Arc::new(Accounts(cells.clone()))),
            (Kind::Governor, governors.clone()),
            (Kind::Schedules, schedules.clone()),
            (Kind::Notifier, Arc::new(Notifiers(runs.clone()))),
            (
                Kind::Blob,
                Arc::new(Blobs::new(cells.clone(), versions::has_component)),
            ),
        ];
        cells.start(
            behaviours
                .iter()
                .map(|(kind, behaviour)| (*kind, Arc::downgrade(behaviour))),
        );
        runs.start();
        let evictor = actors.clone();
        cells
            .tasks
            .spawn_service(async move { evictor.residents.evict_when_idle(idle_timeout).await });
        let runtime = Runtime(Arc::new(Parts {
            started_at: cells.clock.now(),
            #[cfg(feature = "server")]
            is_starting: false.into(),
            node,
            cells,
            apps,
            actors,
            runs,
            topics,
            pools,
            quotas,
            master_key,
            audit,
            tokens,
            governors,
            schedules,
            _behaviours: behaviours.map(|(_, behaviour)| behaviour).into(),
            #[cfg(feature = "otlp")]
            otlp,
        }));
        if let Some(node) = &runtime.0.node {
            node.join(&runtime.0.cells, self.advertise).await?;
        }
        Ok(runtime)
    }
}
