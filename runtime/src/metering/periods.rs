//! What an account has spent in the present period, for each length of period that it is asked
//! about.
//!
//! Runs on different versions can give one quota different periods. Every call counts in all of
//! them.

use serde::{Deserialize, Serialize};

use super::allowance::Amounts;
use crate::Timestamp;

/// These lengths are counted from an account's first use, so that a quota that changes to one of
/// them is exact at once.
const HOUR_AND_DAY_MS: [u64; 2] = [3_600_000, 86_400_000];

/// Periods are counted from the Unix epoch, so a day begins at midnight UTC.
pub fn period_end(length_ms: u64, now: Timestamp) -> Timestamp {
    Timestamp::from_unix_ms((now.unix_ms() / length_ms + 1).saturating_mul(length_ms))
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Period {
    /// `None` for a period that release 0.1.0 counted, which stored only the end.
    pub length_ms: Option<u64>,
    pub end: Timestamp,
    pub spent: Amounts,
}

impl Period {
    fn start_ms(&self) -> u64 {
        self.length_ms
            .map_or(0, |length_ms| self.end.unix_ms().saturating_sub(length_ms))
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Periods(pub Vec<Period>);

impl Periods {
    /// What has been spent in the present period of that length. The length is tracked from now on.
    pub fn spent(&mut self, length_ms: u64, now: Timestamp) -> Amounts {
        self.roll_over(now);
        for usual_ms in HOUR_AND_DAY_MS {
            self.track(usual_ms, now);
        }
        self.track(length_ms, now)
    }

    pub fn add(&mut self, used: Amounts, now: Timestamp) {
        self.roll_over(now);
        for period in &mut self.0 {
            period.spent = period.spent.plus(used);
        }
    }

    fn roll_over(&mut self, now: Timestamp) {
        self.0
            .retain(|period| period.length_ms.is_some() || now < period.end);
        for period in self.0.iter_mut().filter(|period| period.end <= now) {
            if let Some(length_ms) = period.length_ms {
                period.end = period_end(length_ms, now);
            }
            period.spent = Amounts::default();
        }
    }

    /// The spending in the period of that length. A length that is new starts with the spending of
    /// the shortest period that contains its own, or else of the longest.
    fn track(&mut self, length_ms: u64, now: Timestamp) -> Amounts {
        let has_length = |period: &&Period| period.length_ms == Some(length_ms);
        if let Some(known) = self.0.iter().find(has_length) {
            return known.spent;
        }
        let mut new = Period {
            length_ms: Some(length_ms),
            end: period_end(length_ms, now),
            spent: Amounts::default(),
        };
        let containing = self
            .0
            .iter()
            .filter(|period| period.start_ms() <= new.start_ms());
        let longest = self.0.iter().min_by_key(|period| period.start_ms());
        let nearest = containing
            .max_by_key(|period| period.start_ms())
            .or(longest);
        new.spent = nearest.map(|period| period.spent).unwrap_or_default();
        let spent = new.spent;
        self.0.push(new);
        spent
    }
}
