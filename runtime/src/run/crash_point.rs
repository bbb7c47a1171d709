//! Stops the runtime at a chosen entry of the runs' logs, for tests of recovery.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::cell::Cells;

/// How many more entries may be written; `u64::MAX` when it is not set.
pub struct CrashPoint(AtomicU64);

impl Default for CrashPoint {
    fn default() -> Self {
        Self(u64::MAX.into())
    }
}

impl CrashPoint {
    pub fn set(&self, entries: u64) {
        self.0.store(entries, Ordering::SeqCst);
    }

    pub fn count(&self, entries: u64) {
        let fewer = |left: u64| (left != u64::MAX).then(|| left.saturating_sub(entries));
        // An error means that it is not set.
        let _ = self
            .0
            .fetch_update(Ordering::SeqCst, Ordering::SeqCst, fewer);
    }

    pub async fn check(&self, cells: &Cells) {
        if self.0.load(Ordering::SeqCst) == 0 {
            cells.tasks.abort();
            tokio::task::yield_now().await;
        }
    }
}
