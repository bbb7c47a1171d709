//! Durable actors on WebAssembly, inside your own tokio program.
//!
//! ```no_run
//! use torpor_runtime::{Bundle, Runtime};
//!
//! #[tokio::main]
//! async fn main() -> torpor_runtime::Result<()> {
//!     let runtime = Runtime::open("data").await?;
//!     runtime.deploy(Bundle::read("examples/counter")?).await?;
//!     let count: u64 = runtime.actor("counter", "counter", "visits").call("increment", ()).await?;
//!     println!("visit number {count}");
//!     runtime.shutdown(std::time::Duration::from_secs(5)).await
//! }
//! ```
//!
//! Turn the default features off to leave out the HTTP server (`server`) and the command line
//! (`cli`).

#![warn(missing_docs)]
#![cfg_attr(
    not(feature = "cli"),
    allow(dead_code, reason = "some parts serve only the optional features")
)]

mod access;
mod actor;
mod agent;
#[cfg(feature = "server")]
pub mod api;
mod app;
mod audit;
mod base;
mod blobs;
pub mod build;
mod cell;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod cluster;
mod flow;
#[cfg(any(test, feature = "__fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod govern;
mod manifest;
mod metering;
mod observe;
mod pools;
mod run;
mod runtime;
mod sandbox;
mod secrets;
#[cfg(test)]
mod simulation;
mod sources;
mod store;
mod telemetry;
pub mod testing;
mod users;
mod web;

pub use self::access::{Capability, Grant, NewToken, Role, TokenInfo};
pub use self::actor::conversations::{ConversationInfo, ConversationMessage, ConversationSummary};
pub use self::actor::restore::{Bookmark, ClassRestore, RestorePoint, Restored};
pub use self::actor::{
    Acquire, ActorInfo, ActorSummary, AlarmInfo, Commit, Connection, DeadAlarm, DeadLetter,
    DiskUsage, Fact, FactFilter, Frame, IntentInfo, IntentStatus, LiveStream, Mode, ProjectionRow,
    ProjectionState, ProjectionStatus, SendOptions, SocketInfo, SqlQuery, SqlRows, SqlValue,
    StorageEntry, Trigger,
};
pub use self::agent::{
    McpAccess, McpLogin, McpLogout, McpServerInfo, ModelCheck, ModelCheckFailure,
};
pub use self::app::{AppInfo, Bundle, Version, WebInfo};
pub use self::audit::{AuditCheck, AuditHead, AuditVerifier};
pub use self::base::clock::Timestamp;
pub use self::base::error::{Error, ErrorKind, Result};
pub use self::base::feed::LiveFrame;
use self::base::limits::{Limit, Limits};
pub use self::base::money::Usd;
pub use self::cluster::{ClusterInfo, ClusterNode};
pub use self::flow::{NodeInfo, NodeState};
pub use self::govern::{
    BillingPeriod, Control, ControlSource, Cost, Dimension, QuotaInfo, Removed, RetentionPreview,
    Settings, Spending, Stat,
};
pub use self::manifest::{
    Cancellation, ClassInfo, OAuthGrant, OnDetach, ProjectionInfo, Signature, SourceInfo,
    StreamInfo, ToolInfo, TriggerInfo, Verdict,
};
pub use self::metering::Usage;
pub use self::observe::{Edge, Link, World, WorldRun};
pub use self::pools::{PoolHealth, PoolInfo, PoolSlot};
pub use self::run::feed::{CallStop, FeedEvent, FeedEventKind, FeedFormat, FeedOptions};
pub use self::run::{
    Approval, Artifact, Checkpoint, Code, Decision, Evaluation, EvaluationPoint, Job, Lease,
    LogEntry, Origin, QueuePlace, Report, RunArtifact, RunEvent, RunFilter, RunInfo, RunOutcome,
    Score, StartOptions, Status, ToolUse,
};
pub use self::runtime::{
    Actor, App, Builder, Caller, Conversation, Run, Runtime, Sent, Ticket, Topic,
};
pub use self::sandbox::LogLine;
pub use self::secrets::SecretInfo;
pub use self::sources::{Delivery, Follower, TopicDeadLetter, TopicInfo, TopicSummary};
pub use self::store::{Page, Paging, Recovery};
pub use self::telemetry::{Incident, IncidentKind, Severity};
pub use self::users::{User, UserToken, UserTokenOptions};
