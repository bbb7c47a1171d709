//! Making a node forget an app that is deleted.

use super::{Apps, versions};
use crate::Result;
use crate::blobs::{self, BlobKind};
use crate::cell::Cells;
use crate::store::keys::Table;
use crate::telemetry::governor;

/// How many apps of this name have been deleted.
pub async fn deletions(cells: &Cells, app: &str) -> Result<u64> {
    let view = cells.view(&governor(app)).await?;
    Ok(view.record(Table::AppDeletions, b"").await?.unwrap_or(0))
}

impl Apps {
    /// The purpose from which to derive one of an app's keys. It changes when the app is deleted,
    /// so that nothing signed for that app holds for a later one of its name.
    pub fn key_purpose(&self, app: &str, purpose: &str) -> String {
        match self.deletions.lock().get(app) {
            Some(deletions) => format!("{purpose}/after-deletion/{deletions}"),
            None => purpose.into(),
        }
    }

    /// Unloads the app if it is being deleted, or has been since this node last looked. Returns
    /// whether it is being deleted.
    pub(super) async fn unload_if_deleted(&self, app: &str) -> Result<bool> {
        if !self.cells.fences.has_app(app) && self.unseen_deletions(app).await?.is_none() {
            return Ok(false);
        }
        let _lock = self.lock(app).await;
        self.unload_if_deleted_under_lock(app).await
    }

    pub(super) async fn unload_if_deleted_under_lock(&self, app: &str) -> Result<bool> {
        let is_being_deleted = self.cells.fences.has_app(app);
        let unseen = self.unseen_deletions(app).await?;
        if is_being_deleted || unseen.is_some() {
            self.current.write().remove(app);
            self.earlier.lock().retain(|version| version.app != app);
            self.logs.lock().remove(app);
        }
        if let Some(deletions) = unseen {
            self.deletions.lock().insert(app.into(), deletions);
        }
        if is_being_deleted {
            self.remove_compiled_code(app).await?;
        }
        Ok(is_being_deleted)
    }

    /// The stored number of deletions, if this node knows of fewer.
    async fn unseen_deletions(&self, app: &str) -> Result<Option<u64>> {
        let stored = deletions(&self.cells, app).await?;
        let known = self.deletions.lock().get(app).copied().unwrap_or(0);
        Ok((stored > known).then_some(stored))
    }

    /// A component's compiled code has its data too.
    async fn remove_compiled_code(&self, app: &str) -> Result<()> {
        for digest in versions::all_components(&self.view(app).await?).await? {
            // The deletion may have removed part of it already, on this node's second look.
            let stored = blobs::get(&self.cells, app, BlobKind::Code, &digest).await;
            if let Ok(Some(component)) = stored {
                self.loader.sandbox.forget_code(component).await?;
            }
        }
        Ok(())
    }
}
