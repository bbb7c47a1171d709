//! Which ready run works next, and which runs have an instance. All of this is in memory.

mod deferred;
mod scheduler;
mod throttle;
mod workers;

pub use self::deferred::DeferredRuns;
pub use self::scheduler::{QueueEntry, Scheduler, Slot};
pub use self::throttle::Pressure;
pub use self::workers::{Abort, Registration, Worker, Workers};

/// The highest priority.
pub const CRITICAL: u8 = 0;
/// The lowest priority.
pub const BACKLOG: u8 = 4;
