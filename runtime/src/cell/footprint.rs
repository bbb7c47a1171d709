//! A cell's footprint: one row with the size of each of its tables, and the state of its history.
//!
//! Each batch that changes a size rewrites the row, so the row is exact. A cell that an earlier
//! release stored has none, and is counted when the row is first needed.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::disk_use::DiskUse;
use super::history::History;
use super::{CellId, Kind, Turn, View};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Row, Scan, record};
use crate::{ErrorKind, Result};

/// The tables whose size is kept, by ascending number. The others are small, or are queues with
/// limits of their own.
pub(super) const MEASURED: [Table; 12] = [
    Table::Delayed,
    Table::Blob,
    Table::Fields,
    Table::Storage,
    Table::DeadLetters,
    Table::Facts,
    Table::FactsByKind,
    Table::ProjectionRows,
    Table::ConversationMessages,
    Table::SqlPages,
    Table::SqlState,
    Table::RunLog,
];

/// What a row counts for beyond its key and value. It must not be more than what
/// [`Turn::written_bytes`] adds for a row, which is then an upper bound on a turn's growth.
const ROW_OVERHEAD_BYTES: usize = 16;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Footprint {
    /// The size of each measured table that has rows.
    tables: BTreeMap<u8, u64>,
    /// `None` until the first write to a table that has history.
    pub history: Option<History>,
}

impl Record for Footprint {}

impl Footprint {
    pub fn size_of(&self, table: Table) -> u64 {
        self.tables.get(&(table as u8)).copied().unwrap_or(0)
    }

    pub fn set_size(&mut self, table: Table, bytes: u64) {
        if bytes == 0 {
            self.tables.remove(&(table as u8));
        } else {
            self.tables.insert(table as u8, bytes);
        }
    }

    pub fn disk_use(&self) -> DiskUse {
        DiskUse {
            data_bytes: self.tables.values().sum(),
            history_bytes: self.history.as_ref().map_or(0, |history| history.bytes),
        }
    }

    /// An empty footprint is not stored.
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.history.is_none()
    }

    pub fn to_row(&self) -> Option<Bytes> {
        (!self.is_empty()).then(|| record::encode(self))
    }

    /// The footprint's table is never cleared, so its generation is always zero.
    pub fn key(cell: &CellId) -> Bytes {
        let table = Table::Footprint as u8;
        keys::row(cell.shard(), cell.as_bytes(), table, 0, b"")
    }
}

impl Kind {
    /// Whether cells of this kind have a footprint.
    pub(super) fn is_measured(self) -> bool {
        matches!(self, Self::Actor | Self::Run | Self::Blob)
    }
}

/// What a row counts for. `key` is its key within its table.
pub(super) fn row_bytes(key: &[u8], value: Option<&Bytes>) -> u64 {
    value.map_or(0, |value| key.len() + value.len() + ROW_OVERHEAD_BYTES) as u64
}

impl View {
    pub(super) async fn read_footprint(&self) -> Result<Option<Footprint>> {
        let row = self.get_raw(&Footprint::key(&self.id)).await?;
        row.map(|row| record::decode(&row)).transpose()
    }

    /// What the cell takes on disk, as far as it has been counted.
    pub async fn counted_disk_use(&self) -> Result<DiskUse> {
        Ok(self.read_footprint().await?.unwrap_or_default().disk_use())
    }

    /// Counts every measured table. For a cell without rows that takes one read.
    async fn count_tables(&self) -> Result<Footprint> {
        let shard = self.id.shard();
        let cell_prefix = keys::cell(shard, self.id.as_bytes());
        let mut footprint = Footprint::default();
        let mut next_with_rows = 0;
        for table in MEASURED {
            if (table as u8) < next_with_rows {
                continue;
            }
            let from_table = Scan::prefix(&cell_prefix)
                .starting_at(&keys::table(shard, self.id.as_bytes(), table as u8))
                .limit(1)
                .keys_only();
            let Some((first, _)) = self.scan_without_gaps(&from_table).await?.pop() else {
                break;
            };
            next_with_rows = first[cell_prefix.len()];
            if next_with_rows == table as u8 {
                footprint.set_size(table, self.count_table(table).await?);
            }
        }
        Ok(footprint)
    }

    async fn count_table(&self, table: Table) -> Result<u64> {
        let prefix = self.key(table as u8, b"");
        let mut rest = Scan::bulk().under(&prefix);
        let mut bytes = 0;
        loop {
            let rows = self.scan_despite_damage(&rest).await?;
            let Some((last, _)) = rows.last() else {
                return Ok(bytes);
            };
            for (key, value) in &rows {
                bytes += row_bytes(&key[prefix.len()..], Some(value));
            }
            rest = rest.after(last);
            tokio::task::yield_now().await;
        }
    }

    /// A damaged value comes back empty.
    async fn scan_despite_damage(&self, scan: &Scan) -> Result<Vec<Row>> {
        match self.scan_without_gaps(scan).await {
            Err(error) if error.kind() == ErrorKind::StoreDamaged => {
                let mut rows = self
                    .scan_without_gaps(&scan.clone().limit(1).keys_only())
                    .await?;
                for (key, value) in &mut rows {
                    *value = self.get_unless_damaged(key).await?.unwrap_or_default();
                }
                Ok(rows)
            }
            rows => rows,
        }
    }
}

impl Turn {
    /// The footprint as the last turn left it.
    pub(super) fn stored_footprint(&self) -> Option<&Footprint> {
        self.lock.as_ref()?.footprint.as_deref()
    }

    /// The footprint, with this turn's changes to the history. The turn's rows are not in its sizes
    /// until the turn is submitted.
    pub(super) async fn footprint(&self) -> Result<Footprint> {
        match &self.new_footprint {
            Some(changed) => Ok(Footprint::clone(changed)),
            None => Ok(self.footprint_before().await?.clone()),
        }
    }

    pub(super) fn set_footprint(&mut self, footprint: Footprint) {
        self.new_footprint = Some(Box::new(footprint));
    }

    async fn footprint_before(&self) -> Result<&Footprint> {
        if let Some(stored) = self.stored_footprint() {
            return Ok(stored);
        }
        if let Some(counted) = self.counted_footprint.get() {
            return Ok(counted);
        }
        let before = self.view_before();
        let mut counted = Box::pin(before.count_tables()).await?;
        if self.id().kind() == Kind::Actor && History::has_rows(&counted) {
            // The release that wrote these rows stopped before this process started.
            counted.history = Some(History::starting_at(self.cells.started_at));
        }
        Ok(self.counted_footprint.get_or_init(|| Box::new(counted)))
    }

    /// What the cell took on disk before this turn.
    pub async fn disk_use(&self) -> Result<DiskUse> {
        Ok(self.footprint_before().await?.disk_use())
    }

    /// Gives the cell a footprint, and so adds it to its app's use, if it has none yet.
    pub async fn ensure_counted(&mut self) -> Result<()> {
        if self.stored_footprint().is_none() {
            let footprint = self.footprint().await?;
            self.set_footprint(footprint);
        }
        Ok(())
    }

    /// The cell as it was before this turn. Scan it only with [`View::scan_without_gaps`].
    pub(super) fn view_before(&self) -> View {
        let generations = self.lock.as_ref().map(|loaded| loaded.generations.clone());
        View {
            id: self.view.id.clone(),
            store: self.view.store.clone(),
            generations: generations.unwrap_or_default(),
            gate: self.view.gate.clone(),
            writes: Default::default(),
            read_fault: Default::default(),
        }
    }
}
