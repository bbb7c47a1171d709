//! What a cell keeps in memory from one turn to the next.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::commit::LatestCommit;
use super::footprint::Footprint;
use super::gate::Gate;
use super::overwrites::RecentRows;
use super::view::Generations;
use super::{CellId, Cells};
use crate::store::{Scan, ShardGuard, keys};
use crate::{Result, Timestamp};

pub struct Loaded {
    pub gate: Arc<Gate>,
    pub generations: Generations,
    pub latest_commit: LatestCommit,
    pub memo: Option<Memo>,
    pub stopwatch: Option<Stopwatch>,
    /// `None` if the cell has no such row.
    pub(super) footprint: Option<Box<Footprint>>,
    pub(super) recent: RecentRows,
    /// When a turn last wrote something that has history, if one has since the cell was loaded.
    pub last_write_at: Option<Timestamp>,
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
        let mut generations = Generations::new();
        let mut footprint = None;
        if !is_new {
            let view = cells.view(id).await?;
            if id.kind().is_measured() {
                footprint = view.read_footprint().await?.map(Box::new);
            }
            generations = view.generations;
        }
        Ok(Self {
            gate: Arc::new(Gate::new(shard_guard.tenure.clone(), is_new)),
            generations,
            latest_commit: LatestCommit::default(),
            memo: None,
            stopwatch: None,
            footprint,
            recent: RecentRows::default(),
            last_write_at: None,
        })
    }
}

async fn has_no_rows(cells: &Cells, id: &CellId) -> Result<bool> {
    let rows = Scan::prefix(&keys::cell(id.shard(), id.as_bytes()));
    let first = cells.store.scan(rows.limit(1).keys_only()).await?;
    Ok(first.is_empty())
}
