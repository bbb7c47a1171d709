//! The actors that an operator has isolated: they receive nothing, and can reach nothing outside.

use std::collections::HashSet;

use parking_lot::RwLock;

use crate::cell::CellId;
use crate::{ErrorKind, Result};

/// The isolated actors of all apps. It is an in-memory copy of the apps' settings, because every
/// call and request checks it.
#[derive(Default)]
pub struct Isolation(RwLock<HashSet<CellId>>);

impl Isolation {
    /// Makes `actors` the isolated actors of `app`.
    pub fn replace(&self, app: &str, actors: impl Iterator<Item = CellId>) {
        let mut all = self.0.write();
        all.retain(|actor| actor.app() != app);
        all.extend(actors);
    }

    /// Fails if the actor is isolated.
    pub fn check(&self, actor: &CellId) -> Result<()> {
        if self.0.read().contains(actor) {
            return Err(ErrorKind::ActorIsolated.error(format!(
                "{actor} is isolated; an operator can end that with `torpor control rejoin`"
            )));
        }
        Ok(())
    }

    /// Like [`Isolation::check`], for mail. It fails as overloaded, so the mail stays in its
    /// sender's outbox and is delivered again later.
    pub fn defer(&self, actor: &CellId) -> Result<()> {
        self.check(actor)
            .map_err(|error| ErrorKind::Overloaded.error(error.message()))
    }
}
