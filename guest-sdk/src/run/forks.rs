//! Reseeding the generators in guest memory where a fork parts from the run that it was made from.

use std::cell::RefCell;

use super::reseed;
use crate::bindings::context;

thread_local! {
    /// What the host last said of the run, or `None` outside one. It changes only with the run's id, at a fork.
    static INFO: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub(super) fn watch() {
    INFO.set(Some(context::info()));
}

/// Passes on the result of what may have been an effect of a run. A step needs none of this, since it always reseeds.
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
