//! The queue of runs that only `max_parallel_runs` holds back. They go in order, the oldest first.

use super::counters::{GovernorCounters, queued_run};
use crate::Result;
use crate::cell::{Turn, Work};
use crate::govern::settings::Settings;
use crate::run::{AdmissionState, Mail};
use crate::store::Scan;
use crate::store::keys::Table;

const RUNS_PER_TURN: u64 = 256;

/// Counts as many queued runs as active as there is room for, and tells each to ask again.
///
/// Call it in every turn that may have made room, so that no new start can take the room first.
pub async fn fill(turn: &mut Turn, counters: &mut GovernorCounters) -> Result<()> {
    if counters.held == 0 {
        return Ok(());
    }
    let settings = Settings::read(turn).await?;
    let max = settings.max_parallel_runs.unwrap_or(u64::MAX);
    let room = max.saturating_sub(counters.active).min(RUNS_PER_TURN);
    if room == 0 {
        return Ok(());
    }
    let oldest = Scan::all().limit(room as usize);
    let rows = turn.scan(Table::AwaitingRoom, oldest).await?;
    for (key, _) in &rows {
        let id = queued_run(key);
        change_state(turn, counters, &id, AdmissionState::Active).await?;
        Mail::Release.post(turn, &id).await?;
    }
    if rows.len() as u64 == RUNS_PER_TURN {
        turn.due_by(&Work::Sweep, turn.now()).await?;
    }
    Ok(())
}

/// Changes the state of a run's admission, ahead of the run itself. The caller must tell the run.
pub async fn change_state(
    turn: &mut Turn,
    counters: &mut GovernorCounters,
    run: &str,
    state: AdmissionState,
) -> Result<()> {
    let Some(mut admission) = counters.remove(turn, run).await? else {
        return Ok(());
    };
    admission.state = state;
    admission.at = turn.now();
    counters.add_unconfirmed(turn, run, &admission, None).await
}
