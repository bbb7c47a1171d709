//! The runtime's tasks, and the two stages in which they stop.

use std::time::Duration;

use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::{Error, Result};

/// First tasks drain: work under way may finish, and nothing new starts. Then they are aborted.
#[derive(Default)]
pub struct Tasks {
    tracker: TaskTracker,
    draining: CancellationToken,
    aborted: CancellationToken,
}

impl Tasks {
    /// Starts work that goes on if its caller goes away, and that a drain waits for.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> JoinHandle<Result<T>> {
        let work = self
            .aborted
            .clone()
            .run_until_cancelled_owned(Box::pin(work));
        self.tracker
            .spawn(async { work.await.unwrap_or_else(|| Err(Error::stopping())) })
    }

    /// Does a caller's request as a task of its own, so that it ends the same way if the caller
    /// hangs up.
    ///
    /// The task is spawned before the returned future is polled, so that the caller's future does
    /// not contain `work` and stays small.
    pub fn serve<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<T>> + use<T, F> {
        let task = (!self.is_draining()).then(|| self.spawn(work));
        async { task.ok_or_else(Error::stopping)?.await? }
    }

    /// Starts a loop that ends as soon as the drain begins.
    pub fn spawn_service(&self, service: impl Future<Output = ()> + Send + 'static) {
        self.tracker
            .spawn(self.draining.clone().run_until_cancelled_owned(service));
    }

    pub fn is_draining(&self) -> bool {
        self.draining.is_cancelled()
    }

    /// Completes when the drain begins.
    pub async fn draining(&self) {
        self.draining.cancelled().await;
    }

    /// Gives the work under way `grace` to finish, and aborts what is left.
    pub async fn drain(&self, grace: Duration) {
        self.draining.cancel();
        self.tracker.close();
        let finished = tokio::time::timeout(grace, self.tracker.wait()).await;
        if finished.is_err() {
            self.abort();
            self.tracker.wait().await;
        }
    }

    pub fn abort(&self) {
        self.draining.cancel();
        self.aborted.cancel();
    }
}
