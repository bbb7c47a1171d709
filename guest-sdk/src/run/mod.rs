//! Runs: straight-line code that survives crashes.

mod agent;
mod forks;
mod handle;
mod hash_order;
mod inbox;
mod step;
mod wait;

use serde::Serialize;

pub(crate) use self::forks::after_effect;
pub use self::handle::{Ask, Asked, Launch, RunHandle, Start, StartOptions};
pub use self::inbox::Message;
pub use self::step::{Step, StepOptions};
pub use self::wait::{Condition, Met};
use crate::bindings::run as host;
use crate::scope::Info;
use crate::{Actor, Error, Result, Scope, json};

/// The current run. A `#[run]` handler gets it by taking a `&Run`.
///
/// After a crash or a long wait the handler starts again from its first line, and each effect that
/// was recorded returns its result at once. So outside its steps the handler must be deterministic.
/// It may use `SystemTime`, `uuid` and `fastrand`, and iterate over a `HashMap`: those give the
/// same results in every replay.
pub struct Run(Scope);

impl std::ops::Deref for Run {
    type Target = Scope;

    fn deref(&self) -> &Scope {
        &self.0
    }
}

#[doc(hidden)]
pub fn execute<R: Serialize>(handler: impl FnOnce(&Run) -> Result<R>) -> Result<String> {
    reseed();
    forks::watch();
    hash_order::draw_key();
    let run = Run(Scope::new(true));
    json::encode(&handler(&run)?)
}

/// Reseeds the random generators in guest memory from the host. Their state would otherwise depend
/// on whether a step's body ran or was replayed.
fn reseed() {
    fastrand::seed(wasip2::random::random::get_random_u64());
    #[cfg(feature = "rand-0_9")]
    // WASI's source cannot fail.
    let _ = rand::rng().reseed();
}

impl Run {
    /// The run's id. While a fork replays the entries that it inherited, this is the id of its
    /// source run.
    pub fn id(&self) -> String {
        Info::read().run
    }

    /// A client for the run's own actor, which is how a run reaches its state.
    pub fn own<A: Actor>(&self) -> A::Client {
        self.actor::<A>(self.name())
    }

    /// Fails if the run has been cancelled or is out of time. Call it now and then in long work.
    ///
    /// Any effect fails in the same way. The run is told once, and can then clean up within its
    /// grace period.
    pub fn check(&self) -> Result<()> {
        Ok(host::check()?)
    }

    /// Ends this run and starts its handler again with a fresh log, on the current code.
    ///
    /// The input is an object by parameter name. This returns only if it fails.
    pub fn continue_as_new<T>(&self, input: impl Serialize) -> Result<T> {
        host::continue_as_new(&json::encode(&input)?)?;
        Err(Error::msg("the host did not end the run"))
    }
}
