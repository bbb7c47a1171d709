//! Disk quotas: refusing a turn that would go over one, and showing what is in use.

use bytes::Bytes;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::Actors;
use crate::cell::{CellId, Cells, DiskUse, Kind, Request, Turn, over_quota};
use crate::store::Shard;
use crate::store::keys::Table;
use crate::{Limit, Limits, Result};

/// The least by which a turn with headroom may go over a quota.
const MIN_HEADROOM_BYTES: u64 = 64 << 10;
/// How many shards are searched at once for cells that have not been counted.
const SHARDS_AT_ONCE: usize = 16;

/// What an actor or an app stores, as the size of its keys and values before any compression.
#[derive(Clone, Copy, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct DiskUsage {
    /// Its data and its history together.
    pub stored_bytes: u64,
    /// Its data, which the quota limits.
    pub data_bytes: u64,
    /// The old values that are kept for going back. Beyond the quota, the oldest are dropped.
    pub history_bytes: u64,
    /// Its quota.
    pub quota_bytes: u64,
}

impl DiskUsage {
    pub(crate) fn new(used: DiskUse, quota_bytes: u64) -> Self {
        Self {
            stored_bytes: used.data_bytes + used.history_bytes,
            data_bytes: used.data_bytes,
            history_bytes: used.history_bytes,
            quota_bytes,
        }
    }
}

/// Fails if the turn's writes make its actor larger, and take it or its app over a quota.
///
/// Deleting can take space, as for a fact that records it or in a full-text index. So a turn that
/// deletes `has_headroom`, and may go a tenth over. So may one that applies a new migration.
pub async fn check_quotas(
    cells: &Cells,
    turn: &Turn,
    limits: &Limits,
    has_headroom: bool,
) -> Result<()> {
    let at_most = turn.written_bytes() as u64;
    if at_most == 0 {
        return Ok(());
    }
    let actor = turn.id();
    let actor_bytes = turn.disk_use().await?.data_bytes;
    let app_bytes = cells.app_use(actor.app()).await?.data_bytes;
    let fits = |limit: Limit, bytes: u64| {
        let quota = limits.get(limit);
        let headroom = MIN_HEADROOM_BYTES.max(quota / 10);
        bytes <= quota || (has_headroom && bytes <= quota + headroom)
    };
    if fits(Limit::ActorDisk, actor_bytes + at_most) && fits(Limit::AppDisk, app_bytes + at_most) {
        return Ok(());
    }
    let growth = Box::pin(turn.data_growth()).await?;
    if growth == 0 {
        return Ok(());
    }
    if !fits(Limit::ActorDisk, actor_bytes + growth) {
        return Err(over_quota(
            Limit::ActorDisk,
            limits,
            "the actor",
            actor_bytes,
        ));
    }
    if !fits(Limit::AppDisk, app_bytes + growth) {
        let app = format!("app `{}`", actor.app());
        return Err(over_quota(Limit::AppDisk, limits, app, app_bytes));
    }
    Ok(())
}

/// Counts the cells of the apps in `shards` that an earlier release stored. Each app is searched
/// only once.
pub async fn count_earlier_cells(actors: &Actors, shards: &[Shard]) -> Result<()> {
    let cells = &actors.cells;
    let all_shards: Vec<Shard> = Shard::all().collect();
    for app in actors.apps.names() {
        let cell = CellId::of_app(&app);
        if !shards.contains(&cell.shard()) {
            continue;
        }
        if cells
            .view(&cell)
            .await?
            .contains(Table::DiskCounted, b"")
            .await?
        {
            continue;
        }
        for group in all_shards.chunks(SHARDS_AT_ONCE) {
            let mut searches = Vec::new();
            for shard in group {
                searches.push(count_shard(actors, &app, *shard));
            }
            try_join_all(searches).await?;
        }
        let mut turn = cells.turn(&cell).await?;
        if turn.contains(Table::AppState, b"").await? {
            turn.put(Table::DiskCounted, b"", Bytes::new());
        }
        turn.commit().await?;
    }
    Ok(())
}

async fn count_shard(actors: &Actors, app: &str, shard: Shard) -> Result<()> {
    let cells = &actors.cells;
    for kind in [Kind::Actor, Kind::Run, Kind::Blob] {
        let mut last = None;
        while let Some(cell) = cells.next_stored(shard, kind, app, last.as_ref()).await? {
            cells.ask(actors, &cell, CountCell).await?;
            last = Some(cell);
            // The embedded store may answer without ever yielding.
            tokio::task::yield_now().await;
        }
    }
    Ok(())
}

/// Adds a cell of any kind to its app's use, unless it is in that already.
#[derive(Clone, Serialize, Deserialize)]
pub struct CountCell;

impl Request for CountCell {
    const NAME: &'static str = "disk.count";
    type Service = Actors;
    type Reply = ();

    async fn answer(self, actors: &Actors, cell: &CellId) -> Result<()> {
        let mut turn = actors.cells.turn(cell).await?;
        turn.ensure_counted().await?;
        turn.commit().await
    }
}
