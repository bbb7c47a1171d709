//! Signalling and cancelling a run from a node that may not own it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::cell::{CellId, Request};
use crate::run::Runs;

#[derive(Clone, Serialize, Deserialize)]
pub struct SendSignal {
    pub name: String,
    pub payload: String,
    pub by: String,
}

impl Request for SendSignal {
    const NAME: &'static str = "run.signal";
    type Service = Arc<Runs>;
    type Reply = ();

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<()> {
        super::signal(runs, run, &self.name, &self.payload, None, &self.by).await?;
        Ok(())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct CancelRun {
    pub by: String,
}

impl Request for CancelRun {
    const NAME: &'static str = "run.cancel";
    type Service = Arc<Runs>;
    type Reply = ();

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<()> {
        super::cancel(runs, run, &self.by).await?;
        Ok(())
    }
}
