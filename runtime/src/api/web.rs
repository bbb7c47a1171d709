//! The connections of the listener for apps' own routes, and the sockets that handlers hand over.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{FromRequestParts, Request, State};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http::Uri;
use http::header::COOKIE;
use http::request::Parts;
use hyper::service::service_fn;
use tokio::net::TcpStream;
use tokio_io_timeout::TimeoutWriter;
use tokio_util::sync::CancellationToken;

use super::Api;
use super::connection::{HEAD_TIMEOUT, MAX_HEAD_BYTES, serve_http};
use super::forward::{is_from_node, misdirected};
use super::router::Routes;
use super::visitor_stream::VisitorStream;
use super::websocket::{OfferedProtocols, Upgrade};
use crate::base::numbers;
use crate::base::shares::SharedPool;
use crate::cell::Peers;
use crate::cluster::Link;
use crate::store::record;
use crate::web::{Gateway, SocketHandover, SocketOpener, TrustedProxies, expiry, network_of};
use crate::{Connection, ErrorKind, Frame, Result};

/// Where another node opens a socket that one of its handlers has handed over.
const PEER_SOCKETS: &str = "/v1/cluster/sockets";
/// How long a visitor may take to send a request's head, idle time included.
const VISITOR_HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a client may read nothing of what is waiting for it.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// How apps' own routes are served.
#[derive(Clone, Debug, Default)]
pub struct WebOptions {
    proxies: TrustedProxies,
}

impl WebOptions {
    /// Believes `X-Forwarded-For` and `X-Forwarded-Proto` from a reverse proxy at this address, or
    /// in this CIDR range.
    pub fn trust_proxy(mut self, address: &str) -> Result<Self> {
        self.proxies.add(address)?;
        Ok(self)
    }
}

pub struct WebAcceptor {
    gateway: Gateway,
    /// Each address has a share of these.
    connections: SharedPool,
}

impl WebAcceptor {
    pub fn new(api: &Api, options: WebOptions, max_connections: usize) -> Self {
        let for_sockets = api.clone();
        let open_socket: SocketOpener = Box::new(move |handover, head| {
            open_socket(for_sockets.clone(), handover, head).boxed()
        });
        let runtime = api.runtime.clone();
        Self {
            gateway: Gateway::new(runtime, options.proxies, open_socket, api.draining.clone()),
            connections: SharedPool::new(max_connections),
        }
    }

    /// Serves a connection to its end. A failure concerns only its client.
    pub async fn serve(
        self: Arc<Self>,
        socket: TcpStream,
        peer: IpAddr,
        draining: CancellationToken,
    ) {
        let peer = peer.to_canonical();
        let is_proxy = self.gateway.proxies.contains(peer);
        let network = network_of(peer).to_string();
        let Some(permit) = self.connections.try_take(&network, usize::from(!is_proxy)) else {
            return;
        };
        // A failure here only costs latency.
        let _ = socket.set_nodelay(true);
        let socket = VisitorStream::new(socket, permit, draining.clone());
        let mut stream = TimeoutWriter::new(socket);
        stream.set_timeout(Some(WRITE_TIMEOUT));
        // Boxed, so that an open feed or an idle connection does not carry a request's future.
        let service = service_fn(move |request| {
            let acceptor = self.clone();
            async move { Ok::<_, Infallible>(acceptor.gateway.respond(request, peer).await) }
                .boxed()
        });
        // A proxy keeps idle connections for longer.
        let head_timeout = if is_proxy {
            HEAD_TIMEOUT
        } else {
            VISITOR_HEAD_TIMEOUT
        };
        serve_http(
            Box::pin(stream),
            service,
            MAX_HEAD_BYTES,
            head_timeout,
            draining,
        )
        .await;
    }
}

pub fn add(routes: &mut Routes) {
    routes.get_between_nodes(PEER_SOCKETS, peer_socket);
}

/// Opens the socket on the node that owns its actor. While that is changing, it tries again.
async fn open_socket(api: Api, handover: SocketHandover, mut head: Parts) -> Result<Response> {
    let Some(node) = &api.runtime.0.node else {
        return connect(&api, &handover, head).await;
    };
    // A request that is no handshake is refused here, and not by the owner.
    Upgrade::from_request_parts(&mut head.clone(), &api).await?;
    let deployment = api.runtime.0.apps.current(&handover.app)?;
    let (actor, _) = deployment.actor(&handover.class, &handover.name)?;
    head.uri = Uri::from_static(PEER_SOCKETS);
    head.headers.remove(COOKIE);
    let since = Instant::now();
    loop {
        let result = if api.runtime.0.cells.owns(&actor) {
            connect(&api, &handover, head.clone()).await
        } else {
            let note = record::encode_json(&handover);
            api.forward(node, &actor, &head, Bytes::new(), note).await
        };
        match result {
            Err(error) if error.is_moved() => node.await_owner(since).await?,
            result => return result,
        }
    }
}

async fn peer_socket(State(api): State<Api>, request: Request) -> Result<Response> {
    let (head, _) = request.into_parts();
    if !is_from_node(&head) {
        return Err(ErrorKind::Unauthorized.error("this route is only for the nodes of a cluster"));
    }
    let handover: SocketHandover = record::decode_json(&Link::note(&head.headers))?;
    match connect(&api, &handover, head).await {
        Err(error) if error.is_moved() => Ok(misdirected()),
        result => result,
    }
}

/// Opens the socket on this node.
async fn connect(api: &Api, handover: &SocketHandover, mut head: Parts) -> Result<Response> {
    let upgrade = Upgrade::from_request_parts(&mut head, api).await?;
    let OfferedProtocols(offered) = OfferedProtocols::from_request_parts(&mut head, api).await?;
    let actor = api
        .runtime
        .actor(&handover.app, &handover.class, &handover.name);
    let connection = Connection::open(
        &api.runtime.0.actors,
        actor.id()?,
        &handover.parameters,
        offered,
        &numbers::parse::<serde_json::Value>(&handover.claims)?,
        handover.principal.clone(),
    )
    .await?;
    let connection = Arc::new(connection);
    let upgrade = upgrade.with_protocol(connection.protocol());

    let clock = api.runtime.0.cells.clock.clone();
    let expiry = expiry(clock, handover.expires_at);
    let frames = stream::unfold(connection.clone(), async |connection| {
        Some((connection.receive().await, connection))
    });
    let expired = stream::iter([Frame::close(1008, "the user's token has expired")]);
    Ok(upgrade.serve(connection, frames.take_until(expiry).chain(expired)))
}
