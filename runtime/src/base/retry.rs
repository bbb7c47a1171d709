//! When failed work is tried again.

use std::time::Duration;

use crate::Error;

/// Exponential back-off with jitter, up to a number of attempts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retry {
    pub attempts: u32,
    pub delay: Duration,
    pub max_delay: Duration,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            attempts: 8,
            delay: Duration::from_secs(1),
            max_delay: Duration::from_secs(3600),
        }
    }
}

impl Retry {
    /// How long to wait after failure number `failures`, or `None` to give up.
    pub fn after(&self, failures: u32, error: &Error) -> Option<Duration> {
        (!error.is_permanent() && failures < self.attempts).then(|| self.pause(failures))
    }

    /// The delay, doubled for each failure after the first, less a random part of up to a quarter.
    /// The jitter keeps work that failed together from being retried together.
    pub fn pause(&self, failures: u32) -> Duration {
        let factor = 2_u32.saturating_pow(failures.saturating_sub(1));
        let delay = self.delay.saturating_mul(factor).min(self.max_delay);
        delay.mul_f64(1.0 - fastrand::f64() / 4.0)
    }
}
