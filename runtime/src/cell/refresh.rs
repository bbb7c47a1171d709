//! Keeping each node's in-memory copy of an app up to date.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::requests::PeerRequest;
use super::{CellId, Cells, FAULT_PAUSE, Request};
use crate::Result;

/// Tells a node to reload what it caches about the cell's app. Unlike other requests it goes to
/// every node, not only to the cell's owner.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Refresh;

impl Request for Refresh {
    const NAME: &'static str = "refresh";
    type Service = Cells;
    type Reply = ();

    async fn answer(self, cells: &Cells, cell: &CellId) -> Result<()> {
        cells.refresh(Some(cell.app())).await
    }
}

impl Cells {
    /// Brings this node's copy of one app up to date, or its copies of all apps if given `None`.
    pub async fn refresh(&self, app: Option<&str>) -> Result<()> {
        self.load_fences(app).await?;
        for behaviour in self.all_behaviours() {
            behaviour.refresh(app.map(Into::into)).await?;
        }
        Ok(())
    }

    /// Refreshes the cell's app on every node, so that a change committed to the cell takes effect
    /// everywhere.
    ///
    /// After an error it keeps trying in the background.
    pub async fn announce(self: &Arc<Self>, changed: &CellId) -> Result<()> {
        let result = self.refresh_everywhere(changed).await;
        if result.is_err() {
            let cells = self.clone();
            let changed = changed.clone();
            self.tasks.spawn_service(async move {
                while cells.refresh_everywhere(&changed).await.is_err() {
                    tokio::time::sleep(FAULT_PAUSE).await;
                }
            });
        }
        result
    }

    async fn refresh_everywhere(&self, changed: &CellId) -> Result<()> {
        self.refresh(Some(changed.app())).await?;
        if let Some(peers) = self.peers.get() {
            let request = PeerRequest::encode(changed, &Refresh);
            peers.send_to_all(request).await?;
        }
        Ok(())
    }
}
