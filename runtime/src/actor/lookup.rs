//! What an actor needs from its app: its class, its retry policy and its log.

use std::fmt::Display;
use std::sync::Arc;

use crate::Result;
use crate::app::{Apps, Class};
use crate::base::retry::Retry;
use crate::cell::CellId;

/// The actor's class as it is deployed now. A turn looks it up after taking the actor's lock, which
/// is how an actor moves to newly deployed code.
pub fn class_of(apps: &Apps, actor: &CellId) -> Result<Arc<Class>> {
    apps.current(actor.app())?.class(actor.class()).cloned()
}

/// The actor's retry policy, or the default one if its class is no longer deployed.
pub fn retry_of(apps: &Apps, actor: &CellId) -> Retry {
    class_of(apps, actor)
        .map(|class| class.retry)
        .unwrap_or_default()
}

/// Writes a line about the actor in its app's log.
pub fn log(apps: &Apps, actor: &CellId, line: impl Display) {
    apps.logs(actor.app()).note(actor, line);
}
