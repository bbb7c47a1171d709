//! Flows: runs whose body is a graph in the manifest. The host executes it on the run's own log.
//!
//! Each decision on what comes next is a `checkpoint` effect, and the work is a batch of calls. A
//! replay applies those decisions and never makes them again, so a flow can go on under a corrected
//! manifest.
//!
//! `executor` makes each `checkpoint` from what `plan` decides, and `node_runner` does the work.

mod checkpoint;
mod executor;
#[cfg(test)]
mod formats;
mod gates;
mod node_runner;
mod plan;
mod state;
mod view;

pub use self::executor::execute;
pub use self::view::{NodeInfo, NodeState, nodes};
