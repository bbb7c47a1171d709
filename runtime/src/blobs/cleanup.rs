//! Removing blobs that nothing uses, and keeping those that something does.

use std::sync::Arc;

use futures_util::future::{BoxFuture, FutureExt};
use serde::{Deserialize, Serialize};

use super::erasure::{Condemn, RemoveCondemned};
use super::rows::{self, HEADER_KEY};
use super::write::Put;
use super::{BlobKind, cell, is_digest, not_uploaded};
use crate::cell::{Behaviour, CellId, Cells, Request, Route, View, Work};
use crate::store::keys::Table;
use crate::{Result, Timestamp};

/// Whether a stored version refers to a component, given the app's own cell and the digest.
type IsReferenced = for<'a> fn(&'a View, &'a str) -> BoxFuture<'a, Result<bool>>;

/// The behaviour of blobs' cells: it settles whether a provisional blob stays.
pub struct Blobs {
    cells: Arc<Cells>,
    is_referenced: IsReferenced,
}

impl Blobs {
    pub fn new(cells: Arc<Cells>, is_referenced: IsReferenced) -> Self {
        Self {
            cells,
            is_referenced,
        }
    }

    /// Settles a component that was uploaded for a deployment, once that is made or refused.
    pub async fn settle_component(&self, app: &str, digest: &str) -> Result<()> {
        if !is_digest(digest) {
            return Ok(());
        }
        let blob = cell(app, BlobKind::Code, digest);
        self.cells.ask(self, &blob, Settle).await
    }

    /// Keeps a provisional blob for good if it is whole and a version refers to it, and removes it
    /// otherwise. With `due_by`, this does nothing unless the blob's time is up by then.
    async fn settle(&self, blob: &CellId, due_by: Option<Timestamp>) -> Result<()> {
        let mut turn = self.cells.turn(blob).await?;
        let Some(due) = turn.due(&Work::Retention).await? else {
            return turn.commit().await;
        };
        if due_by.is_some_and(|due_by| due > due_by) {
            return turn.commit().await;
        }
        let header = rows::header(&turn).await?;
        let app = self.cells.view(&CellId::of_app(blob.app())).await?;
        if header.is_some() && (self.is_referenced)(&app, blob.name()).await? {
            turn.set_due(&Work::Retention, None).await?;
        } else {
            rows::erase(&mut turn, header.and_then(|header| header.used_at)).await?;
        }
        turn.commit().await
    }
}

impl Behaviour for Blobs {
    fn on_due(self: Arc<Self>, blob: CellId, _work: Work) -> BoxFuture<'static, Result<()>> {
        async move { self.settle(&blob, Some(self.cells.clock.now())).await }.boxed()
    }

    fn routes(self: Arc<Self>) -> Vec<Route> {
        vec![
            Route::new::<Put, _>(&self.cells),
            Route::new::<Review, _>(&self.cells),
            Route::new::<Renew, _>(&self.cells),
            Route::new::<Condemn, _>(&self.cells),
            Route::new::<RemoveCondemned, _>(&self.cells),
            Route::new::<Settle, _>(&self),
        ]
    }
}

/// See [`Blobs::settle_component`].
#[derive(Clone, Serialize, Deserialize)]
struct Settle;

impl Request for Settle {
    const NAME: &'static str = "blob.settle";
    type Service = Blobs;
    type Reply = ();

    async fn answer(self, blobs: &Blobs, blob: &CellId) -> Result<()> {
        blobs.settle(blob, None).await
    }
}

/// Fails unless a component is stored. If it is provisional, it is kept for a while longer, so that
/// it stays while a version that refers to it is committed.
pub async fn renew_component(cells: &Arc<Cells>, app: &str, digest: &str) -> Result<()> {
    if !is_digest(digest) {
        return Err(not_uploaded());
    }
    let blob = cell(app, BlobKind::Code, digest);
    cells.ask(cells, &blob, Renew).await
}

/// See [`renew_component`].
#[derive(Clone, Serialize, Deserialize)]
struct Renew;

impl Request for Renew {
    const NAME: &'static str = "blob.renew";
    type Service = Arc<Cells>;
    type Reply = ();

    async fn answer(self, cells: &Arc<Cells>, blob: &CellId) -> Result<()> {
        let mut turn = cells.turn(blob).await?;
        if turn.get(Table::Blob, HEADER_KEY).await?.is_none() {
            return Err(not_uploaded());
        }
        rows::extend_if_provisional(&mut turn).await?;
        turn.commit().await
    }
}

/// Removes a blob that was last used at `used_at` or, if it is `in_use`, updates that time. A blob
/// that has been stored again since then is left alone.
pub async fn review(
    cells: &Arc<Cells>,
    blob: &CellId,
    used_at: Timestamp,
    in_use: bool,
) -> Result<()> {
    cells.ask(cells, blob, Review { used_at, in_use }).await
}

/// See [`review`].
#[derive(Clone, Serialize, Deserialize)]
struct Review {
    used_at: Timestamp,
    in_use: bool,
}

impl Request for Review {
    const NAME: &'static str = "blob.review";
    type Service = Arc<Cells>;
    type Reply = ();

    async fn answer(self, cells: &Arc<Cells>, blob: &CellId) -> Result<()> {
        let mut turn = cells.turn(blob).await?;
        if let Some(mut header) = rows::header(&turn).await?
            && header.used_at == Some(self.used_at)
        {
            if self.in_use {
                header.used_at = Some(turn.now());
                rows::put_header(&mut turn, Some(self.used_at), &header);
            } else {
                rows::erase(&mut turn, Some(self.used_at)).await?;
            }
        }
        turn.commit().await
    }
}
