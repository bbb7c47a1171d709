//! Going back in time, and disk use, through the handles of an actor and an app.

use super::{Actor, App};
use crate::access::GrantScope;
use crate::actor::restore;
use crate::{Bookmark, Capability, ClassRestore, DiskUsage, Limit, RestorePoint, Restored, Result};

impl Actor {
    /// Marks its present state, to which [`Actor::restore`] can then go back exactly.
    pub async fn bookmark(&self) -> Result<Bookmark> {
        restore::bookmark(self.actors(), &self.id()?).await
    }

    /// Puts its fields, storage, SQL database and alarm back as they were at `point`.
    ///
    /// Its ledger, conversations, messages and remembered keys stay as they are, and its ledger
    /// gets the fact `torpor.restored`. Calls wait until the restore has ended. Dropping the future
    /// does not cancel it.
    pub async fn restore(&self, point: impl Into<RestorePoint>) -> Result<Restored> {
        let point = point.into();
        let actor = self.id()?;
        let actors = self.actors().clone();
        let by = self.app.by().to_owned();
        let key = self.idempotency_key.clone();
        let work =
            async move { restore::restore(&actors, &actor, &point, key.as_deref(), &by).await };
        self.app.parts().cells.tasks.serve(work).await
    }

    /// Makes a new actor of the same class, with the fields, storage, SQL database and alarm that
    /// this one had at `point`, or has now. No actor may have that `name` yet.
    pub async fn copy_to(&self, name: &str, point: Option<RestorePoint>) -> Result<Actor> {
        let scope = GrantScope::actor(&self.class, name);
        self.app.require(Capability::ActorsManage, &scope).await?;
        let actors = self.actors().clone();
        let from = self.id()?;
        let deployment = actors.apps.current(&self.app.name)?;
        let (to, _) = deployment.actor(&self.class, name)?;
        let by = self.app.by().to_owned();
        let work = async move { restore::copy(&actors, &from, &to, point.as_ref(), &by).await };
        self.app.parts().cells.tasks.serve(work).await?;
        Ok(self.app.actor(&self.class, name))
    }
}

impl App {
    /// Does [`Actor::restore`] for each actor of a class that has changed since `point`.
    ///
    /// Each actor goes back atomically, but not all at the same instant. Once begun, the restore
    /// goes on until it has ended, across restarts too.
    pub async fn restore_class(&self, class: &str, point: RestorePoint) -> Result<ClassRestore> {
        let actors = &self.parts().actors;
        restore::restore_class(actors, &self.name, class, &point, self.by()).await
    }

    /// The latest restore of a whole class, which may still be under way.
    pub async fn last_class_restore(&self, class: &str) -> Result<ClassRestore> {
        restore::last_class_restore(&self.parts().actors, &self.name, class).await
    }

    /// What its actors, runs, artifacts and components store. This reads none of them.
    pub async fn disk_usage(&self) -> Result<DiskUsage> {
        let parts = self.parts();
        parts.apps.check(&self.name)?;
        let used = parts.cells.exact_app_use(&self.name).await?;
        let quota = parts.apps.host_config().limits.get(Limit::AppDisk);
        Ok(DiskUsage::new(used, quota))
    }
}
