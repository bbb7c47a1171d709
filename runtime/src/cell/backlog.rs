//! The due work of apps that have their share of the drivers already.
//!
//! That work stays in the indexes. A backlog remembers only where to read them again, so its size
//! does not depend on how much is waiting. Each has a task of its own, which waits for the app's
//! drivers in the pump's place.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::due_index::DueEntries;
use super::pump::{self, FAULT_PAUSE};
use super::{CellId, Cells, Kind};
use crate::store::Shard;
use crate::{Result, Timestamp};

/// By app. An app is here for as long as its task runs.
#[derive(Default)]
pub struct Backlogs(Mutex<HashMap<String, Backlog>>);

/// The parts of the indexes to read again, each with the time of the first entry that was left
/// there.
type Backlog = HashMap<Part, Timestamp>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part {
    AtOnce(Shard, Kind),
    Timed(Shard),
}

impl Backlogs {
    /// Notes that the cell, whose index has work at `at`, got no driver.
    pub fn add(&self, cells: &Arc<Cells>, cell: &CellId, at: Timestamp) {
        let part = if at == Timestamp::AT_ONCE {
            Part::AtOnce(cell.shard(), cell.kind())
        } else {
            Part::Timed(cell.shard())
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
            .spawn_service(work_off(cells.clone(), cell.app().into()));
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Takes what has been noted for the app. If that is nothing, the backlog is over.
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

async fn work_off(cells: Arc<Cells>, app: String) {
    while let Some(backlog) = cells.pump.backlogs.take(&app) {
        for (part, from) in backlog {
            while let Err(error) = drive_part(&cells, &app, part, from).await {
                tracing::error!(app, "cannot read due work: {error}");
                tokio::time::sleep(FAULT_PAUSE).await;
            }
        }
    }
}

async fn drive_part(cells: &Arc<Cells>, app: &str, part: Part, from: Timestamp) -> Result<()> {
    let mut entries = match part {
        Part::AtOnce(shard, kind) => DueEntries::at_once(cells, shard, kind, app),
        Part::Timed(shard) => DueEntries::since(cells, shard, from),
    };
    while let Some((cell, _)) = entries.next().await? {
        if !cells.holds(&cell) {
            break;
        }
        // A driver that has started since the cell was left here sees all of its work.
        if cell.app() == app && !cells.pump.has_driver(&cell) {
            let room = cells.pump.room.take(app).await?;
            pump::start_driver(cells, cell, room);
        }
    }
    Ok(())
}
