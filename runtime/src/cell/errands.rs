//! What one cell wants of another and waits for, done on whichever node owns that one.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{CellId, Cells, FAULT_PAUSE, outbox};
use crate::store::record::Record;
use crate::store::{Row, Shard, record};
use crate::{Error, Result};

/// The other nodes of a cluster. Each errand ends up in [`Cells::receive`] there.
pub trait Peers: Send + Sync {
    /// It fails as moved where nothing was done, since no other node is known to own the shard.
    fn send(&self, shard: Shard, errand: Bytes) -> BoxFuture<'_, Result<Bytes>>;

    /// Returns once each has done it, or is out of the cluster.
    fn send_to_all(&self, errand: Bytes) -> BoxFuture<'_, Result<()>>;

    /// Waits a moment for a shard that has been on the move `since` then, or gives up.
    fn await_owner(&self, since: Instant) -> BoxFuture<'_, Result<()>>;
}

/// Nodes of different releases exchange it by position: add variants at the end.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum PeerRequest {
    Ask(Bytes),
    /// A page of a sender's outbox. The answer is how many of those were accepted.
    Mail(CellId, Vec<Row>),
    /// That sender has nothing after the message with that number.
    Forget(CellId, u64),
    /// The node is to read again what it keeps in memory of the cell's app.
    Refresh,
}

impl Record for PeerRequest {}

impl Cells {
    /// Has a cell's [`Behaviour::answer`](super::Behaviour::answer) do something, and waits for that.
    pub async fn ask<T: Record + DeserializeOwned>(
        self: &Arc<Self>,
        id: &CellId,
        request: Bytes,
    ) -> Result<T> {
        record::decode(&self.reach(id, PeerRequest::Ask(request)).await?)
    }

    pub(super) async fn reach(self: &Arc<Self>, id: &CellId, errand: PeerRequest) -> Result<Bytes> {
        let Some(peers) = self.peers.get() else {
            return self.run_errand(id, errand).await;
        };
        let mut since = None;
        loop {
            let answer = match self.holds(id) {
                true => self.run_errand(id, errand.clone()).await,
                false => peers.send(id.shard(), record::encode(&(id, &errand))).await,
            };
            match answer {
                Err(error) if error.is_moved() => {
                    peers
                        .await_owner(*since.get_or_insert_with(Instant::now))
                        .await?
                }
                answer => return answer,
            }
        }
    }

    async fn run_errand(self: &Arc<Self>, id: &CellId, errand: PeerRequest) -> Result<Bytes> {
        match errand {
            PeerRequest::Ask(request) => {
                self.behaviour(id.kind())?.answer(id.clone(), request).await
            }
            PeerRequest::Mail(from, page) => outbox::take_in(self, &from, id, &page)
                .await
                .map(|count| record::encode(&count)),
            PeerRequest::Forget(from, last) => outbox::forget(self, &from, id, last)
                .await
                .map(|()| Bytes::new()),
            PeerRequest::Refresh => self.refresh(Some(id.app())).await.map(|()| Bytes::new()),
        }
    }

    /// Does what another node has sent. It goes on if that node goes away.
    pub async fn receive(self: &Arc<Self>, errand: &[u8]) -> Result<Bytes> {
        let (id, errand): (CellId, PeerRequest) = record::decode(errand)?;
        let cells = self.clone();
        if self.tasks.is_draining() || !(self.holds(&id) || matches!(errand, PeerRequest::Refresh))
        {
            return Err(Error::moved());
        }
        self.tasks
            .spawn(async move { cells.run_errand(&id, errand).await })
            .await?
    }

    /// Brings this node's copy of what one app, or each, has stored up to date.
    pub async fn refresh(&self, app: Option<&str>) -> Result<()> {
        for behaviour in self.all_behaviours() {
            behaviour.refresh(app.map(Into::into)).await?;
        }
        Ok(())
    }

    /// Has every node refresh the cell's app, so that a change that was committed to it holds everywhere.
    ///
    /// After an error that goes on in the background.
    pub async fn announce(self: &Arc<Self>, changed: &CellId) -> Result<()> {
        let cells = self.clone();
        let changed = changed.clone();
        self.refresh_everywhere(&changed).await.inspect_err(|_| {
            self.tasks.spawn_service(async move {
                while cells.refresh_everywhere(&changed).await.is_err() {
                    tokio::time::sleep(FAULT_PAUSE).await;
                }
            });
        })
    }

    async fn refresh_everywhere(&self, changed: &CellId) -> Result<()> {
        self.refresh(Some(changed.app())).await?;
        let Some(peers) = self.peers.get() else {
            return Ok(());
        };
        peers
            .send_to_all(record::encode(&(changed, PeerRequest::Refresh)))
            .await
    }
}
