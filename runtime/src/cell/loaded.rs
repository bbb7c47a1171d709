//! What a cell keeps in memory from one turn to the next.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::commit::LatestCommit;
use super::gate::Gate;
use super::view::Generations;
use super::{CellId, Cells};
use crate::Result;
use crate::store::{Scan, ShardGuard, keys};

pub struct Loaded {
    pub gate: Arc<Gate>,
    pub generations: Generations,
    pub latest_commit: LatestCommit,
    pub memo: Option<Memo>,
    pub stopwatch: Option<Stopwatch>,
}

/// A decoded row that one turn leaves for the next. The cell never looks inside.
pub type Memo = Box<dyn Any + Send + Sync>;

pub struct Stopwatch {
    /// When it was started, by the monotonic clock.
    pub started_at: Duration,
    /// Its reading at that time.
    pub initial: Duration,
}

/// Whether the caller that begins a turn expects the cell to have stored rows. A wrong guess costs
/// one read.
#[derive(Clone, Copy, PartialEq)]
pub enum Expect {
    Stored,
    New,
}

impl Loaded {
    pub async fn read(
        cells: &Cells,
        id: &CellId,
        shard_guard: &ShardGuard,
        expect: Expect,
    ) -> Result<Self> {
        let is_new = expect == Expect::New && has_no_rows(cells, id).await?;
        let generations = if is_new {
            Generations::new()
        } else {
            cells.view(id).await?.generations
        };
        Ok(Self {
            gate: Arc::new(Gate::new(shard_guard.tenure.clone(), is_new)),
            generations,
            latest_commit: LatestCommit::default(),
            memo: None,
            stopwatch: None,
        })
    }
}

async fn has_no_rows(cells: &Cells, id: &CellId) -> Result<bool> {
    let rows = Scan::prefix(&keys::cell(id.shard(), id.as_bytes()));
    let first = cells.store.scan(rows.limit(1).keys_only()).await?;
    Ok(first.is_empty())
}
