//! Untrusted code: the wasmtime engine, and all that bounds an instance. It knows nothing of actors.

pub mod bindings;
pub mod egress;
mod guest;
mod instance;
mod isolation;
mod logs;
mod memory;
mod replay;
mod ticker;

use std::path::PathBuf;
use std::sync::Arc;

use wasmtime::component::{Component, HasSelf, InstancePre, Linker};
use wasmtime::{Cache, CacheConfig, Engine, PoolingAllocationConfig};

use self::egress::{Allowlist, Egress, Secrets};
pub use self::guest::{Guest, Scope};
pub use self::instance::Instance;
pub use self::isolation::Isolation;
pub use self::logs::{LogLine, Logs};
use self::memory::Budget;
pub use self::replay::Replay;
use self::ticker::Ticker;
use crate::clock::Clock;
use crate::{Error, ErrorKind, Limit, Limits, Result};

const MAX_MEMORIES: u32 = 4;
const MAX_TABLES: u32 = 8;
const MAX_CORE_INSTANCES: u32 = 128;
const MAX_TABLE_ELEMENTS: usize = 100_000;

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
        let engine = engine(config, limits).map_err(|error| {
            let instances = config.instances;
            ErrorKind::Internal.error(format!("cannot set up {instances} instances ({error:#}); try fewer `--slots`"))
        })?;
        let mut linker = Linker::new(&engine);
        wasmtime_wasi::p2::add_to_linker_async(&mut linker)
            .and_then(|()| wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker))
            .and_then(|()| bindings::Imports::add_to_linker::<_, HasSelf<_>>(&mut linker, |guest| guest))
            .map_err(|error| ErrorKind::Internal.error(format!("{error:#}")))?;
        let (ticker, memory) = (Arc::new(Ticker::start(&engine)?), Arc::new(Budget::new(config.memory_bytes)));
        Ok(Self { engine, linker, ticker, memory, egress: Arc::new(egress), clock })
    }

    /// Compiles a component, or takes it from the cache, and links it. Blocks.
    pub fn compile(&self, bytes: &[u8]) -> Result<Code> {
        let build = "build it with `torpor build`";
        match bytes {
            [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => Err(refused(format!(
                "it is a core WebAssembly module, not a component; {build}, or for the wasm32-wasip2 target"
            ))),
            [0, b'a', b's', b'm', ..] => {
                let component = Component::from_binary(&self.engine, bytes)
                    .map_err(|error| refused(format!("it cannot be compiled ({error:#}); {build}")))?;
                self.linker.instantiate_pre(&component).map(Code).map_err(|error| {
                    refused(format!(
                        "it imports something that this host lacks ({error:#}); remove that import, or upgrade Torpor"
                    ))
                })
            }
            _ => Err(refused(format!("it is not WebAssembly; {build}"))),
        }
    }

    /// Whether idle instances should give their memory back.
    pub fn is_short_of_memory(&self) -> bool {
        self.memory.is_short()
    }
}

fn refused(message: String) -> Error {
    ErrorKind::InvalidComponent.error(message)
}

fn engine(config: &Config, limits: &Limits) -> wasmtime::Result<Engine> {
    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(config.instances)
        .total_stacks(config.instances)
        .total_memories(config.instances.max(MAX_MEMORIES))
        .total_tables(config.instances.saturating_mul(4).max(MAX_TABLES))
        .total_core_instances(config.instances.saturating_mul(MAX_CORE_INSTANCES))
        .max_core_instances_per_component(MAX_CORE_INSTANCES)
        .max_memories_per_component(MAX_MEMORIES)
        .max_memories_per_module(MAX_MEMORIES)
        .max_tables_per_component(MAX_TABLES)
        .max_tables_per_module(MAX_TABLES)
        .max_component_instance_size(16 << 20)
        .max_core_instance_size(8 << 20)
        .max_memory_size(limits.get(Limit::Memory).saturating_add(1 << 16).min(4 << 30) as usize)
        // Tables are small, and clearing one by hand is cheaper than having the kernel flush every core's TLB.
        .table_keep_resident(16 << 10)
        .table_elements(MAX_TABLE_ELEMENTS);
    let mut cache = CacheConfig::new();
    cache.with_directory(std::path::absolute(&config.code_cache)?);
    let mut engine = wasmtime::Config::new();
    engine.allocation_strategy(pool).epoch_interruption(true).cranelift_nan_canonicalization(true);
    Engine::new(engine.cache(Some(Cache::new(cache)?)))
}
