//! The instances of idle actors. An instance is out of here while its turn runs, so any of them can go.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use crate::app::Class;
use crate::base::clock::Clock;
use crate::cell::{CellId, Life, Turn};
use crate::sandbox::{Instance, Sandbox};
use crate::{ErrorKind, Result};

pub struct Residents {
    idle: Mutex<Idle>,
    /// All instances, running ones too. Over `slots` only while none is idle.
    count: Arc<AtomicUsize>,
    slots: usize,
    sandbox: Arc<Sandbox>,
    clock: Clock,
}

#[derive(Default)]
struct Idle {
    by_actor: HashMap<CellId, (u64, Resident)>,
    /// The least recently used first, each with the monotonic time of that use.
    by_use: BTreeMap<u64, (CellId, Duration)>,
    uses: u64,
}

/// An instance whose memory agrees with its actor's last turn.
pub struct Resident {
    pub instance: Instance,
    class: Arc<Class>,
    life: Life,
    _slot: Slot,
}

struct Slot(Arc<AtomicUsize>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Residents {
    pub fn new(slots: usize, sandbox: Arc<Sandbox>, clock: Clock) -> Self {
        Self {
            idle: Mutex::default(),
            count: Arc::default(),
            slots,
            sandbox,
            clock,
        }
    }

    /// The actor's instance, unless it is gone, runs other code, or saw writes that were lost.
    pub fn take(&self, turn: &Turn, class: &Arc<Class>) -> Option<Resident> {
        self.evict(turn.id())
            .filter(|resident| Arc::ptr_eq(&resident.class, class) && resident.life == *turn.life())
    }

    /// Makes an instance, evicting others as needed. It never waits for a slot.
    pub async fn create(&self, turn: &Turn, class: &Arc<Class>) -> Result<Resident> {
        self.count.fetch_add(1, Ordering::SeqCst);
        let slot = Slot(self.count.clone());
        self.make_room();
        loop {
            match self
                .sandbox
                .instantiate(&class.component.code, &class.grants, turn.id())
                .await
            {
                // A component can take several of the pool's memories or tables.
                Err(error) if error.kind() == ErrorKind::Overloaded && self.evict_oldest(None) => {}
                made => {
                    return Ok(Resident {
                        instance: made?,
                        class: class.clone(),
                        life: turn.life().clone(),
                        _slot: slot,
                    });
                }
            }
        }
    }

    pub fn keep(&self, actor: &CellId, resident: Resident) {
        {
            let mut idle = self.idle.lock();
            idle.uses += 1;
            let uses = idle.uses;
            idle.by_use
                .insert(uses, (actor.clone(), self.clock.monotonic()));
            idle.by_actor.insert(actor.clone(), (uses, resident));
        }
        self.make_room();
    }

    pub fn evict(&self, actor: &CellId) -> Option<Resident> {
        let mut idle = self.idle.lock();
        let (uses, resident) = idle.by_actor.remove(actor)?;
        idle.by_use.remove(&uses);
        Some(resident)
    }

    fn make_room(&self) {
        while (self.count() > self.slots || self.sandbox.is_short_of_memory())
            && self.evict_oldest(None)
        {}
    }

    /// Evicts the least recently used instance, if it has been idle for at least `idle_for`.
    pub fn evict_oldest(&self, idle_for: Option<Duration>) -> bool {
        let mut idle = self.idle.lock();
        let is_old = |used: Duration| {
            idle_for.is_none_or(|idle_for| used.saturating_add(idle_for) <= self.clock.monotonic())
        };
        let Some(oldest) = idle
            .by_use
            .first_entry()
            .filter(|oldest| is_old(oldest.get().1))
        else {
            return false;
        };
        let (actor, _) = oldest.remove();
        let resident = idle.by_actor.remove(&actor);
        // Unmapping an instance is slow, so others get the lock first.
        drop(idle);
        resident.is_some()
    }

    pub async fn evict_when_idle(&self, idle_for: Duration) {
        loop {
            while self.evict_oldest(Some(idle_for)) {
                tokio::task::consume_budget().await;
            }
            let oldest = self
                .idle
                .lock()
                .by_use
                .first_key_value()
                .map(|(_, (_, used))| *used);
            let idle_since = oldest.unwrap_or_else(|| self.clock.monotonic());
            self.clock
                .sleep_until_monotonic(idle_since.saturating_add(idle_for))
                .await;
        }
    }

    pub fn holds(&self, actor: &CellId) -> bool {
        self.idle.lock().by_actor.contains_key(actor)
    }

    pub fn count(&self) -> usize {
        self.count.load(Ordering::SeqCst)
    }
}
