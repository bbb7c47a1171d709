//! Fences, which close an actor, a run or a whole app while it is being erased.
//!
//! An erasure takes many turns of many cells. Its fence is what makes it atomic to callers. Each
//! fence is an entry of [`Index::Erasures`], of which every node keeps a copy.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;

use super::loaded::Expect;
use super::{CellId, Cells, Kind, Turn, Work};
use crate::store::Scan;
use crate::store::keys::{self, Index};
use crate::{ErrorKind, Result};

/// This node's copy of what is being erased. An app is named by [its own cell](CellId::of_app).
#[derive(Default)]
pub struct Fences {
    targets: RwLock<HashSet<CellId>>,
    /// Whether there is any target. Every turn checks for a fence, and this usually saves the lock.
    any: AtomicBool,
    /// Held while fences are loaded, so that an earlier state never overwrites a later one.
    loading: tokio::sync::Mutex<()>,
}

impl Fences {
    /// Whether exactly this actor, run or app is being erased.
    pub fn has(&self, target: &CellId) -> bool {
        self.any.load(Ordering::SeqCst) && self.targets.read().contains(target)
    }

    pub fn has_app(&self, app: &str) -> bool {
        self.any.load(Ordering::SeqCst) && self.has(&CellId::of_app(app))
    }

    /// Whether the actor of that class and name is being erased.
    pub fn has_actor(&self, app: &str, class: &str, name: &str) -> bool {
        self.any.load(Ordering::SeqCst) && self.has(&CellId::new(Kind::Actor, app, class, name))
    }

    pub fn all(&self) -> Vec<CellId> {
        self.targets.read().iter().cloned().collect()
    }

    /// Whether the cell takes no turns and no mail. A run that is being erased still takes both,
    /// since it has to end in good order.
    pub fn closes(&self, cell: &CellId) -> bool {
        if !self.any.load(Ordering::SeqCst) {
            return false;
        }
        let is_of_erased_actor = match (cell.kind(), cell.name().split_once('/')) {
            (Kind::Actor, _) => self.has(cell),
            // An actor's own account of a quota is named by that actor.
            (Kind::Quota, Some((class, name))) => self.has_actor(cell.app(), class, name),
            _ => false,
        };
        is_of_erased_actor || self.has_app(cell.app())
    }

    /// Fails if a fence closes the cell.
    pub fn check(&self, cell: &CellId) -> Result<()> {
        if !self.closes(cell) {
            return Ok(());
        }
        let message = if self.has_app(cell.app()) {
            "the app is being deleted; once that is done, its name can be deployed again"
        } else {
            "the actor is being erased; once that is done, a call or a message creates it afresh"
        };
        Err(ErrorKind::Unavailable.error(message))
    }
}

impl Turn {
    /// Puts up or takes down the fence of `target`. It takes effect once it has been announced.
    pub fn set_fence(&mut self, target: &CellId, is_up: bool) {
        let key = [&keys::names(&[target.app()]), target.as_bytes()].concat();
        self.set_index(Index::Erasures, &key, is_up.then_some(target));
    }
}

impl Cells {
    /// Reads this node's copy of the fences of one app again, or with `None` those of all apps.
    pub async fn load_fences(&self, app: Option<&str>) -> Result<()> {
        let _loading = self.fences.loading.lock().await;
        let rows = match app {
            Some(app) => {
                let shards = [CellId::of_app(app).shard()];
                let of_app = Scan::prefix(&keys::names(&[app]));
                self.index_in(&shards, Index::Erasures, of_app).await?
            }
            None => self.index(Index::Erasures, Scan::all()).await?,
        };
        let mut loaded = Vec::new();
        for (_, value) in rows {
            loaded.push(crate::store::record::decode::<CellId>(&value)?);
        }
        let mut targets = self.fences.targets.write();
        targets.retain(|target| app.is_some_and(|app| target.app() != app));
        targets.extend(loaded);
        self.fences.any.store(!targets.is_empty(), Ordering::SeqCst);
        Ok(())
    }

    /// As [`Cells::turn`], even if a fence closes the cell. It is for the erasure itself, and for
    /// the work that empties a cell's outbox and its cleared tables.
    pub async fn turn_behind_fence(self: &Arc<Self>, id: &CellId) -> Result<Turn> {
        let cell = self.cell(id);
        let lock = cell.state.clone().lock_owned().await;
        Turn::begin(self.clone(), cell, lock, Expect::Stored).await
    }

    /// Whether that work must wait, because of a halt or a fence.
    pub(super) fn holds_back(&self, cell: &CellId, work: &Work) -> bool {
        if !self.fences.closes(cell) {
            return self.halts.holds_back(cell, work);
        }
        if self.fences.has_app(cell.app()) {
            return *work != Work::Erase;
        }
        !matches!(work, Work::Deliver(_) | Work::Purge)
    }
}
