//! The client's end of a socket, and the turns that it causes.

use std::sync::{Arc, OnceLock};

use serde_json::Value;
use tokio_util::task::AbortOnDropHandle;

use super::{Frame, Output, Socket, SocketInfo};
use crate::actor::chains::Chain;
use crate::actor::turn::{Cause, Event};
use crate::actor::{Actors, Revocation};
use crate::base::{numbers, text};
use crate::cell::{CellId, Durable, Turn};
use crate::sandbox::bindings::sockets;
use crate::telemetry::Provenance;
use crate::{Error, ErrorKind, Limit, Result};

/// The close code of a connection that ended without one.
const ABNORMAL: u16 = 1006;
/// The close code of a client that has lost its access.
const POLICY_VIOLATION: u16 = 1008;
const MAX_OFFER_BYTES: usize = 8 << 10;

pub enum SocketEvent {
    Open(String),
    Message(sockets::Frame),
    Close(u16, String),
}

/// A client's connection to an actor. Dropping it closes it.
pub struct Connection {
    actors: Arc<Actors>,
    actor: CellId,
    id: String,
    socket: Arc<Socket>,
    /// The first close of either side.
    closed: OnceLock<(u16, String)>,
    /// The task that closes it when its client loses its access.
    revoker: OnceLock<AbortOnDropHandle<()>>,
}

impl SocketEvent {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Open(_) => "open",
            Self::Message(_) => "message",
            Self::Close(..) => "close",
        }
    }
}

/// A subprotocol goes back to the client in a header, and so must be an HTTP token, as a header's name is.
fn check_offer(protocols: &[String]) -> Result<()> {
    if protocols.iter().map(String::len).sum::<usize>() > MAX_OFFER_BYTES {
        return Err(
            ErrorKind::LimitExceeded.error("the subprotocols on offer are over 8 KiB; offer fewer")
        );
    }
    match protocols
        .iter()
        .find(|protocol| http::HeaderName::from_bytes(protocol.as_bytes()).is_err())
    {
        Some(malformed) => Err(ErrorKind::InvalidRequest.error(format!(
            "the subprotocol `{malformed:.64}` is not an HTTP token, such as `notes.v2`"
        ))),
        None => Ok(()),
    }
}

/// A trap's message has the guest's stderr and stack, which are not for a socket's client.
fn hide_trap(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Trap => ErrorKind::Trap.error("the handler failed; the app's log says why"),
        _ => error,
    }
}

impl Actors {
    /// Opens a socket, unless the class's handler refuses it.
    pub async fn connect(
        self: &Arc<Self>,
        actor: CellId,
        parameters: &str,
        offered_protocols: Vec<String>,
        claims: &Value,
        principal: String,
    ) -> Result<Connection> {
        check_offer(&offered_protocols)?;
        let class = self.class_of(&actor)?;
        if class.info.socket.is_empty() {
            let message = format!(
                "class `{}` takes no sockets; add a method marked #[on_message]",
                class.name
            );
            return Err(ErrorKind::NotFound.error(message));
        }
        let parameters = text::payload(parameters, "the parameters", class.limits())?;
        let place = self.join_queue(&actor, parameters.len(), class.limits())?;
        let actors = self.clone();
        let id = text::random_id()[..16].to_owned();
        let claims = text::raw_json(numbers::to_string(claims));
        let open = async move {
            let (turn, chain) = actors.begin(&actor).await?;
            let info = SocketInfo {
                id: id.clone(),
                tags: Vec::new(),
                attachment: Box::default(),
                claims,
                opened_at: turn.now(),
                protocol: None,
                offered_protocols,
                principal,
            };
            let socket = actors.sockets.add(&actor, info, class.limits())?;
            let connection = Connection {
                actors,
                actor,
                id,
                socket,
                closed: OnceLock::new(),
                revoker: OnceLock::new(),
            };
            let Connection {
                actors, actor, id, ..
            } = &connection;
            let (result, durable) = actors
                .socket_turn(turn, chain, id, SocketEvent::Open(parameters))
                .await?;
            drop(place);
            connection.socket.info.lock().offered_protocols = Vec::new();
            if result.is_err() {
                actors.sockets.remove(actor, id);
            }
            durable
                .wait()
                .await
                .and(result.map_err(hide_trap))
                .map(|_| connection)
        };
        self.cells.tasks.serve(Box::pin(open)).await
    }

    async fn socket_turn(
        self: &Arc<Self>,
        turn: Turn,
        chain: Chain,
        id: &str,
        event: SocketEvent,
    ) -> Result<(Result<String>, Durable)> {
        let no_turn = || Ok((Ok(String::new()), Durable::Known(Ok(()))));
        let Some(socket) = self.sockets.get(turn.id(), id) else {
            return no_turn();
        };
        if !self
            .class_of(turn.id())?
            .info
            .socket
            .iter()
            .any(|handled| handled == event.name())
        {
            return no_turn();
        }
        let provenance = Provenance::caller(&socket.info.lock().principal, None);
        let cause = Cause {
            provenance: Some(provenance),
            ..Cause::default()
        };
        self.finish(
            self.handle(turn, chain, Event::Socket(id.into(), event), cause)
                .await,
        )
        .await
    }
}

impl Connection {
    /// Its id, as the actor knows it.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Has it closed when its client loses its access. The frames that it has not received by then are dropped.
    pub(crate) fn close_on(&self, revocation: Revocation) {
        if !revocation.can_come() {
            return;
        }
        let socket = self.socket.clone();
        let revoke = async move {
            let reason = revocation.wait().await;
            socket
                .output
                .lock()
                .frames
                .retain(|(frame, _)| matches!(frame, Frame::Close(..)));
            socket.queue(Frame::close(POLICY_VIOLATION, &reason.to_string()), None);
        };
        self.revoker
            .get_or_init(|| AbortOnDropHandle::new(tokio::spawn(revoke)));
    }

    /// The subprotocol that the open handler chose.
    pub fn protocol(&self) -> Option<String> {
        self.socket.info.lock().protocol.clone()
    }

    /// The largest message that may be sent.
    pub fn max_frame_bytes(&self) -> usize {
        self.socket.max_bytes
    }

    /// Has the actor handle a message, and waits until that turn is durable. A failure closes the socket.
    pub async fn send(&self, frame: Frame) -> Result<()> {
        let (bytes, frame) = match frame {
            Frame::Text(text) => (text.len(), sockets::Frame::Text((*text).into())),
            Frame::Binary(bytes) => (bytes.len(), sockets::Frame::Binary(bytes.into())),
            Frame::Close(code, reason) => {
                self.closed.get_or_init(|| (code, reason.clone()));
                self.socket.queue(Frame::close(code, &reason), None);
                return Ok(());
            }
        };
        if self.socket.is_closing() {
            return Err(ErrorKind::Conflict.error("the socket has been closed; connect again"));
        }
        let actors = self.actors.clone();
        let actor = self.actor.clone();
        let id = self.id.clone();
        let handle = async move {
            let class = actors.class_of(&actor)?;
            class
                .limits()
                .check(Limit::FrameBuffer, bytes, "the message")?;
            let _place = actors.join_queue(&actor, bytes, class.limits())?;
            let (turn, chain) = actors.begin(&actor).await?;
            let (result, durable) = actors
                .socket_turn(turn, chain, &id, SocketEvent::Message(frame))
                .await?;
            durable.wait().await.and(result).map(drop)
        };
        self.actors
            .cells
            .tasks
            .serve(Box::pin(handle))
            .await
            .inspect_err(|error| {
                // Only a guest's own words are meant for its clients.
                let reason = if error.kind() == ErrorKind::Guest {
                    error.to_string()
                } else {
                    error.code().into()
                };
                self.socket.queue(
                    Frame::close(if error.is_host_fault() { 1013 } else { 1011 }, &reason),
                    None,
                );
            })
    }

    /// The next frame from the actor, once the turn that sent it is durable. The last is a [`Frame::Close`].
    ///
    /// No frame is lost if the future is dropped.
    pub async fn receive(&self) -> Frame {
        loop {
            let changed = self.socket.changed.notified();
            let gate = {
                let Output {
                    frames,
                    bytes,
                    closing,
                } = &mut *self.socket.output.lock();
                if let Some((frame, _)) = frames.pop_front_if(|(_, gate)| {
                    gate.as_ref()
                        .is_none_or(|gate| gate.peek() == Some(&Ok(())))
                }) {
                    *bytes -= frame.size();
                    frames.shrink_to(frames.len() * 2);
                    if let Frame::Close(code, reason) = &frame {
                        self.closed.get_or_init(|| (*code, reason.clone()));
                    }
                    return frame;
                }
                if let Some((code, reason)) =
                    self.closed.get().filter(|_| *closing && frames.is_empty())
                {
                    return Frame::close(*code, reason);
                }
                frames.front().and_then(|(_, gate)| gate.clone())
            };
            let Some(gate) = gate else {
                changed.await;
                continue;
            };
            if gate.await.is_err() {
                *self.socket.output.lock() = Output::default();
                self.socket
                    .queue(Frame::close(1011, "a commit failed; connect again"), None);
            }
        }
    }

    /// Completes once its close is in sight, whether or not the frames before that have been received.
    pub async fn closing(&self) {
        loop {
            let changed = self.socket.changed.notified();
            if self.socket.is_closing() {
                return;
            }
            changed.await;
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let unread = std::mem::replace(
            &mut *self.socket.output.lock(),
            Output {
                closing: true,
                ..Output::default()
            },
        );
        let (code, reason) = match (self.closed.take(), unread.frames.into_iter().next_back()) {
            (Some(closed), _) => closed,
            (None, Some((Frame::Close(code, reason), _))) => (code, reason),
            _ => (ABNORMAL, String::new()),
        };
        let actors = self.actors.clone();
        let actor = self.actor.clone();
        let id = self.id.clone();
        if actors.sockets.get(&actor, &id).is_none()
            || tokio::runtime::Handle::try_current().is_err()
        {
            return actors.sockets.remove(&actor, &id);
        }
        self.actors.cells.tasks.spawn(async move {
            let closed = async {
                let (turn, chain) = actors.begin(&actor).await?;
                actors
                    .socket_turn(turn, chain, &id, SocketEvent::Close(code, reason))
                    .await?
                    .0
            };
            if let Err(error) = closed.await {
                actors.note(
                    &actor,
                    format_args!("the handler of a socket's close failed: {error}"),
                );
            }
            actors.sockets.remove(&actor, &id);
            Ok(())
        });
    }
}
