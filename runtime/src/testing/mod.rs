//! A throwaway runtime for tests, whose clock moves only when the test says so.
//!
//! ```no_run
//! # async fn test() -> torpor_runtime::Result<()> {
//! use std::time::Duration;
//! use torpor_runtime::testing::TestRuntime;
//!
//! let mut runtime = TestRuntime::start().await?;
//! runtime.deploy(torpor_runtime::build::app("examples/counter")?).await?;
//! let later = serde_json::json!({"ms": 60_000});
//! runtime.actor("counter", "counter", "a").call::<()>("increment-later", later).await?;
//! runtime.restart().await?;
//! runtime.advance(Duration::from_secs(60)).await;
//! assert_eq!(runtime.actor("counter", "counter", "a").call::<u64>("get", ()).await?, 1);
//! # Ok(()) }
//! ```

#[doc(hidden)]
pub mod provider;
pub(crate) mod scripted;
mod store;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::store::TestStore;
use crate::base::clock::Clock;
use crate::{Actor, Builder, ErrorKind, Result, Run, Runtime, Timestamp};

/// 2030-01-01T00:00:00Z.
pub(crate) const START_MS: u64 = 1_893_456_000_000;
const SETTLE_TIMEOUT: Duration = Duration::from_secs(120);

/// A [`Runtime`] on a temporary folder, which is removed on drop. Its clock starts at 2030-01-01.
pub struct TestRuntime {
    runtime: Runtime,
    store: Arc<TestStore>,
    builder: Builder,
    data: PathBuf,
    _temporary: Option<tempfile::TempDir>,
}

impl Drop for TestRuntime {
    /// Other handles may outlive it, and the store must close before its folder goes.
    fn drop(&mut self) {
        // Its data is about to be removed, so an error means nothing.
        let _ = self.runtime.0.cells.close();
    }
}

impl std::ops::Deref for TestRuntime {
    type Target = Runtime;

    fn deref(&self) -> &Runtime {
        &self.runtime
    }
}

pub(crate) async fn open(builder: &Builder, data: &Path) -> Result<(Runtime, Arc<TestStore>)> {
    let mut builder = builder.clone();
    builder.check()?;
    let store = Arc::new(TestStore::new(builder.open_store(data).await?));
    let runtime = builder.open_on(store.clone(), data).await?;
    store.abort_on_crash(&runtime.0.cells);
    Ok((runtime, store))
}

impl TestRuntime {
    /// Starts one with [`TestRuntime::builder`]'s settings.
    pub async fn start() -> Result<Self> {
        Self::start_with(Self::builder()).await
    }

    /// The default settings, but with 32 slots of each kind, so that many tests can run in one
    /// process.
    ///
    /// Runs also [replay at every wait](Builder::replay_at_every_wait).
    pub fn builder() -> Builder {
        Runtime::builder()
            .slots(32)
            .run_slots(32)
            .trigger_slots(32)
            .web_slots(32)
            .cache_mib(16)
            .replay_at_every_wait(true)
    }

    /// Starts one with settings of the test's own.
    pub async fn start_with(builder: Builder) -> Result<Self> {
        let dir = tempfile::tempdir()
            .map_err(|error| ErrorKind::Internal.error(format!("no temporary folder: {error}")))?;
        let mut runtime = Self::start_in(builder, dir.path()).await?;
        runtime._temporary = Some(dir);
        Ok(runtime)
    }

    /// Starts one on a data folder of the test's own, such as a copy of what an earlier version of
    /// an app stored.
    pub async fn start_in(mut builder: Builder, data: impl Into<PathBuf>) -> Result<Self> {
        builder.clock = Clock::manual(Timestamp::from_unix_ms(START_MS));
        Self::start_on_builders_clock(builder, data.into()).await
    }

    /// If that clock is the real one, the methods that move it must not be called.
    pub(crate) async fn start_on_builders_clock(builder: Builder, data: PathBuf) -> Result<Self> {
        let (runtime, store) = open(&builder, &data).await?;
        Ok(Self {
            runtime,
            store,
            builder,
            data,
            _temporary: None,
        })
    }

    /// The time that the runtime and its guests see.
    pub fn now(&self) -> Timestamp {
        self.builder.clock.now()
    }

    /// Waits until all work that is due has been done, and all that it caused.
    ///
    /// # Panics
    ///
    /// If work is still going on after two minutes of real time.
    pub async fn settle(&self) {
        let started = Instant::now();
        while !self.is_settled() {
            assert!(
                started.elapsed() < SETTLE_TIMEOUT,
                "work is still due; does an alarm or a message repeat without a delay?"
            );
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.idle_mark().is_some() || self.has_crashed()
    }

    /// Moves the clock forward at once, and waits for nothing: not even for a guest that is at
    /// work.
    pub fn jump(&self, by: Duration) {
        self.builder.clock.advance_to(self.now() + by);
    }

    /// Sets the wall clock, forward or back, as an administrator or a time server does. No time
    /// passes.
    pub fn set_clock(&self, to: Timestamp) {
        self.builder.clock.step_to(to);
    }

    /// Moves the clock forward, stopping at each moment at which work is due until that is done.
    pub async fn advance(&self, by: Duration) {
        let end = self.now() + by;
        self.settle().await;
        while self.now() < end && !self.has_crashed() {
            let next_stop = self.0.cells.next_due().map_or(end, |at| at.min(end));
            self.builder.clock.advance_to(next_stop);
            self.settle().await;
        }
        let residents = &self.0.actors.residents;
        while residents.evict_oldest(Some(self.builder.idle_timeout)) {}
    }

    /// Evicts every idle actor and waiting run, so that each goes on from what is stored.
    pub fn evict(&self) {
        self.runtime.evict();
    }

    /// Evicts one actor, if it is in memory and idle.
    pub fn evict_actor(&self, actor: &Actor) -> Result<()> {
        drop(self.0.actors.residents.evict(&actor.id()?));
        Ok(())
    }

    /// Replays a run from its log on the app's current version, and changes nothing. Fails with
    /// `replay_mismatch` if the code asks for other effects, or a completed run has another result.
    pub async fn check_replay(&self, run: &Run) -> Result<()> {
        crate::run::check_replay(&self.0.runs, &run.cell()?).await
    }

    /// How many actors have an instance in memory.
    pub fn resident_actors(&self) -> usize {
        self.0.actors.residents.count()
    }

    /// How many runs have an instance in memory.
    pub fn resident_runs(&self) -> usize {
        self.0.runs.instance_count()
    }

    /// Stalls the disk until what is returned is dropped, which must be before a restart. Turns go
    /// on, and their output waits.
    pub async fn hold_commits(&self) -> impl Drop + Send + use<> {
        self.store.hold_commits().await
    }

    /// Cuts off all work once runs have written that many more log entries. Then call
    /// [`TestRuntime::restart`].
    pub fn crash_after(&self, entries: u64) {
        self.store.crash_after(entries);
    }

    /// Whether the crash that [`TestRuntime::crash_after`] set up has happened.
    pub fn has_crashed(&self) -> bool {
        self.0.cells.tasks.is_draining()
    }

    /// Cuts off all work as a crash would, and starts again on the same folder. Earlier handles are
    /// dead.
    pub async fn restart(&mut self) -> Result<()> {
        self.restart_after(Duration::ZERO).await
    }

    /// As [`TestRuntime::restart`], with the clock moved by `downtime` while the runtime is down.
    pub async fn restart_after(&mut self, downtime: Duration) -> Result<()> {
        self.runtime.shutdown(Duration::ZERO).await?;
        self.builder.clock.advance_to(self.now() + downtime);
        let (runtime, store) = open(&self.builder, &self.data).await?;
        self.runtime = runtime;
        self.store = store;
        Ok(())
    }
}
