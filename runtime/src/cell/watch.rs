//! Waiting for a cell to commit something.

use std::time::Duration;

use super::{CellId, Cells, View};
use crate::{Error, Result};

/// Another node's commits are not announced, so its cells are polled, less and less often.
const FIRST_POLL_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(100);

impl Cells {
    /// Reads what is durable of a cell, and again after each commit, until `read` finds something.
    pub async fn until<T, F>(&self, id: &CellId, read: impl Fn(View) -> F) -> Result<T>
    where
        F: Future<Output = Result<Option<T>>>,
    {
        let cell = self.cell(id);
        let mut pause = FIRST_POLL_PAUSE;
        loop {
            // Subscribed before the read, so that no change after it is missed.
            let committed = cell.committed.notified();
            let leases_changed = self.leases().changed();
            let is_remote = !self.owns(id);
            if let Some(found) = read(self.view(id).await?).await? {
                return Ok(found);
            }
            // The timer is made only if it is needed, and is boxed since it is large.
            let time_to_poll = async move { Box::pin(tokio::time::sleep(pause)).await };
            tokio::select! {
                () = committed => {}
                () = leases_changed, if self.peers.get().is_some() => {}
                () = time_to_poll, if is_remote => pause = LONGEST_POLL_PAUSE.min(pause * 3 / 2),
                () = self.tasks.draining() => return Err(Error::stopping()),
            }
        }
    }

    /// As [`Cells::until`], for racing with other work. After a drain or a failed read it never
    /// completes, so that the other work can finish.
    pub async fn watch<T, F>(&self, id: &CellId, read: impl Fn(View) -> F)
    where
        F: Future<Output = Result<Option<T>>>,
    {
        if self.until(id, read).await.is_err() {
            std::future::pending::<()>().await;
        }
    }
}
