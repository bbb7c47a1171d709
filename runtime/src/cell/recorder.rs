//! The last step of a turn: it brings the cell's [footprint](super::footprint) up to date, and
//! saves in its [history](super::history) what the turn overwrites.

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::expiry::ROWS_PER_TURN;
use super::footprint::{Footprint, MEASURED, row_bytes};
use super::gaps::Gaps;
use super::history::{EPOCH_LENGTH, HISTORY_TABLES, History, HistoryPolicy, Phase, Removal};
use super::overwrites::{Changes, READS_AT_ONCE, RecentRow, RecentRows, Write};
use super::turn::TurnBatch;
use super::{Kind, Turn, View};
use crate::Result;
use crate::store::Writes;
use crate::store::keys::{self, Table};

/// A small turn can delete far more than fits in memory. So once its saved values reach this size
/// they are submitted ahead of it. If the turn then fails they do no harm: each is still the value
/// that its key had at the checkpoint.
const MAX_SAVED_BYTES: usize = 8 << 20;

/// What the cell keeps in memory once the turn is submitted.
pub(super) struct Recorded {
    /// `None` if it has not changed.
    pub footprint: Option<Footprint>,
    pub recent: RecentRows,
}

struct Recorder<'a> {
    turn: &'a mut Turn,
    before: &'a View,
    footprint: Footprint,
    recent: RecentRows,
    /// The epoch in which old values are saved, if they are.
    epoch: Option<u64>,
    /// The history's rows that have not been submitted yet, and their size.
    saved: Writes,
    saved_bytes: usize,
}

/// A write whose old value has to be read.
struct Overwrite<'a> {
    write: &'a Write,
    /// The key under which that value is saved, unless it need not be.
    undo_key: Option<Bytes>,
    /// Whether only the store can tell if it has been saved already.
    may_be_saved: bool,
}

/// The bytes that a turn adds to each measured table and removes from it, in their order.
#[derive(Default)]
struct Sizes {
    added: [u64; MEASURED.len()],
    removed: [u64; MEASURED.len()],
    /// What is written after the table has been emptied.
    refilled: [u64; MEASURED.len()],
}

fn position(table: Table) -> usize {
    MEASURED.iter().position(|own| *own == table).unwrap_or(0)
}

impl Turn {
    /// Adds the footprint's and the history's rows to the turn.
    pub(super) async fn record_changes(&mut self, changes: Changes) -> Result<Recorded> {
        let before = self.view_before();
        let footprint = self.footprint().await?;
        // It is put back when the turn is submitted, so a turn that fails leaves none of it stale.
        let recent = self
            .lock
            .as_mut()
            .map(|loaded| std::mem::take(&mut loaded.recent));
        let mut recorder = Recorder {
            turn: self,
            before: &before,
            footprint,
            recent: recent.unwrap_or_default(),
            epoch: None,
            saved: Writes::new(),
            saved_bytes: 0,
        };
        recorder.record(&changes).await?;
        let Recorder {
            footprint,
            mut recent,
            ..
        } = recorder;
        if self.removal != Removal::Nothing {
            recent = RecentRows::default();
        }
        let is_unchanged = match self.stored_footprint() {
            Some(stored) => *stored == footprint && self.removal != Removal::Everything,
            None => footprint.is_empty(),
        };
        if !is_unchanged {
            self.write(Footprint::key(self.id()), footprint.to_row());
        }
        Ok(Recorded {
            footprint: (!is_unchanged).then_some(footprint),
            recent,
        })
    }

    fn find_history_policy(&self) -> Result<Option<HistoryPolicy>> {
        if self.removal != Removal::Nothing || self.id().kind() != Kind::Actor {
            return Ok(None);
        }
        if self.history_policy.is_some() || self.cells.behaviours.get().is_none() {
            return Ok(self.history_policy);
        }
        Ok(self.cells.behaviour(Kind::Actor)?.history_policy(self.id()))
    }
}

impl Recorder<'_> {
    async fn record(&mut self, changes: &Changes) -> Result<()> {
        let policy = if changes.makes_history() {
            self.turn.find_history_policy()?
        } else {
            None
        };
        let history_bytes = self.footprint.disk_use().history_bytes;
        let mut is_new_epoch = false;
        if let Some(policy) = policy {
            is_new_epoch = self.join_epoch(policy).await?;
            self.note_empty_tables(changes);
        }
        let sizes = self.read_old_values(&changes.writes).await?;
        self.resize_tables(changes, &sizes);
        for (key, value) in std::mem::take(&mut self.saved) {
            self.turn.write(key, value);
        }
        if let Some(policy) = policy
            && let Some(history) = &mut self.footprint.history
            && history.phase == Phase::Open
            && history.bytes > history_bytes
        {
            if is_new_epoch || history_bytes == 0 {
                self.turn.schedule_expiry(history, policy).await?;
            }
            let added = history.bytes - history_bytes;
            let excess = excess_bytes(self.turn, history, added, policy).await?;
            // A writer deletes more garbage than it makes, so it cannot outrun the due work.
            if excess > 0 || history.has_garbage {
                let max_rows = ROWS_PER_TURN.max(2 * changes.writes.len());
                Box::pin(self.turn.trim(history, policy.span, excess, max_rows)).await?;
            }
        }
        Ok(())
    }

    /// Finds the epoch for this turn's writes. Returns whether it is a new one.
    async fn join_epoch(&mut self, policy: HistoryPolicy) -> Result<bool> {
        let now = self.turn.now();
        let history = self.footprint.history.get_or_insert_default();
        let is_off = policy.span.is_zero();
        if history.phase == Phase::Restoring
            || (!is_off && history.takes_write(policy.version, now))
        {
            self.epoch = Some(history.next - 1);
            return Ok(false);
        }
        if is_off {
            // The time and the version say how far back it can go, should history be turned on.
            let is_noted = history.phase == Phase::Off
                && now < history.closes_at
                && policy.version <= history.forgotten_version;
            if !is_noted {
                Box::pin(self.turn.forget_epochs(history)).await?;
                history.phase = Phase::Off;
                history.closes_at = now + EPOCH_LENGTH;
                history.forgotten_version = history.forgotten_version.max(policy.version);
            }
            return Ok(false);
        }
        let epoch = self.turn.new_epoch(history, policy.version).await?;
        if let Some((key, row)) = history.begin(epoch) {
            let key = self.turn.key(Table::Epochs as u8, &key);
            self.saved.insert(key, Some(row));
        }
        self.epoch = Some(history.next - 1);
        self.recent.complete_for = self.epoch;
        Ok(true)
    }

    /// A table that is empty needs no saved values: going back empties it again.
    fn note_empty_tables(&mut self, changes: &Changes) {
        for table in HISTORY_TABLES {
            if self.footprint.size_of(table) == 0
                && changes.touches(table)
                && let Some(history) = &mut self.footprint.history
                && let Some(latest) = &mut history.latest
            {
                latest.bases.entry(table as u8).or_insert(None);
            }
        }
    }

    fn must_save(&self, write: &Write, recent: Option<RecentRow>) -> bool {
        let history = self.footprint.history.as_ref();
        let latest = history.and_then(|history| history.latest.as_ref());
        self.epoch.is_some()
            && write.has_history()
            && recent.is_none_or(|recent| recent.saved_in != self.epoch)
            && latest.is_some_and(|latest| !latest.bases.contains_key(&(write.table as u8)))
    }

    /// Finds the size of each row that is replaced, and saves the values that the epoch lacks.
    async fn read_old_values(&mut self, writes: &[Write]) -> Result<Sizes> {
        let mut sizes = Sizes::default();
        let mut overwrites = Vec::new();
        for write in writes {
            let table = position(write.table);
            if self.turn.removal == Removal::Everything
                || write.generation > self.turn.generation_before(write.table)
            {
                if write.generation == self.turn.generation(write.table) {
                    sizes.refilled[table] += write.bytes();
                }
                continue;
            }
            sizes.added[table] += write.bytes();
            let recent = self.recent.get(&write.stored_key);
            let must_save = self.must_save(write, recent);
            let is_new = write.is_append() || self.footprint.size_of(write.table) == 0;
            if !must_save && (is_new || recent.is_some()) {
                sizes.removed[table] += recent.map_or(0, |recent| recent.bytes);
                self.remember(write, recent.and_then(|recent| recent.saved_in));
                continue;
            }
            let undo_key = self.epoch.filter(|_| must_save).map(|epoch| {
                let key = keys::undo(epoch, write.table, write.key());
                self.turn.key(Table::Undo as u8, &key)
            });
            overwrites.push(Overwrite {
                write,
                undo_key,
                may_be_saved: self.recent.complete_for != self.epoch,
            });
        }
        for overwrites in overwrites.chunks(READS_AT_ONCE) {
            let mut reads = Vec::new();
            for overwrite in overwrites {
                reads.push(read_old_value(self.before, overwrite));
            }
            let old_values = try_join_all(reads).await?;
            for (overwrite, (old, is_saved)) in overwrites.iter().zip(old_values) {
                let write = overwrite.write;
                sizes.removed[position(write.table)] += row_bytes(write.key(), old.as_ref());
                self.save(overwrite, old, is_saved);
            }
            if self.saved_bytes > MAX_SAVED_BYTES && self.turn.new_footprint.is_none() {
                Box::pin(self.submit_saved()).await?;
            }
            tokio::task::consume_budget().await;
        }
        Ok(sizes)
    }

    fn save(&mut self, overwrite: &Overwrite, old: Option<Bytes>, mut is_saved: bool) {
        let write = overwrite.write;
        if let Some(undo_key) = &overwrite.undo_key
            && !is_saved
            && old != write.value
            && let Some(history) = &mut self.footprint.history
        {
            // A row that was missing is saved as no bytes, and any other behind one byte.
            let saved = old.map_or(Bytes::new(), |old| [&[1][..], &old[..]].concat().into());
            history.add_bytes(row_bytes(write.key(), Some(&saved)));
            self.saved_bytes += undo_key.len() + saved.len();
            self.saved.insert(undo_key.clone(), Some(saved));
            is_saved = true;
        }
        self.remember(write, self.epoch.filter(|_| is_saved));
    }

    fn remember(&mut self, write: &Write, saved_in: Option<u64>) {
        if write.has_history() {
            let bytes = write.bytes();
            self.recent
                .insert(&write.stored_key, RecentRow { bytes, saved_in });
        }
    }

    /// Submits the values that have been saved so far, as a batch of their own.
    async fn submit_saved(&mut self) -> Result<()> {
        let mut writes = std::mem::take(&mut self.saved);
        writes.insert(Footprint::key(self.turn.id()), self.footprint.to_row());
        // A batch confirms the gaps, but those may rest on the turn's deletes, which come later.
        let gate = &self.turn.life().gate;
        gate.with_gaps(|gaps| *gaps = Gaps::default());
        let batch = TurnBatch {
            writes,
            bytes: std::mem::take(&mut self.saved_bytes),
            ..TurnBatch::default()
        };
        self.turn.enqueue(batch, Some(self.footprint.clone())).await
    }

    fn resize_tables(&mut self, changes: &Changes, sizes: &Sizes) {
        for (position, table) in MEASURED.into_iter().enumerate() {
            let is_cleared = changes.cleared.contains(&table);
            let added = sizes.added[position];
            let removed = sizes.removed[position];
            let refilled = sizes.refilled[position];
            if !is_cleared && added == removed && refilled == 0 {
                continue;
            }
            let size = (self.footprint.size_of(table) + added).saturating_sub(removed);
            if !is_cleared {
                self.footprint.set_size(table, size + refilled);
                continue;
            }
            self.footprint.set_size(table, refilled);
            if self.epoch.is_some()
                && HISTORY_TABLES.contains(&table)
                && let Some(history) = &mut self.footprint.history
            {
                let cleared = self.turn.generation_before(table)..self.turn.generation(table);
                history.keep_generation(table, cleared, size);
            }
        }
    }
}

/// Returns the row's old value, and whether the epoch has saved one already.
async fn read_old_value(before: &View, overwrite: &Overwrite<'_>) -> Result<(Option<Bytes>, bool)> {
    let old = before
        .get_unless_damaged(&overwrite.write.stored_key)
        .await?;
    let is_saved = match &overwrite.undo_key {
        Some(key) if overwrite.may_be_saved => before.contains_raw(key).await?,
        _ => false,
    };
    Ok((old, is_saved))
}

/// How far the actor's history, or its app's, is over its bound once the turn has `added` to it.
async fn excess_bytes(
    turn: &Turn,
    history: &History,
    added: u64,
    policy: HistoryPolicy,
) -> Result<u64> {
    let of_app = turn.cells.app_use(turn.id().app()).await?.history_bytes + added;
    let over_actors = history.bytes.saturating_sub(policy.actor_bytes);
    Ok(over_actors.max(of_app.saturating_sub(policy.app_bytes)))
}
