//! The operator's settings.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::actor::{Native, ScheduledEvent, Trigger};
use crate::app::{Bundle, HostConfig, Overridable};
use crate::base::clock::Clock;
use crate::base::text::{from_json, to_json};
use crate::cell::CellId;
use crate::manifest::{HostFunction, SCHEDULED_EVENT, ToolInfo};
use crate::sandbox::egress::{Allowlist, Interceptor, InternalHosts, Network, Proxies};
use crate::{ErrorKind, Result};

/// Linux's default of 65,530 memory maps allows about this many instances.
const MAX_SLOTS: u32 = 8192;

/// Settings for a [`Runtime`](super::Runtime). Mistakes in them are reported by [`Builder::open`].
#[derive(Clone)]
pub struct Builder {
    pub(super) host_config: HostConfig,
    pub(super) limits: Vec<(String, String)>,
    egress_ceiling: Option<Vec<String>>,
    pub(super) slots: u32,
    pub(super) run_slots: u32,
    pub(super) trigger_slots: u32,
    pub(super) web_slots: u32,
    pub(super) triggers: BTreeMap<String, Arc<dyn Native>>,
    pub(super) master_key: Option<String>,
    pub(super) secrets: BTreeMap<(String, String), String>,
    pub(crate) idle_timeout: Duration,
    pub(super) cache_mib: u64,
    pub(super) guest_memory_mib: u64,
    pub(super) code_cache: Option<PathBuf>,
    fixed_names: HashMap<String, IpAddr>,
    internal_hosts: Vec<String>,
    /// Made by [`Builder::check`], from the two fields above and the proxy variables.
    pub(super) network: Arc<Network>,
    pub(crate) interceptor: Option<Arc<dyn Interceptor>>,
    pub(crate) clock: Clock,
    pub(super) replace_master_key: bool,
    pub(crate) backing: Backing,
    pub(super) advertise: Option<String>,
    pub(super) lease: Duration,
    pub(super) sentry: Option<String>,
    #[cfg(feature = "otlp")]
    pub(super) otlp: bool,
}

/// Which store the runtime opens.
#[derive(Clone)]
pub(crate) enum Backing {
    Embedded,
    #[cfg(feature = "postgres")]
    Postgres(String),
    #[cfg(test)]
    Given(Arc<dyn crate::store::Store>),
}

/// The actor that is calling a host function.
#[derive(Clone, Debug)]
pub struct Caller(CellId);

impl Caller {
    /// Its app.
    pub fn app(&self) -> &str {
        self.0.app()
    }

    /// Its class.
    pub fn class(&self) -> &str {
        self.0.class()
    }

    /// Its name.
    pub fn name(&self) -> &str {
        self.0.name()
    }
}

/// Wraps a typed function as one from JSON text to JSON text.
fn erased<A: DeserializeOwned, R: Serialize, F: Future<Output = Result<R>> + Send + 'static>(
    function: impl Fn(Caller, A) -> F + Send + Sync + 'static,
) -> HostFunction {
    Arc::new(move |caller, argument| {
        let call = from_json(&argument).map(|argument| function(Caller(caller), argument));
        Box::pin(async { to_json(call?.await?) })
    })
}

impl Default for Builder {
    fn default() -> Self {
        let builder = Self {
            host_config: HostConfig {
                providers: crate::agent::provider_names(),
                ..HostConfig::default()
            },
            limits: Vec::new(),
            egress_ceiling: None,
            slots: 4096,
            run_slots: 1536,
            trigger_slots: 512,
            web_slots: 512,
            triggers: BTreeMap::new(),
            master_key: None,
            secrets: BTreeMap::new(),
            idle_timeout: Duration::from_secs(60),
            cache_mib: 128,
            guest_memory_mib: 16 * 1024,
            code_cache: None,
            fixed_names: HashMap::new(),
            internal_hosts: Vec::new(),
            network: Arc::default(),
            interceptor: None,
            clock: Clock::default(),
            replace_master_key: false,
            backing: Backing::Embedded,
            advertise: None,
            lease: Duration::from_secs(6),
            sentry: None,
            #[cfg(feature = "otlp")]
            otlp: false,
        };
        builder.trigger(SCHEDULED_EVENT, ScheduledEvent)
    }
}

impl Builder {
    /// How many actors stay in memory: 4,096 by default, and at most 8,192. Others are woken on
    /// demand.
    pub fn slots(self, slots: u32) -> Self {
        Self { slots, ..self }
    }

    /// How many runs can have an instance at once: 1,536 by default, and at most 8,192. An eighth
    /// is kept for critical ones.
    pub fn run_slots(self, run_slots: u32) -> Self {
        Self { run_slots, ..self }
    }

    /// How many triggers can be in `acquire` at once, and as many streams: 512 by default, and at
    /// most 8,192.
    pub fn trigger_slots(self, trigger_slots: u32) -> Self {
        Self {
            trigger_slots,
            ..self
        }
    }

    /// How many requests apps' HTTP handlers can work on at once: 512 by default, and at most
    /// 8,192. As many idle instances are kept.
    pub fn web_slots(self, web_slots: u32) -> Self {
        Self { web_slots, ..self }
    }

    /// The 64 hex digits from which the runtime's keys derive. By default it writes its own to
    /// `master-key` in the data folder.
    pub fn master_key(self, digits: impl Into<String>) -> Self {
        Self {
            master_key: Some(digits.into()),
            ..self
        }
    }

    /// Offers a native trigger to the apps whose manifest has `[triggers.NAME]` with `native =
    /// true`.
    pub fn trigger<T: Trigger>(mut self, name: impl Into<String>, trigger: T) -> Self {
        let name = name.into();
        self.host_config
            .triggers
            .insert(name.clone(), T::CANCELLATION);
        self.triggers.insert(name, Arc::new(trigger));
        self
    }

    /// How long an idle actor stays in memory; 60 s by default.
    pub fn idle_timeout(self, idle_timeout: Duration) -> Self {
        Self {
            idle_timeout: idle_timeout.max(Duration::from_millis(10)),
            ..self
        }
    }

    /// Makes a run replay after each wait, however short, so that code which a replay would change
    /// shows at once.
    ///
    /// It is off by default, and on in `torpor dev` and
    /// [`TestRuntime`](crate::testing::TestRuntime). It holds for a run's first 1,000 effects,
    /// since each replay takes longer than the one before.
    pub fn replay_at_every_wait(mut self, is_on: bool) -> Self {
        self.host_config.replay_at_every_wait = is_on;
        self
    }

    /// Only for `torpor test-server`: see [`App::issue_test_token`](crate::App::issue_test_token).
    pub(crate) fn accept_test_tokens(mut self) -> Self {
        self.host_config.accepts_test_tokens = true;
        self
    }

    /// The size of the store's cache; 128 MiB by default.
    pub fn cache_mib(self, cache_mib: u64) -> Self {
        Self { cache_mib, ..self }
    }

    /// The linear memory of all guests together, touched or not; 16 GiB by default.
    pub fn guest_memory_mib(self, guest_memory_mib: u64) -> Self {
        Self {
            guest_memory_mib,
            ..self
        }
    }

    /// Where compiled code is cached, if not in the data folder. Anyone who can write there can run
    /// native code.
    pub fn code_cache(self, dir: impl Into<PathBuf>) -> Self {
        Self {
            code_cache: Some(dir.into()),
            ..self
        }
    }

    /// Sets a limit, as in `.limit("memory", "256MiB")`. A manifest can lower it for a class, but
    /// not raise it.
    pub fn limit(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.limits.push((name.into(), value.into()));
        self
    }

    /// Bounds the egress of every app, its models', tools' and notifications' included, by entries
    /// as a manifest has them.
    ///
    /// A manifest that asks for more is refused, and a stored version gets only what is within it.
    /// No entries allow nothing.
    pub fn egress_ceiling(self, entries: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            egress_ceiling: Some(entries.into_iter().map(Into::into).collect()),
            ..self
        }
    }

    /// Lets apps reach an internal host by name. `entry` is a name such as `ollama` or
    /// `*.svc.cluster.local`, or an address or a CIDR range that names may resolve to.
    ///
    /// It grants nothing itself: a manifest must still name the host, and `*` does not. A
    /// link-local or cloud metadata address is allowed only by an entry for it alone.
    pub fn allow_internal(mut self, entry: impl Into<String>) -> Self {
        self.internal_hosts.push(entry.into());
        self
    }

    /// Overrides a variable in every manifest that has it. A name that looks like a misspelling of
    /// one is refused.
    pub fn var(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.host_config.vars.insert(name.into(), value.into());
        self
    }

    /// Says that these are the only apps to come besides the stored ones, so that a variable which
    /// none has is refused.
    pub(crate) fn upcoming_apps(mut self, bundles: &[Bundle]) -> Result<Self> {
        self.host_config.upcoming_apps = Some(
            bundles
                .iter()
                .map(Overridable::of_bundle)
                .collect::<Result<_>>()?,
        );
        Ok(self)
    }

    /// Withdraws [`Builder::upcoming_apps`], as some app could not be read. No override is then
    /// refused for naming nothing, since it may be for that app.
    #[cfg(feature = "cli")]
    pub(crate) fn unknown_upcoming_apps(mut self) -> Self {
        self.host_config.upcoming_apps = None;
        self
    }

    /// Lets a class read the folder `dir`, which it sees at `/data`.
    pub fn folder(
        mut self,
        app: impl Into<String>,
        class: impl Into<String>,
        dir: impl Into<PathBuf>,
    ) -> Self {
        self.host_config
            .folders
            .insert((app.into(), class.into()), dir.into());
        self
    }

    /// Answers guests' lookups of `name` with `address`, in place of DNS. The egress check still
    /// applies.
    pub fn resolve(mut self, name: impl Into<String>, address: IpAddr) -> Self {
        self.fixed_names.insert(name.into(), address);
        self
    }

    /// Offers a function to the classes that list `name` under `functions`.
    ///
    /// It runs within the calling turn's wall-time limit, and a rollback does not undo it.
    pub fn function<A, R, F>(
        mut self,
        name: impl Into<String>,
        function: impl Fn(Caller, A) -> F + Send + Sync + 'static,
    ) -> Self
    where
        A: DeserializeOwned,
        R: Serialize,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.host_config
            .functions
            .insert(name.into(), erased(function));
        self
    }

    /// Offers a native tool to the apps whose manifest has `[tools.NAME]` with `native = true`.
    pub fn tool<A, R, F>(
        mut self,
        name: impl Into<String>,
        info: ToolInfo,
        function: impl Fn(Caller, A) -> F + Send + Sync + 'static,
    ) -> Self
    where
        A: DeserializeOwned,
        R: Serialize,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.host_config
            .tools
            .insert(name.into(), (info, erased(function)));
        self
    }

    /// Gives an app a secret that is never stored. It goes before a stored one of that name.
    pub fn secret(
        mut self,
        app: impl Into<String>,
        name: impl Into<String>,
        value: impl Into<String>,
    ) -> Self {
        self.secrets.insert((app.into(), name.into()), value.into());
        self
    }

    /// Exports spans over OTLP if the standard `OTEL_*` variables name a collector.
    #[cfg(feature = "otlp")]
    pub fn otlp_from_environment(self) -> Self {
        Self { otlp: true, ..self }
    }

    /// Reports failed runs to the Sentry project with this DSN.
    pub fn sentry(self, dsn: impl Into<String>) -> Self {
        Self {
            sentry: Some(dsn.into()),
            ..self
        }
    }

    /// Takes the master key even if the store was made with another. Stored secrets are then lost,
    /// and audit chains break there.
    pub fn replace_master_key(self) -> Self {
        Self {
            replace_master_key: true,
            ..self
        }
    }

    /// Keeps all state in the PostgreSQL database at this `postgres://` URL. That needs a
    /// [`Builder::master_key`].
    #[cfg(feature = "postgres")]
    pub fn postgres(self, url: impl Into<String>) -> Self {
        Self {
            backing: Backing::Postgres(url.into()),
            ..self
        }
    }

    /// Where other nodes reach this one's HTTP API. Without it, a runtime must have its database to
    /// itself.
    pub fn advertise(self, url: impl Into<String>) -> Self {
        Self {
            advertise: Some(url.into().trim().trim_end_matches('/').into()),
            ..self
        }
    }

    /// How long after its last heartbeat a node's shards go to the others; 6 s by default.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }

    /// Validates the settings, and parses the limits, the egress ceiling, the internal hosts and
    /// the proxy variables.
    pub(crate) fn check(&mut self) -> Result<()> {
        let refused = |message: String| Err(ErrorKind::InvalidRequest.error(message));
        for (name, value) in &self.limits {
            self.host_config.limits.set(name, value)?;
        }
        self.host_config.egress_ceiling = self
            .egress_ceiling
            .as_deref()
            .map(Allowlist::ceiling)
            .transpose()?;
        self.network = Arc::new(Network {
            fixed_names: self.fixed_names.clone(),
            internal: InternalHosts::parse(&self.internal_hosts)?,
            proxies: Proxies::from_environment()?,
        });
        let slots = [
            self.slots,
            self.run_slots,
            self.trigger_slots,
            self.web_slots,
        ];
        if !slots.iter().all(|slots| (1..=MAX_SLOTS).contains(slots)) {
            return refused(format!("the number of slots must be from 1 to {MAX_SLOTS}"));
        }
        if !(1..=3600).contains(&self.lease.as_secs()) {
            return refused("a node's lease must be from 1s to 1h".into());
        }
        let is_origin =
            |url: url::Url| url.scheme() == "http" && url[url::Position::BeforePath..] == *"/";
        if let Some(url) = &self.advertise
            && !url.parse().is_ok_and(is_origin)
        {
            return refused(
                "the URL to advertise must be like http://10.0.0.5:7420, with no path. Nodes \
                 encrypt their own traffic, so give the node's own address, and not that of a TLS \
                 proxy"
                    .into(),
            );
        }
        if self.cache_mib == 0
            || self.guest_memory_mib.saturating_mul(1 << 20)
                < self.host_config.limits.get(crate::Limit::Memory)
        {
            return refused(
                "the cache must be at least 1 MiB, and the guests' memory at least the \
                 `memory` limit"
                    .into(),
            );
        }
        match self.host_config.folders.values().find(|dir| !dir.is_dir()) {
            Some(dir) => refused(format!(
                "{} is not a folder; grant one that exists",
                dir.display()
            )),
            None => Ok(()),
        }
    }
}
