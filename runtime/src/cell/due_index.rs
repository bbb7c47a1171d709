//! Reading a shard's index of due work.

use super::{CellId, Cells, Kind, Work};
use crate::store::{Row, Scan, Shard, keys, record};
use crate::{Result, Timestamp};

/// Usually one entry is due and the next is not, so the first read is short.
const FIRST_PAGE_ROWS: usize = 4;
const PAGE_ROWS: usize = 256;

/// A walk over the entries that were due when it began, in the index's order. It leaves out work
/// that is halted.
pub struct DueEntries<'a> {
    cells: &'a Cells,
    shard: Shard,
    now: Timestamp,
    prefix_bytes: usize,
    page: std::vec::IntoIter<Row>,
    rest: Option<Scan>,
}

impl<'a> DueEntries<'a> {
    /// The entries whose time is `from` or later.
    pub fn since(cells: &'a Cells, shard: Shard, from: Timestamp) -> Self {
        let start = keys::timed(from, b"");
        Self::new(cells, shard, Scan::all().starting_at(&start))
    }

    /// The entries that are due at once, of one app's cells of one kind. They are adjacent in the
    /// index.
    pub fn at_once(cells: &'a Cells, shard: Shard, kind: Kind, app: &str) -> Self {
        let prefix = keys::timed(Timestamp::AT_ONCE, &kind.prefix(app));
        Self::new(cells, shard, Scan::prefix(&prefix))
    }

    fn new(cells: &'a Cells, shard: Shard, scan: Scan) -> Self {
        let prefix = keys::due(shard);
        Self {
            cells,
            shard,
            now: cells.clock.now(),
            prefix_bytes: prefix.len(),
            page: Vec::new().into_iter(),
            rest: Some(scan.limit(FIRST_PAGE_ROWS).under(&prefix)),
        }
    }

    /// The next entry's cell and time. The walk ends at the first entry that is not due yet, and
    /// tells the pump that entry's time.
    pub async fn next(&mut self) -> Result<Option<(CellId, Timestamp)>> {
        while let Some((key, _)) = self.next_row().await? {
            let (at, cell_and_work) = keys::split_timed(&key[self.prefix_bytes..])?;
            if at > self.now {
                self.cells.pump.wake_at(self.shard, at);
                break;
            }
            let cell = CellId::decode(cell_and_work)?;
            // Work that cannot be decoded is left for the cell's driver to report, so that it
            // delays no other cell.
            let work = record::decode::<Work>(&cell_and_work[cell.as_bytes().len()..]);
            if !work.is_ok_and(|work| self.cells.holds_back(&cell, &work)) {
                return Ok(Some((cell, at)));
            }
        }
        Ok(None)
    }

    async fn next_row(&mut self) -> Result<Option<Row>> {
        if self.page.len() == 0
            && let Some(scan) = self.rest.take()
        {
            tokio::task::consume_budget().await;
            let rows = self.cells.store.scan(scan.clone()).await?;
            if rows.len() == scan.limit
                && let Some((last, _)) = rows.last()
            {
                self.rest = Some(Scan {
                    limit: PAGE_ROWS,
                    ..scan.after(last)
                });
            }
            self.page = rows.into_iter();
        }
        Ok(self.page.next())
    }
}
