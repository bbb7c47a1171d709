//! Permits that all apps share: for triggers, for streams, and for turns that no other turn is waiting on.
//!
//! A turn's permit covers all the calls below it.

use std::sync::Arc;

use crate::Result;
use crate::base::shares::{Permit, SharedPool};
use crate::cell::CellId;

/// Each app has a share of the permits, so its slow turns leave room for the others'.
pub struct Chains(SharedPool);

/// A turn's place in a chain of blocking calls.
#[derive(Clone)]
pub struct Chain {
    _permit: Option<Arc<Permit>>,
    /// The actors whose turns wait for this one, the first of them first.
    pub callers: Vec<CellId>,
}

impl Chain {
    /// Its permit is held on the node where it began. Waiting for another here could block two nodes on each other.
    pub fn from_afar(callers: Vec<CellId>) -> Self {
        Self {
            _permit: None,
            callers,
        }
    }

    fn first(permit: Permit) -> Self {
        Self {
            _permit: Some(Arc::new(permit)),
            callers: Vec::new(),
        }
    }
}

impl Chains {
    pub fn new(count: usize) -> Self {
        Self(SharedPool::new(count))
    }

    pub fn held_by(&self, app: &str) -> usize {
        self.0.held_by(app)
    }

    pub fn try_begin(&self, app: &str) -> Option<Chain> {
        self.0.try_take(app, 1).map(Chain::first)
    }

    pub async fn begin(&self, app: &str) -> Result<Chain> {
        self.0.take(app).await.map(Chain::first)
    }
}
