//! Keeps the order of each `HashMap` and `HashSet` the same in a replay.
//!
//! The standard library draws one random hash key for the instance, and adds 1 to it for each map
//! that is created. The host makes that draw the same in every replay. But a replay skips the
//! bodies of steps, and with them the maps that they created. The SDK therefore records how many
//! keys each step used, and a replay uses up as many.

use std::hash::RandomState;

use crate::bindings::run as host;

/// Makes the standard library draw its key now. Within a step, the host would supply real random
/// numbers for it.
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

    /// Call it once the step is over. If the body was skipped, this uses up as many keys as the
    /// body and `record` did.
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
    // SAFETY: A `RandomState` is two `u64`s, and `transmute` checks that size. It has no accessor
    // for them.
    let halves: [u64; 2] = unsafe { std::mem::transmute(RandomState::new()) };
    halves[0].wrapping_add(halves[1])
}
