//! An app's run events: one for each run that has ended, numbered in order.

use super::governor_cells::GovernorCells;
use crate::cell::{Turn, View};
use crate::run::RunEvent;
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::telemetry::governor;
use crate::{Page, Paging, Result};

/// Stores an event under its `seq`.
pub fn record(turn: &mut Turn, event: &RunEvent) {
    turn.put_json(Table::Events, &keys::numbered(b"", event.seq), event);
}

fn scan_from(seq: u64) -> Scan {
    Scan::all().starting_at(&keys::numbered(b"", seq))
}

/// Reads the events.
pub struct Events {
    governors: GovernorCells,
}

impl Events {
    pub(super) fn new(governors: GovernorCells) -> Self {
        Self { governors }
    }

    /// A page of the events from `seq` on.
    pub async fn list(&self, app: &str, seq: u64, paging: &Paging) -> Result<Page<RunEvent>> {
        let view = self.governors.view(app).await?;
        let rows = view
            .scan(Table::Events, paging.narrow(scan_from(seq))?)
            .await?;
        paging.page(rows, |(_, value)| record::decode_json(&value))
    }

    /// Waits until there is an event from `seq` on, and returns a batch of those.
    pub async fn tail(&self, app: &str, seq: u64) -> Result<Vec<RunEvent>> {
        self.governors.apps().check(app)?;
        let read = |view: View| async move {
            let batch = scan_from(seq).limit(256).max_bytes(1 << 20);
            let rows = view.scan(Table::Events, batch).await?;
            Ok((!rows.is_empty()).then_some(rows))
        };
        let rows = self.governors.cells().until(&governor(app), read).await?;
        rows.iter()
            .map(|(_, value)| record::decode_json(value))
            .collect()
    }
}
