//! Durable triggers: work outside the actor whose result is committed exactly once.
//!
//! A turn enqueues an `intent`. The `dispatcher` claims it and starts `acquire`, which does the
//! outside work without the actor's lock. One turn then settles the intent in `commit`.
//!
//! - `import` is how guests enqueue, and `admin` how operators list, cancel and redrive.
//! - `slots` bounds the intents that are acquired at once, and `native` has the triggers that are
//!   host code. `formats` pins the stored bytes.

mod acquire;
mod admin;
mod commit;
mod dispatcher;
#[cfg(test)]
mod formats;
mod import;
mod intent;
mod native;
mod slots;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio_util::task::TaskTracker;

pub use self::acquire::{Acquire, AcquireScope, Mode};
pub use self::admin::{IntentInfo, IntentStatus, Intents};
pub use self::commit::settle;
pub use self::dispatcher::{dispatch, reclaim};
pub use self::intent::{Intent, Outcome, count, erase};
pub use self::native::{Commit, Native, ScheduledEvent, Trigger};
use self::slots::Slots;
use crate::base::text;
use crate::cell::Turn;

/// What this process keeps in memory to run triggers.
pub struct Triggers {
    natives: BTreeMap<String, Arc<dyn Native>>,
    slots: Slots,
    /// Has a token for each task that holds a slot, or is about to pass one on.
    busy: TaskTracker,
    /// The id by which claims name this process.
    process_id: String,
    claims_made: AtomicU64,
}

impl Triggers {
    pub fn new(natives: BTreeMap<String, Arc<dyn Native>>, slots: u32) -> Self {
        Self {
            natives,
            slots: Slots::new(slots as usize),
            busy: TaskTracker::new(),
            process_id: text::random_id(),
            claims_made: AtomicU64::new(0),
        }
    }

    /// How many intents can be acquired at once.
    pub fn slot_count(&self) -> usize {
        self.slots.capacity()
    }

    /// The name under which `turn` claims an intent. It includes the shard's epoch, because a claim
    /// from an earlier tenure of this same process may have lost its result too.
    pub fn claimant(&self, turn: &Turn) -> String {
        format!("{}@{}", self.process_id, turn.tenure().epoch)
    }

    /// `None` while any intent is being acquired. If two calls return the same mark, no intent was
    /// acquired between them.
    pub fn idle_mark(&self) -> Option<u64> {
        let claims = self.claims_made.load(Ordering::SeqCst);
        self.busy.is_empty().then_some(claims)
    }
}
