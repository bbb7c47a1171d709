//! The actor's one alarm.

use std::time::{Duration, SystemTime};

use crate::Result;
use crate::bindings::alarm;
use crate::time::{from_unix_ms, unix_ms, whole_ms};

/// Wakes the actor's `#[alarm]` handler at a set time, across restarts. A handler that fails is
/// retried.
pub struct Alarm(pub(crate) ());

impl Alarm {
    /// When the alarm is due. While its handler runs it is unset, until the handler sets it again.
    pub fn get(&self) -> Result<Option<SystemTime>> {
        Ok(alarm::get()?.map(from_unix_ms))
    }

    /// Sets or moves the alarm. A time in the past means at once.
    pub fn set(&self, at: SystemTime) -> Result<()> {
        Ok(alarm::set(unix_ms(at))?)
    }

    /// Sets or moves the alarm to `delay` from now.
    pub fn set_after(&self, delay: Duration) -> Result<()> {
        let at_ms = unix_ms(SystemTime::now()).saturating_add(whole_ms(delay));
        Ok(alarm::set(at_ms)?)
    }

    /// Unsets the alarm.
    pub fn delete(&self) -> Result<()> {
        Ok(alarm::delete()?)
    }
}
