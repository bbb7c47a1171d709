//! The actors that an operator has cut off: nothing goes in to them, and they reach nothing outside.

use std::collections::HashSet;

use parking_lot::RwLock;

use crate::cell::CellId;
use crate::{ErrorKind, Result};

/// A copy of what the apps' settings say, since every call and request asks.
#[derive(Default)]
pub struct Isolation(RwLock<HashSet<CellId>>);

impl Isolation {
    pub fn replace(&self, app: &str, actors: impl Iterator<Item = CellId>) {
        let mut all = self.0.write();
        all.retain(|actor| actor.app() != app);
        all.extend(actors);
    }

    pub fn check(&self, actor: &CellId) -> Result<()> {
        let refusal = || {
            format!("{actor} is isolated; an operator can end that with `torpor control rejoin`")
        };
        if self.0.read().contains(actor) {
            Err(ErrorKind::ActorIsolated.error(refusal()))
        } else {
            Ok(())
        }
    }

    /// For mail, which then stays with its sender and comes again.
    pub fn defer(&self, actor: &CellId) -> Result<()> {
        self.check(actor)
            .map_err(|error| ErrorKind::Overloaded.error(error.message()))
    }
}
