//! Compares admissions with their runs, and repairs those that differ.
//!
//! An admission is committed before its run. A crash between the two commits would leave it counted
//! for ever, so each admission that lasts for [`CHECK_AFTER`] is compared once with its run.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::counters::{Admission, CHECK_AFTER, GovernorCounters};
use super::{room, sweeps};
use crate::Result;
use crate::cell::{CellId, Cells, Turn, Work};
use crate::run::{self, AdmissionState, Head, Runs};
use crate::store::keys::{self, Table};
use crate::store::{Row, Scan};

const CHECKS_PER_TURN: usize = 256;
const CONCURRENT_CHECKS: usize = 16;

/// A row of [`Table::AdmissionChecks`], with what the comparison found.
struct Check {
    key: Bytes,
    run: String,
    /// The id of the run that this one restarts, or empty.
    restarts: Bytes,
    mismatch: Option<Mismatch>,
}

struct Mismatch {
    /// Identifies the admission that was compared. The run may have a newer one by now.
    evaluation_seq: u64,
    /// The run's own state: `None` if the run has ended or does not exist.
    actual: Option<AdmissionState>,
}

/// Makes a batch of the checks that are due, and schedules the next batch.
pub async fn check_due(runs: &Arc<Runs>, governor: &CellId) -> Result<()> {
    let cells = &runs.cells;
    let last_due = keys::timed(cells.clock.now().minus(CHECK_AFTER), b"\xff");
    let batch = Scan::all().before(&last_due).limit(CHECKS_PER_TURN);
    let due = cells
        .view(governor)
        .await?
        .scan(Table::AdmissionChecks, batch)
        .await?;
    let checks: Vec<Check> = stream::iter(due)
        .map(|row| check(runs, governor, row))
        .buffered(CONCURRENT_CHECKS)
        .try_collect()
        .await?;

    let mut turn = cells.turn(governor).await?;
    let mut counters = GovernorCounters::read(&turn).await?;
    for check in checks {
        turn.delete(Table::AdmissionChecks, &check.key);
        repair(cells, &mut turn, &mut counters, check).await?;
    }
    room::fill(&mut turn, &mut counters).await?;
    counters.save(&mut turn);
    schedule_next(&mut turn).await?;
    turn.commit().await
}

async fn check(runs: &Arc<Runs>, governor: &CellId, row: Row) -> Result<Check> {
    let (key, restarts) = row;
    let (_, run) = keys::split_timed(&key)?;
    let run = String::from_utf8_lossy(run).into_owned();
    let mismatch = compare(runs, governor, &run).await?;
    Ok(Check {
        key,
        run,
        restarts,
        mismatch,
    })
}

/// Compares the admission of run `id` with the run. This takes no turn of the governor.
async fn compare(runs: &Arc<Runs>, governor: &CellId, id: &str) -> Result<Option<Mismatch>> {
    let cells = &runs.cells;
    let Some(admission) = Admission::read(&cells.view(governor).await?, id).await? else {
        return Ok(None);
    };
    let run = run::cell(governor.app(), id)?;
    let head = Head::read(&cells.view(&run).await?).await?;
    if head.and_then(|head| head.state.admission_state()) == Some(admission.state) {
        return Ok(None);
    }
    // The run may be about to commit, so only its own answer counts as a mismatch.
    let actual = cells
        .ask(runs, &run, run::requests::ReadAdmissionState)
        .await?;
    if actual == Some(admission.state) {
        return Ok(None);
    }
    Ok(Some(Mismatch {
        evaluation_seq: admission.evaluation_seq,
        actual,
    }))
}

/// Makes an admission agree with its run, unless it has been replaced since the comparison.
async fn repair(
    cells: &Arc<Cells>,
    turn: &mut Turn,
    counters: &mut GovernorCounters,
    check: Check,
) -> Result<()> {
    let Some(mismatch) = check.mismatch else {
        return Ok(());
    };
    let current = Admission::read(turn, &check.run).await?;
    if current.is_none_or(|current| current.evaluation_seq != mismatch.evaluation_seq) {
        return Ok(());
    }
    let Some(mut admission) = counters.remove(turn, &check.run).await? else {
        return Ok(());
    };
    if let Some(state) = mismatch.actual {
        admission.state = state;
        counters.add(turn, &check.run, &admission);
        sweeps::begin_release(turn).await?;
    } else if !check.restarts.is_empty() {
        let restarted = String::from_utf8_lossy(&check.restarts);
        give_back(cells, turn, counters, &restarted, admission).await?;
    }
    Ok(())
}

/// Returns an admission to run `id`, whose restart took it and was then cut off by a crash.
async fn give_back(
    cells: &Arc<Cells>,
    turn: &mut Turn,
    counters: &mut GovernorCounters,
    id: &str,
    mut admission: Admission,
) -> Result<()> {
    let view = cells.view(&run::cell(turn.id().app(), id)?).await?;
    let Some(head) = Head::read(&view).await? else {
        return Ok(());
    };
    if head.state.outcome.is_none()
        && head.state.spec.parent.is_none()
        && let Some(state) = head.state.admission_state()
        && turn.get(Table::Admissions, id.as_bytes()).await?.is_none()
    {
        admission.state = state;
        admission.at = turn.now();
        counters.add_unconfirmed(turn, id, &admission, None).await?;
        sweeps::begin_release(turn).await?;
    }
    Ok(())
}

async fn schedule_next(turn: &mut Turn) -> Result<()> {
    let oldest = turn.first_time(Table::AdmissionChecks).await?;
    let mut next = oldest.map(|admitted_at| admitted_at + CHECK_AFTER);
    if let Some(due_at) = &mut next
        && *due_at > turn.now()
    {
        // Waits a little longer, so that a steady stream of admissions is checked in batches.
        *due_at = (*due_at).max(turn.now() + CHECK_AFTER / 4);
    }
    turn.set_due(&Work::Timer, next).await
}
