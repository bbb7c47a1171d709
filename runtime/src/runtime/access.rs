//! Checks that a handle's principal may do what is asked, and audits each refusal.

use std::time::Duration;

use futures_util::FutureExt;
use serde_json::json;

use super::{App, Run};
use crate::access::GrantScope;
use crate::actor::Revocation;
use crate::base::text;
use crate::telemetry::AuditEvent;
use crate::{Capability, Error, ErrorKind, Result, RunInfo};

/// Most waits for a run are shorter than this, and are spared the cost of watching their token.
const UNWATCHED_WAIT: Duration = Duration::from_millis(500);

impl App {
    /// Checks that the handle's principal has a capability. A refusal goes in the audit chain.
    pub(crate) async fn require(&self, capability: Capability, scope: &GrantScope) -> Result<()> {
        if self.principal.may(capability, scope) {
            return Ok(());
        }
        self.refuse(capability, &scope.describe(&self.name)).await
    }

    /// Records a refusal in the audit chain, and fails with it.
    pub(crate) async fn refuse<T>(&self, capability: Capability, subject: &str) -> Result<T> {
        let actor = self.actor_in_scope(subject);
        let subject = text::excerpt(subject, 200);
        let scope = match actor {
            Some(actor) => AuditEvent::sealed(&actor, subject.as_str()),
            None => subject.as_str().into(),
        };
        let details = json!({"capability": capability, "scope": scope});
        let event = AuditEvent::new(self.by(), "access", "denied", details);
        self.audit_chains()?.record(&self.name, event).await?;
        let who = self.by();
        let what = text::variant(capability);
        let is_held_to_own_runs = capability.reaches_runs()
            && self.principal.may_somewhere(capability)
            && !self.principal.may_on_others_runs(capability);
        let remedy = if is_held_to_own_runs {
            "its role reaches only its own runs, so use a token whose role reaches all"
        } else {
            "use a token whose role has it there"
        };
        Err(ErrorKind::Forbidden.error(format!(
            "`{who}` lacks the capability `{what}` for {subject}; {remedy}"
        )))
    }

    /// The actor, as `class/name`, in a scope that [`GrantScope::describe`] has written.
    fn actor_in_scope(&self, scope: &str) -> Option<String> {
        let (path, name) = scope.split_once('@')?;
        let class = path.split('/').nth(1)?;
        text::check_identifier(class, "").ok()?;
        text::check_name(name, "", &self.parts().apps.host_config().limits).ok()?;
        Some(format!("{class}/{name}"))
    }

    /// Completes when the handle's token loses a capability. Without a token it never does.
    pub(crate) async fn revocation(
        &self,
        capability: Capability,
        scope: GrantScope,
    ) -> Result<Revocation> {
        match &self.principal.token_id {
            Some(id) => {
                self.parts()
                    .tokens
                    .revocation(&self.name, id, capability, scope)
                    .await
            }
            None => Ok(Revocation::default()),
        }
    }
}

impl Run {
    async fn scope(&self) -> Result<GrantScope> {
        let head = self.runs().queries().head(&self.cell()?).await?;
        Ok(GrantScope::run(&RunInfo::of(head)))
    }

    /// As [`App::require`], for this run. It gives the scope in which the principal has the
    /// capability.
    pub(crate) async fn require(&self, capability: Capability) -> Result<GrantScope> {
        let principal = &self.app.principal;
        let whole_app = GrantScope::default();
        if principal.may(capability, &whole_app) {
            return Ok(whole_app);
        }
        if principal.may_somewhere(capability) {
            let scope = self.scope().await?;
            if principal.may(capability, &scope) {
                return Ok(scope);
            }
        }
        // The refusal says nothing of the run but the id that was asked for.
        self.app
            .refuse(capability, &format!("{}/runs/{}", self.app.name, self.id))
            .await
    }

    /// Completes once the handle's token no longer has the capability for this run. Race a long
    /// wait against it.
    pub(crate) async fn access_lost(&self, capability: Capability) -> Error {
        if self.app.principal.token_id.is_none() {
            return std::future::pending().await;
        }
        let watch = async {
            tokio::time::sleep(UNWATCHED_WAIT).await;
            self.app.revocation(capability, self.scope().await?).await
        };
        // Boxed, since each wait would otherwise carry its size.
        match watch.boxed().await {
            Ok(revocation) => revocation.wait().await,
            Err(error) => error,
        }
    }
}
