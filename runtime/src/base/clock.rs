//! Injected time: the system's clock, or one that a test moves by hand.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::sync::watch;

/// A moment, to the millisecond, between 1970 and the year 9999. It is RFC 3339 text in JSON.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, schemars::JsonSchema,
)]
#[schemars(with = "String", extend("format" = "date-time"))]
pub struct Timestamp(u64);

impl Timestamp {
    const MAX_MS: u64 = 253_370_764_800_000;

    /// The due time of work that is to be done at once. No clock can be set back before it.
    pub(crate) const AT_ONCE: Self = Self(0);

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
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_u64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            jiff::Timestamp::deserialize(deserializer).map(Self::from_jiff)
        } else {
            u64::deserialize(deserializer).map(Self::from_unix_ms)
        }
    }
}

pub(crate) fn whole_ms(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

/// How often the wall clock is read during a wait, since the clock can be set and the machine can
/// be suspended.
const WALL_POLL: Duration = Duration::from_secs(1);
/// The two clocks are not read at the same instant, so a smaller change between them does not count
/// as the wall clock being set.
const SMALLEST_STEP_MS: i128 = 250;

/// Two clocks. The wall clock gives the time of alarms, retries and expiry, and can be set forward
/// or back. The monotonic clock measures working time, time-outs and idleness. A guest's `cpu` and
/// `wall` limits use neither: they always measure real time.
#[derive(Clone, Debug, Default)]
pub(crate) struct Clock {
    manual: Option<Arc<watch::Sender<ManualTime>>>,
}

#[derive(Debug)]
struct ManualTime {
    wall: Timestamp,
    monotonic: Duration,
}

impl Clock {
    pub fn manual(start: Timestamp) -> Self {
        let time = ManualTime {
            wall: start,
            monotonic: Duration::ZERO,
        };
        Self {
            manual: Some(Arc::new(watch::Sender::new(time))),
        }
    }

    /// The wall clock's time.
    pub fn now(&self) -> Timestamp {
        match &self.manual {
            Some(time) => time.borrow().wall,
            None => {
                let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
                Timestamp::from_unix_ms(whole_ms(since_epoch.unwrap_or_default()))
            }
        }
    }

    /// The time since some fixed moment. It means nothing to another process, so never store it.
    pub fn monotonic(&self) -> Duration {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        match &self.manual {
            Some(time) => time.borrow().monotonic,
            None => ORIGIN.elapsed(),
        }
    }

    /// Lets time pass on a manual clock, until its wall clock shows `to`.
    pub fn advance_to(&self, to: Timestamp) {
        if let Some(time) = &self.manual {
            time.send_modify(|time| {
                time.monotonic += to.since(time.wall);
                time.wall = to.max(time.wall);
            });
        }
    }

    /// Sets a manual clock's wall clock forward or back. Its monotonic clock does not move.
    pub fn step_to(&self, to: Timestamp) {
        if let Some(time) = &self.manual {
            time.send_modify(|time| time.wall = to);
        }
    }

    /// Waits until the wall clock shows `at`.
    pub async fn sleep_until(&self, at: Timestamp) {
        if let Some(time) = &self.manual {
            // The sender is in `self`, so the channel cannot close.
            let _ = time.subscribe().wait_for(|time| time.wall >= at).await;
            return;
        }
        while self.now() < at {
            tokio::time::sleep(at.since(self.now()).min(WALL_POLL)).await;
        }
    }

    /// Waits until `duration` has passed since this call, however the wall clock is set meanwhile.
    pub fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + Send + use<'_> {
        self.sleep_until_monotonic(self.monotonic().saturating_add(duration))
    }

    /// Waits until [`Clock::monotonic`] has reached `at`.
    pub async fn sleep_until_monotonic(&self, at: Duration) {
        match &self.manual {
            Some(time) => {
                // The sender is in `self`, so the channel cannot close.
                let _ = time.subscribe().wait_for(|time| time.monotonic >= at).await;
            }
            None => tokio::time::sleep(at.saturating_sub(self.monotonic())).await,
        }
    }

    /// Begins to watch for the wall clock being set back.
    pub fn watch_steps(&self) -> StepWatcher {
        StepWatcher {
            clock: self.clone(),
            offset_ms: self.offset_ms(),
        }
    }

    /// How far the wall clock is ahead of the monotonic one. Only a step changes that.
    fn offset_ms(&self) -> i128 {
        i128::from(self.now().unix_ms()) - i128::from(whole_ms(self.monotonic()))
    }
}

/// Notices when the wall clock is set back.
pub(crate) struct StepWatcher {
    clock: Clock,
    offset_ms: i128,
}

impl StepWatcher {
    /// Completes once the wall clock has been set back since the last call returned.
    pub async fn set_back(&mut self) {
        let mut changes = self.clock.manual.as_ref().map(|time| time.subscribe());
        loop {
            let before = std::mem::replace(&mut self.offset_ms, self.clock.offset_ms());
            if before - self.offset_ms >= SMALLEST_STEP_MS {
                return;
            }
            match &mut changes {
                Some(changes) => {
                    // The sender is in `self`, so the channel cannot close.
                    let _ = changes.changed().await;
                }
                None => tokio::time::sleep(WALL_POLL).await,
            }
        }
    }
}
