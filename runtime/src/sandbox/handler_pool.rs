//! The instances of all apps' HTTP handlers: slots for those at work, and the idle ones.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Code, Grants, Instance, Sandbox};
use crate::Result;
use crate::base::shares::SharedPool;
use crate::cell::CellId;

const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);

/// Requests can share an instance only if they have the same key, and the same grants.
pub type ReuseKey = [u8; 32];

pub struct HandlerPool {
    sandbox: Arc<Sandbox>,
    /// Hold one of these while an instance is out of the pool.
    pub slots: SharedPool,
    /// The most recently used last. There are at most as many as there are slots.
    idle: Mutex<VecDeque<Idle>>,
}

struct Idle {
    key: ReuseKey,
    instance: Box<Instance>,
    since: Instant,
}

impl HandlerPool {
    pub fn new(sandbox: Arc<Sandbox>, slots: u32) -> Self {
        Self {
            sandbox,
            slots: SharedPool::new(slots as usize),
            idle: Mutex::default(),
        }
    }

    /// How many instances a pool with this many slots can have.
    pub fn instances_needed(slots: u32) -> u32 {
        2 * slots
    }

    /// An idle instance that was put back under `key`, or else a new one.
    pub async fn take(
        &self,
        code: &Code,
        grants: &Arc<Grants>,
        source: &CellId,
        key: Option<&ReuseKey>,
    ) -> Result<Box<Instance>> {
        if let Some(key) = key
            && let Some(instance) = self.take_idle(grants, key)
        {
            return Ok(instance);
        }
        if self.sandbox.is_short_of_memory() {
            self.evict_all();
        }
        let instantiate = Box::pin(self.sandbox.instantiate(code, grants, source));
        instantiate.await.map(Box::new)
    }

    fn take_idle(&self, grants: &Arc<Grants>, key: &ReuseKey) -> Option<Box<Instance>> {
        // Each version of each app has grants of its own.
        let fits = |idle: &Idle| idle.key == *key && Arc::ptr_eq(&idle.instance.grants, grants);
        let mut idle = self.idle.lock();
        let position = idle.iter().rposition(fits)?;
        idle.remove(position).map(|idle| idle.instance)
    }

    /// Keeps an instance for a later request, if there is memory for it.
    pub fn put_back(&self, key: ReuseKey, instance: Box<Instance>) {
        if self.sandbox.is_short_of_memory() {
            return;
        }
        let mut idle = self.idle.lock();
        let mut evicted = None;
        if idle.len() == self.slots.capacity() {
            evicted = idle.pop_front();
        }
        idle.push_back(Idle {
            key,
            instance,
            since: Instant::now(),
        });
        // Dropping an instance is slow, so it comes after the lock.
        drop(idle);
        drop(evicted);
    }

    /// The instances that are at work or idle.
    pub fn count(&self) -> usize {
        self.slots.used() + self.idle.lock().len()
    }

    pub fn evict_all(&self) {
        let evicted = std::mem::take(&mut *self.idle.lock());
        drop(evicted);
    }

    /// Drops instances that have been idle for long, or whose memory is needed. It never returns.
    pub async fn evict_when_idle(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            if self.sandbox.is_short_of_memory() {
                self.evict_all();
            }
            while let Some(expired) = self.take_expired() {
                drop(expired);
            }
        }
    }

    fn take_expired(&self) -> Option<Idle> {
        let is_expired = |idle: &mut Idle| idle.since.elapsed() > IDLE_TIMEOUT;
        self.idle.lock().pop_front_if(is_expired)
    }
}
