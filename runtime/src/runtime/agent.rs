//! Secrets, models, approvals, pools, quotas and tools, through their handles.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Actor, App};
use crate::base::text;
use crate::base::text::{from_json, to_json};
use crate::run::approval::{self, list_pending};
use crate::run::control;
use crate::secrets::Pin;
use crate::telemetry::is_end_user;
use crate::{
    Approval, Decision, ModelCheck, Page, Paging, PoolHealth, PoolInfo, PoolSlot, QuotaInfo,
    Result, RunFilter, RunInfo, SecretInfo,
};

impl App {
    /// Stores a secret, sealed. `hosts`, egress entries, pin it: it goes nowhere else, whatever a
    /// manifest says.
    ///
    /// With no `hosts` it keeps the pin that it has.
    pub async fn set_secret(&self, name: &str, value: &str, hosts: &[&str]) -> Result<()> {
        self.store_secret(name, value, Pin::to_or_keep(hosts)).await
    }

    /// Stores a secret and removes its pin, so that the manifest alone says where it goes.
    pub async fn set_unpinned_secret(&self, name: &str, value: &str) -> Result<()> {
        self.store_secret(name, value, Pin::Remove).await
    }

    async fn store_secret(&self, name: &str, value: &str, pin: Pin) -> Result<()> {
        let app = self.clone();
        let name = name.to_owned();
        let value = value.to_owned();
        let set = async move {
            app.parts()
                .apps
                .secrets()
                .set(&app.name, &name, &value, pin, app.by())
                .await
        };
        self.parts().cells.tasks.serve(set).await
    }

    /// Removes a stored secret.
    pub async fn delete_secret(&self, name: &str) -> Result<()> {
        let app = self.clone();
        let name = name.to_owned();
        let delete = async move {
            app.parts()
                .apps
                .secrets()
                .delete(&app.name, &name, app.by())
                .await
        };
        self.parts().cells.tasks.serve(delete).await
    }

    /// Its secrets. Nothing gives their values.
    pub async fn secrets(&self) -> Result<Vec<SecretInfo>> {
        text::check_identifier(&self.name, "the app's name")?;
        self.parts().apps.secrets().list(&self.name).await
    }

    /// Makes one small call of each of its models, or of the one named, and says what works.
    ///
    /// The calls count in its costs and under its ceiling. A model that fails is no error here.
    pub async fn check_models(&self, model: Option<&str>) -> Result<Vec<ModelCheck>> {
        let app = self.clone();
        let model = model.map(String::from);
        let check = async move {
            let governors = &app.parts().governors;
            governors
                .check_models(&app.name, model.as_deref(), app.by())
                .await
        };
        self.parts().cells.tasks.serve(check).await
    }

    /// The requests that wait for a decision. An end user's handle gets those that it can decide.
    pub async fn approvals(&self, paging: &Paging) -> Result<Page<Approval>> {
        self.approvals_of(&RunFilter::default(), paging).await
    }

    /// As [`App::approvals`], of the runs that pass a filter.
    pub async fn approvals_of(&self, runs: &RunFilter, paging: &Paging) -> Result<Page<Approval>> {
        self.parts().apps.check(&self.name)?;
        let Some(filter) = self.narrow_to_own(runs.clone()) else {
            return Ok(Page {
                items: Vec::new(),
                next: None,
            });
        };
        let mut page = list_pending(&self.parts().runs, &self.name, filter, paging).await?;
        if is_end_user(self.by()) {
            page.items.retain(|approval| approval.for_user);
        }
        for approval in &mut page.items {
            approval.class = self.shown_class(&approval.class);
        }
        Ok(page)
    }

    /// Approves a request that has not been decided. It returns the run that waited.
    pub async fn approve(&self, approval: &str, comment: &str) -> Result<RunInfo> {
        self.decide(approval, true, comment).await
    }

    /// Rejects a request that has not been decided. It returns the run that waited.
    pub async fn reject(&self, approval: &str, comment: &str) -> Result<RunInfo> {
        self.decide(approval, false, comment).await
    }

    pub(crate) async fn decide(
        &self,
        approval: &str,
        approved: bool,
        comment: &str,
    ) -> Result<RunInfo> {
        self.parts().apps.check(&self.name)?;
        let (run, _) = approval::locate(&self.name, approval)?;
        let handle = self.own_run(run.name()).await?;
        let decision = Decision {
            approved,
            by: Some(self.by().into()),
            comment: comment.into(),
        };
        let runs = &self.parts().runs;
        if runs.cells.owns(&run) {
            return control::decide(runs, &self.name, approval, decision).await;
        }
        let id = approval.into();
        let request = control::Decide { id, decision };
        runs.cells.ask(runs, &run, request).await?;
        handle.info().await
    }

    /// Its resource pools.
    pub async fn pools(&self) -> Result<Vec<PoolInfo>> {
        self.parts().pools.list(&self.name).await
    }

    /// Records an outside system's report of a pool's health.
    pub async fn report_pool(&self, pool: &str, health: PoolHealth) -> Result<PoolInfo> {
        self.parts().pools.report(&self.name, pool, health).await
    }

    /// Takes a slot of a pool for up to `lifetime`, or fails at once with `overloaded`.
    pub async fn try_acquire_slot(&self, pool: &str, lifetime: Duration) -> Result<PoolSlot> {
        self.parts()
            .pools
            .try_acquire(&self.name, pool, lifetime)
            .await
    }

    /// Releases a slot that [`App::try_acquire_slot`] took.
    pub async fn release_slot(&self, pool: &str, id: &str) -> Result<()> {
        self.parts().pools.release(&self.name, pool, id).await
    }

    /// The quotas that are counted for the whole app.
    pub async fn quotas(&self) -> Result<Vec<QuotaInfo>> {
        self.parts().quotas.list(&self.name, None).await
    }
}

impl Actor {
    /// The quotas that its runs draw on.
    pub async fn quotas(&self) -> Result<Vec<QuotaInfo>> {
        self.app
            .parts()
            .quotas
            .list(self.app.name(), Some(&self.id()?))
            .await
    }

    /// Calls a tool of the app on this actor's behalf, past admission, guardrails, quotas, pools
    /// and the journal.
    ///
    /// It is for deterministic code of the embedding program. Never pass it a name or arguments
    /// that a model chose.
    pub async fn unsafe_run_tool_by_name<R: DeserializeOwned>(
        &self,
        tool: &str,
        arguments: impl Serialize,
    ) -> Result<R> {
        let arguments = to_json(arguments)?;
        let runs = &self.app.parts().runs;
        let result = crate::agent::run_unchecked(&runs.tools, self.id()?, tool, arguments).await?;
        from_json(&result)
    }
}
