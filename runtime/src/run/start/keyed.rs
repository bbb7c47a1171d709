//! The ids of runs that are made once, however often they are asked for.

use super::Start;
use crate::Result;
use crate::run::log::journal::Head;
use crate::run::{Runs, cell};

impl Runs {
    /// Gives `start` the id that follows from `parts`, which hold an idempotency key, and from its principal.
    pub async fn identify_by_key(
        &self,
        app: &str,
        start: &mut Start,
        parts: &[&str],
    ) -> Result<()> {
        let principal = start.spec.provenance.principal.clone();
        self.identify_unless_stored(app, start, parts, &[parts, &["of", &principal]].concat())
            .await
    }

    /// Derives the id of `start` from `parts`, unless its principal has a run whose id derives from `former_parts`.
    ///
    /// Release 0.1.0 derived ids from those, and a repeat must find the runs that it stored.
    pub async fn identify_unless_stored(
        &self,
        app: &str,
        start: &mut Start,
        former_parts: &[&str],
        parts: &[&str],
    ) -> Result<()> {
        start.identify(former_parts);
        let stored = Head::read(&self.cells.view(&cell(app, &start.spec.id)?).await?).await?;
        if stored.is_none_or(|head| {
            head.state.spec.provenance.principal != start.spec.provenance.principal
        }) {
            start.identify(parts);
        }
        Ok(())
    }
}
