//! The permits that bound how many chains of blocking calls run at once.
//!
//! A turn that no other turn waits on begins a chain. Its permit covers all the calls below it.

use std::sync::Arc;

use crate::Result;
use crate::base::shares::{Permit, SharedPool};
use crate::cell::CellId;

/// The pool of permits. Each app has a share of it, so that one app's slow turns leave room for the
/// other apps.
pub struct Chains(SharedPool);

/// A turn's position in a chain of blocking calls.
#[derive(Clone)]
pub struct Chain {
    _permit: Option<Arc<Permit>>,
    /// The actors whose turns wait for this one, the outermost first.
    pub callers: Vec<CellId>,
}

impl Chain {
    /// Continues a chain whose permit is held on the node where it began. Waiting for a second
    /// permit here could deadlock two nodes.
    pub fn from_other_node(callers: Vec<CellId>) -> Self {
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

    pub fn try_begin(&self, app: &str) -> Option<Chain> {
        self.0.try_take(app, 1).map(Chain::first)
    }

    pub async fn begin(&self, app: &str) -> Result<Chain> {
        self.0.take(app).await.map(Chain::first)
    }
}
