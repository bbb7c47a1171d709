//! Backlogs: the due work of apps that already use their whole share of the drivers.
//!
//! That work stays in the indexes. A backlog remembers only where to read them again, so its size
//! does not depend on how much is waiting. Each backlog has a task that waits for the app's
//! drivers, so that the pump never has to.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::due_index::DueEntries;
use super::pump::{self, FAULT_PAUSE};
use super::{CellId, Cells, Kind};
use crate::store::Shard;
use crate::{Result, Timestamp};

/// The backlogs by app. An app has an entry for as long as its backlog's task runs.
#[derive(Default)]
pub struct Backlogs(Mutex<HashMap<String, Backlog>>);

/// The parts of the indexes to read again, each with the time of the first entry that was skipped.
type Backlog = HashMap<IndexPart, Timestamp>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum IndexPart {
    AtOnce(Shard, Kind),
    Timed(Shard),
}

impl Backlogs {
    /// Records that no driver was free for a cell that has work due at `at`.
    pub fn add(&self, cells: &Arc<Cells>, cell: &CellId, at: Timestamp) {
        let part = if at == Timestamp::AT_ONCE {
            IndexPart::AtOnce(cell.shard(), cell.kind())
        } else {
            IndexPart::Timed(cell.shard())
        };
        let mut by_app = self.0.lock();
        if let Some(backlog) = by_app.get_mut(cell.app()) {
            let from = backlog.entry(part).or_insert(at);
            *from = at.min(*from);
            return;
        }
        by_app.insert(cell.app().into(), Backlog::from([(part, at)]));
        drop(by_app);
        cells
            .tasks
            .spawn_service(drain_backlog(cells.clone(), cell.app().into()));
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Takes the parts that are recorded for the app. If there are none, removes the app's backlog.
    fn take(&self, app: &str) -> Option<Backlog> {
        let mut by_app = self.0.lock();
        let backlog = std::mem::take(by_app.get_mut(app)?);
        if backlog.is_empty() {
            by_app.remove(app);
            return None;
        }
        Some(backlog)
    }
}

async fn drain_backlog(cells: Arc<Cells>, app: String) {
    while let Some(backlog) = cells.pump.backlogs.take(&app) {
        for (part, from) in backlog {
            while let Err(error) = drive_part(&cells, &app, part, from).await {
                tracing::error!(app, "cannot read due work: {error}");
                tokio::time::sleep(FAULT_PAUSE).await;
            }
        }
    }
}

async fn drive_part(cells: &Arc<Cells>, app: &str, part: IndexPart, from: Timestamp) -> Result<()> {
    let mut entries = match part {
        IndexPart::AtOnce(shard, kind) => DueEntries::at_once(cells, shard, kind, app),
        IndexPart::Timed(shard) => DueEntries::since(cells, shard, from),
    };
    while let Some((cell, _)) = entries.next().await? {
        if !cells.owns(&cell) {
            break;
        }
        // A driver that has started since the cell was skipped sees all of the cell's work.
        if cell.app() == app && !cells.pump.has_driver(&cell) {
            let room = cells.pump.room.take(app).await?;
            pump::start_driver(cells, cell, room);
        }
    }
    Ok(())
}
