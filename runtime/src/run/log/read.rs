//! Reading a run's log.

use std::collections::VecDeque;

use super::event::{Event, StoredEntry};
use super::payload::Payload;
use crate::cell::View;
use crate::store::keys::{self, Table};
use crate::store::{Row, Scan, record};
use crate::{Result, Timestamp};

const PAGE_ROWS: usize = 512;
const PAGE_BYTES: usize = 1 << 20;
const SMALL_PAGE_BYTES: usize = 32 << 10;

/// The scan of all entries from number `seq` on.
pub fn entries_from(seq: u64) -> Scan {
    Scan::all().starting_at(&keys::numbered(b"", seq))
}

/// Reads one page of entries, from number `seq` on.
pub async fn page_from(view: &View, seq: u64) -> Result<Vec<Row>> {
    let scan = entries_from(seq).limit(PAGE_ROWS).max_bytes(PAGE_BYTES);
    view.scan(Table::RunLog, scan).await
}

/// Reads entry number `seq`, which must exist, and its time.
pub async fn event(view: &View, seq: u64) -> Result<(Timestamp, Event)> {
    let key = keys::numbered(b"", seq);
    let stored: Option<StoredEntry> = view.record(Table::RunLog, &key).await?;
    let stored = stored
        .ok_or_else(|| record::damaged(format_args!("entry {seq} of a run's log is missing")))?;
    Ok((stored.at, stored.event()?))
}

/// What the run was started with.
pub async fn input(view: &View) -> Result<Payload> {
    let (_, Event::Started { input, .. }) = event(view, 0).await? else {
        return Err(record::damaged("a run's log does not begin with its start"));
    };
    Ok(input)
}

/// Whether the run was started by a release that records requests and timers outside steps.
pub async fn records_io(view: &View) -> Result<bool> {
    let (_, first) = event(view, 0).await?;
    Ok(matches!(
        first,
        Event::Started {
            records_io: true,
            ..
        }
    ))
}

/// The outcome of the request or the overlapping step that began with the effect `id`.
pub async fn outcome(view: &View, id: &str) -> Result<Option<Payload>> {
    let Some(seq) = view.json(Table::Outcomes, id.as_bytes()).await? else {
        return Ok(None);
    };
    match event(view, seq).await? {
        (_, Event::EffectOutcome { outcome, .. }) => Ok(Some(outcome)),
        _ => Err(record::damaged(format_args!(
            "entry {seq} of a run's log is no outcome"
        ))),
    }
}

/// Walks a log, holding one page of it at a time.
#[derive(Default)]
pub struct Cursor {
    /// The number of the entry that comes next.
    pub seq: u64,
    page: VecDeque<Row>,
}

impl Cursor {
    pub fn at(seq: u64) -> Self {
        Self {
            seq,
            page: VecDeque::new(),
        }
    }

    pub fn needs_page(&self) -> bool {
        self.page.is_empty()
    }

    /// At the end of the log, the cursor still needs a page afterwards.
    pub async fn read_page(&mut self, view: &View) -> Result<()> {
        self.page = page_from(view, self.seq).await?.into();
        Ok(())
    }

    /// As [`Cursor::read_page`], for a reader that may hold the page for long.
    pub async fn read_small_page(&mut self, view: &View) -> Result<()> {
        let scan = entries_from(self.seq)
            .limit(PAGE_ROWS)
            .max_bytes(SMALL_PAGE_BYTES);
        self.page = view.scan(Table::RunLog, scan).await?.into();
        Ok(())
    }

    pub fn take(&mut self) -> Result<StoredEntry> {
        let (_, value) = self
            .page
            .pop_front()
            .ok_or_else(|| record::damaged("a run's log is cut short"))?;
        self.seq += 1;
        record::decode(&value)
    }
}
