//! Sweeps: a governor's walks over existing runs after its settings have changed.
//!
//! A sweep takes one page of runs in each turn and stores its cursor, so it survives a restart.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::counters::{Admission, GovernorCounters, queued_run};
use super::room;
use crate::cell::{CellId, Turn, Work};
use crate::govern::settings::Settings;
use crate::manifest::covers;
use crate::run::{AdmissionState, Head, Mail, Runs};
use crate::store::Scan;
use crate::store::keys::Table;
use crate::store::record::Record;
use crate::{Paging, Result, RunFilter, Timestamp};

const PAGE_RUNS: usize = 256;
/// A run that was admitted just before a kill switch is listed only a moment after it. So a sweep
/// that cancels makes a second pass, this long after it began.
const SECOND_PASS_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Kind {
    /// Tells each held run that is no longer paused to ask for admission again.
    Release,
    /// Cancels each active run of the sweep's targets, while the kill switch covers that run.
    Cancel,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Sweep {
    began_at: Timestamp,
    due_at: Timestamp,
    cursor: Vec<u8>,
    is_second_pass: bool,
    /// The entries of the kill switch whose runs are cancelled.
    targets: BTreeSet<String>,
}

impl Record for Sweep {}

/// Which active runs a change of the settings cancels.
pub enum Cancel {
    Nobody,
    /// The runs that this entry of the kill switch covers.
    Killed(String),
    /// The runs that any entry of the kill switch covers.
    AllKilled,
}

/// Begins a sweep, which replaces any of the same kind that is under way.
async fn begin(turn: &mut Turn, kind: Kind, targets: BTreeSet<String>) -> Result<()> {
    let now = turn.now();
    let sweep = Sweep {
        began_at: now,
        due_at: Timestamp::AT_ONCE,
        targets,
        ..Sweep::default()
    };
    turn.put_record(Table::Sweeps, &[kind as u8], &sweep);
    turn.due_by(&Work::Sweep, now).await
}

pub async fn begin_release(turn: &mut Turn) -> Result<()> {
    begin(turn, Kind::Release, BTreeSet::new()).await
}

/// Begins to cancel runs. The targets of an unfinished sweep stay, while they are still killed.
pub async fn begin_cancel(turn: &mut Turn, settings: &Settings, cancel: &Cancel) -> Result<()> {
    let only = match cancel {
        Cancel::Nobody => return Ok(()),
        Cancel::Killed(entry) => Some(entry),
        Cancel::AllKilled => None,
    };
    let unfinished: Option<Sweep> = turn.record(Table::Sweeps, &[Kind::Cancel as u8]).await?;
    let earlier_targets = unfinished.unwrap_or_default().targets;
    let mut targets = settings.kill_switch.clone();
    if let Some(only) = only {
        targets.retain(|entry| entry == only || earlier_targets.contains(entry));
    }
    begin(turn, Kind::Cancel, targets).await
}

/// Takes the next page of each sweep that is due.
pub async fn advance(runs: &Arc<Runs>, governor: &CellId) -> Result<()> {
    let mut turn = runs.cells.turn(governor).await?;
    let settings = Settings::read(&turn).await?;
    let mut counters = GovernorCounters::read(&turn).await?;
    let mut due_times = Vec::new();
    for kind in [Kind::Release, Kind::Cancel] {
        let key = [kind as u8];
        let Some(sweep) = turn.record::<Sweep>(Table::Sweeps, &key).await? else {
            continue;
        };
        let rest = match kind {
            _ if sweep.due_at > turn.now() => Some(sweep),
            Kind::Release => release_page(&mut turn, &mut counters, &settings, sweep).await?,
            Kind::Cancel => cancel_page(runs, &mut turn, &settings, sweep).await?,
        };
        match rest {
            Some(rest) => {
                turn.put_record(Table::Sweeps, &key, &rest);
                due_times.push(rest.due_at);
            }
            None => turn.delete(Table::Sweeps, &key),
        }
    }
    turn.set_due(&Work::Sweep, due_times.into_iter().min())
        .await?;
    room::fill(&mut turn, &mut counters).await?;
    counters.save(&mut turn);
    turn.commit().await
}

/// Returns the rest of the sweep, or `None` once it is finished.
async fn release_page(
    turn: &mut Turn,
    counters: &mut GovernorCounters,
    settings: &Settings,
    mut sweep: Sweep,
) -> Result<Option<Sweep>> {
    // A killed run is released too, so that its next evaluation denies it.
    let stays_paused = |Admission { class, name, .. }| {
        covers(&settings.paused, &class, &name) && !covers(&settings.kill_switch, &class, &name)
    };
    let page = Scan::all().after(&sweep.cursor).limit(PAGE_RUNS);
    let rows = turn.scan(Table::Held, page).await?;
    for (key, _) in &rows {
        let id = queued_run(key);
        if Admission::read(turn, &id).await?.is_some_and(stays_paused) {
            continue;
        }
        turn.delete(Table::Held, key);
        // The run joins the queue now, so that the order does not depend on which run asks first.
        if settings.max_parallel_runs.is_some() {
            room::change_state(turn, counters, &id, AdmissionState::AwaitingRoom).await?;
        }
        Mail::Release.post(turn, &id).await?;
    }
    let Some((last_of_full_page, _)) = rows.get(PAGE_RUNS - 1) else {
        return Ok(None);
    };
    sweep.cursor = last_of_full_page.to_vec();
    Ok(Some(sweep))
}

/// Returns the rest of the sweep, or `None` once it is finished.
async fn cancel_page(
    runs: &Runs,
    turn: &mut Turn,
    settings: &Settings,
    mut sweep: Sweep,
) -> Result<Option<Sweep>> {
    let mut paging = Paging::default().limit(PAGE_RUNS);
    if !sweep.cursor.is_empty() {
        paging = paging.cursor(String::from_utf8_lossy(&sweep.cursor));
    }
    let active = RunFilter::default().active();
    let page = runs
        .queries()
        .heads(turn.id().app(), &active, &paging)
        .await?;
    for Head { state, .. } in page.items {
        let is_among = |entries| covers(entries, &state.spec.class, &state.spec.name);
        if state.stop.is_none() && is_among(&settings.kill_switch) && is_among(&sweep.targets) {
            Mail::Cancel.post(turn, &state.spec.id).await?;
        }
    }
    match page.next {
        Some(next) => sweep.cursor = next.into(),
        None if sweep.is_second_pass => return Ok(None),
        None => {
            sweep.due_at = sweep.began_at + SECOND_PASS_AFTER;
            sweep.cursor.clear();
            sweep.is_second_pass = true;
        }
    }
    Ok(Some(sweep))
}

#[cfg(test)]
mod formats {
    use super::Kind;
    use crate::store::pins::pin_numbers;

    #[test]
    fn kinds_of_sweep_keep_their_numbers() {
        pin_numbers!(Kind {
            Release => 0,
            Cancel => 1,
        });
    }
}
