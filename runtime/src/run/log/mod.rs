//! What a run stores: its log, the state that is folded from the log, and the [`Journal`] through
//! which every turn changes them.
//!
//! - Entries: `event` defines them, with `payload` and `approvals`. `read` reads them. `formats`
//!   pins the stored bytes.
//! - The fold: `state`, with its `spec`, `options`, `status` and `progress`. `head` stores it, in
//!   the cell that `id` names.
//! - Writing: `journal` appends, and updates the derived `tables`, the `listing` of runs and the
//!   `working_time`.

mod approvals;
mod event;
#[cfg(test)]
mod formats;
mod head;
mod id;
mod journal;
mod listing;
mod options;
mod payload;
mod progress;
mod read;
mod spec;
mod state;
mod status;
mod tables;
pub mod wake_names;
mod working_time;

pub use self::approvals::{Asker, Awaited, Decision};
pub use self::event::{Branch, Effect, EffectMetadata, Event, StoredEntry, WakeReason, Written};
pub use self::head::{Checkpoint, Head, waits_only_on_runs};
pub use self::id::{cell, no_such_run};
pub use self::journal::{AsTurn, Journal, LEASE};
pub use self::listing::{Listing, list_prefix, unlist};
pub use self::options::StartOptions;
pub use self::payload::{Artifact, Payload, forget_references, inherit_reference};
pub use self::progress::Progress;
pub use self::read::{Cursor, entries_from, event, input, outcome, page_from, records_io};
pub(crate) use self::spec::OriginKind;
pub use self::spec::{Budget, Origin, Spec};
pub use self::state::State;
pub use self::status::{AdmissionState, Outcome, RUNNER_PAUSED, RunOutcome, Status};
pub use self::tables::{Child, Unfinished};
