//! Keeps the order of each `HashMap` and `HashSet` the same in a replay.
//!
//! The standard library draws one hash key for the instance, and adds 1 to it for each map that is made. The host makes
//! that draw the same in every replay. But a replay skips the bodies of steps, and so the maps that they made. The SDK
//! therefore records how many those were, and a replay uses up as many keys.

use std::hash::RandomState;

use crate::bindings::run as host;

/// Has the key drawn now. Within a step, the host would give real random numbers for it.
pub fn draw_key() {
    let _ = RandomState::new();
}

/// Counts the keys that one step uses up.
pub struct StepKeys {
    before: u64,
    has_executed: bool,
}

impl StepKeys {
    pub fn start() -> Self {
        Self {
            before: take_key(),
            has_executed: false,
        }
    }

    /// Call it after each attempt at the body, before the host is given the outcome.
    pub fn record(&mut self) {
        self.has_executed = true;
        let used = take_key().wrapping_sub(self.before).wrapping_sub(1);
        if used > 0 {
            host::set_step_draws(used);
        }
    }

    /// Call it once the step is over. If the body was skipped, this uses up the keys that it and `record` did.
    pub fn catch_up(self) {
        if !self.has_executed {
            for _ in 0..=host::step_draws() {
                let _ = RandomState::new();
            }
        }
    }
}

/// Uses up a key, and returns a number that is 1 higher for each key.
fn take_key() -> u64 {
    // SAFETY: A `RandomState` is two `u64`s, and `transmute` checks that size. It has no accessor for them.
    let halves: [u64; 2] = unsafe { std::mem::transmute(RandomState::new()) };
    halves[0].wrapping_add(halves[1])
}
