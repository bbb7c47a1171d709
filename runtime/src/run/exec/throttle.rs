//! Turning low-priority starts away before the queue is full, going by how fast it fills and drains.

use std::collections::VecDeque;
use std::time::Duration;

use super::scheduler::BACKLOG;
use crate::Timestamp;

/// How far ahead the queue's depth is predicted.
const HORIZON: Duration = Duration::from_secs(10);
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

    /// It is measured up to now, so that it falls while nothing happens.
    pub fn per_second(&self, now: Timestamp) -> f64 {
        self.0.front().map_or(0.0, |oldest| {
            self.0.len() as f64 / now.since(*oldest).as_secs_f64().max(0.001)
        })
    }
}

/// An app's queue of ready runs.
#[derive(Clone, Copy, Default)]
pub struct Pressure {
    pub queued: u64,
    /// Each a second.
    pub arrivals: f64,
    pub departures: f64,
}

impl Pressure {
    /// How long until the queue is down to `depth`, if nothing more joins it.
    pub fn time_to(&self, depth: u64) -> Duration {
        if self.departures == 0.0 {
            // Nothing has been measured yet.
            return HORIZON;
        }
        let seconds = self.queued.saturating_sub(depth) as f64 / self.departures;
        Duration::from_secs_f64(seconds.ceil().clamp(1.0, MAX_WAIT_SECONDS))
    }

    /// When to come back, if a start of that priority must wait.
    ///
    /// Backlog runs may fill half of the queue and low ones three quarters. They are turned away from half of
    /// that on, if the queue would reach it within the horizon.
    pub fn throttle(&self, priority: u8, max: u64) -> Option<Duration> {
        let share = match BACKLOG - priority {
            0 => max.div_ceil(2),
            1 => (max * 3).div_ceil(4),
            _ => return None,
        };
        let predicted =
            self.queued as f64 + (self.arrivals - self.departures).max(0.0) * HORIZON.as_secs_f64();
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
        assert_eq!(
            (wait(300, 30.0, 3), wait(750, 0.0, 3), wait(999, 900.0, 2)),
            (None, Some(188), None)
        );
    }
}
