//! Agents: the host makes a run's model and tool calls, so it counts them, holds the keys and enforces the limits.
//!
//! Each call is an effect of the run. The loop that joins them is host code, and is replayed like a guest's.

mod admission;
mod batch;
mod catalog;
mod execute;
#[cfg(test)]
mod formats;
mod import;
mod mcp;
mod message;
mod model_call;
mod provider;
mod submit;

pub use self::admission::Claim;
pub use self::batch::{Batch, News, OfNode};
pub use self::catalog::Offered;
pub use self::execute::run_unchecked;
pub use self::message::ToolCall;
#[cfg(any(test, feature = "__fuzz"))]
pub use self::provider::check_stream;
pub use self::provider::provider_names;
