//! Quotas: what an app, or each of its actors or end users, may spend in a period.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::Manifest;
use super::values::Scalar;
use crate::cell::{CellId, Kind};
use crate::metering::{Allowance, Unit};
use crate::{Result, Usd};

/// Whether a quota has one account for the whole app, or one for each actor or end user.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    #[default]
    App,
    Actor,
    /// Each other principal has an account too, so that no work escapes the quota.
    User,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QuotaTable {
    #[serde(default)]
    per: Per,
    period: Spanned<Scalar>,
    tool_calls: Option<u64>,
    tokens_in: Option<u64>,
    tokens_out: Option<u64>,
    cost_usd: Option<Usd>,
}

pub struct Quota {
    pub name: String,
    pub per: Per,
    pub period: Duration,
    pub allowance: Allowance,
}

impl Quota {
    /// The cell of the account that `actor` draws on, in work for `principal`.
    pub fn cell(&self, actor: &CellId, principal: &str) -> CellId {
        let holder = match self.per {
            Per::App => String::new(),
            Per::Actor => actor.to_string(),
            Per::User => principal.into(),
        };
        CellId::new(Kind::Quota, actor.app(), &self.name, &holder)
    }

    /// The key by which a quota's table limits a unit.
    pub fn key_of(unit: Unit) -> &'static str {
        match unit {
            Unit::ToolCalls | Unit::AdmittedToolCalls => "tool_calls",
            Unit::TokensIn => "tokens_in",
            Unit::TokensOut => "tokens_out",
            Unit::CostNanousd => "cost_usd",
            Unit::WorkingMs => "duration",
        }
    }
}

impl QuotaTable {
    fn check(&self, manifest: &Manifest, name: &Spanned<String>) -> Result<Quota> {
        let period = manifest.duration(&self.period)?;
        manifest.check_identifier(name, "the quota's name")?;
        let allowance = Allowance::new([
            (Unit::AdmittedToolCalls, self.tool_calls),
            (Unit::TokensIn, self.tokens_in),
            (Unit::TokensOut, self.tokens_out),
            (Unit::CostNanousd, self.cost_usd.map(Usd::nanos)),
        ]);
        if period.is_zero() || allowance.is_unlimited() {
            let message = "a quota needs a period over zero, \
                           and `tool_calls`, `tokens_in`, `tokens_out` or `cost_usd`";
            return Err(manifest.refuse(name, message));
        }
        Ok(Quota {
            name: name.get_ref().clone(),
            per: self.per,
            period,
            allowance,
        })
    }
}

pub fn check_all(manifest: &Manifest) -> Result<BTreeMap<String, Arc<Quota>>> {
    let mut quotas = BTreeMap::new();
    for (name, table) in &manifest.quotas {
        let quota = table.check(manifest, name)?;
        quotas.insert(quota.name.clone(), Arc::new(quota));
    }
    Ok(quotas)
}
