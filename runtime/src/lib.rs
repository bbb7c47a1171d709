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
//! Turn the default features off to leave out the HTTP server (`server`) and the command line (`cli`).

#![warn(missing_docs)]
#![cfg_attr(not(feature = "cli"), allow(dead_code, reason = "some parts serve only the optional features"))]

mod actor;
mod agent;
#[cfg(feature = "server")]
pub mod api;
mod app;
pub mod build;
mod cell;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod clock;
mod cluster;
mod error;
mod feed;
mod flow;
#[cfg(any(test, feature = "__fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod govern;
mod limits;
mod master_key;
mod metering;
mod money;
mod numbers;
mod observe;
mod page;
mod retry;
mod run;
mod runtime;
mod sandbox;
#[cfg(test)]
mod seeds;
mod shares;
#[cfg(test)]
mod simulation;
mod store;
pub mod testing;
mod text;
mod trail;

pub use self::actor::DeadAlarm;
pub use self::actor::{
    Acquire, ActorInfo, ActorSummary, AlarmInfo, Commit, Connection, DeadLetter, Fact, FactFilter, Frame, IntentInfo,
    IntentStatus, LiveStream, Mode, ProjectionRow, ProjectionState, ProjectionStatus, SendOptions, SocketInfo,
    StorageEntry, Trigger,
};
pub use self::agent::{PoolHealth, PoolInfo, PoolSlot, QuotaInfo};
pub use self::app::{
    AppInfo, Bundle, Cancellation, ClassInfo, OnDetach, ProjectionInfo, SecretInfo, Signature, SourceInfo, StreamInfo,
    ToolInfo, TriggerInfo, Verdict, Version,
};
pub use self::clock::Timestamp;
pub use self::cluster::{ClusterInfo, ClusterNode};
pub use self::error::{Error, ErrorKind, Result};
pub use self::feed::LiveFrame;
pub use self::flow::{NodeInfo, NodeState};
pub use self::govern::audit::{AuditCheck, AuditHead, AuditVerifier};
pub use self::govern::{
    BillingPeriod, Capability, Cost, Delivery, Dimension, Grant, NewToken, Removed, Role, Settings, Spending, Stat,
    TokenInfo,
};
pub use self::govern::{Control, ControlSource, RetentionPreview};
use self::limits::{Limit, Limits};
pub use self::metering::Usage;
pub use self::money::Usd;
pub use self::observe::{Edge, Link, World, WorldRun};
pub use self::page::{Page, Paging};
pub use self::run::{
    Approval, Artifact, Checkpoint, Code, Decision, Evaluation, EvaluationPoint, Follower, Job, Lease, LogEntry,
    Origin, QueuePlace, Report, RunArtifact, RunEvent, RunFilter, RunInfo, RunOutcome, Score, StartOptions, Status,
    ToolUse, TopicDeadLetter, TopicInfo, TopicSummary,
};
pub use self::runtime::{Actor, App, Builder, Caller, Run, Runtime, Sent, Ticket, Topic};
pub use self::sandbox::LogLine;
pub use self::store::Recovery;
pub use self::trail::{Incident, IncidentKind, Severity};
