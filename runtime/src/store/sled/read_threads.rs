//! The threads on which the embedded store reads the disk.
//!
//! They are few and fixed, unlike tokio's blocking threads. Each thread that reads sled keeps a few
//! MB of pages that sled and the allocator have yet to free.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::io_error;
use crate::Result;
use crate::store::record;

const MAX_THREADS: usize = 8;

#[cfg(test)]
thread_local! {
    /// How many reads this thread has handed to the read threads.
    pub static READS_HANDED_OFF: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

type Job = Box<dyn FnOnce() + Send>;

/// One thread for each core, up to [`MAX_THREADS`]. They end when this is dropped.
pub struct ReadThreads {
    jobs: mpsc::Sender<Job>,
}

impl ReadThreads {
    pub fn start() -> Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let queue = Arc::new(Mutex::new(queue));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        for _ in 0..cores.min(MAX_THREADS) {
            let queue = queue.clone();
            let work = move || {
                loop {
                    let next = queue.lock().recv();
                    let Ok(job) = next else { return };
                    // The job's caller learns of a panic, as its result never comes.
                    let _ = catch_unwind(AssertUnwindSafe(job));
                }
            };
            let thread = std::thread::Builder::new().name("torpor-read".into());
            thread.spawn(work).map_err(io_error)?;
        }
        Ok(Self { jobs })
    }

    /// Runs `read` on one of the threads, unless the caller has gone before its turn comes.
    pub async fn run<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        #[cfg(test)]
        READS_HANDED_OFF.set(READS_HANDED_OFF.get() + 1);
        let (reply, result) = oneshot::channel();
        let job = move || {
            if !reply.is_closed() {
                let _ = reply.send(read());
            }
        };
        // The threads last as long as the sender does.
        let _ = self.jobs.send(Box::new(job));
        result
            .await
            .unwrap_or_else(|_| Err(record::damaged("sled panicked during a read")))
    }
}
