//! Injected time: the system's clock, or one that a test moves by hand.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::sync::watch;

/// A moment, to the millisecond, between 1970 and the year 9999. It is RFC 3339 text in JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, schemars::JsonSchema)]
#[schemars(with = "String", extend("format" = "date-time"))]
pub struct Timestamp(u64);

impl Timestamp {
    const MAX_MS: u64 = 253_370_764_800_000;

    /// The moment `ms` after the Unix epoch, or the last one that there is.
    pub fn from_unix_ms(ms: u64) -> Self {
        Self(ms.min(Self::MAX_MS))
    }

    /// Milliseconds since the Unix epoch.
    pub fn unix_ms(self) -> u64 {
        self.0
    }

    pub(crate) fn to_jiff(self) -> jiff::Timestamp {
        jiff::Timestamp::from_millisecond(self.0 as i64).unwrap_or(jiff::Timestamp::MAX)
    }

    pub(crate) fn from_jiff(moment: jiff::Timestamp) -> Self {
        Self::from_unix_ms(moment.as_millisecond().max(0) as u64)
    }

    /// The moment `duration` before this one, or the epoch.
    pub(crate) fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(whole_ms(duration)))
    }

    /// The time from `earlier` to this moment; zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl std::ops::Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self::from_unix_ms(self.0.saturating_add(whole_ms(duration)))
    }
}

impl std::fmt::Display for Timestamp {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.3}", self.to_jiff())
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() { serializer.collect_str(self) } else { serializer.serialize_u64(self.0) }
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let ms = if deserializer.is_human_readable() {
            jiff::Timestamp::deserialize(deserializer)?.as_millisecond().max(0) as u64
        } else {
            u64::deserialize(deserializer)?
        };
        Ok(Self::from_unix_ms(ms))
    }
}

pub(crate) fn whole_ms(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

/// The time by which alarms, retries, expiry and eviction go. Limits on a guest use real time.
#[derive(Clone, Debug, Default)]
pub(crate) struct Clock {
    manual: Option<Arc<watch::Sender<Timestamp>>>,
}

impl Clock {
    pub fn manual(start: Timestamp) -> Self {
        Self { manual: Some(Arc::new(watch::Sender::new(start))) }
    }

    pub fn now(&self) -> Timestamp {
        match &self.manual {
            Some(now) => *now.borrow(),
            None => Timestamp::from_unix_ms(whole_ms(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())),
        }
    }

    /// Moves a manual clock forward to `to`.
    pub fn advance_to(&self, to: Timestamp) {
        if let Some(now) = &self.manual {
            now.send_modify(|now| *now = to.max(*now));
        }
    }

    pub async fn sleep_until(&self, at: Timestamp) {
        if let Some(now) = &self.manual {
            // The sender is in `self`, so the channel cannot close.
            let _ = now.subscribe().wait_for(|now| *now >= at).await;
        }
        while self.now() < at {
            // Short naps, because the system's clock can jump and the machine can be suspended.
            tokio::time::sleep(at.since(self.now()).min(Duration::from_secs(1))).await;
        }
    }
}
