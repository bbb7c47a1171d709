//! A run's log as callers read it.

use serde::Serialize;
use serde_json::value::RawValue;

use super::Queries;
use crate::cell::{CellId, View};
use crate::run::log::{self, StoredEntry, no_such_run};
use crate::store::keys::{self, Table};
use crate::store::{Row, record};
use crate::{Page, Paging, Result, Timestamp};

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

impl LogEntry {
    fn decode(run: &CellId, row: Row) -> Result<Self> {
        let (key, value) = row;
        let stored: StoredEntry = record::decode(&value)?;
        let (kind, payload) = stored.kind_and_payload()?;
        Ok(Self {
            run: run.name().into(),
            seq: keys::number_of(&key)?,
            kind,
            payload,
            at: stored.at,
        })
    }
}

impl Queries<'_> {
    /// A page of the entries from number `seq` on.
    pub async fn log(self, run: &CellId, seq: u64, paging: &Paging) -> Result<Page<LogEntry>> {
        let view = self.view(run).await?;
        let scan = paging.narrow(log::entries_from(seq))?;
        let rows = view.scan(Table::RunLog, scan).await?;
        paging.page(rows, |row| LogEntry::decode(run, row))
    }

    /// Some entries from number `seq` on, as soon as any is durable. Empty if the run has ended
    /// without any.
    pub async fn tail(self, run: &CellId, seq: u64) -> Result<Vec<LogEntry>> {
        let read = |view: View| async move {
            let head = self.visible_head(&view).await?;
            let head = head.ok_or_else(|| no_such_run(run))?;
            let rows = log::page_from(&view, seq).await?;
            let is_answer = !rows.is_empty() || head.state.outcome.is_some();
            Ok(is_answer.then_some(rows))
        };
        let rows = self.cells.until(run, read).await?;
        rows.into_iter()
            .map(|row| LogEntry::decode(run, row))
            .collect()
    }
}
