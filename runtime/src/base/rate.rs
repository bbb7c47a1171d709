//! A limit on how often each of many clients may do something.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::time::Duration;

use parking_lot::Mutex;

use super::limits::parse_duration;
use crate::{ErrorKind, Result};

/// The most clients that one limiter remembers, at about 50 bytes each.
const MAX_CLIENTS: usize = 100_000;
/// With fewer clients than this, those that are owed nothing are left in the table.
const MIN_SWEEP: usize = 1024;

/// So many times in a period. A client that has been quiet may use them all at once.
#[derive(Clone, Copy)]
pub struct Rate {
    count: u32,
    period: Duration,
}

impl Rate {
    /// Reads a rate such as `600/min` or `5/10s`. `none` stands for no limit.
    pub fn parse(text: &str) -> Result<Option<Self>> {
        if text == "none" {
            return Ok(None);
        }
        Self::read(text).map(Some).ok_or_else(|| {
            ErrorKind::InvalidRequest.error(format!(
                "{text:?} is not a rate such as \"600/min\" or \"5/10s\", or \"none\""
            ))
        })
    }

    fn read(text: &str) -> Option<Self> {
        let (count, period) = text.split_once('/')?;
        let count = count.trim().parse().ok()?;
        let period = parse_duration(period)
            .or_else(|_| parse_duration(&format!("1{period}")))
            .ok()?;
        (count > 0 && !period.is_zero()).then_some(Self { count, period })
    }

    pub const fn per_minute(count: u32) -> Self {
        Self {
            count,
            period: Duration::from_secs(60),
        }
    }
}

/// Holds each client to a [`Rate`], by the generic cell rate algorithm, in bounded memory.
pub struct RateLimiter {
    rate: Rate,
    hasher: RandomState,
    clients: Mutex<Clients>,
}

struct Clients {
    /// By a client's hash, when it will have its whole allowance again.
    full_at: HashMap<u64, Duration>,
    /// The size at which the table is next swept.
    sweep_at: usize,
}

impl RateLimiter {
    pub fn new(rate: Rate) -> Self {
        let clients = Clients {
            full_at: HashMap::new(),
            sweep_at: MIN_SWEEP,
        };
        Self {
            rate,
            hasher: RandomState::new(),
            clients: Mutex::new(clients),
        }
    }

    /// Counts one use at the monotonic time `now`, or else says how long the client must wait.
    pub fn admit(&self, client: impl Hash, now: Duration) -> Result<(), Duration> {
        let Rate { count, period } = self.rate;
        let key = self.hasher.hash_one(client);
        let mut clients = self.clients.lock();
        if clients.full_at.len() >= clients.sweep_at {
            clients.sweep(now);
        }
        let full_at = clients.full_at.entry(key).or_insert(now);
        let after_use = now.max(*full_at) + period / count;
        let latest = now + period;
        if after_use > latest {
            return Err(after_use - latest);
        }
        *full_at = after_use;
        Ok(())
    }
}

impl Clients {
    /// Forgets the clients that have their whole allowance. If too many remain, it also forgets
    /// those that have used the least.
    fn sweep(&mut self, now: Duration) {
        self.full_at.retain(|_, full_at| *full_at > now);
        if self.full_at.len() > MAX_CLIENTS / 2 {
            let mut times: Vec<Duration> = self.full_at.values().copied().collect();
            let excess = times.len() - MAX_CLIENTS / 2;
            let (_, cutoff, _) = times.select_nth_unstable(excess - 1);
            self.full_at.retain(|_, full_at| *full_at > *cutoff);
        }
        self.sweep_at = MIN_SWEEP.max(2 * self.full_at.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flood_of_new_clients_neither_fills_memory_nor_frees_a_heavy_one() {
        let limiter = RateLimiter::new(Rate::per_minute(2));
        let now = Duration::ZERO;
        assert_eq!(limiter.admit("heavy", now), Ok(()));
        assert_eq!(limiter.admit("heavy", now), Ok(()));
        for client in 0..2 * MAX_CLIENTS {
            assert_eq!(limiter.admit(client, now), Ok(()));
        }
        assert!(limiter.clients.lock().full_at.len() <= MAX_CLIENTS);
        let wait = Duration::from_secs(30);
        assert_eq!(limiter.admit("heavy", now), Err(wait));
        assert_eq!(limiter.admit("heavy", wait), Ok(()));
    }
}
