//! Refusing starts when the queue is full, and low-priority ones before that, going by how fast
//! the queue fills and drains.

use std::collections::VecDeque;
use std::time::Duration;

use super::{BACKLOG, CRITICAL};
use crate::{ErrorKind, Limit, Limits, Result, Timestamp};

/// How far ahead the queue's depth is predicted.
const HORIZON: Duration = Duration::from_secs(10);
const LOW: u8 = BACKLOG - 1;
const SAMPLES: usize = 64;
const MAX_WAIT_SECONDS: f64 = 3600.0;

/// The times of the last few events of one kind.
#[derive(Default)]
pub struct Rate(VecDeque<Timestamp>);

impl Rate {
    pub fn count(&mut self, now: Timestamp) {
        if self.0.len() == SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back(now);
    }

    pub fn is_stale(&self, now: Timestamp) -> bool {
        self.0.back().is_some_and(|last| now.since(*last) > HORIZON)
    }

    /// The rate is measured up to now, so it falls while nothing happens.
    pub fn per_second(&self, now: Timestamp) -> f64 {
        let Some(oldest) = self.0.front() else {
            return 0.0;
        };
        let seconds = now.since(*oldest).as_secs_f64().max(0.001);
        self.0.len() as f64 / seconds
    }
}

/// An app's queue of ready runs.
#[derive(Clone, Copy, Default)]
pub struct Pressure {
    pub queued: u64,
    /// Runs that join the queue, per second.
    pub arrivals: f64,
    /// Runs that get a slot, per second.
    pub departures: f64,
}

impl Pressure {
    /// Fails with `Overloaded` if a start of this priority must wait. The queue holds `max` runs,
    /// and a tenth more for critical ones.
    pub fn check_room(&self, app: &str, priority: u8, max: u64, limits: &Limits) -> Result<()> {
        let queued = self.queued;
        let room = if priority == CRITICAL {
            max + max.div_ceil(10)
        } else {
            max
        };
        let wait = self.throttle(priority, max);
        if queued >= room {
            let what = format_args!("the queue of app `{app}`, with {queued} runs,");
            let limits = limits.with(Limit::QueuedRuns, max);
            let full = limits.exceeded_as(ErrorKind::Overloaded, Limit::QueuedRuns, what);
            return Err(full.with_retry_after(wait.unwrap_or(self.time_to(room - 1))));
        }
        let Some(wait) = wait else {
            return Ok(());
        };
        let message = format!(
            "the queue of app `{app}` is filling, with {queued} runs; \
             try again in {wait:?}, or with a higher priority"
        );
        Err(ErrorKind::Overloaded.error(message).with_retry_after(wait))
    }

    /// How long until the queue is down to `depth`, if nothing more joins it.
    fn time_to(&self, depth: u64) -> Duration {
        if self.departures == 0.0 {
            // Nothing has been measured yet.
            return HORIZON;
        }
        let seconds = self.queued.saturating_sub(depth) as f64 / self.departures;
        Duration::from_secs_f64(seconds.ceil().clamp(1.0, MAX_WAIT_SECONDS))
    }

    /// When to try again, if a start of this priority must wait.
    ///
    /// Backlog runs may fill half of the queue, and low ones three quarters. They are refused once
    /// the queue holds half of their share, if it would reach that share within the horizon.
    fn throttle(&self, priority: u8, max: u64) -> Option<Duration> {
        let share = match priority {
            BACKLOG => max.div_ceil(2),
            LOW => (max * 3).div_ceil(4),
            _ => return None,
        };
        let growth_per_second = (self.arrivals - self.departures).max(0.0);
        let predicted = self.queued as f64 + growth_per_second * HORIZON.as_secs_f64();
        (self.queued > share / 2 && predicted >= share as f64).then(|| self.time_to(share / 2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filling_queue_throttles_low_priorities_for_as_long_as_it_takes_to_drain() {
        let wait = |queued, arrivals, priority| {
            Pressure {
                queued,
                arrivals,
                departures: 2.0,
            }
            .throttle(priority, 1000)
            .map(|wait| wait.as_secs())
        };
        assert_eq!(wait(300, 2.0, 4), None, "it is level");
        assert_eq!(
            wait(300, 30.0, 4),
            Some(25),
            "it would pass 500 within the horizon"
        );
        assert_eq!(wait(250, 900.0, 4), None, "that is where the wait leads");
        assert_eq!(wait(300, 30.0, 3), None);
        assert_eq!(wait(750, 0.0, 3), Some(188));
        assert_eq!(wait(999, 900.0, 2), None);
    }
}
