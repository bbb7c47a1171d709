//! What an account allows, and how much of that a call can be granted.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::usage::{Usage, cost};

/// Something that an account can limit. Sent by position: add variants at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// The tool calls that a model chose, refused ones included.
    ToolCalls,
    /// The tool calls that passed the guardrails.
    AdmittedToolCalls,
    TokensIn,
    TokensOut,
    CostNanousd,
    WorkingMs,
}

/// An amount of each [`Unit`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Amounts {
    pub usage: Usage,
    pub admitted_tool_calls: u64,
    pub working_ms: u64,
}

impl From<Usage> for Amounts {
    fn from(usage: Usage) -> Self {
        Self {
            usage,
            ..Self::default()
        }
    }
}

impl Amounts {
    pub fn get(&self, unit: Unit) -> u64 {
        match unit {
            Unit::ToolCalls => self.usage.tool_calls,
            Unit::AdmittedToolCalls => self.admitted_tool_calls,
            Unit::TokensIn => self.usage.tokens_in,
            Unit::TokensOut => self.usage.tokens_out,
            Unit::CostNanousd => self.usage.cost_nanousd,
            Unit::WorkingMs => self.working_ms,
        }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            usage: self.usage.plus(other.usage),
            admitted_tool_calls: self
                .admitted_tool_calls
                .saturating_add(other.admitted_tool_calls),
            working_ms: self.working_ms.saturating_add(other.working_ms),
        }
    }

    pub fn minus(self, other: Self) -> Self {
        Self {
            usage: self.usage.minus(other.usage),
            admitted_tool_calls: self
                .admitted_tool_calls
                .saturating_sub(other.admitted_tool_calls),
            working_ms: self.working_ms.saturating_sub(other.working_ms),
        }
    }
}

/// What a call can use.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Need {
    /// What is known exactly before the call, such as a tool's price.
    pub fixed: Amounts,
    /// An estimate of the input tokens, which must fit.
    pub tokens_in: u64,
    /// The input tokens that are reserved, in case the estimate is low.
    pub most_tokens_in: u64,
    pub tokens_out: u64,
    /// Whether the call can do with fewer tokens out.
    pub flexible: bool,
    /// The prices of a million input and output tokens, in billionths of a dollar.
    pub price_in: u64,
    pub price_out: u64,
}

impl Need {
    /// What the call uses if it has that many tokens.
    pub fn amounts(&self, tokens_in: u64, tokens_out: u64) -> Amounts {
        let cost_nanousd =
            cost(tokens_in, self.price_in).saturating_add(cost(tokens_out, self.price_out));
        let usage = Usage {
            tokens_in,
            tokens_out,
            cost_nanousd,
            ..Usage::default()
        };
        self.fixed.plus(usage.into())
    }

    /// The most that the call can use.
    pub fn most(&self) -> Amounts {
        self.amounts(self.most_tokens_in, self.tokens_out)
    }
}

/// A limit that refuses a call or cuts it short.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shortfall {
    pub unit: Unit,
    pub allowed: u64,
}

/// What a call may use.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub amounts: Amounts,
    /// The limit that left the call fewer output tokens than it wanted.
    pub cut_by: Option<Shortfall>,
}

/// The most that may be used of each unit. A unit that it lacks has no limit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Allowance(BTreeMap<Unit, u64>);

impl Allowance {
    pub fn new(limits: impl IntoIterator<Item = (Unit, Option<u64>)>) -> Self {
        Self(
            limits
                .into_iter()
                .filter_map(|(unit, limit)| Some((unit, limit?)))
                .collect(),
        )
    }

    pub fn get(&self, unit: Unit) -> Option<u64> {
        self.0.get(&unit).copied()
    }

    pub fn limits(&self) -> impl Iterator<Item = (Unit, u64)> {
        self.0.iter().map(|(unit, limit)| (*unit, *limit))
    }

    pub fn is_unlimited(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the allowance limits any unit that the call can use.
    pub fn binds(&self, need: &Need) -> bool {
        let most = need.most();
        self.limits().any(|(unit, _)| most.get(unit) > 0)
    }

    /// How much of `need` can be granted after `used` has been spent.
    pub fn fit(&self, used: Amounts, need: &Need) -> Result<Grant, Shortfall> {
        let shortfall = |unit| Shortfall {
            unit,
            allowed: self.get(unit).unwrap_or(u64::MAX),
        };
        let left = |unit| shortfall(unit).allowed.saturating_sub(used.get(unit));

        let without_output = need.amounts(need.tokens_in, 0);
        for (unit, _) in self.limits() {
            if without_output.get(unit) > left(unit) {
                return Err(shortfall(unit));
            }
        }

        let money = left(Unit::CostNanousd);
        let spare_money = u128::from(money.saturating_sub(without_output.usage.cost_nanousd));
        let affordable = (spare_money * 1_000_000).checked_div(need.price_out.into());
        let affordable = affordable
            .and_then(|tokens| u64::try_from(tokens).ok())
            .unwrap_or(u64::MAX);
        let tokens_out = need.tokens_out.min(left(Unit::TokensOut)).min(affordable);
        let tightest = shortfall(if left(Unit::TokensOut) <= affordable {
            Unit::TokensOut
        } else {
            Unit::CostNanousd
        });
        let is_cut = tokens_out < need.tokens_out;
        if is_cut && (tokens_out == 0 || !need.flexible) {
            return Err(tightest);
        }

        let mut amounts = need.amounts(need.most_tokens_in.min(left(Unit::TokensIn)), tokens_out);
        amounts.usage.cost_nanousd = amounts.usage.cost_nanousd.min(money);
        Ok(Grant {
            amounts,
            cut_by: is_cut.then_some(tightest),
        })
    }
}
