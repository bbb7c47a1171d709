//! Holding a cell's commit back while more turns are about to follow, as `TCP_CORK` does for
//! packets.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use super::gate::Gate;
use super::{Cells, Life};

/// While a cork exists, the cell's turns collect in one batch. Dropping it queues that batch.
///
/// Never wait while holding a cork: the awaited event may need the batch to be durable.
pub struct Cork {
    cells: Arc<Cells>,
    gate: Arc<Gate>,
}

impl Cells {
    pub fn cork(self: &Arc<Self>, life: &Life) -> Cork {
        life.gate.cork();
        Cork {
            cells: self.clone(),
            gate: life.gate.clone(),
        }
    }

    /// Does `work`, with the cell corked except while `work` is waiting.
    ///
    /// The turns that `work` takes between two waits are thus one commit. A `cork` that is passed
    /// in lasts until the first wait.
    pub async fn corked<T>(
        self: &Arc<Self>,
        life: &Life,
        mut cork: Option<Cork>,
        work: impl Future<Output = T>,
    ) -> T {
        let mut work = pin!(work);
        poll_fn(|context| {
            let _cork = cork.take().unwrap_or_else(|| self.cork(life));
            work.as_mut().poll(context)
        })
        .await
    }
}

impl Drop for Cork {
    fn drop(&mut self) {
        self.gate.uncork(&self.cells.committer);
    }
}
