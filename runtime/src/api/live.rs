//! Routes for sockets and streams, and the tickets by which a browser reaches them.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::header::ACCESS_CONTROL_ALLOW_HEADERS;
use http::request::Parts;
use http::{StatusCode, Uri};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::extract::{Body, Query, Target, Text};
use super::openapi::Shaped;
use super::routes::{Guard, Routes};
use super::sse::{self, Position};
use super::websocket::{Offer, Peer, Upgrade};
use super::{Api, whole};
use crate::Capability::*;
use crate::base::limits::parse_duration;
use crate::{
    Actor, Connection, Error, ErrorKind, Frame, Limit, LiveFrame, LiveStream, Page, Result,
    SocketInfo, Ticket,
};

/// The close code by which a client cancels a stream, where any other detaches it.
const CANCEL: u16 = 4000;

pub fn add(routes: &mut Routes) {
    routes.get(
        "X/socket",
        Guard::NeedsOrTicket(ActorsCall),
        "Open a WebSocket",
        socket,
    );
    routes.post(
        "X/streams/{stream}",
        Guard::NeedsOrTicket(ActorsCall),
        "Open a stream",
        open,
    );
    routes.get(
        "X/streams/{stream}",
        Guard::NeedsOrTicket(ActorsCall),
        "Attach to a stream",
        attach,
    );
    routes.post(
        "X/streams/{stream}/frames",
        Guard::NeedsOrTicket(ActorsCall),
        "Send a stream a frame",
        send,
    );
    routes.post(
        "X/streams/{stream}/cancel",
        Guard::NeedsOrTicket(ActorsCall),
        "Cancel a stream",
        cancel,
    );
    routes.options(
        "X/streams/{stream}",
        Guard::NeedsOrTicket(ActorsCall),
        "Preflight a stream",
        preflight,
    );
    routes.options(
        "X/streams/{stream}/frames",
        Guard::NeedsOrTicket(ActorsCall),
        "Preflight a stream's frame",
        preflight,
    );
    routes.options(
        "X/streams/{stream}/cancel",
        Guard::NeedsOrTicket(ActorsCall),
        "Preflight a stream's cancellation",
        preflight,
    );
    routes.get("X/sockets", ActorsRead, "List open sockets", sockets);
    routes.post("X/tickets", ActorsCall, "Make a ticket", ticket);
}

async fn preflight() -> Response {
    (
        StatusCode::NO_CONTENT,
        [(ACCESS_CONTROL_ALLOW_HEADERS, "*")],
    )
        .into_response()
}

pub fn ticket_of(uri: &Uri) -> Option<String> {
    url::form_urlencoded::parse(uri.query()?.as_bytes())
        .find(|(name, _)| name == "ticket")
        .map(|(_, ticket)| ticket.into())
}

/// A [`Target`] whose ticket, if it has one, is good. Every route that takes a ticket must use it.
struct Admitted<T = String>(Actor, T);

impl<T> super::openapi::Described for Admitted<T> {}

impl<T: serde::de::DeserializeOwned + Default + Send> FromRequestParts<Api> for Admitted<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Target(actor, item) = Target::from_request_parts(parts, api).await?;
        Ok(Self(
            ticket_of(&parts.uri).map_or(Ok(actor.clone()), |ticket| actor.with_ticket(&ticket))?,
            item,
        ))
    }
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct TicketRequest {
    lifetime: Option<String>,
    #[serde(default)]
    #[schemars(with = "Value")]
    claims: Option<Box<RawValue>>,
}

async fn ticket(
    Target(actor, _): Target,
    Body(TicketRequest { lifetime, claims }): Body<TicketRequest>,
) -> Result<Json<Ticket>> {
    actor
        .ticket(
            parse_duration(lifetime.as_deref().unwrap_or("60s"))?,
            claims,
        )
        .map(Json)
}

async fn sockets(Target(actor, _): Target) -> Result<Json<Page<SocketInfo>>> {
    actor.sockets().await.map(whole)
}

async fn socket(
    Admitted(actor, _): Admitted,
    Query(mut parameters): Query<BTreeMap<String, String>>,
    Offer(offered): Offer,
    upgrade: Upgrade,
) -> Result<Response> {
    parameters.remove("ticket");
    let offered: Vec<&str> = offered.iter().map(String::as_str).collect();
    let connection = Arc::new(actor.connect_offering(parameters, &offered).await?);
    let upgrade = upgrade.with_protocol(connection.protocol());
    let frames = stream::unfold(connection.clone(), async |connection| {
        Some((connection.receive().await, connection))
    });
    Ok(upgrade.converse(connection, frames))
}

impl Peer for Arc<Connection> {
    fn max_bytes(&self) -> usize {
        self.max_frame_bytes()
    }

    async fn take(&self, frame: Frame) {
        // The client learns of a failure from the close that follows it.
        let _ = self.send(frame).await;
    }

    async fn closing(&self) {
        Connection::closing(self).await;
    }
}

/// The frames of a stream, after one without a number that gives its id.
fn frames(
    live: &LiveStream,
    from: u64,
) -> Result<impl Stream<Item = Result<LiveFrame>> + Send + use<>> {
    let opened = LiveFrame {
        seq: 0,
        kind: "open",
        data: crate::base::text::raw_json(json!({"id": live.id()}).to_string()),
    };
    Ok(stream::iter((from == 0).then_some(Ok(opened))).chain(live.attach(from)?))
}

fn as_events(api: &Api, live: &LiveStream, from: u64) -> Result<Response> {
    if live.is_over_at(from) {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    Ok(sse::respond(
        api,
        frames(live, from)?.map_ok(|frame| (Some(frame.seq), frame)),
    ))
}

#[derive(serde::Serialize, schemars::JsonSchema)]
struct OpenedStream {
    id: u64,
}

async fn open(
    State(api): State<Api>,
    Admitted(actor, handler): Admitted,
    position: Position,
    body: Text,
) -> Result<Shaped<OpenedStream>> {
    let live = actor.open_stream_json(&handler, &body.text).await?;
    if position.follow {
        as_events(&api, &live, 0).map(Shaped::new)
    } else {
        Ok(Shaped::new((
            StatusCode::ACCEPTED,
            Json(OpenedStream { id: live.id() }),
        )))
    }
}

#[derive(Deserialize, schemars::JsonSchema)]
struct Opening {
    #[serde(default)]
    input: String,
}

/// A WebSocket can also open a stream, by naming its handler in place of an id.
async fn attach(
    State(api): State<Api>,
    Admitted(actor, item): Admitted,
    Position { from, .. }: Position,
    Query(Opening { input }): Query<Opening>,
    upgrade: Result<Upgrade>,
) -> Result<Response> {
    let (live, upgrade) = match (item.parse(), upgrade) {
        (Ok(id), Err(_)) => return as_events(&api, &actor.stream(id).await?, from),
        (Ok(id), Ok(upgrade)) => (actor.stream(id).await?, upgrade),
        (Err(_), Ok(upgrade)) => (actor.open_stream_json(&item, &input).await?, upgrade),
        (Err(_), Err(_)) => {
            return Err(ErrorKind::InvalidRequest
                .error("open a stream with POST or a WebSocket, and attach to it by its id"));
        }
    };
    let (refused, mut refusal) = tokio::sync::mpsc::channel(1);
    let texts = frames(&live, from)?.map(|frame| match frame {
        Ok(frame) => Frame::Text(serde_json::to_string(&frame).unwrap_or_default().into()),
        Err(error) => close_for(&error, 1013),
    });
    let texts = stream::select(
        texts.chain(stream::iter([Frame::close(1000, "")])),
        stream::poll_fn(move |context| refusal.poll_recv(context)),
    );
    let max_bytes = api
        .runtime
        .0
        .apps
        .host_config()
        .limits
        .get(Limit::FrameBuffer) as usize;
    Ok(upgrade.converse(
        Attached {
            live,
            max_bytes,
            refused,
        },
        texts,
    ))
}

/// The close that reports an error: with `code`, unless the client has lost its access.
fn close_for(error: &Error, code: u16) -> Frame {
    let has_lost_access = matches!(error.kind(), ErrorKind::Unauthorized | ErrorKind::Forbidden);
    Frame::close(
        if has_lost_access { 1008 } else { code },
        &error.to_string(),
    )
}

struct Attached {
    live: LiveStream,
    max_bytes: usize,
    refused: tokio::sync::mpsc::Sender<Frame>,
}

impl Peer for Attached {
    fn max_bytes(&self) -> usize {
        self.max_bytes
    }

    async fn take(&self, frame: Frame) {
        let sent = match frame {
            Frame::Text(json) => self.live.send_json(&json).await,
            Frame::Binary(_) => {
                Err(ErrorKind::InvalidRequest.error("a stream's frames are JSON text"))
            }
            Frame::Close(CANCEL, _) => return self.live.cancel(),
            Frame::Close(..) => return,
        };
        // A frame that comes after the handler's end is no fault of the client's.
        if let Some(error) = sent
            .err()
            .filter(|error| error.kind() != ErrorKind::Conflict)
        {
            drop(self.refused.try_send(close_for(&error, 1007)));
        }
    }

    async fn closing(&self) {
        self.live.ended().await;
    }
}

async fn send(Admitted(actor, id): Admitted<u64>, body: Text) -> Result<StatusCode> {
    actor
        .stream(id)
        .await?
        .send_json(&body.text)
        .await
        .map(|()| StatusCode::ACCEPTED)
}

async fn cancel(Admitted(actor, id): Admitted<u64>) -> Result<StatusCode> {
    actor
        .stream(id)
        .await
        .map(|live| live.cancel())
        .map(|()| StatusCode::ACCEPTED)
}
