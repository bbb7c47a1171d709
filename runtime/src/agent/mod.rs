//! Agents. The host makes a run's model and tool calls, so it can count them, hold the keys and
//! enforce the limits.
//!
//! Each call is an effect of the run. The loop that joins them is host code, and is replayed as a
//! guest's code is. One round of it goes through these modules:
//!
//! 1. `conversation` holds the messages, and `catalog` the tools that the model is offered.
//! 2. `model` reserves for the call, makes it through a `provider`, and charges for it.
//! 3. `guardrails` checks each tool call that the model chose, and `payment` charges for it.
//! 4. `batch` keeps those calls open at once, and `execute` makes each.
//! 5. `tool_output` stores the files of each result, and makes it a message.
//!
//! `embeddings` calls a `model` too, once for each batch of texts. `chat` takes messages from an
//! end user's client, and shows it the stored ones.

mod batch;
mod batch_call;
mod catalog;
pub mod chat;
mod conversation;
mod embeddings;
mod execute;
mod files;
#[cfg(test)]
mod formats;
mod guardrails;
mod http_tool;
mod import;
mod mcp;
mod message;
mod model;
mod parameters;
mod part;
mod payment;
mod provider;
mod request;
mod state;
mod tool_output;

pub use self::batch::{BatchEvent, ToolBatch};
pub use self::batch_call::NodeCall;
pub use self::catalog::OfferedTool;
pub use self::conversation::check_stored_message;
pub use self::execute::run_unchecked;
pub use self::guardrails::{CheckedCall, ToolCallVerdict, check_tool_call};
#[cfg(feature = "cli")]
pub use self::mcp::oauth::LOGIN_LIFETIME;
pub use self::mcp::oauth::{
    McpAccess, McpLogin, McpLogout, McpServerInfo, OAuthCells, ProtectedServer, list_mcp_servers,
    log_out,
};
pub use self::message::ToolCall;
pub use self::model::{ModelCheck, ModelCheckFailure, TrialCall, find_model_route};
pub use self::payment::pay_for_tool_call;
#[cfg(any(test, feature = "__fuzz"))]
pub use self::provider::check_stream;
pub use self::provider::provider_names;
pub use self::state::new_agent;
