//! The cache of idle actors' instances. A turn takes its instance out of the cache, so every
//! instance in it can be evicted.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use crate::app::Class;
use crate::base::clock::Clock;
use crate::cell::{CellId, Life, Turn, View};
use crate::sandbox::sqlite::Connection;
use crate::sandbox::{Instance, Sandbox};
use crate::{ErrorKind, Result};

pub struct Residents {
    idle: Mutex<Idle>,
    /// Counts all instances, running ones too. It exceeds `slots` only while none is idle.
    count: Arc<AtomicUsize>,
    slots: usize,
    sandbox: Arc<Sandbox>,
    clock: Clock,
}

#[derive(Default)]
struct Idle {
    /// Each instance, with its key in `by_use`.
    by_actor: HashMap<CellId, (u64, Resident)>,
    /// By the number of each instance's last use, so the least recently used comes first.
    by_use: BTreeMap<u64, LastUse>,
    uses: u64,
}

struct LastUse {
    actor: CellId,
    /// By the monotonic clock.
    at: Duration,
}

/// An instance whose memory agrees with its actor's last turn.
pub struct Resident {
    pub instance: Instance,
    pub database: Option<Database>,
    class: Arc<Class>,
    life: Life,
    _slot: Slot,
}

/// SQLite's instance for one actor. It takes a slot of its own.
pub struct Database {
    pub connection: Box<Connection>,
    _slot: Slot,
}

/// Counts one instance in [`Residents::count`] until it is dropped.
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

    /// Takes out the actor's idle instance, unless that runs other code or saw writes that were
    /// lost.
    pub fn take(&self, turn: &Turn, class: &Arc<Class>) -> Option<Resident> {
        self.evict(turn.id())
            .filter(|resident| Arc::ptr_eq(&resident.class, class) && resident.life == *turn.life())
    }

    /// Makes an instance, evicting others as needed. It never waits for a slot.
    pub async fn create(&self, turn: &Turn, class: &Arc<Class>) -> Result<Resident> {
        let code = &class.component.code;
        let instantiate = || self.sandbox.instantiate(code, &class.grants, turn.id());
        let (instance, slot) = self.in_new_slot(instantiate).await?;
        Ok(Resident {
            instance,
            database: None,
            class: class.clone(),
            life: turn.life().clone(),
            _slot: slot,
        })
    }

    /// As [`Residents::create`], for the actor's database.
    pub async fn open_database(&self, actor: &View, class: &Class) -> Result<Database> {
        let open = || Connection::open(&self.sandbox, &class.grants, actor.id().app(), actor);
        let (connection, slot) = self.in_new_slot(open).await?;
        Ok(Database {
            connection: Box::new(connection),
            _slot: slot,
        })
    }

    async fn in_new_slot<T, F>(&self, make: impl Fn() -> F) -> Result<(T, Slot)>
    where
        F: Future<Output = Result<T>>,
    {
        self.count.fetch_add(1, Ordering::SeqCst);
        let slot = Slot(self.count.clone());
        self.make_room();
        loop {
            match make().await {
                // The pool can run out before the slots do, because one component can take several
                // of its memories or tables.
                Err(error) if error.kind() == ErrorKind::Overloaded && self.evict_oldest(None) => {}
                made => return Ok((made?, slot)),
            }
        }
    }

    /// Puts an instance back after its turn.
    pub fn keep(&self, actor: &CellId, resident: Resident) {
        {
            let mut idle = self.idle.lock();
            idle.uses += 1;
            let uses = idle.uses;
            let last_use = LastUse {
                actor: actor.clone(),
                at: self.clock.monotonic(),
            };
            idle.by_use.insert(uses, last_use);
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

    pub fn evict_where(&self, test: impl Fn(&CellId) -> bool) {
        let actors: Vec<CellId> = {
            let idle = self.idle.lock();
            let all = idle.by_actor.keys();
            all.filter(|actor| test(actor)).cloned().collect()
        };
        for actor in &actors {
            self.evict(actor);
        }
    }

    fn make_room(&self) {
        while self.count() > self.slots || self.sandbox.is_short_of_memory() {
            if !self.evict_oldest(None) {
                break;
            }
        }
    }

    /// Evicts the least recently used instance, if it has been idle for at least `idle_for`.
    /// Returns whether it evicted one.
    pub fn evict_oldest(&self, idle_for: Option<Duration>) -> bool {
        let mut idle = self.idle.lock();
        let is_old = |used: Duration| {
            idle_for.is_none_or(|idle_for| used.saturating_add(idle_for) <= self.clock.monotonic())
        };
        let Some(oldest) = idle
            .by_use
            .first_entry()
            .filter(|oldest| is_old(oldest.get().at))
        else {
            return false;
        };
        let actor = oldest.remove().actor;
        let resident = idle.by_actor.remove(&actor);
        // Unmapping an instance is slow, so the lock is released before the instance is dropped.
        drop(idle);
        resident.is_some()
    }

    /// Evicts each instance once it has been idle for `idle_for`. Never returns.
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
                .map(|(_, last_use)| last_use.at);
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
