//! Rebuilding a projection, a page to a turn. Its progress is stored, so it goes on after a restart.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::projection::{self, Built, Phase, row_key};
use super::{FactFilter, PAGE_BYTES, PAGE_ROWS, ProjectionState, Reducer};
use crate::actor::Actors;
use crate::app::Class;
use crate::cell::{CellId, Turn, Work};
use crate::store::Scan;
use crate::store::keys::Table;
use crate::{ErrorKind, Limit, Result};

/// A page ends after the fact that brings it to this, so that slow reducers do not hold the actor.
const PAGE_TIME: Duration = Duration::from_millis(20);

impl Actors {
    /// Begins a rebuild, unless one is under way.
    pub async fn rebuild(&self, actor: &CellId, kind: &str) -> Result<ProjectionState> {
        let mut turn = self.cells.turn(actor).await?;
        let class = self.class_of(actor)?;
        let state = projection::state(&turn, &class, kind).await?;
        if state.status != super::ProjectionStatus::Rebuilding && state.last_seq > 0 {
            let built = Built {
                by: class.info.projections[kind].clone(),
                through: 0,
                phase: Phase::Clearing,
            };
            turn.put_record(Table::Projections, kind.as_bytes(), &built);
            turn.due_by(&Work::Rebuild(kind.into()), turn.now()).await?;
        }
        let state = projection::state(&turn, &class, kind).await?;
        turn.commit().await.map(|()| state)
    }

    pub(in crate::actor) async fn go_on_rebuilding(
        &self,
        actor: &CellId,
        kind: &str,
    ) -> Result<()> {
        let (mut turn, _chain) = self.begin(actor).await?;
        let built = turn
            .record::<Built>(Table::Projections, kind.as_bytes())
            .await?;
        let mut more = false;
        if let Some(mut built) =
            built.filter(|built| matches!(built.phase, Phase::Clearing | Phase::Folding))
        {
            if let Err(error) = self.rebuild_page(&mut turn, kind, &mut built).await {
                if error.is_host_fault() {
                    return Err(error);
                }
                self.note(actor, format_args!("a rebuild failed: {error}"));
                built.phase = Phase::Failed(error);
            }
            more = matches!(built.phase, Phase::Clearing | Phase::Folding);
            turn.put_record(Table::Projections, kind.as_bytes(), &built);
        }
        turn.set_due(&Work::Rebuild(kind.into()), more.then(|| turn.now()))
            .await?;
        turn.commit().await
    }

    async fn rebuild_page(&self, turn: &mut Turn, kind: &str, built: &mut Built) -> Result<()> {
        let class = self.class_of(turn.id())?;
        if class.info.projections.get(kind) != Some(&built.by) {
            return Err(ErrorKind::Conflict.error(format!(
                "another version of `{kind}` was deployed meanwhile"
            )));
        }
        if built.phase == Phase::Folding {
            let limits = class.limits();
            let page = tokio::time::timeout(
                limits.duration(Limit::Wall),
                self.fold_page(turn, &class, kind, built),
            );
            return page
                .await
                .map_err(|_| limits.passed(ErrorKind::Timeout, Limit::Wall, "the reducer"))?;
        }
        let old = Scan::prefix(&row_key(kind, ""))
            .limit(1000)
            .max_bytes(PAGE_BYTES);
        let old = turn.scan(Table::ProjectionRows, old).await?;
        old.iter()
            .for_each(|(key, _)| turn.delete(Table::ProjectionRows, key));
        if old.is_empty() {
            built.phase = Phase::Folding;
        }
        Ok(())
    }

    async fn fold_page(
        &self,
        turn: &mut Turn,
        class: &Arc<Class>,
        kind: &str,
        built: &mut Built,
    ) -> Result<()> {
        let mut reducer = Reducer::new(self.sandbox.clone(), class.clone());
        let began = Instant::now();
        for fact in FactFilter::default()
            .from(built.through + 1)
            .next_page(turn, PAGE_ROWS)
            .await?
        {
            if built.by.reads.contains(&fact.kind)
                && let Some((identity, state)) = reducer.fold(turn, kind, &fact).await?
            {
                turn.put(
                    Table::ProjectionRows,
                    &row_key(kind, &identity),
                    state.into(),
                );
            }
            built.through = fact.seq;
            if began.elapsed() > PAGE_TIME {
                break;
            }
        }
        if built.through >= super::last_seq(turn, "").await? {
            built.phase = Phase::Live;
        }
        Ok(())
    }
}
