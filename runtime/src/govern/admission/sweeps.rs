//! A governor's walks over runs after its settings have changed. Each goes on from where a restart found it.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::counters::{Admission, GovernorCounters};
use super::room;
use crate::cell::{CellId, Turn, Work};
use crate::govern::Governors;
use crate::govern::settings::Settings;
use crate::manifest::covers;
use crate::run::{AdmissionState, Head, Mail};
use crate::store::Scan;
use crate::store::keys::Table;
use crate::store::record::Record;
use crate::{Paging, Result, RunFilter, Timestamp};

const PAGE_RUNS: usize = 256;
/// A run that was admitted just before the switch is listed only a moment after it.
const SECOND_LOOK: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Kind {
    /// Has each held run that is no longer paused evaluated again.
    Release,
    /// Cancels each active run of its targets, while the kill switch covers it.
    Cancel,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Sweep {
    began_at: Timestamp,
    due_at: Timestamp,
    cursor: Vec<u8>,
    is_last_look: bool,
    targets: BTreeSet<String>,
}

impl Record for Sweep {}

/// Whose active runs a change of the settings cancels.
pub enum Cancel {
    Nobody,
    Killed(String),
    AllKilled,
}

async fn begin(turn: &mut Turn, kind: Kind, targets: BTreeSet<String>) -> Result<()> {
    let now = turn.now();
    turn.put_record(
        Table::Sweeps,
        &[kind as u8],
        &Sweep {
            began_at: now,
            due_at: Timestamp::AT_ONCE,
            targets,
            ..Sweep::default()
        },
    );
    turn.due_by(&Work::Sweep, now).await
}

pub async fn begin_release(turn: &mut Turn) -> Result<()> {
    begin(turn, Kind::Release, BTreeSet::new()).await
}

pub async fn begin_cancel(turn: &mut Turn, settings: &Settings, cancel: &Cancel) -> Result<()> {
    if matches!(cancel, Cancel::Nobody) {
        return Ok(());
    }
    let earlier = turn
        .record::<Sweep>(Table::Sweeps, &[Kind::Cancel as u8])
        .await?
        .unwrap_or_default()
        .targets;
    let is_meant = |entry: &&String| {
        !matches!(cancel, Cancel::Killed(own) if own != *entry) || earlier.contains(*entry)
    };
    begin(
        turn,
        Kind::Cancel,
        settings
            .kill_switch
            .iter()
            .filter(is_meant)
            .cloned()
            .collect(),
    )
    .await
}

async fn release(
    turn: &mut Turn,
    counters: &mut GovernorCounters,
    settings: &Settings,
    sweep: Sweep,
) -> Result<Option<Sweep>> {
    let rows = turn
        .scan(
            Table::Held,
            Scan::all().after(&sweep.cursor).limit(PAGE_RUNS),
        )
        .await?;
    for (key, _) in &rows {
        let id = String::from_utf8_lossy(&key[8..]);
        let is_paused = |Admission { class, name, .. }| {
            covers(&settings.paused, &class, &name) && !covers(&settings.kill_switch, &class, &name)
        };
        if !turn
            .record(Table::Admissions, id.as_bytes())
            .await?
            .is_some_and(is_paused)
        {
            turn.delete(Table::Held, key);
            // It joins the queue now, so that the order does not depend on which run applies first.
            if settings.max_parallel_runs.is_some() {
                room::change_standing(turn, counters, &id, AdmissionState::AwaitingRoom).await?;
            }
            Mail::Release.post(turn, &id).await?;
        }
    }
    Ok(rows.get(PAGE_RUNS - 1).map(|(last, _)| Sweep {
        cursor: last.to_vec(),
        ..sweep
    }))
}

impl Governors {
    async fn cancel(
        &self,
        turn: &mut Turn,
        settings: &Settings,
        sweep: Sweep,
    ) -> Result<Option<Sweep>> {
        let mut paging = Paging::default().limit(PAGE_RUNS);
        if !sweep.cursor.is_empty() {
            paging = paging.cursor(String::from_utf8_lossy(&sweep.cursor));
        }
        let page = self
            .runs
            .queries()
            .heads(turn.id().app(), &RunFilter::default().active(), &paging)
            .await?;
        for Head { state, .. } in page.items {
            let is_among = |entries| covers(entries, &state.spec.class, &state.spec.name);
            if state.stop.is_none() && is_among(&settings.kill_switch) && is_among(&sweep.targets) {
                Mail::Cancel.post(turn, &state.spec.id).await?;
            }
        }
        Ok(match page.next {
            Some(next) => Some(Sweep {
                cursor: next.into(),
                ..sweep
            }),
            None if sweep.is_last_look => None,
            None => Some(Sweep {
                due_at: sweep.began_at + SECOND_LOOK,
                cursor: Vec::new(),
                is_last_look: true,
                ..sweep
            }),
        })
    }

    pub(crate) async fn sweep(&self, governor: &CellId) -> Result<()> {
        let mut turn = self.cells.turn(governor).await?;
        let settings = Settings::read(&turn).await?;
        let mut due = Vec::new();
        let mut counters = GovernorCounters::read(&turn).await?;
        for kind in [Kind::Release, Kind::Cancel] {
            let Some(sweep) = turn.record::<Sweep>(Table::Sweeps, &[kind as u8]).await? else {
                continue;
            };
            let rest = match kind {
                _ if sweep.due_at > turn.now() => Some(sweep),
                Kind::Release => release(&mut turn, &mut counters, &settings, sweep).await?,
                Kind::Cancel => self.cancel(&mut turn, &settings, sweep).await?,
            };
            match &rest {
                Some(rest) => turn.put_record(Table::Sweeps, &[kind as u8], rest),
                None => turn.delete(Table::Sweeps, &[kind as u8]),
            }
            due.extend(rest.map(|rest| rest.due_at));
        }
        turn.set_due(&Work::Sweep, due.into_iter().min()).await?;
        room::fill(&mut turn, &mut counters).await?;
        counters.save(&mut turn);
        turn.commit().await
    }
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
