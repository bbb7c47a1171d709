//! Emptying a table or a whole cell at a bounded cost.
//!
//! A row's key holds its table's generation. Raising the generation hides all rows at once, and the
//! due work `Purge` deletes them later.

use super::footprint::Footprint;
use super::history::Removal;
use super::{Turn, Work};
use crate::store::keys::{self, Table};
use crate::store::{Row, Scan, record};
use crate::{Result, Timestamp};

/// How many rows of a table one turn deletes.
const ROWS_PER_TURN: usize = 1000;

impl Turn {
    /// Empties a table.
    pub async fn clear(&mut self, table: Table) -> Result<()> {
        if self.first(table, Scan::all().keys_only()).await?.is_none() {
            return Ok(());
        }
        self.raise_generation(table as u8);
        self.due_at_once(&Work::Purge).await
    }

    /// Removes every row and all due work. The caller must remove the cell's index entries, and the
    /// outbox must be empty.
    pub async fn erase(&mut self) -> Result<()> {
        for (work, _) in self.scan(Table::Due, Scan::all()).await? {
            self.set_due(&record::decode(&work)?, None).await?;
        }
        let id = self.id().clone();
        if id.kind().is_measured() {
            // It goes first, so that the scan below never raises its table's generation.
            self.write(Footprint::key(&id), None);
            self.set_footprint(Footprint::default());
            self.removal = Removal::Everything;
        }
        let cell_prefix = keys::cell(id.shard(), id.as_bytes());
        let mut rest = Scan::prefix(&cell_prefix)
            .after(&self.key(Table::Head as u8, b""))
            .limit(ROWS_PER_TURN)
            .max_bytes(4 << 20)
            .keys_only();
        loop {
            let rows = self.scan_raw(rest.clone()).await?;
            self.delete_rows(&rows);
            let bytes = rows.iter().map(|(_, value)| value.len()).sum();
            let table = match rows.last() {
                Some((key, _)) if rest.is_filled_by(rows.len(), bytes) => key[cell_prefix.len()],
                _ => break,
            };
            // That table may have more rows. They are left to the purge.
            self.raise_generation(table);
            rest = rest.starting_at(&keys::table(id.shard(), id.as_bytes(), table + 1));
        }
        let needs_purge = !self.generations.is_empty();
        self.set_due(&Work::Purge, needs_purge.then_some(Timestamp::AT_ONCE))
            .await
    }

    /// Deletes some rows of past generations, other than those that the cell's history keeps.
    pub(super) async fn purge(&mut self) -> Result<()> {
        let stored = self.stored_footprint();
        let history = stored.and_then(|footprint| footprint.history.as_ref());
        let kept_from = history.map(|history| history.kept_from.clone());
        let kept_from = kept_from.unwrap_or_default();
        for (table, current) in self.generations.clone() {
            let generation = kept_from.get(&table).copied().unwrap_or(current);
            let prefix = keys::table(self.id().shard(), self.id().as_bytes(), table);
            let past = Scan::all()
                .before(&generation.to_be_bytes())
                .limit(ROWS_PER_TURN)
                .max_bytes(16 << 20)
                .keys_only();
            let rows = self.scan_raw(past.under(&prefix)).await?;
            if !rows.is_empty() {
                self.delete_rows(&rows);
                return Ok(());
            }
            let any_row = Scan::prefix(&prefix).limit(1).keys_only();
            if self.scan_raw(any_row).await?.is_empty() {
                self.view.generations.remove(&table);
                self.save_generations();
            }
        }
        self.set_due(&Work::Purge, None).await
    }

    /// Commits a write that changes nothing, to learn whether the store takes writes.
    pub(super) async fn probe(mut self) -> Result<()> {
        self.save_generations();
        self.commit().await
    }

    fn delete_rows(&mut self, rows: &[Row]) {
        for (key, _) in rows {
            self.write(key.clone(), None);
        }
    }

    fn raise_generation(&mut self, table: u8) {
        let generation = self.view.generations.entry(table).or_default();
        *generation = generation.saturating_add(1);
        self.save_generations();
    }

    fn save_generations(&mut self) {
        let value = if self.generations.is_empty() {
            None
        } else {
            Some(record::encode(&self.generations))
        };
        self.write(self.key(Table::Head as u8, b""), value);
    }
}
