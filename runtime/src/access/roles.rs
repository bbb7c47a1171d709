//! Capabilities, the roles that bundle them, and the grants that give a role to a token.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::app::Deployment;
use crate::base::text;
use crate::{ErrorKind, Result};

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
    /// Change settings, apply retention, and check models.
    SettingsWrite = "settings.write",
    /// Read the app's metrics.
    MetricsRead = "metrics.read",
    /// Read and verify the audit chain.
    AuditRead = "audit.read",
    /// Deploy and roll back.
    Deploy = "deploy",
    /// List, set and delete secrets, and sign in to MCP servers.
    SecretsManage = "secrets.manage",
    /// Make and revoke tokens, define roles, and rotate the audit key.
    AccessManage = "access.manage",
    /// Erase actors and runs.
    DataErase = "data.erase",
}

impl Capability {
    /// Whether the capability applies to existing runs, each of which acts for some principal.
    pub(crate) fn reaches_runs(self) -> bool {
        matches!(
            self,
            Self::RunsRead
                | Self::RunsSignal
                | Self::RunsManage
                | Self::JobsRead
                | Self::ApprovalsDecide
        )
    }
}

/// A name for some capabilities.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Role {
    /// Its name.
    pub name: String,
    /// What it allows.
    pub capabilities: BTreeSet<Capability>,
    /// Whether its holder reaches only the runs that act for that holder.
    pub own_runs: bool,
    /// Whether every app has it. Such a role cannot be changed.
    pub built_in: bool,
}

impl Role {
    pub(crate) fn built_in() -> Vec<Self> {
        use Capability::*;
        let not_for_operators = [
            ApprovalsDecide,
            Deploy,
            SecretsManage,
            AccessManage,
            DataErase,
        ];
        let operator: Vec<_> = Capability::ALL
            .iter()
            .copied()
            .filter(|capability| !not_for_operators.contains(capability))
            .collect();
        let roles: [(&str, &[Capability]); 5] = [
            ("admin", Capability::ALL),
            ("operator", &operator),
            ("reviewer", &[AppRead, RunsRead, ApprovalsDecide]),
            (
                "caller",
                &[
                    AppRead, ActorsCall, RunsStart, RunsRead, RunsSignal, JobsRead, TopicsEmit,
                ],
            ),
            (
                "viewer",
                &[
                    AppRead,
                    ActorsRead,
                    RunsRead,
                    JobsRead,
                    MetricsRead,
                    AuditRead,
                ],
            ),
        ];
        roles
            .into_iter()
            .map(|(name, capabilities)| Self {
                name: name.into(),
                capabilities: capabilities.iter().copied().collect(),
                own_runs: name == "caller",
                built_in: true,
            })
            .collect()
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
    /// The name of the one actor of that class that it holds for.
    pub actor: Option<String>,
}

impl Grant {
    /// The one actor that it holds for, as `class/name`.
    pub(crate) fn actor_path(&self) -> Option<String> {
        Some(format!("{}/{}", self.class.as_ref()?, self.actor.as_ref()?))
    }
}

impl std::str::FromStr for Grant {
    type Err = crate::Error;

    /// Reads `ROLE`, `ROLE:CLASS` or `ROLE:CLASS/HANDLER`. The last two can end with `@ACTOR`.
    fn from_str(text: &str) -> Result<Self> {
        fn split(text: &str, separator: char) -> (&str, Option<String>) {
            text.split_once(separator)
                .map_or((text, None), |(before, after)| (before, Some(after.into())))
        }
        // The actor is taken off first, since its name can hold any of the separators.
        let (rest, actor) = split(text, '@');
        let (rest, handler) = split(rest, '/');
        let (role, class) = split(rest, ':');
        let grant = Self {
            role: role.into(),
            class,
            handler,
            actor,
        };
        grant.check_form()?;
        Ok(grant)
    }
}

impl Grant {
    pub(crate) fn check_form(&self) -> Result<()> {
        if self.class.is_none() && (self.handler.is_some() || self.actor.is_some()) {
            return Err(ErrorKind::InvalidRequest
                .error("a grant for one handler or one actor needs its `class` too"));
        }
        let names = [Some(&self.role), self.class.as_ref(), self.handler.as_ref()];
        for name in names.into_iter().flatten() {
            text::check_identifier(name, "a grant's name")
                .map_err(|error| self.with_actor_hint(&error))?;
        }
        Ok(())
    }

    /// Checks that the class and the handler that the grant names are deployed.
    pub(crate) fn check_names(&self, deployment: &Deployment) -> Result<()> {
        let Some(class) = &self.class else {
            return Ok(());
        };
        let class = deployment
            .class(class)
            .map_err(|error| ErrorKind::InvalidRequest.error(error.message()))?;
        if let Some(actor) = &self.actor {
            text::check_name(actor, "the grant's actor", class.limits())?;
        }
        let Some(handler) = &self.handler else {
            return Ok(());
        };
        if class.check_run(handler).is_ok() {
            return Ok(());
        }
        if class.check_message(handler).is_err() {
            let known = text::choices(class.info.methods.keys().chain(class.info.runs.keys()));
            let message = format!(
                "class `{}` has no method or run handler `{handler}`; it has {known}",
                class.name
            );
            return Err(self.with_actor_hint(&ErrorKind::InvalidRequest.error(message)));
        }
        // An inbox accepts any message name, so this may be an actor's name in the wrong position.
        // The grant would then hold for every actor.
        if self.actor.is_none() && !class.info.methods.contains_key(handler) {
            let role = &self.role;
            let class = &class.name;
            return Err(ErrorKind::InvalidRequest.error(format!(
                "class `{class}` has no method or run handler `{handler}`. For one actor, write \
                 `{role}:{class}@{handler}`; for messages of that name to one actor's inbox, \
                 `{role}:{class}/{handler}@ACTOR`; for the whole class, `{role}:{class}`"
            )));
        }
        Ok(())
    }

    /// Adds a hint to the error. An actor is written `CLASS/NAME` elsewhere, so a refused handler
    /// may have been meant as an actor.
    fn with_actor_hint(&self, error: &crate::Error) -> crate::Error {
        let Self {
            role,
            class: Some(class),
            handler: Some(name),
            ..
        } = self
        else {
            return error.clone();
        };
        error.kind().error(format!(
            "{}. For one actor, write `{role}:{class}@{name}`",
            error.message()
        ))
    }
}
