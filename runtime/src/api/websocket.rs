//! What every WebSocket has in common: its bounds, its pings and its close.

use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade};
use axum::response::Response;
use futures_util::{FutureExt, SinkExt, Stream, StreamExt, stream};
use http::request::Parts;

use super::Api;
use super::openapi::{Described, Operation};
use crate::{Error, ErrorKind, Frame, Result};

/// Small, since each idle socket keeps its buffer.
const READ_BUFFER_BYTES: usize = 2048;
/// A ping keeps proxies from closing an idle socket, and reveals a dead client.
const PING_INTERVAL: Duration = Duration::from_secs(45);
/// How long a client has to read its last frames and answer a close.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// A request to open a WebSocket.
pub struct Upgrade {
    handshake: WebSocketUpgrade,
    api: Api,
}

/// The server's side of an open WebSocket.
pub trait SocketHandler: Send + Sync + 'static {
    /// The largest message that a client may send.
    fn max_bytes(&self) -> usize;
    /// Handles a frame from the client. The next frame is not read until this completes.
    fn on_frame(&self, frame: Frame) -> impl Future<Output = ()> + Send;
    /// Completes when the server's side has ended. The socket is dropped soon after, even if the
    /// client has stopped reading.
    fn closing(&self) -> impl Future<Output = ()> + Send;
}

impl FromRequestParts<Api> for Upgrade {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let handshake = WebSocketUpgrade::from_request_parts(parts, api)
            .await
            .map_err(|rejection| {
                ErrorKind::InvalidRequest.error(format!(
                    "{}; use a WebSocket client here",
                    rejection.body_text()
                ))
            })?;
        Ok(Self {
            handshake,
            api: api.clone(),
        })
    }
}

impl Described for Upgrade {}

/// The subprotocols that a client offers, in its order, which axum does not keep.
pub struct OfferedProtocols(pub Vec<String>);

impl FromRequestParts<Api> for OfferedProtocols {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self> {
        let mut protocols = Vec::new();
        for header in parts.headers.get_all(http::header::SEC_WEBSOCKET_PROTOCOL) {
            let list = String::from_utf8_lossy(header.as_bytes());
            protocols.extend(
                list.split(',')
                    .map(str::trim)
                    .filter(|name| !name.is_empty())
                    .map(String::from),
            );
        }
        Ok(Self(protocols))
    }
}

impl Described for OfferedProtocols {
    fn describe(operation: &mut Operation) {
        operation.header(
            "Sec-WebSocket-Protocol",
            "Subprotocols, of which the open handler can choose one",
        );
    }
}

impl Upgrade {
    /// Names, in the handshake, the subprotocol that was chosen from the client's offer.
    pub fn with_protocol(mut self, protocol: Option<String>) -> Self {
        self.handshake = self.handshake.protocols(protocol);
        self
    }

    /// Completes the handshake. Then passes the client's frames to `handler`, and sends the client
    /// `frames`, of which the last must be a close frame.
    pub fn serve(
        self,
        handler: impl SocketHandler,
        frames: impl Stream<Item = Frame> + Send + 'static,
    ) -> Response {
        let Self { handshake, api } = self;
        let max_bytes = handler.max_bytes();
        let handshake = handshake
            .read_buffer_size(READ_BUFFER_BYTES)
            .write_buffer_size(0)
            .max_message_size(max_bytes)
            .max_frame_size(max_bytes)
            .max_write_buffer_size(2 * max_bytes + (1 << 16));
        let tracked = api.sockets.token();
        handshake.on_upgrade(async move |socket| {
            let draining = api.draining.child_token().cancelled_owned();
            let going_away = stream::iter([Frame::close(1001, "the server is stopping")]);
            exchange(
                socket,
                handler,
                frames.take_until(draining).chain(going_away),
            )
            .await;
            drop(tracked);
        })
    }
}

/// Reads and writes frames until the socket closes, or the client takes too long to close it.
async fn exchange(
    socket: WebSocket,
    handler: impl SocketHandler,
    frames: impl Stream<Item = Frame>,
) {
    let (mut sink, mut source) = socket.split();
    let mut frames = std::pin::pin!(frames);
    // Yields whether it ended at a message that was too long.
    let read = async {
        // Reading continues after a close frame, because the next read sends the reply to it.
        while let Some(message) = source.next().await {
            let frame = match message {
                Ok(Message::Text(text)) => Frame::Text(text.as_str().into()),
                Ok(Message::Binary(bytes)) => Frame::Binary(bytes),
                Ok(Message::Close(Some(close))) => Frame::close(close.code, &close.reason),
                Ok(Message::Close(None)) => Frame::close(1005, ""),
                Ok(Message::Ping(_) | Message::Pong(_)) => continue,
                Err(error) => return error.to_string().contains("too long"),
            };
            handler.on_frame(frame).boxed().await;
        }
        false
    };
    let write = async {
        loop {
            let message = match tokio::time::timeout(PING_INTERVAL, frames.next()).await {
                Err(_) => Message::Ping(Default::default()),
                Ok(Some(Frame::Text(text))) => Message::Text((*text).into()),
                Ok(Some(Frame::Binary(bytes))) => Message::Binary(bytes),
                Ok(Some(Frame::Close(code, reason))) => Message::Close(Some(CloseFrame {
                    code,
                    reason: reason.into(),
                })),
                Ok(None) => break,
            };
            let is_last = matches!(message, Message::Close(_));
            if sink.send(message).await.is_err() || is_last {
                break;
            }
        }
    };
    let write_then_time_out = async {
        tokio::select! {
            () = write => {}
            () = async {
                handler.closing().await;
                tokio::time::sleep(CLOSE_TIMEOUT).boxed().await;
            } => return,
        }
        tokio::time::sleep(CLOSE_TIMEOUT).boxed().await;
    };
    let too_long = tokio::select! {
        too_long = read => too_long,
        () = write_then_time_out => false,
    };
    if too_long {
        let close = Message::Close(Some(CloseFrame {
            code: 1009,
            reason: "the message is over `frame_buffer`".into(),
        }));
        // The client may have gone.
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, sink.send(close))
            .boxed()
            .await;
    }
}
