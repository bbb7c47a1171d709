//! Settings, access, sources, costs and the audit chain, through an app's handle.

use std::time::Duration;

use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::App;
use crate::access::{GrantScope, RoleDefinition};
use crate::audit::AuditChains;
use crate::base::text;
use crate::base::text::{from_json, to_json};
use crate::govern::{self, Cancel, Governors};
use crate::manifest::SourceKind;
use crate::run::Start;
use crate::telemetry::{AuditEvent, BY_HAND, governor};
use crate::{
    AuditCheck, AuditHead, Capability, Cost, Delivery, Dimension, Evaluation, Grant, NewToken,
    Page, Paging, Removed, Result, Role, RunInfo, Settings, SourceInfo, Spending, Timestamp,
    TokenInfo,
};

impl App {
    /// The audit chains, once it is checked that this app exists.
    pub(crate) fn audit_chains(&self) -> Result<&AuditChains> {
        self.parts().apps.check(&self.name)?;
        Ok(&self.parts().audit)
    }

    /// The audit chains, for reading. The chain of an app that has been deleted is still there.
    pub(crate) async fn readable_audit(&self) -> Result<&AuditChains> {
        let parts = self.parts();
        if let Err(missing) = parts.apps.check(&self.name)
            && (text::check_identifier(&self.name, "").is_err()
                || crate::app::deletions(&parts.cells, &self.name).await? == 0)
        {
            return Err(missing);
        }
        Ok(&parts.audit)
    }

    fn governors(&self) -> &std::sync::Arc<Governors> {
        &self.parts().governors
    }

    /// Its settings.
    pub async fn settings(&self) -> Result<Settings> {
        let settings = self.governors().settings(&self.name).await?;
        Ok(settings.with_classes(|class| self.shown_class(class)))
    }

    /// The kill switches, pauses, halts, isolations and needs for approval that are in effect, each
    /// with its sources.
    pub async fn controls(&self) -> Result<Vec<crate::Control>> {
        self.governors().controls(&self.name).await
    }

    /// Replaces the settings that `patch`, an object, has; `null` gives one its default. They hold
    /// when this returns.
    pub async fn change_settings(&self, patch: impl Serialize) -> Result<Settings> {
        let patch = from_json(&to_json(patch)?)?;
        self.patch_settings(patch, false).await
    }

    /// Turns on the kill switch of a class, or of an actor as `class/name`. With `cancel`, its
    /// active runs are cancelled.
    ///
    /// An actor that does not exist is refused.
    pub async fn kill(&self, target: &str, cancel: bool) -> Result<Settings> {
        self.set_entry("kill_switch", target, Some(Value::Null), cancel)
            .await
    }

    /// Stops all work of a class, or with `*` of the whole app, on every node and across restarts.
    ///
    /// Its messages, alarms, intents and runs wait, and calls to it fail with `halted`. Turns under
    /// way finish.
    pub async fn halt(&self, class: &str) -> Result<Settings> {
        self.set_entry("halted", class, Some(Value::Null), false)
            .await
    }

    /// Ends what [`App::halt`] began with the same argument. The work that waited goes on.
    pub async fn unhalt(&self, class: &str) -> Result<Settings> {
        self.set_entry("halted", class, None, false).await
    }

    pub(crate) async fn patch_settings(
        &self,
        patch: Map<String, Value>,
        cancel: bool,
    ) -> Result<Settings> {
        let cancel = if cancel {
            Cancel::AllKilled
        } else {
            Cancel::Nobody
        };
        self.edit_settings(cancel, |members| {
            members.extend(patch);
            Ok(())
        })
        .await
    }

    /// Puts one entry in a list or a table of the settings or, with `None`, takes it out.
    pub(crate) async fn set_entry(
        &self,
        setting: &str,
        entry: &str,
        value: Option<Value>,
        cancel: bool,
    ) -> Result<Settings> {
        let entry = if Settings::entries_name_classes(setting) {
            crate::app::with_class(entry, |class| self.stored_class(class))
        } else {
            entry.to_owned()
        };
        if value.is_some() {
            self.governors()
                .editor
                .check_entry(&self.name, setting, &entry)
                .await?;
        }
        let setting = setting.to_owned();
        let cancel = if cancel {
            Cancel::Killed(entry.clone())
        } else {
            Cancel::Nobody
        };
        self.edit_settings(cancel, move |members| {
            govern::set_entry(members, &setting, entry, value)
        })
        .await
    }

    async fn edit_settings(
        &self,
        cancel: Cancel,
        edit: impl FnOnce(&mut Map<String, Value>) -> Result<()> + Send + 'static,
    ) -> Result<Settings> {
        let app = self.clone();
        let change = async move {
            app.governors()
                .editor
                .change(&app.name, edit, cancel, app.by())
                .await
        };
        let settings = self.parts().cells.tasks.serve(change).await?;
        Ok(settings.with_classes(|class| self.shown_class(class)))
    }

    /// Makes a token for the HTTP API.
    pub async fn create_token(
        &self,
        principal: &str,
        grants: Vec<Grant>,
        lifetime: Duration,
    ) -> Result<NewToken> {
        self.parts()
            .tokens
            .create_token(&self.name, principal, grants, lifetime, self.by())
            .await
    }

    /// Makes a token stop working. That ends its tickets, and all that it and they have open, on
    /// every node.
    pub async fn revoke_token(&self, id: &str) -> Result<()> {
        let app = self.clone();
        let id = id.to_owned();
        let revoke = async move {
            app.parts()
                .tokens
                .revoke_token(&app.name, &id, app.by())
                .await
        };
        self.parts().cells.tasks.serve(revoke).await
    }

    /// Its tokens, expired ones included.
    pub async fn tokens(&self, paging: &Paging) -> Result<Page<TokenInfo>> {
        self.parts().tokens.tokens(&self.name, paging).await
    }

    /// The built-in roles, and its own.
    pub async fn roles(&self) -> Result<Vec<Role>> {
        self.parts().tokens.roles(&self.name).await
    }

    /// Defines a role of its own, or changes one.
    pub async fn set_role(&self, name: &str, capabilities: &[Capability]) -> Result<()> {
        let capabilities = capabilities.iter().copied().collect();
        let definition = RoleDefinition {
            capabilities,
            own_runs: false,
        };
        self.define_role(name, Some(definition)).await
    }

    /// As [`App::set_role`], for a role that reaches only its holder's own runs, as `caller` does.
    pub async fn set_role_for_own_runs(
        &self,
        name: &str,
        capabilities: &[Capability],
    ) -> Result<()> {
        let capabilities = capabilities.iter().copied().collect();
        let definition = RoleDefinition {
            capabilities,
            own_runs: true,
        };
        self.define_role(name, Some(definition)).await
    }

    /// Removes a role of its own.
    pub async fn delete_role(&self, name: &str) -> Result<()> {
        self.define_role(name, None).await
    }

    async fn define_role(&self, name: &str, definition: Option<RoleDefinition>) -> Result<()> {
        let app = self.clone();
        let name = name.to_owned();
        let define = async move {
            app.parts()
                .tokens
                .set_role(&app.name, &name, definition, app.by())
                .await
        };
        self.parts().cells.tasks.serve(define).await
    }

    /// Its schedules, webhooks and subscriptions.
    pub async fn sources(&self) -> Result<Vec<SourceInfo>> {
        self.parts().schedules.sources(&self.name).await
    }

    /// Starts a source's run by hand, with a payload as JSON text; with none, a schedule's own. One
    /// key makes one run.
    pub async fn fire_json(
        &self,
        source: &str,
        payload: &str,
        idempotency_key: Option<&str>,
    ) -> Result<RunInfo> {
        let deployment = self.parts().apps.current(&self.name)?;
        let limits = &self.parts().apps.host_config().limits;
        let source = deployment.find(
            &deployment.sources,
            "schedule, webhook or subscription",
            source,
        )?;
        let payload = match &source.kind {
            SourceKind::Schedule(schedule) if payload.trim().is_empty() => &schedule.payload,
            _ => payload,
        };
        if let Some(key) = idempotency_key {
            text::check_name(key, "the idempotency key", limits)?;
        }
        if !self
            .principal
            .may_on_some_actor(Capability::RunsStart, &source.class, &source.handler)
        {
            let handler = format!("{}/{}/{}", self.name, source.class, source.handler);
            return self.refuse(Capability::RunsStart, &handler).await;
        }
        let id = format!(
            "{BY_HAND}{}",
            idempotency_key.map_or_else(text::random_id, Into::into)
        );
        let event = json!({"id": id, "type": "manual", "at": self.parts().cells.clock.now()});
        let mut start =
            Start::from_source(&deployment, source, payload, event, self.provenance()).await?;
        // The actor is known only now, since the payload can choose it.
        let scope = GrantScope::handler(&source.class, &start.spec.name, &source.handler);
        self.require(Capability::RunsStart, &scope).await?;
        if idempotency_key.is_some() {
            crate::run::start::identify_by_key(
                &self.parts().runs,
                &self.name,
                &mut start,
                &[&source.principal(), &id],
            )
            .await?;
        }
        // The fingerprint is of the payload, since the input can hold `event.at`, which differs
        // when the request is repeated.
        let payload = text::payload(
            payload,
            "the payload",
            deployment.class(&source.class)?.limits(),
        )?;
        let fingerprint = crate::actor::fingerprint(&source.name, &payload);
        start.spec.fingerprint = Some(hex::encode(fingerprint));
        let info = crate::run::start::create_once(&self.parts().runs, &self.name, start).await?;
        self.parts()
            .cells
            .delivered(&self.run(&info.id).cell()?, &governor(&self.name))
            .await;
        Ok(info)
    }

    /// Takes a webhook's delivery as it came, for a program that has a server of its own.
    pub async fn receive_webhook(
        &self,
        webhook: &str,
        headers: &http::HeaderMap,
        body: &[u8],
    ) -> Result<Delivery> {
        crate::sources::receive_webhook(
            &self.parts().runs,
            &self.parts().audit,
            &self.name,
            webhook,
            headers,
            body,
            self.trace.clone(),
        )
        .await
    }

    /// Its evaluations of policy, the newest first.
    pub async fn evaluations(&self, paging: &Paging) -> Result<Page<Evaluation>> {
        self.governors()
            .evaluations
            .of_app(&self.name, paging)
            .await
    }

    /// Its cost in this billing period, and its counts of runs.
    pub async fn spending(&self) -> Result<Spending> {
        self.governors().costs.spending(&self.name).await
    }

    /// Its cost along one dimension, the highest first: from the day of `since`, or else in this
    /// billing period.
    pub async fn costs(&self, by: Dimension, since: Option<Timestamp>) -> Result<Vec<Cost>> {
        self.governors().costs.list(&self.name, by, since).await
    }

    /// The entries of its audit chain from number `seq` on. Each is one line of an export.
    pub async fn audit(&self, seq: u64, paging: &Paging) -> Result<Page<Box<RawValue>>> {
        let chains = self.readable_audit().await?;
        chains.entries(&self.name, seq, false, paging).await
    }

    /// As [`App::audit`], with each sealed member opened, or `[erased]`. These entries are for
    /// reading: they do not match their signatures.
    pub async fn audit_revealed(&self, seq: u64, paging: &Paging) -> Result<Page<Box<RawValue>>> {
        let page = self.audit(seq, paging).await?;
        self.parts().audit.reveal(&self.name, page).await
    }

    /// The end of its audit chain, and the present public key.
    pub async fn audit_head(&self) -> Result<AuditHead> {
        self.readable_audit().await?.head(&self.name).await
    }

    /// Verifies the last 20,000 entries of its audit chain.
    pub async fn check_audit(&self) -> Result<AuditCheck> {
        self.readable_audit().await?.check(&self.name).await
    }

    /// Signs its audit chain with a new key from here on.
    pub async fn rotate_audit_key(&self) -> Result<AuditHead> {
        self.audit_chains()?.rotate_key(&self.name, self.by()).await
    }

    /// What a `retention` setting of that length would remove if it were saved now. This changes
    /// nothing.
    pub async fn preview_retention(&self, retention: Duration) -> Result<crate::RetentionPreview> {
        self.governors()
            .retention
            .preview(&self.name, retention)
            .await
    }

    /// Removes now what the `retention` setting no longer keeps. That also happens by itself.
    pub async fn prune(&self) -> Result<Removed> {
        let removed = self.governors().retention.prune(&self.name).await?;
        let event = AuditEvent::new(self.by(), "app.prune", "done", json!(removed));
        self.audit_chains()?.record(&self.name, event).await?;
        Ok(removed)
    }
}
