//! A principal, and the one check of what it may do.

use std::collections::BTreeSet;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::roles::{Capability, Grant};
use crate::telemetry::{ANONYMOUS, principal_of_user};
use crate::{Approval, RunInfo};

/// The identity on whose authority a request acts.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Principal {
    #[serde(rename = "principal")]
    pub name: String,
    /// The one app that it can see. `None` for the server's own admin, who may do anything.
    pub app: Option<String>,
    /// The id of the app's token that it has shown.
    pub token_id: Option<String>,
    pub permits: Vec<Permit>,
}

/// A grant, with what its role allows at present.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Permit {
    #[serde(flatten)]
    pub grant: Grant,
    pub capabilities: BTreeSet<Capability>,
    /// Whether it reaches only the runs that act for this principal.
    pub own_runs: bool,
}

/// What a request is about. A part that is `None` means all classes, actors, handlers or owners.
#[derive(Clone, Default)]
pub struct GrantScope {
    pub class: Option<String>,
    pub actor: Option<String>,
    pub handler: Option<String>,
    /// The principal that the run acts for.
    pub run_owner: Option<String>,
}

impl GrantScope {
    pub fn actor(class: &str, name: &str) -> Self {
        Self {
            class: Some(class.into()),
            actor: Some(name.into()),
            ..Self::default()
        }
    }

    pub fn handler(class: &str, name: &str, handler: &str) -> Self {
        Self {
            handler: Some(handler.into()),
            ..Self::actor(class, name)
        }
    }

    pub fn run(run: &RunInfo) -> Self {
        Self {
            run_owner: Some(run.principal.clone()),
            ..Self::handler(&run.class, &run.name, &run.handler)
        }
    }

    pub fn approval(approval: &Approval) -> Self {
        let handler = Self::handler(&approval.class, &approval.name, &approval.handler);
        Self {
            run_owner: Some(approval.principal.clone()),
            ..handler
        }
    }

    /// Describes the scope for a message, as in `shop/order/pay@o1`.
    pub fn describe(&self, app: &str) -> String {
        let mut text = app.to_owned();
        for (separator, part) in [('/', &self.class), ('/', &self.handler), ('@', &self.actor)] {
            if let Some(part) = part {
                text.push(separator);
                text.push_str(part);
            }
        }
        text
    }
}

impl Permit {
    fn allows(&self, holder: &str, capability: Capability, scope: &GrantScope) -> bool {
        let covers = |granted: &Option<String>, wanted: &Option<String>| {
            granted.is_none() || granted == wanted
        };
        let needs_ownership = self.own_runs && capability.reaches_runs();
        self.capabilities.contains(&capability)
            && covers(&self.grant.class, &scope.class)
            && covers(&self.grant.actor, &scope.actor)
            && covers(&self.grant.handler, &scope.handler)
            && (!needs_ownership || scope.run_owner.as_deref() == Some(holder))
    }
}

impl Principal {
    /// A principal that may do anything in every app.
    pub fn unbounded(name: &str) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            app: None,
            token_id: None,
            permits: Vec::new(),
        })
    }

    /// The end user with this id, or else any anonymous visitor. The app's own code decides which
    /// actors it reaches for them.
    pub fn end_user(app: &str, id: Option<&str>) -> Arc<Self> {
        use Capability::{ActorsCall, RunsRead, RunsSignal, RunsStart, TopicsEmit};
        let permit = Permit {
            grant: Grant {
                role: "user".into(),
                class: None,
                handler: None,
                actor: None,
            },
            capabilities: [ActorsCall, RunsStart, RunsRead, RunsSignal, TopicsEmit].into(),
            own_runs: true,
        };
        Arc::new(Self {
            name: id.map_or_else(|| ANONYMOUS.into(), principal_of_user),
            app: Some(app.into()),
            token_id: None,
            permits: vec![permit],
        })
    }

    pub fn sees(&self, app: &str) -> bool {
        self.app.as_ref().is_none_or(|own| own == app)
    }

    /// Whether it has the capability for all of `scope`.
    pub fn may(&self, capability: Capability, scope: &GrantScope) -> bool {
        self.has_permit(|permit| permit.allows(&self.name, capability, scope))
    }

    /// Whether it has the capability for any part of its app.
    pub fn may_somewhere(&self, capability: Capability) -> bool {
        self.has_permit(|permit| permit.capabilities.contains(&capability))
    }

    /// Whether it has the capability for this handler on at least one actor.
    pub fn may_on_some_actor(&self, capability: Capability, class: &str, handler: &str) -> bool {
        self.has_permit(|permit| {
            let granted_actor = permit.grant.actor.as_deref().unwrap_or_default();
            let scope = GrantScope::handler(class, granted_actor, handler);
            permit.allows(&self.name, capability, &scope)
        })
    }

    /// Whether it has the capability for any run that acts for another principal.
    pub fn may_on_others_runs(&self, capability: Capability) -> bool {
        self.has_permit(|permit| !permit.own_runs && permit.capabilities.contains(&capability))
    }

    /// Whether any permit passes the test. An unbounded principal needs none.
    fn has_permit(&self, test: impl FnMut(&Permit) -> bool) -> bool {
        self.app.is_none() || self.permits.iter().any(test)
    }
}
