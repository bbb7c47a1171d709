//! Routes for an actor's streams, over server-sent events or a WebSocket.

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::StatusCode;
use http::header::ACCESS_CONTROL_ALLOW_HEADERS;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Capability::ActorsCall;
use crate::api::access::Guard;
use crate::api::body::TextBody;
use crate::api::extract::Query;
use crate::api::response::CustomResponse;
use crate::api::router::Routes;
use crate::api::sse::Position;
use crate::api::target::TicketTarget;
use crate::api::websocket::{SocketHandler, Upgrade};
use crate::api::{Api, sse};
use crate::base::text;
use crate::{Error, ErrorKind, Frame, Limit, LiveFrame, LiveStream, Result};

/// The close code with which a client cancels a stream. Any other code only detaches the client.
const CANCEL: u16 = 4000;

pub fn add(routes: &mut Routes) {
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/streams/{stream}",
        Guard::NeedsOrTicket(ActorsCall),
        "Open a stream",
        open,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/streams/{stream}",
        Guard::NeedsOrTicket(ActorsCall),
        "Attach to a stream",
        attach,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/streams/{stream}/frames",
        Guard::NeedsOrTicket(ActorsCall),
        "Send a stream a frame",
        send,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/streams/{stream}/cancel",
        Guard::NeedsOrTicket(ActorsCall),
        "Cancel a stream",
        cancel,
    );
    routes.options(
        "/v1/apps/{app}/actors/{class}/{name}/streams/{stream}",
        Guard::NeedsOrTicket(ActorsCall),
        "Preflight a stream",
        preflight,
    );
    routes.options(
        "/v1/apps/{app}/actors/{class}/{name}/streams/{stream}/frames",
        Guard::NeedsOrTicket(ActorsCall),
        "Preflight a stream's frame",
        preflight,
    );
    routes.options(
        "/v1/apps/{app}/actors/{class}/{name}/streams/{stream}/cancel",
        Guard::NeedsOrTicket(ActorsCall),
        "Preflight a stream's cancellation",
        preflight,
    );
}

/// Answers a browser's CORS preflight request.
async fn preflight() -> Response {
    (
        StatusCode::NO_CONTENT,
        [(ACCESS_CONTROL_ALLOW_HEADERS, "*")],
    )
        .into_response()
}

/// The frames of a stream from number `from` on. Frame 0 is an `open` frame with the stream's id.
fn frames(
    live: &LiveStream,
    from: u64,
) -> Result<impl Stream<Item = Result<LiveFrame>> + Send + use<>> {
    let mut opened = None;
    if from == 0 {
        let data = text::raw_json(json!({"id": live.id()}).to_string());
        opened = Some(Ok(LiveFrame {
            seq: 0,
            kind: "open",
            data,
        }));
    }
    Ok(stream::iter(opened).chain(live.attach(from)?))
}

fn as_events(api: &Api, live: &LiveStream, from: u64) -> Result<Response> {
    if live.is_over_at(from) {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let events = frames(live, from)?.map_ok(|frame| (Some(frame.seq), frame));
    Ok(sse::respond(api, events))
}

#[derive(Serialize, JsonSchema)]
struct OpenedStream {
    id: u64,
}

async fn open(
    State(api): State<Api>,
    TicketTarget(actor, handler): TicketTarget,
    position: Position,
    body: TextBody,
) -> Result<CustomResponse<OpenedStream>> {
    let live = actor.open_stream_json(&handler, &body.text).await?;
    if position.follow {
        return as_events(&api, &live, 0).map(CustomResponse::new);
    }
    let opened = OpenedStream { id: live.id() };
    Ok(CustomResponse::new((StatusCode::ACCEPTED, Json(opened))))
}

#[derive(Deserialize, JsonSchema)]
struct OpenQuery {
    #[serde(default)]
    input: String,
}

/// A WebSocket can also open a stream, by naming its handler in place of an id.
async fn attach(
    State(api): State<Api>,
    TicketTarget(actor, item): TicketTarget,
    Position { from, .. }: Position,
    Query(OpenQuery { input }): Query<OpenQuery>,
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
    let (close_sender, mut close_receiver) = tokio::sync::mpsc::channel(1);
    let texts = frames(&live, from)?.map(|frame| match frame {
        Ok(frame) => Frame::Text(serde_json::to_string(&frame).unwrap_or_default().into()),
        Err(error) => close_for(&error, 1013),
    });
    let texts = stream::select(
        texts.chain(stream::iter([Frame::close(1000, "")])),
        stream::poll_fn(move |context| close_receiver.poll_recv(context)),
    );
    let max_bytes = api.limits().get(Limit::FrameBuffer) as usize;
    let handler = AttachedStream {
        live,
        max_bytes,
        close_sender,
    };
    Ok(upgrade.serve(handler, texts))
}

/// The close frame that reports `error`. Its code is `code`, or 1008 if the client has lost access.
fn close_for(error: &Error, code: u16) -> Frame {
    let has_lost_access = matches!(error.kind(), ErrorKind::Unauthorized | ErrorKind::Forbidden);
    let code = if has_lost_access { 1008 } else { code };
    Frame::close(code, &error.to_string())
}

/// A stream to which a client is attached over a WebSocket.
struct AttachedStream {
    live: LiveStream,
    max_bytes: usize,
    /// Closes the socket when a frame from the client is refused.
    close_sender: tokio::sync::mpsc::Sender<Frame>,
}

impl SocketHandler for AttachedStream {
    fn max_bytes(&self) -> usize {
        self.max_bytes
    }

    async fn on_frame(&self, frame: Frame) {
        let sent = match frame {
            Frame::Text(json) => self.live.send_json(&json).await,
            Frame::Binary(_) => {
                Err(ErrorKind::InvalidRequest.error("a stream's frames are JSON text"))
            }
            Frame::Close(CANCEL, _) => return self.live.cancel(),
            Frame::Close(..) => return,
        };
        // A conflict means that the stream's handler has ended, which is not the client's fault.
        if let Err(error) = sent
            && error.kind() != ErrorKind::Conflict
        {
            drop(self.close_sender.try_send(close_for(&error, 1007)));
        }
    }

    async fn closing(&self) {
        self.live.ended().await;
    }
}

async fn send(TicketTarget(actor, id): TicketTarget<u64>, body: TextBody) -> Result<StatusCode> {
    let live = actor.stream(id).await?;
    live.send_json(&body.text).await?;
    Ok(StatusCode::ACCEPTED)
}

async fn cancel(TicketTarget(actor, id): TicketTarget<u64>) -> Result<StatusCode> {
    actor.stream(id).await?.cancel();
    Ok(StatusCode::ACCEPTED)
}
