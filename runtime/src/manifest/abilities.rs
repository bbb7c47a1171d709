//! What a class may use as an agent, and the allowances that bound it.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::Scalar;
use super::models::Model;
use super::rules::Rule;
use super::tools::{Tool, ToolKind};
use crate::app::{Assembly, Class};
use crate::base::text;
use crate::cell::{CellId, Kind};
use crate::metering::{Allowance, Unit};
use crate::{ErrorKind, Limit, Result, Usd};

const POOL_SLOTS: u32 = 4;

#[derive(Default)]
pub struct Abilities {
    /// The first is the default.
    pub models: Vec<Arc<Model>>,
    pub tools: BTreeMap<String, Arc<Tool>>,
    pub rules: Arc<[Rule]>,
    pub quotas: Vec<Arc<Quota>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PoolTable {
    slots: Option<NonZeroU32>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    #[default]
    App,
    Actor,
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
    /// The cell of the account that `actor` draws on.
    pub fn cell(&self, actor: &CellId) -> CellId {
        let holder = if self.per == Per::Actor {
            actor.to_string()
        } else {
            String::new()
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

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct McpTable {
    tools: Vec<Spanned<String>>,
}

/// What an app's classes can be granted.
pub struct Registry {
    pub(crate) models: BTreeMap<String, Arc<Model>>,
    pub tools: BTreeMap<String, Arc<Tool>>,
    pub quotas: BTreeMap<String, Arc<Quota>>,
    /// The slots of each.
    pub pools: BTreeMap<String, u32>,
    /// What the app offers as an MCP server: by tool name, a class and its method or run handler.
    pub served: BTreeMap<String, (String, String)>,
}

impl Assembly<'_> {
    pub(crate) fn pools(&self) -> Result<BTreeMap<String, u32>> {
        let pool = |(name, table): (&Spanned<String>, &PoolTable)| {
            self.manifest
                .within(name, |name| text::check_identifier(name, "the pool's name"))?;
            Ok((
                name.get_ref().clone(),
                table.slots.map_or(POOL_SLOTS, u32::from),
            ))
        };
        self.manifest.pools.iter().map(pool).collect()
    }

    fn quota(&self, name: &Spanned<String>, table: &QuotaTable) -> Result<(String, Arc<Quota>)> {
        let period = self
            .manifest
            .duration(&Some(table.period.clone()), Duration::ZERO)?;
        let allowance = Allowance::new([
            (Unit::AdmittedToolCalls, table.tool_calls),
            (Unit::TokensIn, table.tokens_in),
            (Unit::TokensOut, table.tokens_out),
            (Unit::CostNanousd, table.cost_usd.map(Usd::nanos)),
        ]);
        self.manifest.within(name, |name| {
            text::check_identifier(name, "the quota's name")?;
            if period.is_zero() || allowance.is_unlimited() {
                let message =
                    "a quota needs a period over zero, and `tool_calls`, `tokens_in`, `tokens_out` or `cost_usd`";
                return Err(ErrorKind::InvalidManifest.error(message));
            }
            Ok((name.clone(), Arc::new(Quota { name: name.clone(), per: table.per, period, allowance })))
        })
    }

    fn served(
        &self,
        path: &Spanned<String>,
        classes: &BTreeMap<String, Class>,
    ) -> Result<(String, (String, String))> {
        let (class, member) = self.class_and_member(path, classes)?;
        self.manifest.within(path, |_| {
            let signature = class.info.runs.get(member).map_or_else(
                || class.find(&class.info.methods, "method or run", member),
                Ok,
            )?;
            if signature.input["properties"].get("actor").is_some() {
                return Err(ErrorKind::InvalidManifest.error(
                    "its parameter `actor` clashes with the one that names the actor; rename it",
                ));
            }
            Ok((
                format!("{}_{member}", class.name),
                (class.name.clone(), member.into()),
            ))
        })
    }

    /// A limit that a start or the operator sets later is checked at each call instead.
    fn check_prices(&self, class: &Class, listed: &[Spanned<String>]) -> Result<()> {
        let has_cost_quota = class
            .agent
            .quotas
            .iter()
            .any(|quota| quota.allowance.get(Unit::CostNanousd).is_some());
        if self.strict && (has_cost_quota || class.limits().get(Limit::MaxCost) < u64::MAX) {
            for (name, model) in listed.iter().zip(&class.agent.models) {
                self.manifest.within(name, |_| model.check_prices())?;
            }
        }
        Ok(())
    }

    /// Makes the registry, and grants each class its part of it.
    pub(crate) fn equip(&self, classes: &mut BTreeMap<String, Class>) -> Result<Registry> {
        let registry = Registry {
            models: self.models()?,
            tools: self.tools(classes)?,
            quotas: self
                .manifest
                .quotas
                .iter()
                .map(|(name, table)| self.quota(name, table))
                .collect::<Result<_>>()?,
            pools: self.pools()?,
            served: self
                .manifest
                .mcp
                .tools
                .iter()
                .map(|path| self.served(path, classes))
                .collect::<Result<_>>()?,
        };
        for (name, class) in classes {
            class.agent.tools = class
                .info
                .tools
                .keys()
                .map(|own| (own.clone(), registry.tools[own].clone()))
                .collect();
            let Some(table) = self.manifest.actors.get(name.as_str()) else {
                continue;
            };
            for listed in table
                .tools
                .iter()
                .filter(|listed| self.strict || registry.tools.contains_key(listed.get_ref()))
            {
                let tool = self.declared("tool", listed, &registry.tools)?;
                if matches!(&tool.kind, ToolKind::Method(owner) if owner != name) {
                    let message = "this tool is a method, so only its own class can have it";
                    return Err(self
                        .manifest
                        .locate(listed, &ErrorKind::InvalidManifest.error(message)));
                }
                class.agent.tools.insert(tool.name.clone(), tool);
            }
            class.agent.models = table
                .models
                .iter()
                .map(|model| self.declared("model", model, &registry.models))
                .collect::<Result<_>>()?;
            class.agent.quotas = table
                .quotas
                .iter()
                .map(|quota| self.declared("quota", quota, &registry.quotas))
                .collect::<Result<_>>()?;
            self.check_prices(class, &table.models)?;
            class.agent.rules = table
                .rules
                .iter()
                .map(|rule| Rule::new(rule, self.manifest))
                .collect::<Result<_>>()?;
        }
        Ok(registry)
    }
}
