//! The seeded source of faults.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

/// Decides which operations fail or are late. It injects no faults until it is enabled.
pub struct FaultInjector {
    rng: Mutex<fastrand::Rng>,
    is_enabled: AtomicBool,
    fails_reads: bool,
}

impl FaultInjector {
    pub fn new(mut rng: fastrand::Rng) -> Self {
        Self {
            fails_reads: rng.bool(),
            rng: rng.into(),
            is_enabled: false.into(),
        }
    }

    pub fn enable(&self) {
        self.is_enabled.store(true, SeqCst);
    }

    pub fn disable(&self) {
        self.is_enabled.store(false, SeqCst);
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled.load(SeqCst)
    }

    /// Whether reads can fail under this seed. Only half of the seeds allow that, because a failed
    /// read is the one fault that may leave work waiting for its time-out.
    pub fn fails_reads(&self) -> bool {
        self.fails_reads
    }

    /// True once in `count` calls on average, and never while faults are disabled.
    pub fn one_in(&self, count: u32) -> bool {
        self.is_enabled() && self.below(count) == 0
    }

    /// A random number below `count`, whether or not faults are enabled.
    pub fn below(&self, count: u32) -> u32 {
        self.rng.lock().u32(..count)
    }
}
