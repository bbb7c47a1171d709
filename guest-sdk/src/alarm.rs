//! The actor's one alarm.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::Result;
use crate::bindings::alarm;

/// Wakes the actor's `#[alarm]` handler at a set time, across restarts. A handler that fails is retried.
pub struct Alarm(pub(crate) ());

impl Alarm {
    /// When it is due. Inside its handler it is unset, until the handler sets it again.
    pub fn get(&self) -> Result<Option<SystemTime>> {
        Ok(alarm::get()?.map(|ms| UNIX_EPOCH + Duration::from_millis(ms)))
    }

    /// Sets or moves it. A time in the past means at once.
    pub fn set(&self, at: SystemTime) -> Result<()> {
        Ok(alarm::set(unix_ms(at))?)
    }

    /// Sets or moves it to `delay` from now.
    pub fn set_after(&self, delay: Duration) -> Result<()> {
        Ok(alarm::set(
            unix_ms(SystemTime::now()).saturating_add(whole_ms(delay)),
        )?)
    }

    /// Unsets it.
    pub fn delete(&self) -> Result<()> {
        Ok(alarm::delete()?)
    }
}

/// Rounded up, so that nothing happens early.
pub fn whole_ms(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX)
}

pub fn unix_ms(at: SystemTime) -> u64 {
    whole_ms(at.duration_since(UNIX_EPOCH).unwrap_or_default())
}
