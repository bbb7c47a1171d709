//! Guest memory: a limit for each instance, and a budget for all of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Grants;
use super::engine::{MAX_CORE_INSTANCES, MAX_MEMORIES, MAX_TABLE_ELEMENTS, MAX_TABLES};
use crate::{ErrorKind, Limit};

pub struct Budget {
    used_bytes: AtomicU64,
    max_bytes: u64,
}

impl Budget {
    pub fn new(max_bytes: u64) -> Self {
        Self { used_bytes: 0.into(), max_bytes }
    }

    /// Half is kept free for the instances that are running to grow into.
    pub fn is_short(&self) -> bool {
        self.used_bytes.load(Ordering::Relaxed) > self.max_bytes / 2
    }
}

/// One instance's share of the budget, given back on drop.
pub struct Limiter {
    budget: Arc<Budget>,
    grants: Arc<Grants>,
    /// All of the instance's memories together.
    bytes: u64,
}

impl Limiter {
    pub fn new(budget: Arc<Budget>, grants: Arc<Grants>) -> Self {
        Self { budget, grants, bytes: 0 }
    }
}

impl wasmtime::ResourceLimiter for Limiter {
    /// Traps rather than let `memory.grow` fail, which a guest would report without naming the limit.
    fn memory_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> wasmtime::Result<bool> {
        let (growth, limits) = (desired.saturating_sub(current) as u64, &self.grants.limits);
        if self.bytes.saturating_add(growth) > limits.get(Limit::Memory) {
            return Err(limits.passed(ErrorKind::OutOfMemory, Limit::Memory, "the guest").into());
        }
        if maximum.is_some_and(|maximum| desired > maximum) {
            return Ok(false);
        }
        self.bytes += growth;
        if self.budget.used_bytes.fetch_add(growth, Ordering::Relaxed) + growth > self.budget.max_bytes {
            let message = "all guests together have used up `--guest-memory-mib`; try again, or raise it";
            return Err(ErrorKind::Overloaded.error(message).into());
        }
        Ok(true)
    }

    fn table_growing(&mut self, _current: usize, desired: usize, _maximum: Option<usize>) -> wasmtime::Result<bool> {
        Ok(desired <= MAX_TABLE_ELEMENTS)
    }

    // A pool checks these three too, but not every engine has one.
    fn instances(&self) -> usize {
        MAX_CORE_INSTANCES as usize
    }

    fn tables(&self) -> usize {
        MAX_TABLES as usize
    }

    fn memories(&self) -> usize {
        MAX_MEMORIES as usize
    }
}

impl Drop for Limiter {
    fn drop(&mut self) {
        self.budget.used_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
