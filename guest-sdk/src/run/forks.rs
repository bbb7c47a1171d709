//! Reseeds the random generators in guest memory at the point where a fork diverges from its source
//! run.

use std::cell::RefCell;

use super::reseed;
use crate::bindings::context;

thread_local! {
    /// The host's last `context.info` for this run, or `None` outside a run. It changes only when
    /// the run's id does, at a fork.
    static INFO: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub(super) fn watch() {
    INFO.set(Some(context::info()));
}

/// Reseeds if the run has just become a fork, and returns `result` unchanged. Call it after each
/// host call that may be an effect of a run. Steps do not need it, since they always reseed.
pub(crate) fn after_effect<T>(result: T) -> T {
    INFO.with_borrow_mut(|known| {
        let Some(known) = known else { return };
        let info = context::info();
        if *known != info {
            *known = info;
            reseed();
        }
    });
    result
}
