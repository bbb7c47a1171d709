//! Untrusted code: the wasmtime engine, and all that bounds an instance. It knows nothing of actors.

pub mod bindings;
mod code_cache;
mod compiler;
pub mod egress;
mod engine;
mod guest;
mod instance;
mod isolation;
mod logs;
mod memory;
mod replay;
mod stack_trace;
mod ticker;

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use wasmtime::Engine;
use wasmtime::component::{Component, HasSelf, InstancePre, Linker};

use self::code_cache::CodeCache;
use self::egress::{Allowlist, Egress, Secrets};
pub use self::guest::{Guest, Scope};
pub use self::instance::Instance;
pub use self::isolation::Isolation;
pub use self::logs::{LogLine, Logs};
use self::memory::Budget;
pub use self::replay::Replay;
pub use self::stack_trace::without_stack_trace;
use self::ticker::Ticker;
use crate::base::clock::Clock;
use crate::{Error, ErrorKind, Limits, Result};

const BUILD: &str = "build it with `torpor build`";

pub struct Config {
    /// How many instances can exist at once.
    pub instances: u32,
    /// The linear memory of all of them together.
    pub memory_bytes: u64,
    pub code_cache: PathBuf,
}

/// All that one class's instances are allowed.
pub struct Grants {
    /// The manifest table that holds these grants, as in `actors.order`.
    pub table: String,
    pub limits: Limits,
    pub egress: Allowlist,
    pub secrets: Secrets,
    /// Shown read-only at `/data`.
    pub folder: Option<PathBuf>,
    pub logs: Arc<Logs>,
}

pub struct Sandbox {
    engine: Engine,
    linker: Linker<Guest>,
    code_cache: CodeCache,
    ticker: Arc<Ticker>,
    memory: Arc<Budget>,
    pub egress: Arc<Egress>,
    clock: Clock,
}

/// A component, compiled and linked.
#[derive(Clone)]
pub struct Code(InstancePre<Guest>);

impl Sandbox {
    pub fn new(config: &Config, limits: &Limits, egress: Egress, clock: Clock) -> Result<Self> {
        let engine = engine::for_running(config.instances, limits).map_err(|error| {
            ErrorKind::Internal.error(format!("cannot set up WebAssembly: {error:#}"))
        })?;
        let code_cache = CodeCache::new(config.code_cache.clone(), &engine);
        let mut linker = Linker::new(&engine);
        wasmtime_wasi::p2::add_to_linker_async(&mut linker)
            .and_then(|()| wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker))
            .and_then(|()| {
                bindings::Imports::add_to_linker::<_, HasSelf<_>>(&mut linker, |guest| guest)
            })
            .map_err(|error| ErrorKind::Internal.error(format!("{error:#}")))?;
        let ticker = Arc::new(Ticker::start(&engine)?);
        let memory = Arc::new(Budget::new(config.memory_bytes, limits));
        Ok(Self {
            engine,
            linker,
            code_cache,
            ticker,
            memory,
            egress: Arc::new(egress),
            clock,
        })
    }

    /// Takes a component's code from the cache, or else compiles it, and links it. `limits` bound the compiling.
    pub async fn compile(
        self: &Arc<Self>,
        component: Bytes,
        limits: Option<&Limits>,
    ) -> Result<Code> {
        check_header(&component)?;
        let sandbox = self.clone();
        let wanted = component.clone();
        let look_up = move || {
            let file_name = sandbox.code_cache.file_name(&wanted);
            let cached = sandbox
                .code_cache
                .get(&file_name)
                .map(|native| sandbox.link(&native));
            (file_name, cached)
        };
        let (file_name, cached) = tokio::task::spawn_blocking(look_up).await?;
        if let Some(Ok(code)) = cached {
            return Ok(code);
        }

        let native = compiler::compile(component, limits).await?;
        let sandbox = self.clone();
        let link_and_keep = move || {
            sandbox
                .link(&native)
                .inspect(|_| sandbox.code_cache.put(&file_name, &native))
        };
        tokio::task::spawn_blocking(link_and_keep).await?
    }

    /// `native` must be what the compiler made, fresh or from the cache. Blocks.
    fn link(&self, native: &[u8]) -> Result<Code> {
        #[allow(
            unsafe_code,
            reason = "wasmtime trusts these bytes, which are its own output and have been checked"
        )]
        let component = unsafe { Component::deserialize(&self.engine, native) };
        let component = component
            .map_err(|error| refused(format!("it cannot be loaded ({error:#}); {BUILD}")))?;
        self.linker.instantiate_pre(&component).map(Code).map_err(|error| {
            refused(format!(
                "it imports something that this host lacks ({error:#}); remove that import, or upgrade Torpor"
            ))
        })
    }

    /// Whether idle instances should give their memory back.
    pub fn is_short_of_memory(&self) -> bool {
        self.memory.is_short()
    }
}

fn refused(message: String) -> Error {
    ErrorKind::InvalidComponent.error(message)
}

fn check_header(component: &[u8]) -> Result<()> {
    match component {
        [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => Err(refused(format!(
            "it is a core WebAssembly module, not a component; {BUILD}, or for the wasm32-wasip2 target"
        ))),
        [0, b'a', b's', b'm', ..] => Ok(()),
        _ => Err(refused(format!("it is not WebAssembly; {BUILD}"))),
    }
}
