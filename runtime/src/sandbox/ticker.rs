//! The thread that makes running guests yield.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::thread::Thread;
use std::time::Duration;

use wasmtime::{Engine, EngineWeak};

use crate::{ErrorKind, Result};

/// The longest that a guest runs before others get the thread.
const TICK: Duration = Duration::from_millis(2);
const TICKS_PER_ROUND: usize = 200;

/// Advances the engine's epoch while guests run, and rests after a round in which none did.
pub struct Ticker {
    thread: Thread,
    /// Set when guest code runs, and cleared by the thread at the start of each round.
    needed: Arc<AtomicBool>,
}

impl Ticker {
    pub fn start(engine: &Engine) -> Result<Self> {
        let engine = engine.weak();
        let needed = Arc::new(AtomicBool::new(false));
        let flag = Arc::downgrade(&needed);
        let thread = std::thread::Builder::new()
            .name("torpor-ticker".into())
            .spawn(move || tick(&engine, &flag));
        let thread = thread.map_err(|error| {
            ErrorKind::Internal.error(format!("cannot start a thread: {error}"))
        })?;
        Ok(Self {
            thread: thread.thread().clone(),
            needed,
        })
    }

    /// Call this before guest code starts or resumes.
    pub fn keep_ticking(&self) {
        if !self.needed.load(Ordering::SeqCst) && !self.needed.swap(true, Ordering::SeqCst) {
            self.thread.unpark();
        }
    }
}

/// The thread's loop. It ends once the ticker or the engine has been dropped.
fn tick(engine: &EngineWeak, needed: &Weak<AtomicBool>) {
    loop {
        let is_needed = match needed.upgrade() {
            Some(needed) => needed.swap(false, Ordering::SeqCst),
            None => return,
        };
        if !is_needed {
            // The wait is timed so that the thread ends soon after the ticker is dropped.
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
}
