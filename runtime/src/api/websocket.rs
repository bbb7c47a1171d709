//! What every WebSocket has in common: its bounds, its pings and its close.

use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade};
use axum::response::Response;
use futures_util::{FutureExt, SinkExt, Stream, StreamExt};
use http::request::Parts;

use super::Api;
use crate::{Error, ErrorKind, Frame, Result};

/// Small, since each idle socket keeps it.
const READ_BUFFER_BYTES: usize = 2048;
/// A ping keeps proxies from closing an idle socket, and makes a dead peer show.
const PING_INTERVAL: Duration = Duration::from_secs(45);
/// How long a client has to take its last frames and answer a close.
const CLOSE_PATIENCE: Duration = Duration::from_secs(5);

pub struct Upgrade(WebSocketUpgrade, Api);

/// The server's side of a conversation.
pub trait Peer: Send + Sync + 'static {
    /// The largest message that a client may send.
    fn max_bytes(&self) -> usize;
    /// Takes what the client sent. The next is not read until this returns.
    fn take(&self, frame: Frame) -> impl Future<Output = ()> + Send;
    /// Completes when a client that reads nothing need no longer be waited for.
    fn closing(&self) -> impl Future<Output = ()> + Send;
}

impl FromRequestParts<Api> for Upgrade {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let upgrade = WebSocketUpgrade::from_request_parts(parts, api)
            .await
            .map_err(|fault| {
                ErrorKind::InvalidRequest.error(format!(
                    "{}; use a WebSocket client here",
                    fault.body_text()
                ))
            })?;
        Ok(Self(upgrade, api.clone()))
    }
}

impl super::openapi::Described for Upgrade {}

/// The subprotocols that a client offers, in its order, which axum does not keep.
pub struct Offer(pub Vec<String>);

impl FromRequestParts<Api> for Offer {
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

impl super::openapi::Described for Offer {
    fn describe(operation: &mut super::openapi::Operation) {
        operation.header(
            "Sec-WebSocket-Protocol",
            "Subprotocols, of which the open handler can choose one",
        );
    }
}

impl Upgrade {
    /// Names, in the handshake, the subprotocol that was chosen from the client's offer.
    pub fn with_protocol(mut self, protocol: Option<String>) -> Self {
        self.0 = self.0.protocols(protocol);
        self
    }

    /// Sends the client `frames`, of which the last must be a close.
    pub fn converse(
        self,
        peer: impl Peer,
        frames: impl Stream<Item = Frame> + Send + 'static,
    ) -> Response {
        let Self(upgrade, api) = self;
        let max_bytes = peer.max_bytes();
        let upgrade = upgrade
            .read_buffer_size(READ_BUFFER_BYTES)
            .write_buffer_size(0);
        let upgrade = upgrade
            .max_message_size(max_bytes)
            .max_frame_size(max_bytes)
            .max_write_buffer_size(2 * max_bytes + (1 << 16));
        let tracked = api.sockets.token();
        upgrade.on_upgrade(async move |socket| {
            let restart =
                futures_util::stream::iter([Frame::close(1001, "the server is stopping")]);
            exchange(
                socket,
                peer,
                frames
                    .take_until(api.draining.child_token().cancelled_owned())
                    .chain(restart),
            )
            .await;
            drop(tracked);
        })
    }
}

async fn exchange(socket: WebSocket, peer: impl Peer, frames: impl Stream<Item = Frame>) {
    let (mut sink, mut source) = socket.split();
    let mut frames = std::pin::pin!(frames);
    let read = async {
        // It goes on after a close, since reading is what sends the answer to that.
        while let Some(message) = source.next().await {
            let frame = match message {
                Ok(Message::Text(text)) => Frame::Text(text.as_str().into()),
                Ok(Message::Binary(bytes)) => Frame::Binary(bytes),
                Ok(Message::Close(Some(close))) => Frame::close(close.code, &close.reason),
                Ok(Message::Close(None)) => Frame::close(1005, ""),
                Ok(Message::Ping(_) | Message::Pong(_)) => continue,
                Err(error) => return error.to_string().contains("too long"),
            };
            peer.take(frame).boxed().await;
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
    let given_up = async {
        tokio::select! {
            () = write => {}
            () = async { peer.closing().await; Box::pin(tokio::time::sleep(CLOSE_PATIENCE)).await } => return,
        }
        Box::pin(tokio::time::sleep(CLOSE_PATIENCE)).await;
    };
    let too_long = tokio::select! {
        too_long = read => too_long,
        () = given_up => false,
    };
    if too_long {
        let close = Message::Close(Some(CloseFrame {
            code: 1009,
            reason: "the message is over `frame_buffer`".into(),
        }));
        // The client may have gone.
        let _ = tokio::time::timeout(CLOSE_PATIENCE, sink.send(close))
            .boxed()
            .await;
    }
}
