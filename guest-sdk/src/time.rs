//! Conversions to and from milliseconds, the host's unit of time.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A duration in milliseconds, rounded up so that no timer fires early.
pub fn whole_ms(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX)
}

/// Milliseconds since the Unix epoch, rounded up. A time before the epoch gives 0.
pub fn unix_ms(at: SystemTime) -> u64 {
    whole_ms(at.duration_since(UNIX_EPOCH).unwrap_or_default())
}

pub fn from_unix_ms(ms: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(ms)
}
