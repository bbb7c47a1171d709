//! A driver: the task that does one cell's due work, a bounded amount at a time, until none is
//! left.

use std::collections::{HashSet, VecDeque};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::pump::FAULT_PAUSE;
use super::{CellId, Cells, Work, delivery};
use crate::base::shares::Permit;
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::{Result, Timestamp};

/// How many items a driver runs at once. With several, a slow receiver delays neither the other
/// receivers nor the cell's alarm.
const MAX_RUNNING: usize = 32;
const PAGE_ROWS: usize = 128;

/// A walk over the cell's due work.
#[derive(Default)]
struct DueScan {
    found: VecDeque<Work>,
    rest: Option<Scan>,
    /// Whether something has changed since this walk began, so that another walk must follow.
    must_restart: bool,
}

impl DueScan {
    async fn next(&mut self, cells: &Cells, cell: &CellId) -> Result<Option<Work>> {
        while self.found.is_empty() {
            let scan = match self.rest.take() {
                Some(rest) => rest,
                None if self.must_restart => {
                    self.must_restart = false;
                    Scan::all().limit(PAGE_ROWS)
                }
                None => break,
            };
            let rows = cells
                .view(cell)
                .await?
                .scan(Table::Due, scan.clone())
                .await?;
            self.rest = rows.get(PAGE_ROWS - 1).map(|(last, _)| scan.after(last));
            for (work, at) in rows {
                let at: Timestamp = record::decode(&at)?;
                if at <= cells.clock.now() {
                    self.found.push_back(record::decode(&work)?);
                } else {
                    // If the clock was set back, the pump has already read past this entry.
                    cells.pump.wake_at(cell.shard(), at);
                }
            }
        }
        Ok(self.found.pop_front())
    }
}

pub async fn run(cells: Arc<Cells>, cell: CellId, wake: Arc<Notify>, mut room: Permit) {
    let mut due = DueScan {
        must_restart: true,
        ..DueScan::default()
    };
    let mut tasks = JoinSet::new();
    let mut running = HashSet::new();
    loop {
        while running.len() < MAX_RUNNING && !cells.tasks.is_draining() && cells.owns(&cell) {
            match due.next(&cells, &cell).await {
                Ok(None) => break,
                Ok(Some(work)) if cells.holds_back(&cell, &work) => {}
                Ok(Some(work)) if running.insert(work.clone()) => {
                    tasks.spawn(attempt(cells.clone(), cell.clone(), work));
                }
                Ok(Some(_)) => {}
                Err(error) => {
                    tracing::error!(%cell, "cannot read due work: {error}");
                    due.must_restart = true;
                    tokio::time::sleep(FAULT_PAUSE).await;
                }
            }
        }
        if running.is_empty() {
            if cells.pump.retire(&cell) {
                return;
            }
        } else {
            tokio::select! {
                Some(Ok(work)) = tasks.join_next() => {
                    running.remove(&work);
                }
                () = wake.notified() => {}
            }
        }
        due.must_restart = true;
        // While other cells wait for a driver, this one goes to the back of their queue.
        if cells.pump.room.has_waiters() {
            drop(room);
            let Ok(next) = cells.pump.room.take(cell.app()).await else {
                return;
            };
            room = next;
        }
    }
}

/// Tries `work` once, and returns it. After a failure it pauses first, which delays the retry.
async fn attempt(cells: Arc<Cells>, cell: CellId, work: Work) -> Work {
    let done = AssertUnwindSafe(perform(&cells, &cell, &work))
        .catch_unwind()
        .await;
    let has_failed = !matches!(done, Ok(Ok(())));
    if has_failed
        && !cells.tasks.is_draining()
        && cells.owns(&cell)
        && !cells.holds_back(&cell, &work)
    {
        if let Ok(Err(error)) = done
            && !error.is_moved()
        {
            tracing::warn!(app = cell.app(), %cell, "due work will be tried again: {error}");
        }
        tokio::time::sleep(FAULT_PAUSE).await;
    }
    work
}

async fn perform(cells: &Arc<Cells>, cell: &CellId, work: &Work) -> Result<()> {
    // While the store refuses writes, a handler would only repeat its outside work at each try.
    if cells.health().is_err() {
        cells.turn_behind_fence(cell).await?.probe().await?;
    }
    let mut turn = match work {
        Work::Deliver(to) => return delivery::deliver(cells, cell, to).await,
        Work::Release | Work::Expire | Work::Purge => cells.turn_behind_fence(cell).await?,
        _ => {
            let behaviour = cells.behaviour(cell.kind())?;
            return behaviour.on_due(cell.clone(), work.clone()).await;
        }
    };
    match work {
        Work::Release => turn.release_delayed().await?,
        Work::Expire => turn.expire_receipts().await?,
        _ => turn.purge().await?,
    }
    turn.commit().await
}
