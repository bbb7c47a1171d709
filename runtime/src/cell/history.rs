//! An actor's history: an undo log of its fields, storage, SQL pages and alarm.
//!
//! Writes are grouped into numbered *epochs*. One lasts a minute at most, and also ends with a
//! bookmark, a deployment or a restore. The first write to a key in an epoch saves the key's old
//! value in `Table::Undo`, and later ones save nothing. *Checkpoint* N is the state before epoch N:
//! the present state, with the saved values of epoch N and all later ones put back.
//!
//! A table that is cleared saves no rows. Its old generation is kept instead, as the epoch's *base*
//! for that table.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::footprint::Footprint;
use super::{Turn, Work};
use crate::store::keys::{self, Table};
use crate::store::record::{self, Record};
use crate::{Result, Timestamp};

/// The tables that go back in time.
pub const HISTORY_TABLES: [Table; 4] = [
    Table::Fields,
    Table::Storage,
    Table::SqlPages,
    Table::SqlState,
];

/// The longest that an epoch takes writes, and so how exact a restore to a time is.
pub const EPOCH_LENGTH: Duration = Duration::from_secs(60);
/// What an epoch's own row counts for.
const EPOCH_ROW_BYTES: u64 = 64;

/// How an actor's class wants its history kept.
#[derive(Clone, Copy)]
pub struct HistoryPolicy {
    /// Zero if history is off.
    pub span: Duration,
    /// The app's version whose code is writing.
    pub version: u64,
    /// The most history that the actor, and its whole app, may keep.
    pub actor_bytes: u64,
    pub app_bytes: u64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct History {
    /// Tells this actor's bookmarks from those of any other, and of an earlier one with its name.
    /// Zero until it has a bookmark.
    pub id: u64,
    /// The oldest checkpoint that is kept.
    pub first: u64,
    /// The number of the next epoch. That checkpoint is the present state.
    pub next: u64,
    /// Epoch `next - 1`, if it is kept. Older epochs are rows of `Table::Epochs`.
    pub latest: Option<Epoch>,
    pub phase: Phase,
    /// No write so far is later than this.
    pub closes_at: Timestamp,
    /// The highest version of the app whose writes can no longer be undone.
    pub forgotten_version: u64,
    /// By table, the oldest past generation that some epoch keeps. No later one is purged either.
    pub kept_from: BTreeMap<u8, u32>,
    /// Whether `Table::Undo` may still have rows of epochs before `first`.
    pub has_garbage: bool,
    /// The sum of the kept epochs' `bytes`.
    pub bytes: u64,
}

/// Stored by position: add variants at the end.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Phase {
    /// The next write begins an epoch.
    #[default]
    Closed,
    /// The latest epoch takes writes until `closes_at`.
    Open,
    /// A restore is writing in the latest epoch. The cell takes no other turn until it has ended.
    Restoring,
    /// Writes until `closes_at` are not recorded.
    Off,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Epoch {
    /// The epoch's checkpoint was the actor's state from this time at the latest, to `began_at`.
    pub since: Timestamp,
    pub began_at: Timestamp,
    pub version: u64,
    /// When the alarm was due, at the checkpoint.
    pub alarm: Option<Timestamp>,
    /// The id of the restore that wrote in this epoch.
    pub restore: Option<u64>,
    /// By table, the kept generation with its rows at some moment of the epoch, or `None` if it was
    /// empty then. From that moment the epoch saves no more values of that table.
    pub bases: BTreeMap<u8, Option<u32>>,
    /// By table, the generation after the last one that this epoch keeps.
    pub kept_until: BTreeMap<u8, u32>,
    /// The size of its saved values and kept generations.
    pub bytes: u64,
}

impl Record for Epoch {}

/// A checkpoint of one actor's history.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    pub history: u64,
    pub checkpoint: u64,
}

impl History {
    /// The history of a cell whose state is known to have held only since `at`.
    pub fn starting_at(at: Timestamp) -> Self {
        Self {
            closes_at: at,
            ..Self::default()
        }
    }

    /// Whether any table that goes back in time has rows.
    pub fn has_rows(footprint: &Footprint) -> bool {
        HISTORY_TABLES
            .iter()
            .any(|table| footprint.size_of(*table) > 0)
    }

    /// Whether a write can join the latest epoch. If the clock was set back, it cannot.
    pub fn takes_write(&self, version: u64, now: Timestamp) -> bool {
        let fits = |epoch: &Epoch| epoch.version == version && epoch.began_at <= now;
        self.phase == Phase::Open && now < self.closes_at && self.latest.as_ref().is_some_and(fits)
    }

    /// Makes `epoch` the latest. Returns the key and the row of the one before, to be stored.
    pub fn begin(&mut self, epoch: Epoch) -> Option<(Vec<u8>, Bytes)> {
        self.phase = Phase::Open;
        self.closes_at = epoch.began_at + EPOCH_LENGTH;
        self.next += 1;
        let mut before = self.latest.replace(epoch)?;
        before.bytes += EPOCH_ROW_BYTES;
        self.bytes += EPOCH_ROW_BYTES;
        Some((keys::numbered(b"", self.next - 2), record::encode(&before)))
    }

    /// Counts bytes that the latest epoch keeps.
    pub fn add_bytes(&mut self, bytes: u64) {
        if let Some(latest) = &mut self.latest {
            latest.bytes += bytes;
            self.bytes += bytes;
        }
    }

    /// Notes that a generation of `table`, of that size, has been cleared in the latest epoch.
    pub fn keep_generation(&mut self, table: Table, cleared: std::ops::Range<u32>, bytes: u64) {
        let Some(latest) = &mut self.latest else {
            return;
        };
        let table = table as u8;
        let is_needed = !latest.bases.contains_key(&table);
        if is_needed {
            latest.bases.insert(table, Some(cleared.start));
            self.kept_from.entry(table).or_insert(cleared.start);
        }
        // A generation that is not needed stays too, if an older one does.
        if self.kept_from.contains_key(&table) {
            latest.kept_until.insert(table, cleared.end);
            self.add_bytes(bytes);
        }
    }

    fn mark(&mut self, checkpoint: u64) -> Mark {
        if self.id == 0 {
            self.id = rand::random::<u64>().max(1);
        }
        Mark {
            history: self.id,
            checkpoint,
        }
    }
}

impl Turn {
    /// Sets how this turn's writes are recorded. Without this, the cell's behaviour is asked.
    pub fn keep_history(&mut self, policy: HistoryPolicy) {
        self.history_policy = Some(policy);
    }

    /// Whether a restore is under way. Only the turns that continue it ever see that.
    pub(super) fn is_restoring(&self) -> bool {
        let stored = self.stored_footprint();
        let history = stored.and_then(|footprint| footprint.history.as_ref());
        history.is_some_and(|history| history.phase == Phase::Restoring)
    }

    /// The earliest time since which the state is known not to have changed.
    pub(super) fn unchanged_since(&self, history: &History) -> Timestamp {
        let loaded = self.lock.as_ref();
        let last_write_at = loaded.and_then(|loaded| loaded.last_write_at);
        let known = history.closes_at.min(self.now());
        last_write_at.map_or(known, |at| at.min(known))
    }

    /// An epoch that begins with this turn.
    pub(super) async fn new_epoch(&self, history: &History, version: u64) -> Result<Epoch> {
        Ok(Epoch {
            since: self.unchanged_since(history),
            began_at: self.now(),
            version,
            alarm: self.view_before().due(&Work::Alarm).await?,
            ..Epoch::default()
        })
    }

    /// Ends the open epoch, and returns a mark of that checkpoint, or by default of the state
    /// before this turn.
    pub async fn bookmark(&mut self, checkpoint: Option<u64>) -> Result<Mark> {
        let mut footprint = self.footprint().await?;
        let history = footprint.history.get_or_insert_default();
        history.closes_at = self.unchanged_since(history);
        history.phase = Phase::Closed;
        let mark = history.mark(checkpoint.unwrap_or(history.next));
        self.set_footprint(footprint);
        Ok(mark)
    }

    /// Begins the epoch in which the restore `id` writes, and returns the mark that undoes it.
    ///
    /// Until [`Turn::end_restore`], whoever asks for a turn first calls
    /// [`Behaviour::continue_restore`](super::Behaviour::continue_restore).
    pub async fn begin_restore(&mut self, id: u64, version: u64) -> Result<Mark> {
        let mut footprint = self.footprint().await?;
        let history = footprint.history.get_or_insert_default();
        let mark = history.mark(history.next);
        let mut epoch = self.new_epoch(history, version).await?;
        epoch.restore = Some(id);
        if let Some((key, row)) = history.begin(epoch) {
            self.put(Table::Epochs, &key, row);
        }
        history.phase = Phase::Restoring;
        self.set_footprint(footprint);
        self.due_at_once(&Work::Restore).await?;
        Ok(mark)
    }

    /// Ends a restore. This turn must write no table that has history.
    pub async fn end_restore(&mut self, policy: HistoryPolicy) -> Result<()> {
        let mut footprint = self.footprint().await?;
        let history = footprint.history.get_or_insert_default();
        history.phase = Phase::Closed;
        history.closes_at = self.now();
        self.schedule_expiry(history, policy).await?;
        self.set_footprint(footprint);
        self.set_due(&Work::Restore, None).await
    }

    /// Removes the whole history, for an actor that this turn deletes. The turn's own writes are
    /// not recorded either.
    pub async fn drop_history(&mut self) -> Result<()> {
        let mut footprint = self.footprint().await?;
        if let Some(mut history) = footprint.history.take() {
            self.forget_epochs(&mut history).await?;
            self.set_due(&Work::Restore, None).await?;
        }
        self.set_footprint(footprint);
        self.removal = self.removal.max(Removal::History);
        Ok(())
    }
}

/// How much of its cell a turn removes, besides the rows that it deletes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Removal {
    Nothing,
    History,
    Everything,
}
