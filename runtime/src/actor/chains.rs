//! Permits that all apps share: for triggers, for streams, and for turns that no other turn is waiting on.
//!
//! A turn's permit covers all the calls below it.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::cell::CellId;
use crate::{Error, Result};

/// One app can hold three quarters of the permits, so its slow turns leave room for the others'.
pub struct Chains {
    all: Arc<Semaphore>,
    by_app: Mutex<HashMap<String, Arc<Semaphore>>>,
    share: usize,
}

/// A turn's place in a chain of blocking calls.
#[derive(Clone)]
pub struct Chain {
    _permits: Option<Arc<[OwnedSemaphorePermit; 2]>>,
    /// The actors whose turns wait for this one, the first of them first.
    pub callers: Vec<CellId>,
}

impl Chain {
    /// Its permit is held on the node where it began. Waiting for another here could block two nodes on each other.
    pub fn from_afar(callers: Vec<CellId>) -> Self {
        Self { _permits: None, callers }
    }
}

impl Chains {
    pub fn new(count: usize) -> Self {
        Self { all: Arc::new(Semaphore::new(count)), by_app: Mutex::default(), share: (count * 3).div_ceil(4) }
    }

    fn of_app(&self, app: &str) -> Arc<Semaphore> {
        let mut by_app = self.by_app.lock();
        let known = by_app.get(app).cloned();
        known.unwrap_or_else(|| by_app.entry(app.into()).or_insert(Arc::new(Semaphore::new(self.share))).clone())
    }

    /// How many permits the app could still take, were the others to hold none.
    pub fn room(&self, app: &str) -> usize {
        self.of_app(app).available_permits()
    }

    pub fn try_begin(&self, app: &str) -> Option<Chain> {
        let permits = [self.of_app(app).try_acquire_owned().ok()?, self.all.clone().try_acquire_owned().ok()?];
        Some(Chain { _permits: Some(Arc::new(permits)), callers: Vec::new() })
    }

    pub async fn begin(&self, app: &str) -> Result<Chain> {
        let own = self.of_app(app).acquire_owned().await.map_err(|_| Error::stopping())?;
        let any = self.all.clone().acquire_owned().await.map_err(|_| Error::stopping())?;
        Ok(Chain { _permits: Some(Arc::new([own, any])), callers: Vec::new() })
    }
}
