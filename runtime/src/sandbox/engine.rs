//! The settings of wasmtime's engine.

use wasmtime::{Engine, PoolingAllocationConfig};

use crate::{Limit, Limits};

pub const MAX_MEMORIES: u32 = 4;
pub const MAX_TABLES: u32 = 8;
pub const MAX_CORE_INSTANCES: u32 = 128;
pub const MAX_TABLE_ELEMENTS: usize = 100_000;

/// The settings that compiled code depends on. The compiler's engine and the one that runs the code
/// must share them.
pub fn code_settings() -> wasmtime::Config {
    let mut config = wasmtime::Config::new();
    config.epoch_interruption(true);
    config.cranelift_nan_canonicalization(true);
    config
}

/// An engine that runs up to `instances` instances at once.
///
/// A pool makes instances fastest, but it reserves 4 GiB of addresses for each, all in one piece:
/// 50 TiB by default. A process has room for only one such pool, so an engine that finds no room
/// reserves addresses for each instance as that is made.
pub fn for_running(instances: u32, limits: &Limits) -> wasmtime::Result<Engine> {
    let mut pooled = code_settings();
    pooled.allocation_strategy(pool(instances, limits));
    Engine::new(&pooled).or_else(|error| {
        tracing::info!(
            "there is no room for a pool of {instances} instances, so they are made on demand: \
             {error:#}"
        );
        Engine::new(&code_settings())
    })
}

fn pool(instances: u32, limits: &Limits) -> PoolingAllocationConfig {
    // The memory limit, and one WebAssembly page more.
    let memory_bytes = limits.get(Limit::Memory).saturating_add(1 << 16);
    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(instances)
        .total_stacks(instances)
        .total_memories(instances.max(MAX_MEMORIES))
        .total_tables(instances.saturating_mul(4).max(MAX_TABLES))
        .total_core_instances(instances.saturating_mul(MAX_CORE_INSTANCES))
        .max_core_instances_per_component(MAX_CORE_INSTANCES)
        .max_memories_per_component(MAX_MEMORIES)
        .max_memories_per_module(MAX_MEMORIES)
        .max_tables_per_component(MAX_TABLES)
        .max_tables_per_module(MAX_TABLES)
        .max_component_instance_size(16 << 20)
        .max_core_instance_size(8 << 20)
        .max_memory_size(memory_bytes.min(4 << 30) as usize)
        // Tables are small, and clearing one by hand is cheaper than having the kernel flush every
        // core's TLB.
        .table_keep_resident(16 << 10)
        .table_elements(MAX_TABLE_ELEMENTS);
    pool
}
