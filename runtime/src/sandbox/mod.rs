//! Runs untrusted code: the wasmtime engine, and everything that limits an instance. This folder
//! knows nothing of actors or runs.
//!
//! [`Sandbox`] compiles a component to [`Code`], and makes an [`Instance`] of that under some
//! [`Grants`]. During a call, the imports of the [`Guest`] reach only the [`Scope`] that the caller
//! has lent it.
//!
//! - Code: `engine` configures wasmtime, and `code` compiles in a child process and keeps the
//!   result.
//! - An instance: `instance` calls it through `bindings`, and `guest` is its host side. `replay`
//!   gives it repeatable clocks and random numbers, `recorded` repeatable requests, and `files`
//!   the files of its component.
//! - An HTTP handler: `handler` calls one, `handler_pool` has its instances, and `client` is what
//!   it reaches its app through.
//! - Its bounds: `memory`, `time_limits` with the `ticker`, `egress` and `isolation`.
//! - Its output: `console` feeds the app's `logs`, and `stack_trace` strips traces from errors.
//! - `sqlite` runs an actor's database, as an instance of its own.

pub mod bindings;
mod client;
mod code;
mod console;
pub mod egress;
mod engine;
mod files;
mod guest;
mod handler;
mod handler_pool;
mod instance;
mod isolation;
mod logs;
mod memory;
pub mod recorded;
mod replay;
pub mod sqlite;
mod stack_trace;
mod ticker;
mod time_limits;

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OnceCell;
use wasmtime::Engine;
use wasmtime::component::{HasSelf, Linker};

pub use self::client::Client;
pub use self::code::Code;
use self::code::CodeLoader;
use self::egress::{Allowlist, Egress, Secrets};
pub use self::guest::{Guest, Scope};
pub use self::handler::ResponseSender;
pub use self::handler_pool::{HandlerPool, ReuseKey};
pub use self::instance::Instance;
pub use self::isolation::Isolation;
pub use self::logs::{LogLine, Logs};
use self::memory::MemoryBudget;
pub use self::replay::Replay;
use self::sqlite::SqliteCode;
pub use self::stack_trace::without_stack_trace;
use self::ticker::Ticker;
use self::time_limits::within_time_limits;
use crate::base::clock::Clock;
use crate::{ErrorKind, Limits, Result};

pub struct Config {
    /// How many instances can exist at once.
    pub instances: u32,
    /// The limit on the linear memory of all instances together.
    pub memory_bytes: u64,
    /// The folder for compiled code.
    pub code_cache: PathBuf,
}

/// What the instances of one class are allowed to use.
pub struct Grants {
    /// The manifest table that holds these grants, as in `actors.order`.
    pub table: String,
    pub limits: Limits,
    pub egress: Allowlist,
    pub secrets: Secrets,
    /// The URLs of the granted models, which a denial names for a request that misses them.
    pub model_urls: Vec<url::Url>,
    /// A folder that the guest sees, read-only, at `/data`.
    pub folder: Option<PathBuf>,
    pub logs: Arc<Logs>,
}

/// The engine, and the resources that all its instances share.
pub struct Sandbox {
    engine: Engine,
    code: Arc<CodeLoader>,
    /// Loaded when it is first needed.
    sqlite: Arc<OnceCell<Arc<SqliteCode>>>,
    ticker: Arc<Ticker>,
    memory: Arc<MemoryBudget>,
    pub egress: Arc<Egress>,
    clock: Clock,
}

impl Sandbox {
    pub fn new(config: &Config, limits: &Limits, egress: Egress, clock: Clock) -> Result<Self> {
        let engine = engine::for_running(config.instances, limits).map_err(|error| {
            ErrorKind::Internal.error(format!("cannot set up WebAssembly: {error:#}"))
        })?;
        let mut linker = Linker::new(&engine);
        wasmtime_wasi::p2::add_to_linker_async(&mut linker)
            .and_then(|()| wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker))
            .and_then(|()| recorded::add_to_linker(&mut linker))
            .and_then(|()| files::add_to_linker(&mut linker))
            .and_then(|()| {
                bindings::Imports::add_to_linker::<_, HasSelf<_>>(&mut linker, |guest| guest)
            })
            .map_err(|error| ErrorKind::Internal.error(format!("{error:#}")))?;
        let ticker = Arc::new(Ticker::start(&engine)?);
        let memory = Arc::new(MemoryBudget::new(config.memory_bytes, limits));
        Ok(Self {
            engine,
            code: Arc::new(CodeLoader::new(linker, config.code_cache.clone())),
            sqlite: Arc::default(),
            ticker,
            memory,
            egress: Arc::new(egress),
            clock,
        })
    }

    /// Takes a component's native code from the cache, or else compiles it, and links it. `limits`
    /// bound the compiler.
    pub async fn compile(&self, component: Bytes, limits: Option<&Limits>) -> Result<Code> {
        self.code.load(component, limits).await
    }

    /// Compiling SQLite goes on if the caller gives up, so that a short time limit cannot prevent it.
    async fn sqlite(&self) -> Result<Arc<SqliteCode>> {
        if let Some(code) = self.sqlite.get() {
            return Ok(code.clone());
        }
        let once = self.sqlite.clone();
        let loader = self.code.clone();
        let load = async || SqliteCode::load(loader).await.map(Arc::new);
        tokio::spawn(async move { once.get_or_try_init(load).await.cloned() }).await?
    }

    /// Runs work that calls SQLite outside a guest's call, within the limits on CPU and wall time.
    pub async fn run_sql<T>(
        &self,
        limits: &Limits,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.sqlite().await?;
        let work = async { Ok(work.await) };
        let done = within_time_limits(&self.ticker, limits, None, work).await;
        done.map_err(sqlite::explain)?
    }

    /// Removes a component's native code from the cache.
    pub async fn forget_code(&self, component: Bytes) -> Result<()> {
        let code = self.code.clone();
        Ok(tokio::task::spawn_blocking(move || code.forget(component)).await?)
    }

    /// Whether idle instances should give their memory back.
    pub fn is_short_of_memory(&self) -> bool {
        self.memory.is_short()
    }
}
