//! An actor's ledger: facts that are appended with its turns and never rewritten, and the
//! projections that reducers fold from those facts.
//!
//! A turn uses its own ledger through [`append`] and [`read`]. [`Ledgers`] serves everyone else.
//!
//! - Facts: `facts` stores them, `in_turn` appends and reads during a turn, and `import` offers
//!   that to guests. `formats` pins the stored bytes.
//! - Projections: `projection` has their rows, `reducer` runs the guest's reducers, and `rebuild`
//!   folds the ledger again. `comparison` compares two versions of a reducer for a deployment.

mod comparison;
mod facts;
#[cfg(test)]
mod formats;
mod import;
mod in_turn;
mod projection;
mod rebuild;
mod reducer;

use std::sync::Arc;

pub use self::facts::{
    Fact, FactFilter, append_runtime_fact, check_fact, last_seq, last_seq_of_kind,
};
pub use self::in_turn::{Appender, append, read};
pub use self::projection::{ProjectionRow, ProjectionState, ProjectionStatus};
pub use self::rebuild::continue_rebuild;
use super::lookup::class_of;
use crate::app::Apps;
use crate::cell::{CellId, Cells, Turn, View, Work};
use crate::sandbox::Sandbox;
use crate::store::Scan;
use crate::store::keys::Table;
use crate::{Page, Paging, Result};

const PAGE_ROWS: usize = 256;
const PAGE_BYTES: usize = 1 << 20;

/// The ledgers of all actors, as seen from outside their turns.
///
/// Projections are read under the actor's lock, because a projection's status is derived from
/// several rows that a commit could change between two reads.
pub struct Ledgers {
    cells: Arc<Cells>,
    apps: Arc<Apps>,
    sandbox: Arc<Sandbox>,
}

impl Ledgers {
    pub fn new(cells: Arc<Cells>, apps: Arc<Apps>, sandbox: Arc<Sandbox>) -> Self {
        Self {
            cells,
            apps,
            sandbox,
        }
    }

    pub async fn facts(
        &self,
        actor: &CellId,
        filter: &FactFilter,
        paging: &Paging,
    ) -> Result<Page<Fact>> {
        let view = self.cells.view(actor).await?;
        let rows = filter.rows(&view, paging.narrow(filter.scan())?).await?;
        paging.page(rows, Fact::decode)
    }

    /// Waits until a matching fact is durable. Returns a page of facts, the oldest first, and the
    /// filter for the facts after that page.
    pub async fn tail_facts(
        &self,
        actor: &CellId,
        filter: FactFilter,
    ) -> Result<(Vec<Fact>, FactFilter)> {
        let read_page = |view: View| {
            let mut rest = FactFilter {
                reverse: false,
                ..filter.clone()
            };
            async move {
                let facts = rest.next_page(&view, PAGE_ROWS).await?;
                if facts.is_empty() {
                    return Ok(None);
                }
                Ok(Some((facts, rest)))
            }
        };
        self.cells.until(actor, read_page).await
    }

    pub async fn projections(&self, actor: &CellId) -> Result<Vec<ProjectionState>> {
        let turn = self.cells.turn(actor).await?;
        let class = class_of(&self.apps, actor)?;
        let mut states = Vec::new();
        for kind in class.info.projections.keys() {
            states.push(projection::state(&turn, &class, kind).await?);
        }
        turn.commit().await?;
        Ok(states)
    }

    pub async fn projection(&self, actor: &CellId, kind: &str) -> Result<ProjectionState> {
        let turn = self.cells.turn(actor).await?;
        let class = class_of(&self.apps, actor)?;
        let state = projection::state(&turn, &class, kind).await;
        turn.commit().await?;
        state
    }

    pub async fn projection_row(
        &self,
        actor: &CellId,
        kind: &str,
        identity: &str,
    ) -> Result<Option<ProjectionRow>> {
        let turn = self.cells.turn(actor).await?;
        let class = class_of(&self.apps, actor)?;
        let row = projection::row(&turn, &class, kind, identity).await;
        turn.commit().await?;
        row
    }

    pub async fn projection_rows(
        &self,
        actor: &CellId,
        kind: &str,
        paging: &Paging,
    ) -> Result<Page<ProjectionRow>> {
        let turn = self.cells.turn(actor).await?;
        let class = class_of(&self.apps, actor)?;
        let scan = paging.narrow(Scan::all())?;
        let rows = projection::rows(&turn, &class, kind, scan).await;
        turn.commit().await?;
        paging.page(rows?, |row| Ok(ProjectionRow::decode(row)))
    }

    /// Begins to rebuild a projection, unless that is under way.
    pub async fn rebuild(&self, actor: &CellId, kind: &str) -> Result<ProjectionState> {
        let mut turn = self.cells.turn(actor).await?;
        let class = class_of(&self.apps, actor)?;
        rebuild::begin(&mut turn, &class, kind).await?;
        let state = projection::state(&turn, &class, kind).await?;
        turn.commit().await?;
        Ok(state)
    }
}

/// Removes the facts and the projections.
pub async fn erase(turn: &mut Turn) -> Result<()> {
    for (kind, _) in turn.scan(Table::Projections, Scan::all()).await? {
        let rebuild = Work::Rebuild(String::from_utf8_lossy(&kind).into());
        turn.set_due(&rebuild, None).await?;
    }
    for table in [
        Table::Facts,
        Table::FactsByKind,
        Table::LastFacts,
        Table::Projections,
        Table::ProjectionRows,
    ] {
        turn.clear(table).await?;
    }
    Ok(())
}
