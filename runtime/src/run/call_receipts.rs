//! Letting go of the answers that actors keep for a run's calls.
//!
//! A callee keeps its answer under the call's id, so that a repeat gets it too. The run has a row for each such
//! answer. The commit that records the answer makes its release due, so no crash can lose that. An answer that was
//! never recorded is kept for a redrive, until the run is removed.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Runs;
use super::log::journal::Journal;
use crate::Result;
use crate::cell::{CellId, Work};
use crate::store::keys::Table;
use crate::store::{Row, Scan};

/// Releases wait this long, so that those of many calls share a commit.
const RELEASE_DELAY: Duration = Duration::from_secs(1);
const PAGE_ROWS: usize = 256;
const RELEASES_AT_ONCE: usize = 16;

impl Journal {
    /// Notes that `callee` is about to be called, and may come to keep an answer under `id`.
    pub fn note_call(&mut self, callee: &CellId, id: &str) {
        self.turn.put(
            Table::UnansweredCalls,
            id.as_bytes(),
            Bytes::copy_from_slice(callee.as_bytes()),
        );
    }

    /// Notes that the callee's turn failed, and so keeps no answer.
    pub fn note_call_failed(&mut self, id: &str) {
        self.turn.delete(Table::UnansweredCalls, id.as_bytes());
    }

    /// Call it in the turn that records the answer.
    pub async fn note_call_answered(&mut self, callee: &CellId, id: &str) -> Result<()> {
        self.turn.delete(Table::UnansweredCalls, id.as_bytes());
        self.turn.put(
            Table::AnsweredCalls,
            id.as_bytes(),
            Bytes::copy_from_slice(callee.as_bytes()),
        );
        let due = self.turn.now() + RELEASE_DELAY;
        self.turn.due_by(&Work::Sweep, due).await
    }
}

impl Runs {
    /// Releases some of the answers that the run has recorded, and has the rest fall due.
    pub(super) async fn release_recorded_answers(&self, run: &CellId) -> Result<()> {
        let page = self
            .cells
            .view(run)
            .await?
            .scan(Table::AnsweredCalls, Scan::all().limit(PAGE_ROWS))
            .await?;
        self.release_answers(page.clone()).await?;
        let mut turn = self.cells.turn(run).await?;
        for (id, _) in &page {
            turn.delete(Table::AnsweredCalls, id);
        }
        let delay = if page.len() == PAGE_ROWS {
            Duration::ZERO
        } else {
            RELEASE_DELAY
        };
        let due = turn
            .first(Table::AnsweredCalls, Scan::all())
            .await?
            .map(|_| turn.now() + delay);
        turn.set_due(&Work::Sweep, due).await?;
        turn.commit().await
    }

    /// Releases every answer that is kept for a run, which is about to be removed.
    pub(super) async fn release_all_answers(&self, run: &CellId) -> Result<()> {
        let view = self.cells.view(run).await?;
        for table in [Table::UnansweredCalls, Table::AnsweredCalls] {
            self.release_answers(view.scan(table, Scan::all()).await?)
                .await?;
        }
        Ok(())
    }

    async fn release_answers(&self, calls: Vec<Row>) -> Result<()> {
        let release = |(id, callee): Row| async move {
            self.actors
                .release_effect(&CellId::decode(&callee)?, &String::from_utf8_lossy(&id))
                .await
        };
        stream::iter(calls)
            .map(release)
            .buffer_unordered(RELEASES_AT_ONCE)
            .try_collect()
            .await
    }
}
