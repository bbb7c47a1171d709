//! Flows: runs whose body is a graph in the manifest. The host executes it on the run's own log.
//!
//! Each decision on what comes next is a `checkpoint` effect, and the work is a batch of calls. A
//! replay applies those decisions and never makes them again, so a flow can go on under a corrected
//! manifest.

mod driver;
#[cfg(test)]
mod formats;
mod gates;

mod plan;
mod state;
mod view;

pub use self::driver::execute;
pub use self::view::{NodeInfo, NodeState, nodes};
