//! In a cluster, takes a request to the node that owns its cell.
//!
//! Only the node that the client reached forwards a request, so a request makes at most one hop.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::{FromRequestParts, Request};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, EXPECT, HOST, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::Api;
use super::body::read_body;
use super::connection::FromNode;
use super::extract::Path;
use super::router::Route;
use crate::access::Principal;
use crate::cell::{CellId, Kind, Peers};
use crate::cluster::{Link, Node};
use crate::store::{Member, record};
use crate::{Error, Limit, Result};

/// Marks the response of a handler that did nothing, because its cell has moved to another node.
#[derive(Clone)]
pub struct Moved;

/// The kind of cell that a route works on. Only that cell's owner can serve the route.
#[derive(Clone, Copy)]
pub struct RouteCell(Kind);

#[derive(serde::Deserialize)]
struct CellPath {
    app: String,
    #[serde(default)]
    class: String,
    #[serde(default, alias = "run", alias = "approval")]
    name: String,
    #[serde(default)]
    topic: String,
}

impl RouteCell {
    /// `None` for a route that any node serves, by reading the store or asking the owners.
    pub fn of(method: &Method, path: &str) -> Option<Self> {
        let within_app = path.strip_prefix("/v1/apps/{app}")?;
        let segments: Vec<&str> = within_app.split('/').skip(1).collect();
        let kind = match segments[..] {
            ["runs", "{run}"] | ["runs", "{run}", "feed" | "text"] => return None,
            ["actors", "{class}", "{name}", "runs", ..] => return None,
            ["artifacts" | "components" | "versions" | "rollback", ..] => return None,
            ["classes", ..] => return None,
            ["sources" | "webhooks" | "mcp" | "models", ..] => return None,
            ["actors", "{class}", "{name}", ..] => Kind::Actor,
            ["runs", "{run}", ..] | ["approvals", "{approval}", _] => Kind::Run,
            ["topics", ..] => Kind::Topic,
            ["run-events"] => Kind::Governor,
            _ if method != Method::GET => Kind::Governor,
            _ => return None,
        };
        Some(Self(kind))
    }

    /// The cell that a request's path names.
    pub async fn id(self, api: &Api, head: &mut Parts) -> Result<CellId> {
        let Path(path) = Path::<CellPath>::from_request_parts(head, api).await?;
        Ok(match self.0 {
            Kind::Actor => {
                let class = api.runtime.0.apps.stored_class(&path.app, &path.class);
                CellId::new(Kind::Actor, &path.app, &class, &path.name)
            }
            Kind::Run => {
                // An approval's id begins with the id of its run.
                let run = path.name.split('-').next().unwrap_or_default();
                CellId::new(Kind::Run, &path.app, "", run)
            }
            kind => CellId::new(kind, &path.app, "", &path.topic),
        })
    }
}

pub fn is_from_node(head: &Parts) -> bool {
    head.extensions.get::<FromNode>().is_some()
}

/// If another node has forwarded the request, stores the principal that that node authenticated in
/// the request's extensions.
pub fn adopt_forwarded_principal(head: &mut Parts) -> Result<()> {
    if is_from_node(head)
        && let Some(principal) =
            record::decode_json::<Option<Arc<Principal>>>(&Link::note(&head.headers))?
    {
        head.extensions.insert(principal);
    }
    Ok(())
}

/// Tells the sending node that this node does not own the cell.
pub fn misdirected() -> Response {
    StatusCode::MISDIRECTED_REQUEST.into_response()
}

/// Whether the path has a segment `.` or `..`. Such a request cannot be forwarded, because URLs
/// drop those segments. They are not valid names either, so any node can answer with the error.
fn has_dot_segment(path: &str) -> bool {
    path.split('/').any(|segment| {
        matches!(
            &*percent_encoding::percent_decode_str(segment).decode_utf8_lossy(),
            "." | ".."
        )
    })
}

impl Api {
    /// Serves a request that has passed its guard on the node that owns `cell`, which may be this
    /// node. While the cell is changing owners, this waits and tries again.
    pub(super) async fn handle_at_owner(
        &self,
        node: &Node,
        cell: &CellId,
        route: &Route,
        head: Parts,
        body: Body,
    ) -> Result<Response> {
        let mut waiting_since = None;
        let limit = if head.uri.path().ends_with("/import") {
            Limit::ExportSize
        } else {
            Limit::MessageSize
        };
        // The body is buffered, since it may have to be sent more than once.
        let mut request = Request::new(body);
        *request.uri_mut() = head.uri.clone();
        let (body, _permit) = read_body(self, request, limit).await?;
        let body = Bytes::from(body);
        let was_forwarded = is_from_node(&head);
        loop {
            let result = if self.runtime.0.cells.owns(cell) || has_dot_segment(head.uri.path()) {
                let request = Request::from_parts(head.clone(), body.clone().into());
                let response = route.handle(self, request).await;
                if response.extensions().get::<Moved>().is_some() {
                    Err(Error::moved())
                } else {
                    Ok(response)
                }
            } else if !was_forwarded {
                let principal = record::encode_json(&head.extensions.get::<Arc<Principal>>());
                self.forward(node, cell, &head, body.clone(), principal)
                    .boxed()
                    .await
            } else {
                Err(Error::moved())
            };
            match result {
                Err(error) if error.is_moved() && was_forwarded => return Ok(misdirected()),
                Err(error) if error.is_moved() => {
                    let since = *waiting_since.get_or_insert_with(Instant::now);
                    node.await_owner(since).await?;
                }
                result => return result,
            }
        }
    }

    /// Sends the request to the cell's owner with a [note](Link::note), and streams that node's
    /// response back.
    pub(super) async fn forward(
        &self,
        node: &Node,
        cell: &CellId,
        head: &Parts,
        body: Bytes,
        note: Bytes,
    ) -> Result<Response> {
        let owner = node.owner(cell.shard())?;
        let mut request = http::Request::from_parts(head.clone(), body);
        let upgrade = request.extensions_mut().remove::<OnUpgrade>();
        let request_headers = request.headers_mut();
        for name in [
            AUTHORIZATION,
            HOST,
            CONTENT_LENGTH,
            TRANSFER_ENCODING,
            EXPECT,
        ] {
            request_headers.remove(name);
        }
        if upgrade.is_none() {
            request_headers.remove(CONNECTION);
            request_headers.remove(UPGRADE);
        }
        let response = node
            .while_member(&owner, node.link.send(&owner, request, note))
            .await?;
        let status = response.status();
        let mut headers = response.headers().clone();
        headers.remove(TRANSFER_ENCODING);
        if let Some(upgrade) = upgrade
            && status == StatusCode::SWITCHING_PROTOCOLS
        {
            self.splice(node, &owner, upgrade, response);
            return Ok((status, headers).into_response());
        }
        headers.remove(CONNECTION);
        let is_endless = !headers.contains_key(CONTENT_LENGTH);
        let chunks = http::Response::from(response)
            .into_body()
            .into_data_stream()
            .map_err(std::io::Error::other);
        let owner_gone = node.parted_from(&owner);
        let draining = self.draining.clone();
        let end = async move {
            tokio::select! {
                () = owner_gone => {}
                () = draining.cancelled(), if is_endless => {}
            }
        };
        Ok((status, headers, Body::from_stream(chunks.take_until(end))).into_response())
    }

    /// Joins a client's WebSocket to the owner's.
    fn splice(&self, node: &Node, owner: &Member, client: OnUpgrade, server: reqwest::Response) {
        let owner_gone = node.parted_from(owner);
        let draining = self.draining.clone();
        self.sockets.spawn(async move {
            let client = client.await;
            let server = server.upgrade().await;
            let (Ok(client), Ok(mut server)) = (client, server) else {
                return;
            };
            let mut client = TokioIo::new(client);
            let copy =
                tokio::io::copy_bidirectional_with_sizes(&mut client, &mut server, 2048, 2048);
            tokio::select! {
                _ = copy => {}
                () = owner_gone => {}
                () = draining.cancelled() => {}
            }
        });
    }
}
