//! Held runs that are free to go, but for `max_parallel_runs`. They get the places that come free, the oldest first.

use super::counters::{Admission, GovernorCounters};
use crate::Result;
use crate::cell::{Turn, Work};
use crate::govern::settings::Settings;
use crate::run::{AdmissionState, Mail};
use crate::store::Scan;
use crate::store::keys::Table;

const PLACES_PER_TURN: u64 = 256;

/// Gives each free place to a run that waits for one, and has that run apply again.
///
/// Call it in every turn that may have freed a place, so that no new start can take the place first.
pub async fn fill(turn: &mut Turn, counters: &mut GovernorCounters) -> Result<()> {
    if counters.held == 0 {
        return Ok(());
    }
    let max = Settings::read(turn)
        .await?
        .max_parallel_runs
        .unwrap_or(u64::MAX);
    let room = max.saturating_sub(counters.active).min(PLACES_PER_TURN);
    if room == 0 {
        return Ok(());
    }
    let rows = turn
        .scan(Table::AwaitingRoom, Scan::all().limit(room as usize))
        .await?;
    for (key, _) in &rows {
        let id = String::from_utf8_lossy(&key[8..]);
        change_standing(turn, counters, &id, AdmissionState::Active).await?;
        Mail::Release.post(turn, &id).await?;
    }
    if rows.len() as u64 == PLACES_PER_TURN {
        turn.due_by(&Work::Sweep, turn.now()).await?;
    }
    Ok(())
}

/// Gives the run's place another standing, which the run is about to learn of.
pub async fn change_standing(
    turn: &mut Turn,
    counters: &mut GovernorCounters,
    run: &str,
    standing: AdmissionState,
) -> Result<()> {
    let Some(place) = counters.unseat(turn, run).await? else {
        return Ok(());
    };
    let place = Admission {
        standing,
        at: turn.now(),
        ..place
    };
    counters.seat_until_checked(turn, run, &place, None).await
}
