//! Taking a request to the node that owns what it is about. Only the node that the client reached forwards it.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::{FromRequestParts, Request, State};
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
use super::connection::FromNode;
use super::extract::{Path, read_body};
use super::routes::{Guard, Routes};
use crate::access::Principal;
use crate::cell::{CellId, Kind, Peers};
use crate::cluster::{ERRANDS, Link, Node, POKE};
use crate::store::{Member, record};
use crate::{Error, ErrorKind, Limit, Result};

/// An errand can hold a whole component.
const MAX_ERRAND_BYTES: usize = 1 << 31;

/// Marks the answer of a handler that did nothing, since its cell is elsewhere.
#[derive(Clone)]
pub struct Moved;

/// The kind of cell whose owner a route needs.
#[derive(Clone, Copy)]
pub struct Home(Kind);

#[derive(serde::Deserialize)]
struct Named {
    app: String,
    #[serde(default)]
    class: String,
    #[serde(default, alias = "run", alias = "approval")]
    name: String,
    #[serde(default)]
    topic: String,
}

impl Home {
    /// `None` for a route that any node serves, by reading the store or asking the owners.
    pub fn of(method: &Method, path: &str) -> Option<Self> {
        let kind = match path.split('/').collect::<Vec<_>>()[..] {
            ["R"]
            | ["X", "runs", ..]
            | [
                "A",
                "artifacts" | "components" | "versions" | "rollback" | "sources" | "webhooks"
                | "mcp",
                ..,
            ] => {
                return None;
            }
            ["X", ..] => Kind::Actor,
            ["R", ..] | ["A", "approvals", _, _] => Kind::Run,
            ["A", "topics", ..] => Kind::Topic,
            ["A", "run-events"] => Kind::Governor,
            ["A", ..] if method != Method::GET => Kind::Governor,
            _ => return None,
        };
        Some(Self(kind))
    }

    async fn cell(self, api: &Api, head: &mut Parts) -> Result<CellId> {
        let Path(Named {
            app,
            class,
            name,
            topic,
        }) = Path::from_request_parts(head, api).await?;
        Ok(match self.0 {
            Kind::Actor => CellId::new(
                self.0,
                &app,
                &api.runtime.0.apps.stored_class(&app, &class),
                &name,
            ),
            Kind::Run => CellId::new(self.0, &app, "", name.split('-').next().unwrap_or_default()),
            kind => CellId::new(kind, &app, "", &topic),
        })
    }
}

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/cluster",
        Guard::ServerAdmin,
        "Show the nodes and their shards",
        async |State(api): State<Api>| api.runtime.cluster().await.map(axum::Json),
    );
    routes.between_nodes(ERRANDS, async |State(api): State<Api>, request: Request| {
        let answer = api
            .runtime
            .0
            .cells
            .receive(&api.body_from_node(request).await?)
            .await;
        Ok::<_, Error>(if answer.as_ref().is_err_and(Error::is_moved) {
            misdirected()
        } else {
            record::encode(&(&answer, answer.as_ref().err().and_then(Error::retry_after)))
                .into_response()
        })
    });
    routes.between_nodes(POKE, async |State(api): State<Api>, request: Request| {
        api.body_from_node(request).await.map(|_| {
            api.runtime
                .0
                .node
                .iter()
                .for_each(|node| node.poked.notify_one())
        })
    });
}

fn is_from_node(head: &Parts) -> bool {
    head.extensions.get::<FromNode>().is_some()
}

/// If another node has sent the request on, leaves in it that node's word on the principal.
pub fn take_principal_from_node(head: &mut Parts) -> Result<()> {
    if is_from_node(head)
        && let Some(principal) =
            record::decode_json::<Option<Arc<Principal>>>(&Link::note(&head.headers))?
    {
        head.extensions.insert(principal);
    }
    Ok(())
}

fn misdirected() -> Response {
    StatusCode::MISDIRECTED_REQUEST.into_response()
}

/// A URL cannot carry such a segment on. It is no valid name either, which any node can say.
fn has_dot_segment(path: &str) -> bool {
    path.split('/').any(|segment| {
        matches!(
            &*percent_encoding::percent_decode_str(segment).decode_utf8_lossy(),
            "." | ".."
        )
    })
}

impl Api {
    async fn body_from_node(&self, request: Request) -> Result<Bytes> {
        let (head, body) = request.into_parts();
        let Some(node) = self.runtime.0.node.as_ref().filter(|_| is_from_node(&head)) else {
            return Err(
                ErrorKind::Unauthorized.error("this route is only for the nodes of a cluster")
            );
        };
        if Link::note(&head.headers) != node.id().as_bytes() {
            return Err(ErrorKind::Unavailable
                .error("another node has this address now; give each node its own `--advertise`"));
        }
        let body = axum::body::to_bytes(body, MAX_ERRAND_BYTES).await;
        body.map_err(|error| {
            ErrorKind::InvalidRequest.error(format!("the request's body broke off: {error}"))
        })
    }

    /// Answers an admitted request with `here` or at its owner. It waits while that is changing.
    pub(super) async fn route<F>(
        &self,
        node: &Node,
        home: Home,
        mut head: Parts,
        body: Body,
        here: impl Fn(Request) -> F,
    ) -> Result<Response>
    where
        F: Future<Output = Response>,
    {
        let cell = home.cell(self, &mut head).await?;
        let mut since = None;
        let limit = if head.uri.path().ends_with("/import") {
            Limit::ExportSize
        } else {
            Limit::MessageSize
        };
        let mut request = Request::new(body);
        *request.uri_mut() = head.uri.clone();
        let (body, _room) = read_body(self, request, limit).await?;
        let body = Bytes::from(body);
        let was_forwarded = is_from_node(&head);
        loop {
            let answer = if self.runtime.0.cells.holds(&cell) || has_dot_segment(head.uri.path()) {
                let response = here(Request::from_parts(head.clone(), body.clone().into())).await;
                if response.extensions().get::<Moved>().is_some() {
                    Err(Error::moved())
                } else {
                    Ok(response)
                }
            } else if !was_forwarded {
                self.forward(node, &cell, &head, body.clone()).boxed().await
            } else {
                Err(Error::moved())
            };
            match answer {
                Err(error) if error.is_moved() && was_forwarded => return Ok(misdirected()),
                Err(error) if error.is_moved() => {
                    node.await_owner(*since.get_or_insert_with(Instant::now))
                        .await?
                }
                answer => return answer,
            }
        }
    }

    async fn forward(
        &self,
        node: &Node,
        cell: &CellId,
        head: &Parts,
        body: Bytes,
    ) -> Result<Response> {
        let owner = node.owner(cell.shard())?;
        let mut request = http::Request::from_parts(head.clone(), body);
        let upgrade = request.extensions_mut().remove::<OnUpgrade>();
        let hops = if upgrade.is_some() {
            &[][..]
        } else {
            &[CONNECTION, UPGRADE][..]
        };
        for name in [
            AUTHORIZATION,
            HOST,
            CONTENT_LENGTH,
            TRANSFER_ENCODING,
            EXPECT,
        ]
        .iter()
        .chain(hops)
        {
            request.headers_mut().remove(name);
        }
        let principal = record::encode_json(&head.extensions.get::<Arc<Principal>>());
        let answer = node
            .with(&owner, node.link.send(&owner, request, principal))
            .await?;
        let status = answer.status();
        let mut headers = answer.headers().clone();
        headers.remove(TRANSFER_ENCODING);
        if let Some(upgrade) = upgrade.filter(|_| status == StatusCode::SWITCHING_PROTOCOLS) {
            self.splice(node, &owner, upgrade, answer);
            return Ok((status, headers).into_response());
        }
        headers.remove(CONNECTION);
        let is_endless = !headers.contains_key(CONTENT_LENGTH);
        let chunks = http::Response::from(answer)
            .into_body()
            .into_data_stream()
            .map_err(std::io::Error::other);
        let parted = node.parted_from(&owner);
        let draining = self.draining.clone();
        let end = async move {
            tokio::select! {
                () = parted => {}
                () = draining.cancelled(), if is_endless => {}
            }
        };
        Ok((status, headers, Body::from_stream(chunks.take_until(end))).into_response())
    }

    /// Joins a client's WebSocket to the owner's.
    fn splice(&self, node: &Node, owner: &Member, client: OnUpgrade, server: reqwest::Response) {
        let parted = node.parted_from(owner);
        let draining = self.draining.clone();
        self.sockets.spawn(async move {
            let (Ok(client), Ok(mut server)) = (client.await, server.upgrade().await) else { return };
            let mut client = TokioIo::new(client);
            tokio::select! {
                _ = tokio::io::copy_bidirectional_with_sizes(&mut client, &mut server, 2048, 2048) => {}
                () = parted => {}
                () = draining.cancelled() => {}
            }
        });
    }
}
