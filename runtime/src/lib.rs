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
mod error;
mod feed;
mod limits;
mod master_key;
mod money;
mod page;
mod retry;
mod run;
mod runtime;
mod sandbox;
mod store;
pub mod testing;
mod text;

pub use self::actor::{
    Acquire, ActorInfo, ActorSummary, AlarmInfo, Commit, Connection, DeadLetter, Fact, FactFilter, Frame, IntentInfo,
    IntentStatus, LiveStream, Mode, ProjectionRow, ProjectionState, ProjectionStatus, SendOptions, SocketInfo,
    StorageEntry, Trigger,
};
pub use self::agent::{PoolHealth, PoolInfo, PoolSlot, QuotaInfo};
pub use self::app::{
    AppInfo, Bundle, Cancellation, ClassInfo, OnDetach, ProjectionInfo, SecretInfo, Signature, StreamInfo, ToolInfo,
    TriggerInfo, Verdict, Version,
};
pub use self::clock::Timestamp;
pub use self::error::{Error, ErrorKind, Result};
pub use self::feed::LiveFrame;
use self::limits::{Limit, Limits};
pub use self::money::Usd;
pub use self::page::{Page, Paging};
pub use self::run::{
    Approval, Artifact, Code, Decision, Follower, Lease, LogEntry, Origin, QueuePlace, RunFilter, RunInfo,
    StartOptions, Status, TopicInfo, Usage,
};
pub use self::runtime::{Actor, App, Builder, Caller, Run, Runtime, Ticket, Topic};
pub use self::sandbox::LogLine;
