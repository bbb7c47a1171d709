//! Reading a run's log.

pub mod event;
#[cfg(test)]
mod formats;
pub mod journal;
pub mod payload;
pub mod state;

use std::collections::VecDeque;

use serde::Serialize;
use serde_json::value::RawValue;

use self::event::{Event, Stored};
use self::journal::Head;
use self::payload::Payload;
use super::{Runs, no_such_run};
use crate::cell::{CellId, View};
use crate::store::keys::{self, Table};
use crate::store::{Row, Scan, record};
use crate::{Page, Paging, Result, Timestamp};

const PAGE_ROWS: usize = 512;
const PAGE_BYTES: usize = 1 << 20;

/// One entry of a run's log.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct LogEntry {
    /// The run's id.
    pub run: String,
    /// The entry's number, from 0.
    pub seq: u64,
    /// What happened, such as `effect.completed`.
    pub kind: String,
    /// The details, which depend on the kind.
    pub payload: Box<RawValue>,
    /// When it was written.
    pub at: Timestamp,
}

fn public(run: &CellId, (key, value): Row) -> Result<LogEntry> {
    let stored: Stored = record::decode(&value)?;
    let (kind, payload) = stored.kind_and_payload()?;
    Ok(LogEntry {
        run: run.name().into(),
        seq: keys::number_of(&key)?,
        kind,
        payload,
        at: stored.at,
    })
}

fn from(seq: u64) -> Scan {
    Scan::all().starting_at(&keys::numbered(b"", seq))
}

pub async fn event(view: &View, seq: u64) -> Result<(Timestamp, Event)> {
    let stored: Option<Stored> = view
        .record(Table::RunLog, &keys::numbered(b"", seq))
        .await?;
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

    pub async fn read_page(&mut self, view: &View) -> Result<()> {
        self.page = view
            .scan(
                Table::RunLog,
                from(self.seq).limit(PAGE_ROWS).max_bytes(PAGE_BYTES),
            )
            .await?
            .into();
        Ok(())
    }

    pub fn take(&mut self) -> Result<Stored> {
        let (_, value) = self
            .page
            .pop_front()
            .ok_or_else(|| record::damaged("a run's log is cut short"))?;
        self.seq += 1;
        record::decode(&value)
    }
}

impl Runs {
    pub async fn log(&self, run: &CellId, seq: u64, paging: &Paging) -> Result<Page<LogEntry>> {
        self.head(run).await?;
        let rows = self
            .cells
            .view(run)
            .await?
            .scan(Table::RunLog, paging.narrow(from(seq))?)
            .await?;
        paging.page(rows, |row| public(run, row))
    }

    /// Some entries from `seq` on, as soon as any is durable. None once the run has ended without more.
    pub async fn tail(&self, run: &CellId, seq: u64) -> Result<Vec<LogEntry>> {
        let read = |view: View| async move {
            let head = Head::read(&view).await?.ok_or_else(|| no_such_run(run))?;
            let rows = view
                .scan(
                    Table::RunLog,
                    from(seq).limit(PAGE_ROWS).max_bytes(PAGE_BYTES),
                )
                .await?;
            Ok(Some(rows).filter(|rows| !rows.is_empty() || head.state.outcome.is_some()))
        };
        self.cells
            .until(run, read)
            .await?
            .into_iter()
            .map(|row| public(run, row))
            .collect()
    }
}
