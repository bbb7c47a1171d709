//! Due work: stored with the write that caused it, in the cell and in its shard's index by time.
//!
//! Work whose time has come when it is stored gets the time [`Timestamp::AT_ONCE`]. It then stays
//! due if the clock is set back, and on a node whose clock is behind.

use serde::{Deserialize, Serialize};

use super::{CellId, Turn, View};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::{Result, Timestamp};

/// Something that a cell must do. Each is due at one time at most, so many wake-ups merge into one.
///
/// Stored by position: add variants at the end.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Work {
    /// Deliver the outbox's messages for this receiver.
    Deliver(CellId),
    /// Move delayed messages to the outbox.
    Release,
    /// Forget receipts that have expired.
    Expire,
    /// Delete the rows of cleared tables.
    Purge,
    Alarm,
    Inbox,
    /// The next timed event of a run, a pool, a governor or an app's schedules.
    Timer,
    FanOut,
    Intents,
    /// Go on rebuilding that projection.
    Rebuild(String),
    /// Remove what an app need no longer keep. A blob removes itself, if it is unfinished or no
    /// version refers to it.
    Retention,
    /// Go on with a governor's walks over runs, or with what a run or an actor has to clear away.
    Sweep,
    /// Charge the calls of models outside runs that a crash has cut off.
    ModelChecks,
    /// Go on with a governor's erasures.
    Erase,
    /// Drop the epochs of an actor's history that have expired.
    History,
    /// Go on with the restore of an actor or of a class.
    Restore,
}

impl Record for Work {}

/// What the pump must be told once a turn is committed.
#[derive(Clone, Copy, Default)]
pub struct Wakeups {
    /// The turn has made work due at once.
    pub at_once: bool,
    /// The earliest future time at which the turn has made work due.
    pub earliest: Option<Timestamp>,
}

impl Wakeups {
    pub fn add(&mut self, other: Self) {
        self.at_once |= other.at_once;
        self.earliest = self.earliest.into_iter().chain(other.earliest).min();
    }
}

impl View {
    pub async fn due(&self, work: &Work) -> Result<Option<Timestamp>> {
        self.record(Table::Due, &record::encode(work)).await
    }

    /// The first time in a table whose keys are timed.
    pub async fn first_time(&self, table: Table) -> Result<Option<Timestamp>> {
        self.first_time_in(table, Scan::all()).await
    }

    async fn first_time_in(&self, table: Table, scan: Scan) -> Result<Option<Timestamp>> {
        let Some((key, _)) = self.first(table, scan).await? else {
            return Ok(None);
        };
        let (at, _) = keys::split_timed(&key)?;
        Ok(Some(at))
    }
}

impl Turn {
    /// Sets, moves or clears the time at which `work` is due.
    pub async fn set_due(&mut self, work: &Work, at: Option<Timestamp>) -> Result<()> {
        let at = match at {
            Some(at) if at <= self.now() => Some(Timestamp::AT_ONCE),
            later_or_never => later_or_never,
        };
        let before = self.due(work).await?;
        if before == at {
            return Ok(());
        }
        let id = self.id().clone();
        let work = record::encode(work);
        let index_key = |at| {
            let prefix = keys::due(id.shard());
            let time_and_cell = keys::timed(at, id.as_bytes());
            [&prefix[..], &time_and_cell, &work].concat().into()
        };
        if let Some(before) = before {
            self.write(index_key(before), None);
            self.delete(Table::Due, &work);
        }
        if let Some(at) = at {
            self.write(index_key(at), Some(Default::default()));
            self.put_record(Table::Due, &work, &at);
            if at == Timestamp::AT_ONCE {
                self.wakeups.at_once = true;
            } else {
                let earliest = self.wakeups.earliest.unwrap_or(at);
                self.wakeups.earliest = Some(earliest.min(at));
            }
        }
        Ok(())
    }

    pub async fn due_at_once(&mut self, work: &Work) -> Result<()> {
        self.set_due(work, Some(Timestamp::AT_ONCE)).await
    }

    /// Makes `work` due at `at`, unless it is due sooner.
    pub async fn due_by(&mut self, work: &Work, at: Timestamp) -> Result<()> {
        let soonest = self.due(work).await?.map_or(at, |before| before.min(at));
        self.set_due(work, Some(soonest)).await
    }

    /// Makes `work` due at the first time in a table whose keys are timed; never, if that is empty.
    pub async fn due_with_first(&mut self, work: &Work, table: Table) -> Result<()> {
        let at = self.first_time(table).await?;
        self.set_due(work, at).await
    }

    /// The first time in a timed table that is still to come.
    pub async fn next_time(&self, table: Table) -> Result<Option<Timestamp>> {
        let future = Scan::all().starting_at(&self.first_future_key());
        self.first_time_in(table, future).await
    }

    /// A scan of the keys in a timed table whose time has come.
    pub fn elapsed(&self) -> Scan {
        Scan::all().before(&self.first_future_key())
    }

    /// The least key of a timed table whose time is still to come.
    fn first_future_key(&self) -> [u8; 8] {
        (self.now().unix_ms() + 1).to_be_bytes()
    }
}
