//! Rebuilding a projection, one page in each turn. Progress is stored, so a rebuild survives a
//! restart.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::projection::{self, Phase, Progress, row_key};
use super::reducer::Reducer;
use super::{FactFilter, Ledgers, PAGE_BYTES, PAGE_ROWS, ProjectionStatus, last_seq};
use crate::actor::lookup::{class_of, log};
use crate::app::Class;
use crate::cell::{Turn, Work};
use crate::store::Scan;
use crate::store::keys::Table;
use crate::{ErrorKind, Limit, Result};

/// A page ends once it has taken this long, so that a slow reducer does not hold the actor's lock.
const PAGE_TIME: Duration = Duration::from_millis(20);
const ROWS_CLEARED_PER_TURN: usize = 1000;

/// Schedules a rebuild, unless one is under way or the ledger is empty.
pub async fn begin(turn: &mut Turn, class: &Class, kind: &str) -> Result<()> {
    let state = projection::state(turn, class, kind).await?;
    if state.status == ProjectionStatus::Rebuilding || state.last_seq == 0 {
        return Ok(());
    }
    let progress = Progress {
        built_by: class.info.projections[kind].clone(),
        through: 0,
        phase: Phase::Clearing,
    };
    turn.put_record(Table::Projections, kind.as_bytes(), &progress);
    let now = turn.now();
    turn.due_by(&Work::Rebuild(kind.into()), now).await
}

/// Does one page of a rebuild in `turn`, schedules the next page, and commits.
pub async fn continue_rebuild(ledgers: &Ledgers, mut turn: Turn, kind: &str) -> Result<()> {
    let stored: Option<Progress> = turn.record(Table::Projections, kind.as_bytes()).await?;
    let mut next_page_at = None;
    if let Some(mut progress) = stored
        && progress.phase.is_rebuilding()
    {
        match rebuild_page(ledgers, &mut turn, kind, &mut progress).await {
            Ok(()) => {}
            Err(error) if error.is_host_fault() => return Err(error),
            Err(error) => {
                let line = format!("a rebuild failed: {error}");
                log(&ledgers.apps, turn.id(), line);
                progress.phase = Phase::Failed(error);
            }
        }
        if progress.phase.is_rebuilding() {
            next_page_at = Some(turn.now());
        }
        turn.put_record(Table::Projections, kind.as_bytes(), &progress);
    }
    let work = Work::Rebuild(kind.into());
    turn.set_due(&work, next_page_at).await?;
    turn.commit().await
}

async fn rebuild_page(
    ledgers: &Ledgers,
    turn: &mut Turn,
    kind: &str,
    progress: &mut Progress,
) -> Result<()> {
    let class = class_of(&ledgers.apps, turn.id())?;
    if class.info.projections.get(kind) != Some(&progress.built_by) {
        return Err(ErrorKind::Conflict.error(format!(
            "another version of `{kind}` was deployed meanwhile"
        )));
    }
    if progress.phase == Phase::Clearing {
        return clear_page(turn, kind, progress).await;
    }
    let limits = class.limits();
    let page = fold_page(ledgers, turn, &class, kind, progress);
    tokio::time::timeout(limits.duration(Limit::Wall), page)
        .await
        .map_err(|_| limits.exceeded_as(ErrorKind::Timeout, Limit::Wall, "the reducer"))?
}

async fn clear_page(turn: &mut Turn, kind: &str, progress: &mut Progress) -> Result<()> {
    let scan = Scan::prefix(&row_key(kind, ""))
        .limit(ROWS_CLEARED_PER_TURN)
        .max_bytes(PAGE_BYTES);
    let old_rows = turn.scan(Table::ProjectionRows, scan).await?;
    for (key, _) in &old_rows {
        turn.delete(Table::ProjectionRows, key);
    }
    if old_rows.is_empty() {
        progress.phase = Phase::Folding;
    }
    Ok(())
}

async fn fold_page(
    ledgers: &Ledgers,
    turn: &mut Turn,
    class: &Arc<Class>,
    kind: &str,
    progress: &mut Progress,
) -> Result<()> {
    let mut reducer = Reducer::new(ledgers.sandbox.clone(), class.clone());
    let began = Instant::now();
    let mut unfolded = FactFilter::default().from(progress.through + 1);
    for fact in unfolded.next_page(turn, PAGE_ROWS).await? {
        if progress.built_by.reads.contains(&fact.kind)
            && let Some(row) = reducer.fold(turn, kind, &fact).await?
        {
            row.write(turn, kind);
        }
        progress.through = fact.seq;
        if began.elapsed() > PAGE_TIME {
            break;
        }
    }
    if progress.through >= last_seq(turn).await? {
        progress.phase = Phase::Live;
    }
    Ok(())
}
