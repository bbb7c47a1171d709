//! Reports how much of each quota is used.

use std::sync::Arc;

use serde::Serialize;

use crate::app::Apps;
use crate::base::clock::whole_ms;
use crate::cell::{CellId, Cells, Kind};
use crate::manifest::{Per, Quota};
use crate::metering::{Balance, Unit, period_end};
use crate::{Result, Timestamp};

/// One allowance of a quota in the present period.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct QuotaInfo {
    /// The quota's name.
    pub quota: String,
    /// `tool_calls`, `tokens_in`, `tokens_out`, or `cost_nanousd` for billionths of a US dollar.
    pub unit: &'static str,
    /// How much has been used, or is reserved.
    pub used: u64,
    /// How much is allowed.
    pub allowed: u64,
    /// When the period ends.
    pub resets_at: Timestamp,
}

pub struct Quotas {
    pub cells: Arc<Cells>,
    pub apps: Arc<Apps>,
}

impl Quotas {
    /// The quotas that the actor's class draws on or, with no actor, those of the whole app. Those
    /// that are counted for each user are left out.
    pub async fn list(&self, app: &str, actor: Option<&CellId>) -> Result<Vec<QuotaInfo>> {
        let Some(actor) = actor else {
            return self.all_counted(app, Per::App, "").await;
        };
        let deployment = self.apps.current(app)?;
        let mut quotas = deployment.class(actor.class())?.agent.quotas.clone();
        quotas.retain(|quota| quota.per != Per::User);
        self.report(quotas, actor, "").await
    }

    /// The quotas that are counted for each user, as they stand for this principal.
    pub async fn of_user(&self, app: &str, principal: &str) -> Result<Vec<QuotaInfo>> {
        self.all_counted(app, Per::User, principal).await
    }

    /// Reports the quotas of a kind whose accounts do not depend on the actor.
    async fn all_counted(&self, app: &str, per: Per, principal: &str) -> Result<Vec<QuotaInfo>> {
        let deployment = self.apps.current(app)?;
        let mut quotas: Vec<_> = deployment.registry.quotas.values().cloned().collect();
        quotas.retain(|quota| quota.per == per);
        let any_actor = CellId::new(Kind::Actor, app, "", "");
        self.report(quotas, &any_actor, principal).await
    }

    async fn report(
        &self,
        quotas: Vec<Arc<Quota>>,
        actor: &CellId,
        principal: &str,
    ) -> Result<Vec<QuotaInfo>> {
        let now = self.cells.clock.now();
        let mut all = Vec::new();
        for quota in quotas {
            let cell = quota.cell(actor, principal);
            let account = self.cells.view(&cell).await?;
            let mut balance = Balance::read(&account).await?;
            let period_ms = whole_ms(quota.period);
            let used = balance
                .spent_in_period(period_ms, now)
                .plus(balance.reserved);
            for (unit, allowed) in quota.allowance.limits() {
                all.push(QuotaInfo {
                    quota: quota.name.clone(),
                    unit: if unit == Unit::CostNanousd {
                        "cost_nanousd"
                    } else {
                        Quota::key_of(unit)
                    },
                    used: used.get(unit),
                    allowed,
                    resets_at: period_end(period_ms, now),
                });
            }
        }
        Ok(all)
    }
}
