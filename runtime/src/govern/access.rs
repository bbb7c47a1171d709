//! Who may do what: capabilities, the roles that bundle them, and a principal's grants.

use std::collections::BTreeSet;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{ErrorKind, Result, text};

macro_rules! capabilities {
    ($($(#[$doc:meta])* $capability:ident = $name:literal,)*) => {
        /// Something that a principal can be allowed to do in an app.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
        #[non_exhaustive]
        pub enum Capability { $($(#[$doc])* #[serde(rename = $name)] $capability,)* }

        impl Capability {
            /// Every capability.
            pub const ALL: &[Self] = &[$(Self::$capability),*];
        }
    };
}

capabilities! {
    /// See the app: its classes, versions, sources, settings, pools and quotas.
    AppRead = "app.read",
    /// Read actors' fields, storage, ledgers, queues and logs, and topics.
    ActorsRead = "actors.read",
    /// Call and message actors, and open their sockets and streams.
    ActorsCall = "actors.call",
    /// Delete, export and import actors, settle their dead work, and change a topic's followers.
    ActorsManage = "actors.manage",
    /// Read runs, with their logs, reports, incidents, costs and approvals.
    RunsRead = "runs.read",
    /// Start runs, and fire sources by hand.
    RunsStart = "runs.start",
    /// Signal runs.
    RunsSignal = "runs.signal",
    /// Cancel, pause, move and annotate runs; with `runs.start`, fork and replay them.
    RunsManage = "runs.manage",
    /// Read the sanitised view of jobs.
    JobsRead = "jobs.read",
    /// Emit to topics, and store artifacts.
    TopicsEmit = "topics.emit",
    /// Take the slots of pools, and report their health.
    PoolsUse = "pools.use",
    /// Approve and reject.
    ApprovalsDecide = "approvals.decide",
    /// Change settings, and apply retention.
    SettingsWrite = "settings.write",
    /// Read the app's metrics.
    MetricsRead = "metrics.read",
    /// Read and verify the audit chain.
    AuditRead = "audit.read",
    /// Deploy and roll back.
    Deploy = "deploy",
    /// List, set and delete secrets.
    SecretsManage = "secrets.manage",
    /// Make and revoke tokens, define roles, and rotate the audit key.
    AccessManage = "access.manage",
}

/// A name for some capabilities.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Role {
    /// Its name.
    pub name: String,
    /// What it allows.
    pub capabilities: BTreeSet<Capability>,
    /// Whether every app has it. Such a role cannot be changed.
    pub built_in: bool,
}

impl Role {
    pub(super) fn built_in() -> impl Iterator<Item = Self> {
        use Capability::*;
        let reserved = [ApprovalsDecide, Deploy, SecretsManage, AccessManage];
        let operator: Vec<_> = Capability::ALL.iter().copied().filter(|one| !reserved.contains(one)).collect();
        let roles: [(&str, &[Capability]); 5] = [
            ("admin", Capability::ALL),
            ("operator", &operator),
            ("reviewer", &[AppRead, RunsRead, ApprovalsDecide]),
            ("caller", &[AppRead, ActorsCall, RunsStart, RunsRead, RunsSignal, JobsRead, TopicsEmit]),
            ("viewer", &[AppRead, ActorsRead, RunsRead, JobsRead, MetricsRead, AuditRead]),
        ];
        roles
            .map(|(name, all)| Self { name: name.into(), capabilities: all.iter().copied().collect(), built_in: true })
            .into_iter()
    }
}

/// A role, within all of an app or a part of it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Grant {
    /// The role's name.
    pub role: String,
    /// The one class that it holds for.
    pub class: Option<String>,
    /// The one run handler or method of that class that it holds for.
    pub handler: Option<String>,
}

impl std::str::FromStr for Grant {
    type Err = crate::Error;

    /// Reads `ROLE`, `ROLE:CLASS` or `ROLE:CLASS/HANDLER`.
    fn from_str(text: &str) -> Result<Self> {
        let (role, scope) = text.split_once(':').map_or((text, None), |(role, scope)| (role, Some(scope)));
        let mut scope = scope.into_iter().flat_map(|scope| scope.splitn(2, '/')).map(Into::into);
        let grant = Self { role: role.into(), class: scope.next(), handler: scope.next() };
        grant.check().map(|()| grant)
    }
}

impl Grant {
    pub(super) fn check(&self) -> Result<()> {
        if self.handler.is_some() && self.class.is_none() {
            return Err(ErrorKind::InvalidRequest.error("a grant for one handler needs its `class` too"));
        }
        [&self.role]
            .into_iter()
            .chain(&self.class)
            .chain(&self.handler)
            .try_for_each(|name| text::check_identifier(name, "a grant's name"))
    }
}

/// Whoever is acting.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Principal {
    #[serde(rename = "principal")]
    pub name: String,
    /// The one app that it can see. `None` for the server's own admin, who may do anything.
    pub app: Option<String>,
    pub permits: Vec<Permit>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Permit {
    #[serde(flatten)]
    pub grant: Grant,
    pub capabilities: BTreeSet<Capability>,
}

impl Principal {
    pub fn unbounded(name: &str) -> Arc<Self> {
        Arc::new(Self { name: name.into(), app: None, permits: Vec::new() })
    }

    pub fn sees(&self, app: &str) -> bool {
        self.app.as_ref().is_none_or(|own| own == app)
    }

    /// Whether it has the capability for any part of its app.
    pub fn may_somewhere(&self, capability: Capability) -> bool {
        self.app.is_none() || self.permits.iter().any(|permit| permit.capabilities.contains(&capability))
    }

    /// Without a class, or without a handler, it must have the capability for all of them.
    pub fn may(&self, capability: Capability, class: Option<&str>, handler: Option<&str>) -> bool {
        let covers = |granted: &Option<String>, wanted| granted.is_none() || granted.as_deref() == wanted;
        let fits = |Permit { grant, capabilities }: &Permit| {
            capabilities.contains(&capability) && covers(&grant.class, class) && covers(&grant.handler, handler)
        };
        self.app.is_none() || self.permits.iter().any(fits)
    }
}
