//! A run's limits, and which of them it shares with the work that it causes.

pub mod charges;
mod shared_time;

use serde::{Deserialize, Serialize};

use super::log::event::Spec;
use crate::Limit;
use crate::metering::{Allowance, Budgets, Unit};

/// A run's own limits. A root's tokens and money count for its whole tree too.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Budget {
    pub max_tool_calls: u64,
    pub max_recursion_depth: u64,
    pub max_tokens_in: u64,
    pub max_tokens_out: u64,
    /// `u64::MAX` for no limit.
    pub max_cost_nanousd: u64,
}

impl Budget {
    fn max_cost(&self) -> Option<u64> {
        Some(self.max_cost_nanousd).filter(|max| *max < u64::MAX)
    }

    pub fn tokens_and_money(&self) -> Allowance {
        Allowance::new([
            (Unit::TokensIn, Some(self.max_tokens_in)),
            (Unit::TokensOut, Some(self.max_tokens_out)),
            (Unit::CostNanousd, self.max_cost()),
        ])
    }

    /// The lower of each limit.
    pub fn within(self, other: Self) -> Self {
        Self {
            max_tool_calls: self.max_tool_calls.min(other.max_tool_calls),
            max_recursion_depth: self.max_recursion_depth.min(other.max_recursion_depth),
            max_tokens_in: self.max_tokens_in.min(other.max_tokens_in),
            max_tokens_out: self.max_tokens_out.min(other.max_tokens_out),
            max_cost_nanousd: self.max_cost_nanousd.min(other.max_cost_nanousd),
        }
    }
}

/// The limit by which a manifest or a start names a unit.
pub fn limit_on(unit: Unit) -> Limit {
    match unit {
        Unit::ToolCalls | Unit::AdmittedToolCalls => Limit::MaxToolCalls,
        Unit::TokensIn => Limit::MaxTokensIn,
        Unit::TokensOut => Limit::MaxTokensOut,
        Unit::CostNanousd => Limit::MaxCost,
        Unit::WorkingMs => Limit::MaxDuration,
    }
}

impl Spec {
    /// What binds the run and all that it causes: the budgets that it has inherited, its limit on cost wherever that
    /// was set, and each limit that its start gave.
    pub fn budgets(&self) -> Budgets {
        let own = Allowance::new([
            (Unit::ToolCalls, self.options.max_tool_calls),
            (Unit::TokensIn, self.options.max_tokens_in),
            (Unit::TokensOut, self.options.max_tokens_out),
            (Unit::CostNanousd, self.budget.max_cost()),
            (Unit::WorkingMs, self.options.max_duration_ms),
        ]);
        let mut budgets = self.provenance.budgets.clone();
        budgets.open(&self.id, &self.seed, &own);
        budgets.max_recursion_depth = budgets
            .max_recursion_depth
            .into_iter()
            .chain(self.options.max_recursion_depth)
            .min();
        budgets
    }

    /// The budgets of the work that the run causes outside its tree, where depth is counted from zero again.
    pub fn budgets_beyond_tree(&self) -> Budgets {
        let mut budgets = self.budgets().handed_on();
        budgets.max_recursion_depth = budgets
            .max_recursion_depth
            .map(|max| max.saturating_sub(self.depth));
        budgets
    }
}
