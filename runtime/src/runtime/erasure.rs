//! Erasing an actor or a run, and deleting an app, through their handles.

use super::{Actor, App, Run};
use crate::Result;
use crate::cell::CellId;
use crate::govern;

impl App {
    async fn erase_cell(&self, target: &CellId) -> Result<()> {
        govern::erase(&self.parts().governors, target, self.by()).await
    }

    /// Deletes the app with all its actors, runs, versions, secrets, tokens and settings. Only its
    /// audit chain stays. Its name can then be deployed again, as a new and empty app.
    ///
    /// It returns once that is done. Neither a crash nor dropping the future stops it.
    pub async fn delete(&self) -> Result<()> {
        if !self.parts().cells.fences.has_app(&self.name) {
            self.parts().apps.check(&self.name)?;
        }
        self.erase_cell(&CellId::of_app(&self.name)).await
    }
}

impl Actor {
    /// Removes it with all that is about it: its state and history, its runs, its messages, its
    /// logs, its artifacts, and its name in the audit chain. Its active runs get no clean-up.
    ///
    /// It returns once that is done. Neither a crash nor dropping the future stops it. It also
    /// removes what is left of an actor that was deleted, so the actor need not exist.
    pub async fn erase(&self) -> Result<()> {
        let actor = self.id_behind_fence()?;
        // A mistyped class must not pass for a success.
        if let Ok(deployment) = self.app.parts().apps.current(&self.app.name)
            && !deployment.has_or_had_class(&self.class)
            && self.info().await.is_err()
        {
            deployment.class(&self.class)?;
        }
        self.app.erase_cell(&actor).await
    }
}

impl Run {
    /// Removes it and its descendants and evaluators, with their logs, artifacts, events and
    /// comments in the audit chain. An active run gets no clean-up.
    ///
    /// It returns once that is done. Neither a crash nor dropping the future stops it.
    pub async fn erase(&self) -> Result<()> {
        let run = self.cell()?;
        if !self.app.parts().cells.fences.has(&run) {
            self.runs().queries().head(&run).await?;
        }
        self.app.erase_cell(&run).await
    }
}
