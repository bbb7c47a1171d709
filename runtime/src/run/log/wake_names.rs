//! The names of the events that a suspended run can wait for.
//!
//! A run suspends on a list of these, and the turn that takes an event in passes the event's name
//! to `Journal::wake_for`. The names are stored in logs, are part of effects' ids and are shown to
//! users, so they must never change.

/// The actor's inbox has messages.
pub const MESSAGES: &str = "messages";
/// A reviewer has decided.
pub const APPROVAL: &str = "approval";
/// Matches every event.
pub const ANY: &str = "*";

const RUN_PREFIX: &str = "run:";
const SIGNAL_PREFIX: &str = "signal:";
const SLOT_PREFIX: &str = "slot:";

/// The run `id` has ended.
pub fn run(id: &str) -> String {
    format!("{RUN_PREFIX}{id}")
}

/// A signal called `name` has arrived.
pub fn signal(name: &str) -> String {
    format!("{SIGNAL_PREFIX}{name}")
}

/// `pool` has granted a slot.
pub fn slot(pool: &str) -> String {
    format!("{SLOT_PREFIX}{pool}")
}

/// The run's id, if [`run`] made `wake_name`.
pub fn run_of(wake_name: &str) -> Option<&str> {
    wake_name.strip_prefix(RUN_PREFIX)
}

/// The pool, if [`slot`] made `wake_name`.
pub fn pool_of(wake_name: &str) -> Option<&str> {
    wake_name.strip_prefix(SLOT_PREFIX)
}

/// Whether the event waits on another run, which must end or give a slot back.
pub fn depends_on_a_run(wake_name: &str) -> bool {
    run_of(wake_name).is_some() || pool_of(wake_name).is_some()
}
