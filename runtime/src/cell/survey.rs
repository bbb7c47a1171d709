//! A walk over the keys of all of an app's cells in one shard.

use bytes::Bytes;

use super::{CellId, Cells, Kind};
use crate::Result;
use crate::store::keys::{self, Table};
use crate::store::{Scan, Shard, record};

const PAGE_ROWS: usize = 1024;
/// A table's number and its generation.
const TABLE_PREFIX_BYTES: usize = 5;

/// The key of one durable row, which may be of a past generation of its table.
pub struct FoundKey {
    pub cell: CellId,
    pub table: Table,
    /// The key within the table.
    pub key: Bytes,
    /// The whole key in the store.
    pub stored: Bytes,
}

/// Finds the rows of some tables. It reads at most a page of each other table of a cell, so its
/// cost does not grow with what guests have stored.
pub struct Survey<'a> {
    cells: &'a Cells,
    tables: &'a [Table],
    /// What is left to read: a range for each kind of cell.
    rest: Vec<Scan>,
}

impl<'a> Survey<'a> {
    pub fn new(cells: &'a Cells, shard: Shard, app: &str, tables: &'a [Table]) -> Self {
        let ranges = Kind::in_shard(shard, app).map(|kind| {
            let rows = Scan::prefix(&keys::cell(shard, &kind.prefix(app)));
            rows.limit(PAGE_ROWS).keys_only()
        });
        Self {
            cells,
            tables,
            rest: ranges.collect(),
        }
    }

    /// The next keys, in order within each cell. A page can be empty. `None` after the last.
    pub async fn next_page(&mut self) -> Result<Option<Vec<FoundKey>>> {
        let Some(scan) = self.rest.pop() else {
            return Ok(None);
        };
        let rows = self.cells.store.scan(scan.clone()).await?;
        let mut found = Vec::new();
        for (stored, _) in &rows {
            let (cell_prefix, table) = self.split(stored)?;
            if let Some(table) = table {
                found.push(FoundKey {
                    cell: CellId::decode(&cell_prefix[3..])?,
                    table,
                    key: stored.slice(cell_prefix.len() + TABLE_PREFIX_BYTES..),
                    stored: stored.clone(),
                });
            }
        }
        if let Some((last, _)) = rows.get(PAGE_ROWS - 1) {
            let rest = match self.split(last)? {
                (_, Some(_)) => scan.after(last),
                (cell_prefix, None) => {
                    let past_table = [&last[..=cell_prefix.len()], &[u8::MAX; 5]].concat();
                    scan.starting_at(&past_table)
                }
            };
            self.rest.push(rest);
        }
        Ok(Some(found))
    }

    /// The prefix of a row's cell, and the row's table if that is one of those wanted.
    fn split<'k>(&self, stored: &'k [u8]) -> Result<(&'k [u8], Option<Table>)> {
        let cell_prefix = keys::cell_of(stored)
            .filter(|prefix| stored.len() >= prefix.len() + TABLE_PREFIX_BYTES)
            .ok_or_else(|| record::damaged("a row's key is malformed"))?;
        let number = stored[cell_prefix.len()];
        let table = self.tables.iter().find(|table| **table as u8 == number);
        Ok((cell_prefix, table.copied()))
    }
}
