//! Durable triggers: an intent is claimed, its `acquire` does the outside work, and one turn settles it.

mod acquire;
mod admin;
mod commit;
#[cfg(test)]
mod formats;
mod import;
mod intent;
mod native;
mod pump;
mod slots;
mod stream;
mod stream_client;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio_util::task::TaskTracker;

pub use self::admin::{IntentInfo, IntentStatus};
pub use self::intent::{count, erase};
pub use self::native::{Acquire, Commit, Mode, Native, ScheduledEvent, Trigger};
use self::slots::Slots;
pub use self::stream::LiveStream;
use self::stream::Streams;
pub use self::stream_client::StreamClient;
use crate::base::text;

pub struct Triggers {
    natives: BTreeMap<String, Arc<dyn Native>>,
    slots: Slots,
    /// A token for each task that has a slot, or is about to pass one on.
    busy: TaskTracker,
    /// This process, as claims name it.
    worker: String,
    /// Counts claims.
    claims: AtomicU64,
    streams: Streams,
}

impl Triggers {
    /// There are as many slots again for streams.
    pub fn new(natives: BTreeMap<String, Arc<dyn Native>>, slots: u32) -> Self {
        let (slots, streams) = (Slots::new(slots as usize), Streams::new(slots as usize));
        Self {
            natives,
            slots,
            busy: TaskTracker::new(),
            worker: text::random_id(),
            claims: 0.into(),
            streams,
        }
    }

    /// A claim from an earlier tenure of this same process may have lost its result too.
    fn claimant(&self, turn: &crate::cell::Turn) -> String {
        format!("{}@{}", self.worker, turn.tenure().epoch)
    }

    /// `None` while any intent is being acquired. Two equal marks mean that none was in between.
    pub fn idle_mark(&self) -> Option<u64> {
        let claims = self.claims.load(Ordering::SeqCst);
        self.busy.is_empty().then_some(claims)
    }
}
