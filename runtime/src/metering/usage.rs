//! What calls of models and tools have used.

use serde::{Deserialize, Serialize};

/// What was used. Money is a whole number of billionths of a US dollar.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(default)]
#[non_exhaustive]
pub struct Usage {
    // Stored by position: a change of fields is a new record version.
    /// Calls of models that were charged.
    pub model_calls: u64,
    /// Calls of tools that a model chose, refused ones included.
    pub tool_calls: u64,
    /// Tokens sent, cached ones included.
    pub tokens_in: u64,
    /// Those of them that the provider had cached.
    pub tokens_cached: u64,
    /// Tokens received.
    pub tokens_out: u64,
    /// The cost.
    pub cost_nanousd: u64,
    /// Whether some of it is an estimate, for want of the provider's figures.
    pub estimated: bool,
}

/// What `tokens` cost at `price` for each million, rounded up.
pub fn cost(tokens: u64, price: u64) -> u64 {
    u64::try_from((u128::from(tokens) * u128::from(price)).div_ceil(1_000_000)).unwrap_or(u64::MAX)
}

impl Usage {
    fn combine(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            model_calls: combine(self.model_calls, other.model_calls),
            tool_calls: combine(self.tool_calls, other.tool_calls),
            tokens_in: combine(self.tokens_in, other.tokens_in),
            tokens_cached: combine(self.tokens_cached, other.tokens_cached),
            tokens_out: combine(self.tokens_out, other.tokens_out),
            cost_nanousd: combine(self.cost_nanousd, other.cost_nanousd),
            estimated: self.estimated || other.estimated,
        }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }
}
