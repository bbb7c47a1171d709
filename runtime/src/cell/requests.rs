//! Requests: what one cell asks of another and waits for, answered on the node that owns that cell.
//!
//! On one node a request is a function call. It is encoded only to cross to another node.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::refresh::Refresh;
use super::{CellId, Cells};
use crate::store::Shard;
use crate::store::record::{self, Record};
use crate::{Error, ErrorKind, Result};

/// A request to a cell, with the type of its reply. Send it with [`Cells::ask`], and list it in its
/// service's [`Behaviour::routes`](super::Behaviour::routes).
pub trait Request: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Identifies the request between nodes. They exchange the request and its reply as postcard,
    /// which has no field names, so a change to either type needs a new name.
    const NAME: &'static str;

    /// The service that answers the request.
    type Service: Sync;

    type Reply: Serialize + DeserializeOwned + Send;

    /// Answers on the node that owns `cell`, in turns that it takes itself.
    ///
    /// If one of those turns fails because the cell has moved, the request is made again at the new
    /// owner.
    fn answer(
        self,
        service: &Self::Service,
        cell: &CellId,
    ) -> impl Future<Output = Result<Self::Reply>> + Send;
}

/// The other nodes of a cluster. What is sent to one arrives at its [`Cells::receive`].
pub trait Peers: Send + Sync {
    /// Sends to the shard's owner. If none is known, it sends nothing and fails as moved.
    fn send(&self, shard: Shard, request: Bytes) -> BoxFuture<'_, Result<Bytes>>;

    /// Returns once each node has answered, or has left the cluster.
    fn send_to_all(&self, request: Bytes) -> BoxFuture<'_, Result<()>>;

    /// Pauses before another try at a shard that is moving. Fails if too long has passed `since`
    /// the first try.
    fn await_owner(&self, since: Instant) -> BoxFuture<'_, Result<()>>;
}

/// A request on its way to another node.
#[derive(Serialize, Deserialize)]
pub struct PeerRequest {
    cell: CellId,
    /// Its [`Request::NAME`].
    pub name: String,
    body: Bytes,
}

impl Record for PeerRequest {
    /// Version 1 is what the nodes of release 0.1.0 send.
    const VERSION: u8 = 2;
}

impl PeerRequest {
    pub(super) fn encode<R: Request>(cell: &CellId, request: &R) -> Bytes {
        record::encode(&Self {
            cell: cell.clone(),
            name: R::NAME.into(),
            body: record::encode_body(request),
        })
    }
}

/// Decodes one type of request from other nodes, answers it, and encodes the reply.
pub struct Route {
    name: &'static str,
    answer: Box<dyn Fn(PeerRequest) -> BoxFuture<'static, Result<Bytes>> + Send + Sync>,
}

impl Route {
    /// The route does not keep `service` alive.
    pub fn new<R, S>(service: &Arc<S>) -> Self
    where
        R: Request,
        S: Send + Sync + 'static,
        Arc<S>: Borrow<R::Service>,
    {
        let service = Arc::downgrade(service);
        let answer = move |sent: PeerRequest| {
            let service = service.upgrade();
            async move {
                let service = service.ok_or_else(Error::stopping)?;
                let request: R = record::body(&sent.body)?;
                let reply = request.answer(service.borrow(), &sent.cell).await?;
                Ok(record::encode_body(&reply))
            }
            .boxed()
        };
        Self {
            name: R::NAME,
            answer: Box::new(answer),
        }
    }
}

impl Cells {
    /// Sends `request` to `cell`, and returns the reply. `service` answers if this node owns the
    /// cell. Otherwise the same service on the cell's owner does.
    pub fn ask<'a, R: Request>(
        &'a self,
        service: &'a R::Service,
        cell: &'a CellId,
        request: R,
    ) -> BoxFuture<'a, Result<R::Reply>> {
        match self.peers.get() {
            None => request.answer(service, cell).boxed(),
            Some(peers) => self.ask_owner(&**peers, service, cell, request).boxed(),
        }
    }

    async fn ask_owner<R: Request>(
        &self,
        peers: &dyn Peers,
        service: &R::Service,
        cell: &CellId,
        request: R,
    ) -> Result<R::Reply> {
        // Checked first, so that a request without a route fails even if its cell is on this node.
        self.route(R::NAME)?;
        let mut moving_since = None;
        loop {
            let reply = if self.owns(cell) {
                request.clone().answer(service, cell).await
            } else {
                let encoded = PeerRequest::encode(cell, &request);
                let reply = peers.send(cell.shard(), encoded).await;
                reply.and_then(|reply| record::body(&reply))
            };
            match reply {
                Err(error) if error.is_moved() => {
                    let since = *moving_since.get_or_insert_with(Instant::now);
                    peers.await_owner(since).await?;
                }
                reply => return reply,
            }
        }
    }

    fn route(&self, name: &str) -> Result<&Route> {
        let routes = self.routes.get().ok_or_else(Error::stopping)?;
        let route = routes.iter().find(|route| route.name == name);
        route.ok_or_else(|| {
            ErrorKind::Unavailable.error(format!(
                "this node does not know the request `{name:.64}`; \
                 run the same release on every node"
            ))
        })
    }

    /// Answers a request from another node. The work goes on if that node goes away.
    pub async fn receive(&self, request: &[u8]) -> Result<Bytes> {
        let request: PeerRequest = record::decode(request)?;
        let is_for_this_node = request.name == Refresh::NAME || self.owns(&request.cell);
        if self.tasks.is_draining() || !is_for_this_node {
            return Err(Error::moved());
        }
        let route = self.route(&request.name)?;
        self.tasks.spawn((route.answer)(request)).await?
    }
}
