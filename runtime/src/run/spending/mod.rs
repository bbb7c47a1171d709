//! What a run spends: the charges for its calls, and the limits that a root keeps for its tree.

pub(super) mod charges;
mod tree;

pub use self::tree::{CountSpawn, ReserveInTree, count_spawn, reserve_in_tree};
use crate::Limit;
use crate::metering::Unit;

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
