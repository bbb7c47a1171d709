//! Deleting an app. Only its audit chain stays, without the keys of its sealed members.

use std::sync::Arc;

use crate::Result;
use crate::cell::{CellId, Cells, Kind, Turn, Work};
use crate::govern::retention::check_running;
use crate::store::keys::Table;
use crate::store::{Scan, record};

const KEPT_TABLES: [Table; 3] = [Table::Audit, Table::AppDeletions, Table::Erasures];

/// Removes all of the app's cells, and then the governor's own rows.
pub async fn wipe(cells: &Arc<Cells>, governor: &CellId) -> Result<()> {
    cells.wipe_app(governor.app()).await?;
    loop {
        check_running(cells)?;
        let mut turn = cells.turn_behind_fence(governor).await?;
        let has_more =
            cells.fences.closes(governor) && turn.delete_rows_except(&KEPT_TABLES).await?;
        turn.commit().await?;
        if !has_more {
            return Ok(());
        }
    }
}

/// Counts the deletion, and ends the governor's other work. That includes the erasures of the app's
/// actors and runs, which the deletion has done for them.
pub async fn finish(governor: &mut Turn) -> Result<()> {
    for (work, _) in governor.scan(Table::Due, Scan::all()).await? {
        let work = record::decode(&work)?;
        if work != Work::Erase {
            governor.set_due(&work, None).await?;
        }
    }
    for (key, _) in governor.scan(Table::Erasures, Scan::all()).await? {
        let target = CellId::decode(&key)?;
        if target.kind() != Kind::App {
            governor.delete(Table::Erasures, &key);
            governor.set_fence(&target, false);
        }
    }
    let before: Option<u64> = governor.record(Table::AppDeletions, b"").await?;
    governor.put_record(Table::AppDeletions, b"", &(before.unwrap_or(0) + 1));
    Ok(())
}
