//! The routes that only the other nodes of a cluster use.

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;

use super::Api;
use super::extract::malformed;
use super::forward::{is_from_node, misdirected};
use super::router::Routes;
use crate::cluster::{Link, PEER_REQUESTS, POKE};
use crate::store::record;
use crate::{Error, ErrorKind, Result};

/// A request from a peer can hold a whole component.
const MAX_PEER_REQUEST_BYTES: usize = 1 << 31;

pub fn add(routes: &mut Routes) {
    routes.between_nodes(PEER_REQUESTS, peer_request);
    routes.between_nodes(POKE, poke);
}

/// Serves a request for a cell on this node.
async fn peer_request(State(api): State<Api>, request: Request) -> Result<Response> {
    let body = read_peer_body(&api, request).await?;
    let reply = api.runtime.0.cells.receive(&body).await;
    let error = reply.as_ref().err();
    if error.is_some_and(Error::is_moved) {
        return Ok(misdirected());
    }
    let retry_after = error.and_then(Error::retry_after);
    Ok(record::encode(&(&reply, retry_after)).into_response())
}

/// Tells this node to look at the cluster's state now.
async fn poke(State(api): State<Api>, request: Request) -> Result<()> {
    read_peer_body(&api, request).await?;
    if let Some(node) = &api.runtime.0.node {
        node.poke();
    }
    Ok(())
}

/// Checks that the request comes from a node and is meant for this node, and reads its body.
async fn read_peer_body(api: &Api, request: Request) -> Result<Bytes> {
    let (head, body) = request.into_parts();
    let node = match &api.runtime.0.node {
        Some(node) if is_from_node(&head) => node,
        _ => {
            return Err(
                ErrorKind::Unauthorized.error("this route is only for the nodes of a cluster")
            );
        }
    };
    if Link::note(&head.headers) != node.id().as_bytes() {
        return Err(ErrorKind::Unavailable
            .error("another node has this address now; give each node its own `--advertise`"));
    }
    let body = axum::body::to_bytes(body, MAX_PEER_REQUEST_BYTES).await;
    body.map_err(|error| malformed(format!("the request's body broke off: {error}")))
}
