//! Flows: runs whose body is a graph in the manifest, executed by the host on the run's own log.
//!
//! Each decision on what comes next is a `checkpoint` effect, and the work is a batch of calls. A replay folds
//! those decisions and never makes them again, so a flow can go on under a corrected manifest.

mod drive;
#[cfg(test)]
mod formats;
mod plan;
mod view;

pub use self::drive::execute;
pub use self::view::{NodeInfo, NodeState, nodes};
