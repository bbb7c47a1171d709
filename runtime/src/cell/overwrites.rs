//! What a turn's writes replace: which rows they are, and their old sizes and values.

use std::collections::HashMap;
use std::sync::LazyLock;

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::footprint::{MEASURED, row_bytes};
use super::history::HISTORY_TABLES;
use super::{Turn, View, Work};
use crate::store::keys::{self, Table};
use crate::store::record;
use crate::{ErrorKind, Result};

/// How many old values are read at once.
pub(super) const READS_AT_ONCE: usize = 16;
/// Beyond this, a cell forgets the rows that it has written lately.
const MAX_RECENT_BYTES: usize = 32 << 10;
/// What a remembered row takes beyond its key, roughly.
const RECENT_OVERHEAD_BYTES: usize = 80;

/// One write of a turn to a measured table.
pub(super) struct Write {
    pub table: Table,
    pub generation: u32,
    /// The row's key in the store.
    pub stored_key: Bytes,
    key_starts_at: usize,
    pub value: Option<Bytes>,
}

impl Write {
    /// The row's key in its table.
    pub fn key(&self) -> &[u8] {
        &self.stored_key[self.key_starts_at..]
    }

    pub fn bytes(&self) -> u64 {
        row_bytes(self.key(), self.value.as_ref())
    }

    pub fn has_history(&self) -> bool {
        HISTORY_TABLES.contains(&self.table)
    }

    /// Whether it adds a row to a table whose rows are never overwritten.
    pub fn is_append(&self) -> bool {
        let is_log = matches!(
            self.table,
            Table::Delayed | Table::Facts | Table::FactsByKind | Table::RunLog
        );
        is_log && self.value.is_some()
    }
}

/// What a turn does to the tables that are measured or have history.
#[derive(Default)]
pub(super) struct Changes {
    /// The purge's deletes in past generations are left out.
    pub writes: Vec<Write>,
    pub cleared: Vec<Table>,
    pub moves_alarm: bool,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.cleared.is_empty() && !self.moves_alarm
    }

    pub fn touches(&self, table: Table) -> bool {
        self.cleared.contains(&table) || self.writes.iter().any(|write| write.table == table)
    }

    pub fn makes_history(&self) -> bool {
        self.moves_alarm || HISTORY_TABLES.iter().any(|table| self.touches(*table))
    }
}

/// What a cell in memory knows of the rows that it has written lately. With it, writing the same
/// rows again reads nothing.
#[derive(Default)]
pub(super) struct RecentRows {
    rows: HashMap<Bytes, RecentRow>,
    bytes: usize,
    /// The epoch of which every saved row is in `rows`.
    pub complete_for: Option<u64>,
}

#[derive(Clone, Copy)]
pub(super) struct RecentRow {
    /// What the row counts for now.
    pub bytes: u64,
    /// The last epoch that is known to have saved the row's old value.
    pub saved_in: Option<u64>,
}

impl RecentRows {
    pub fn get(&self, key: &[u8]) -> Option<RecentRow> {
        self.rows.get(key).copied()
    }

    pub fn insert(&mut self, key: &Bytes, row: RecentRow) {
        if self.rows.insert(key.clone(), row).is_none() {
            self.bytes += key.len() + RECENT_OVERHEAD_BYTES;
        }
        if self.bytes > MAX_RECENT_BYTES {
            *self = Self::default();
        }
    }
}

impl View {
    /// A damaged value counts as missing, so that its row can still be overwritten or deleted.
    pub(super) async fn get_unless_damaged(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.get_raw(key).await {
            Err(error) if error.kind() == ErrorKind::StoreDamaged => Ok(None),
            value => value,
        }
    }

    /// The generation in which the table's rows are now.
    pub fn generation(&self, table: Table) -> u32 {
        self.generations.get(&(table as u8)).copied().unwrap_or(0)
    }
}

impl Turn {
    /// The generation in which the table's rows were before this turn.
    pub(super) fn generation_before(&self, table: Table) -> u32 {
        let loaded = self.lock.as_ref();
        let generation = loaded.and_then(|loaded| loaded.generations.get(&(table as u8)));
        generation.copied().unwrap_or(0)
    }

    pub(super) fn changes(&self) -> Changes {
        static ALARM: LazyLock<Bytes> = LazyLock::new(|| record::encode(&Work::Alarm));
        let mut changes = Changes::default();
        if self.view.writes.is_empty() || !self.id().kind().is_measured() {
            return changes;
        }
        for (stored_key, value) in &self.view.writes {
            let Some((number, generation, key)) = keys::split_row(stored_key, self.id().as_bytes())
            else {
                continue;
            };
            changes.moves_alarm |= number == Table::Due as u8 && key == &ALARM[..];
            if let Some(&table) = MEASURED.iter().find(|table| **table as u8 == number)
                && generation >= self.generation_before(table)
            {
                changes.writes.push(Write {
                    table,
                    generation,
                    stored_key: stored_key.clone(),
                    key_starts_at: stored_key.len() - key.len(),
                    value: value.clone(),
                });
            }
        }
        if !self.generations.is_empty() {
            let is_cleared =
                |table: &Table| self.generation(*table) > self.generation_before(*table);
            changes.cleared = MEASURED.into_iter().filter(is_cleared).collect();
        }
        changes
    }

    /// How much this turn's writes add to the cell's data. Zero if they shrink it.
    pub async fn data_growth(&self) -> Result<u64> {
        let changes = self.changes();
        let footprint = self.footprint().await?;
        let before = self.view_before();
        let mut added = 0;
        let mut removed = 0;
        for table in &changes.cleared {
            removed += footprint.size_of(*table);
        }
        for writes in changes.writes.chunks(READS_AT_ONCE) {
            let mut reads = Vec::new();
            for write in writes {
                if write.generation != self.generation(write.table) {
                    continue;
                }
                added += write.bytes();
                if !write.is_append() && !changes.cleared.contains(&write.table) {
                    reads.push(old_bytes(&before, write));
                }
            }
            removed += try_join_all(reads).await?.into_iter().sum::<u64>();
        }
        Ok(added.saturating_sub(removed))
    }
}

async fn old_bytes(before: &View, write: &Write) -> Result<u64> {
    let old = before.get_unless_damaged(&write.stored_key).await?;
    Ok(row_bytes(write.key(), old.as_ref()))
}
