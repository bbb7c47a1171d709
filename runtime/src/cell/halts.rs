//! Halts and holds, which stop actors from working. Their due work stays stored, and the pump finds
//! it again when the halt or hold ends.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;

use super::{CellId, Cells, Kind, Work};
use crate::store::Shard;
use crate::{ErrorKind, Result, Timestamp};

/// In a set of halted classes, this name stands for all of the app's classes.
pub const WHOLE_APP: &str = "*";

#[derive(Default)]
pub struct Halts {
    state: RwLock<State>,
    /// Whether `state` has any entry. Every turn checks for a halt, and this flag usually saves it
    /// the lock.
    any: AtomicBool,
}

#[derive(Default)]
struct State {
    /// This node's copy of each app's setting `halted`. No set is empty.
    classes: HashMap<String, BTreeSet<String>>,
    /// How many [`WorkHold`]s each actor has.
    held: HashMap<CellId, usize>,
}

/// Keeps one actor's due work from being done on this node, until it is dropped. Calls still reach
/// the actor.
pub struct WorkHold<'a> {
    cells: &'a Cells,
    actor: CellId,
}

impl Halts {
    pub fn is_halted(&self, app: &str, class: &str) -> bool {
        let covers =
            |classes: &BTreeSet<String>| classes.contains(WHOLE_APP) || classes.contains(class);
        self.any.load(Ordering::SeqCst) && self.state.read().classes.get(app).is_some_and(covers)
    }

    /// Fails if the actor's class is halted. Work that gets this error does not use up one of its
    /// attempts.
    pub fn check(&self, actor: &CellId) -> Result<()> {
        if !self.any.load(Ordering::SeqCst) || !self.is_halted(actor.app(), actor.class()) {
            return Ok(());
        }
        let class = actor.class();
        let message = format!(
            "class `{class}` is halted; an operator can end that with `torpor control unhalt`"
        );
        Err(ErrorKind::Halted.error(message))
    }

    /// Whether the actor's messages, alarm and intents must wait.
    pub fn is_held(&self, actor: &CellId) -> bool {
        if !self.any.load(Ordering::SeqCst) {
            return false;
        }
        self.is_halted(actor.app(), actor.class()) || self.state.read().held.contains_key(actor)
    }

    /// Whether that work must wait. What an actor has sent already is still delivered, since that
    /// runs no guest code.
    pub(super) fn holds_back(&self, cell: &CellId, work: &Work) -> bool {
        let is_housekeeping = matches!(
            work,
            Work::Deliver(_)
                | Work::Release
                | Work::Expire
                | Work::Purge
                | Work::History
                | Work::Restore
        );
        cell.kind() == Kind::Actor && !is_housekeeping && self.is_held(cell)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.write();
        let result = change(&mut state);
        let any = !state.classes.is_empty() || !state.held.is_empty();
        self.any.store(any, Ordering::SeqCst);
        result
    }
}

impl Cells {
    /// Replaces the app's halted classes on this node, and resumes the work of the classes that are
    /// no longer halted.
    pub fn set_halted(&self, app: &str, classes: &BTreeSet<String>) {
        let before = self.halts.change(|state| {
            if classes.is_empty() {
                state.classes.remove(app)
            } else {
                state.classes.insert(app.into(), classes.clone())
            }
        });
        if before.is_some_and(|before| !before.is_subset(classes)) {
            for shard in Shard::all() {
                self.pump.wake_at(shard, Timestamp::AT_ONCE);
            }
        }
    }

    pub fn hold_work(&self, actor: &CellId) -> WorkHold<'_> {
        self.halts
            .change(|state| *state.held.entry(actor.clone()).or_default() += 1);
        WorkHold {
            cells: self,
            actor: actor.clone(),
        }
    }
}

impl Drop for WorkHold<'_> {
    fn drop(&mut self) {
        self.cells.halts.change(|state| {
            let holds = state.held.remove(&self.actor).unwrap_or(0);
            if holds > 1 {
                state.held.insert(self.actor.clone(), holds - 1);
            }
        });
        // The actor's work may be anywhere in the index: an alarm can have fallen due meanwhile.
        self.cells
            .pump
            .wake_at(self.actor.shard(), Timestamp::AT_ONCE);
    }
}
