//! A durable counter.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Counter {
    count: u64,
    /// When each postponed increment is due. An actor has one alarm, which is set for the earliest.
    postponed: Vec<SystemTime>,
}

#[actor]
impl Counter {
    /// Adds one, and returns the count.
    pub fn increment(&mut self) -> u64 {
        self.count += 1;
        self.count
    }

    /// Returns the count.
    pub fn get(&self) -> u64 {
        self.count
    }

    /// Adds one after `ms` milliseconds, even if the server restarts meanwhile.
    pub fn increment_later(&mut self, ctx: &Context, ms: u64) -> Result<()> {
        let due = SystemTime::now() + Duration::from_millis(ms);
        self.postponed.push(due);
        self.set_alarm(ctx)
    }

    #[alarm]
    fn catch_up(&mut self, ctx: &Context) -> Result<()> {
        let before = self.postponed.len();
        let now = SystemTime::now();
        self.postponed.retain(|due| *due > now);
        self.count += (before - self.postponed.len()) as u64;
        self.set_alarm(ctx)
    }

    fn set_alarm(&self, ctx: &Context) -> Result<()> {
        if let Some(earliest) = self.postponed.iter().min() {
            ctx.alarm().set(*earliest)?;
        }
        Ok(())
    }
}
