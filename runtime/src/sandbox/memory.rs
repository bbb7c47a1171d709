//! Guest memory: a limit for each instance, and a budget for all of them.

use std::sync::Arc;

use super::Grants;
use super::engine::{MAX_CORE_INSTANCES, MAX_MEMORIES, MAX_TABLE_ELEMENTS, MAX_TABLES};
use crate::base::shares::{Permit, SharedPool};
use crate::{ErrorKind, Limit, Limits};

/// The linear memory of all instances, of which each app has a share.
pub struct MemoryBudget(SharedPool);

impl MemoryBudget {
    pub fn new(max_bytes: u64, limits: &Limits) -> Self {
        let one_instance = limits.get(Limit::Memory) as usize;
        Self(SharedPool::with_least_share(
            max_bytes as usize,
            one_instance,
        ))
    }

    /// Whether over half is in use. The other half is kept free for running instances to grow into.
    pub fn is_short(&self) -> bool {
        self.0.used() > self.0.capacity() / 2
    }
}

/// One instance's part of the budget, given back on drop.
pub struct Limiter {
    grants: Arc<Grants>,
    /// All of the instance's memories together.
    bytes: Permit,
}

impl Limiter {
    pub fn new(budget: &MemoryBudget, app: &str, grants: Arc<Grants>) -> Self {
        Self {
            grants,
            bytes: budget.0.empty_permit(app),
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.bytes.units()
    }
}

impl wasmtime::ResourceLimiter for Limiter {
    /// Traps rather than let `memory.grow` fail, which a guest would report without naming the
    /// limit.
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let growth = desired.saturating_sub(current);
        let limits = &self.grants.limits;
        if self.bytes.units().saturating_add(growth) as u64 > limits.get(Limit::Memory) {
            return Err(limits
                .exceeded_as(ErrorKind::OutOfMemory, Limit::Memory, "the guest")
                .into());
        }
        if maximum.is_some_and(|maximum| desired > maximum) {
            return Ok(false);
        }
        if !self.bytes.try_grow(growth) {
            let message = "the app's guests have used up its share of `--guest-memory-mib`; \
                           try again, or raise it";
            return Err(ErrorKind::Overloaded.error(message).into());
        }
        Ok(true)
    }

    fn table_growing(
        &mut self,
        _current: usize,
        desired: usize,
        _maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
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
