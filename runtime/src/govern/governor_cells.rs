//! Opens a governor's cell by the name of its app.

use std::sync::Arc;

use crate::Result;
use crate::app::Apps;
use crate::cell::{Cells, Turn, View};
use crate::telemetry::governor;

/// Gives turns and views of governors. Both fail for an app that does not exist.
#[derive(Clone)]
pub struct GovernorCells {
    cells: Arc<Cells>,
    apps: Arc<Apps>,
}

impl GovernorCells {
    pub fn new(cells: Arc<Cells>, apps: Arc<Apps>) -> Self {
        Self { cells, apps }
    }

    pub fn cells(&self) -> &Arc<Cells> {
        &self.cells
    }

    pub fn apps(&self) -> &Apps {
        &self.apps
    }

    pub async fn turn(&self, app: &str) -> Result<Turn> {
        self.apps.check(app)?;
        self.cells.turn(&governor(app)).await
    }

    pub async fn view(&self, app: &str) -> Result<View> {
        self.apps.check(app)?;
        self.cells.view(&governor(app)).await
    }
}
