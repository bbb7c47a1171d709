//! The thread that makes running guests yield.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::Thread;
use std::time::Duration;

use wasmtime::Engine;

use crate::{ErrorKind, Result};

/// The longest that a guest runs before others get the thread.
const TICK: Duration = Duration::from_millis(2);
const TICKS_PER_ROUND: usize = 200;

/// Advances the engine's epoch while guests run, and rests after a round in which none did.
pub struct Ticker {
    thread: Thread,
    needed: Arc<AtomicBool>,
}

impl Ticker {
    pub fn start(engine: &Engine) -> Result<Self> {
        let engine = engine.weak();
        let needed = Arc::new(AtomicBool::new(false));
        let flag = Arc::downgrade(&needed);
        let tick = move || {
            while let Some(needed) = flag
                .upgrade()
                .map(|flag| flag.swap(false, Ordering::SeqCst))
            {
                if !needed {
                    // Timed, so that the thread ends soon after the ticker is dropped.
                    std::thread::park_timeout(Duration::from_secs(10));
                    continue;
                }
                for _ in 0..TICKS_PER_ROUND {
                    std::thread::sleep(TICK);
                    let Some(engine) = engine.upgrade() else {
                        return;
                    };
                    engine.increment_epoch();
                }
            }
        };
        let thread = std::thread::Builder::new()
            .name("torpor-ticker".into())
            .spawn(tick);
        let thread = thread.map_err(|error| {
            ErrorKind::Internal.error(format!("cannot start a thread: {error}"))
        })?;
        Ok(Self {
            thread: thread.thread().clone(),
            needed,
        })
    }

    /// Call before guest code starts or resumes.
    pub fn keep_ticking(&self) {
        if !self.needed.load(Ordering::SeqCst) && !self.needed.swap(true, Ordering::SeqCst) {
            self.thread.unpark();
        }
    }
}
