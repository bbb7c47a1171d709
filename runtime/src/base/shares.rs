//! Resources that all apps share, divided so that no app can use one up.
//!
//! An app may hold three quarters of what the other apps leave. Alone, it gets three quarters of
//! the whole. If it never gives that back, a second app still gets three quarters of the rest, and
//! so on.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::{Error, Result};

/// How much of `capacity` one app may hold, while the other apps together hold `held_by_others`.
pub fn share_of(capacity: usize, held_by_others: usize) -> usize {
    let left = capacity.saturating_sub(held_by_others);
    left - left / 4
}

/// A number of units, such as slots or bytes, of which each app has a share. Clones are the same
/// pool.
#[derive(Clone)]
pub struct SharedPool(Arc<Pool>);

struct Pool {
    capacity: usize,
    /// An app's share is at least this, if that much is left.
    least_share: usize,
    /// Changed only while `apps` is locked, as is `waiting`.
    used: AtomicUsize,
    waiting: AtomicUsize,
    /// Has only the apps that hold or await a unit.
    apps: Mutex<HashMap<Arc<str>, Holding>>,
}

#[derive(Default)]
struct Holding {
    units: usize,
    /// Each waits for one unit. There are none while the app's share has room for one.
    waiters: VecDeque<oneshot::Sender<Permit>>,
}

/// Units that an app holds until this is dropped.
pub struct Permit {
    pool: SharedPool,
    app: Arc<str>,
    units: usize,
}

impl SharedPool {
    pub fn new(capacity: usize) -> Self {
        Self::with_least_share(capacity, 1)
    }

    /// For a pool so small that a share of it might not be enough for one piece of work.
    pub fn with_least_share(capacity: usize, least_share: usize) -> Self {
        Self(Arc::new(Pool {
            capacity,
            least_share,
            used: 0.into(),
            waiting: 0.into(),
            apps: Mutex::default(),
        }))
    }

    /// A permit that holds nothing until it grows.
    pub fn empty_permit(&self, app: &str) -> Permit {
        Permit {
            pool: self.clone(),
            app: app.into(),
            units: 0,
        }
    }

    /// `None` if that would take the app past its share.
    pub fn try_take(&self, app: &str, units: usize) -> Option<Permit> {
        let mut permit = self.empty_permit(app);
        permit.try_grow(units).then_some(permit)
    }

    /// Waits for one unit. A unit that becomes free goes to the waiting app that holds the fewest,
    /// and to that app's first waiter.
    pub async fn take(&self, app: &str) -> Result<Permit> {
        let mut permit = self.empty_permit(app);
        let granted = {
            let mut apps = self.0.apps.lock();
            let holding = apps.entry(permit.app.clone()).or_default();
            if self.0.fits(holding.units, 1) {
                self.0.add(holding, 1);
                permit.units = 1;
                return Ok(permit);
            }
            let (waiter, granted) = oneshot::channel();
            holding.waiters.push_back(waiter);
            self.0.waiting.fetch_add(1, Ordering::Relaxed);
            granted
        };
        granted.await.map_err(|_| Error::stopping())
    }

    pub fn held_by(&self, app: &str) -> usize {
        self.0
            .apps
            .lock()
            .get(app)
            .map_or(0, |holding| holding.units)
    }

    /// What all apps hold together.
    pub fn used(&self) -> usize {
        self.0.used.load(Ordering::Relaxed)
    }

    pub fn capacity(&self) -> usize {
        self.0.capacity
    }

    pub fn has_waiters(&self) -> bool {
        self.0.waiting.load(Ordering::Relaxed) > 0
    }

    fn give_back(&self, app: &str, units: usize) {
        let mut grants = Vec::new();
        {
            let mut apps = self.0.apps.lock();
            let Some(holding) = apps.get_mut(app) else {
                return;
            };
            holding.units -= units;
            self.0.used.fetch_sub(units, Ordering::Relaxed);
            if holding.is_unused() {
                apps.remove(app);
            }
            while self.has_waiters() {
                let waiting = apps
                    .iter_mut()
                    .filter(|(_, holding)| !holding.waiters.is_empty());
                let Some((app, holding)) = waiting.min_by_key(|(_, holding)| holding.units) else {
                    break;
                };
                if !self.0.fits(holding.units, 1) {
                    break;
                }
                let app = app.clone();
                self.0.waiting.fetch_sub(1, Ordering::Relaxed);
                if let Some(waiter) = holding.waiters.pop_front()
                    && !waiter.is_closed()
                {
                    self.0.add(holding, 1);
                    let permit = Permit {
                        pool: self.clone(),
                        app,
                        units: 1,
                    };
                    grants.push((waiter, permit));
                } else if holding.is_unused() {
                    apps.remove(&app);
                }
            }
        }
        // This is outside the lock: if a waiter has just gone, its permit is dropped here, which
        // calls this function again.
        for (waiter, permit) in grants {
            drop(waiter.send(permit));
        }
    }
}

impl Pool {
    /// Whether an app that holds `held` units may take `more`.
    fn fits(&self, held: usize, more: usize) -> bool {
        let held_by_others = self.used.load(Ordering::Relaxed) - held;
        let least = self.least_share.min(self.capacity - held_by_others);
        held.saturating_add(more) <= share_of(self.capacity, held_by_others).max(least)
    }

    fn add(&self, holding: &mut Holding, units: usize) {
        holding.units += units;
        self.used.fetch_add(units, Ordering::Relaxed);
    }
}

impl Holding {
    fn is_unused(&self) -> bool {
        self.units == 0 && self.waiters.is_empty()
    }
}

impl Permit {
    /// Takes that many more units. If that would take the app past its share, it takes none and
    /// returns false.
    pub fn try_grow(&mut self, units: usize) -> bool {
        if units == 0 {
            return true;
        }
        let pool = &self.pool.0;
        let mut apps = pool.apps.lock();
        let held = apps.get(&self.app).map_or(0, |holding| holding.units);
        if !pool.fits(held, units) {
            return false;
        }
        pool.add(apps.entry(self.app.clone()).or_default(), units);
        self.units += units;
        true
    }

    pub fn units(&self) -> usize {
        self.units
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if self.units > 0 {
            self.pool.give_back(&self.app, self.units);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn take_all(pool: &SharedPool, app: &str) -> Vec<Permit> {
        std::iter::from_fn(|| pool.try_take(app, 1)).collect()
    }

    #[test]
    fn each_app_that_takes_all_it_can_leaves_some_for_the_next() {
        let pool = SharedPool::new(64);
        let held = ["a", "b", "c", "d"].map(|app| take_all(&pool, app));
        assert_eq!(held.each_ref().map(Vec::len), [48, 12, 3, 1]);
        drop(held);
        assert_eq!((pool.used(), pool.0.apps.lock().len()), (0, 0));
    }

    #[test]
    fn free_unit_goes_to_the_app_that_holds_fewest_and_skips_a_waiter_that_has_gone() {
        let pool = SharedPool::new(4);
        let mut first = take_all(&pool, "a");
        let _second = take_all(&pool, "b");
        let mut more = Box::pin(pool.take("a"));
        let mut gone = Box::pin(pool.take("c"));
        let mut newcomer = Box::pin(pool.take("c"));
        for waiter in [&mut more, &mut gone, &mut newcomer] {
            assert!(waiter.now_or_never().is_none());
        }
        drop(gone);
        first.pop();
        let granted = newcomer.now_or_never().unwrap().unwrap();
        assert!((&mut more).now_or_never().is_none());
        drop(granted);
        assert!(more.now_or_never().is_some());
    }
}
