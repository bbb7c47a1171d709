//! Releasing the answers that actors keep for a run's calls.
//!
//! A callee keeps its answer under the call's id, so that a repeated call gets the same answer. The
//! run has a row for each such answer. The commit that records the answer makes its release due, so
//! no crash can lose the release. An answer that was never recorded is kept for a redrive, until
//! the run is removed.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::Result;
use crate::actor::Actors;
use crate::cell::{CellId, Turn, Work};
use crate::run::Runs;
use crate::store::keys::Table;
use crate::store::{Row, Scan};

/// Releases wait this long, so that those of many calls share a commit.
const RELEASE_DELAY: Duration = Duration::from_secs(1);
const PAGE_ROWS: usize = 256;
const RELEASES_AT_ONCE: usize = 16;

/// Notes that `callee` is about to be called, and may come to keep an answer under `id`.
pub fn note_call(turn: &mut Turn, callee: &CellId, id: &str) {
    let callee = Bytes::copy_from_slice(callee.as_bytes());
    turn.put(Table::UnansweredCalls, id.as_bytes(), callee);
}

/// Notes that the callee's turn failed, so that it keeps no answer.
pub fn note_failed(turn: &mut Turn, id: &str) {
    turn.delete(Table::UnansweredCalls, id.as_bytes());
}

/// Makes the answer's release due. Call it in the turn that records the answer.
pub async fn note_answered(turn: &mut Turn, callee: &CellId, id: &str) -> Result<()> {
    let callee = Bytes::copy_from_slice(callee.as_bytes());
    turn.delete(Table::UnansweredCalls, id.as_bytes());
    turn.put(Table::AnsweredCalls, id.as_bytes(), callee);
    let due = turn.now() + RELEASE_DELAY;
    turn.due_by(&Work::Sweep, due).await
}

/// Releases a page of the answers that the run has recorded, and makes the rest due.
pub async fn release_recorded(runs: &Runs, run: &CellId) -> Result<()> {
    let view = runs.cells.view(run).await?;
    let page = view
        .scan(Table::AnsweredCalls, Scan::all().limit(PAGE_ROWS))
        .await?;
    drop(view);
    release(&runs.actors, page.clone()).await?;

    let mut turn = runs.cells.turn(run).await?;
    for (id, _) in &page {
        turn.delete(Table::AnsweredCalls, id);
    }
    let delay = if page.len() == PAGE_ROWS {
        Duration::ZERO
    } else {
        RELEASE_DELAY
    };
    let next = turn.first(Table::AnsweredCalls, Scan::all()).await?;
    let due = next.is_some().then(|| turn.now() + delay);
    turn.set_due(&Work::Sweep, due).await?;
    turn.commit().await
}

/// Releases every answer that is kept for a run, which is about to be removed.
pub async fn release_all(runs: &Runs, run: &CellId) -> Result<()> {
    let view = runs.cells.view(run).await?;
    for table in [Table::UnansweredCalls, Table::AnsweredCalls] {
        let calls = view.scan(table, Scan::all()).await?;
        release(&runs.actors, calls).await?;
    }
    Ok(())
}

async fn release(actors: &Actors, calls: Vec<Row>) -> Result<()> {
    let release_one = |(id, callee): Row| async move {
        let callee = CellId::decode(&callee)?;
        actors
            .release_effect(&callee, &String::from_utf8_lossy(&id))
            .await
    };
    let releases = stream::iter(calls).map(release_one);
    releases
        .buffer_unordered(RELEASES_AT_ONCE)
        .try_collect()
        .await
}
