//! The client's end of a socket, and the turns that it causes.

use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use serde_json::Value;
use tokio_util::task::AbortOnDropHandle;

use super::{Frame, Gate, Output, Socket, SocketInfo, close_code};
use crate::actor::chains::Chain;
use crate::actor::lookup::{class_of, log};
use crate::actor::turn::{Cause, Event, Submitted};
use crate::actor::{Actors, Revocation};
use crate::base::{numbers, text};
use crate::cell::{CellId, Durable, Turn};
use crate::sandbox::bindings::sockets;
use crate::telemetry::Provenance;
use crate::{Error, ErrorKind, Limit, Result};

const MAX_OFFER_BYTES: usize = 8 << 10;

pub enum SocketEvent {
    /// With the parameters that the client gave, as JSON.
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
    /// The code and reason of the first close, from either side.
    closed: OnceLock<(u16, String)>,
    /// The task that closes the socket when its client loses its access.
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

/// Validates the subprotocols that a client offers. The chosen one goes back in a header, so each
/// must be an HTTP token, as a header's name is.
fn check_offer(protocols: &[String]) -> Result<()> {
    if protocols.iter().map(String::len).sum::<usize>() > MAX_OFFER_BYTES {
        return Err(
            ErrorKind::LimitExceeded.error("the subprotocols on offer are over 8 KiB; offer fewer")
        );
    }
    for protocol in protocols {
        if http::HeaderName::from_bytes(protocol.as_bytes()).is_err() {
            return Err(ErrorKind::InvalidRequest.error(format!(
                "the subprotocol `{protocol:.64}` is not an HTTP token, such as `notes.v2`"
            )));
        }
    }
    Ok(())
}

/// A trap's message has the guest's stderr and stack, which are not for a socket's client.
fn hide_trap(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Trap => ErrorKind::Trap.error("the handler failed; the app's log says why"),
        _ => error,
    }
}

/// Runs the handler for a socket's event, and submits the turn. It does nothing if the socket is
/// gone, or the class has no such handler.
async fn run_handler(
    actors: &Arc<Actors>,
    turn: Turn,
    chain: Chain,
    id: &str,
    event: SocketEvent,
) -> Result<Submitted> {
    let skipped = || Submitted {
        result: Ok(String::new()),
        durable: Durable::Known(Ok(())),
    };
    let Some(socket) = actors.sockets.get(turn.id(), id) else {
        return Ok(skipped());
    };
    let class = class_of(&actors.apps, turn.id())?;
    if !class.info.socket.iter().any(|name| name == event.name()) {
        return Ok(skipped());
    }
    let provenance = Provenance::caller(&socket.info.lock().principal, None);
    let cause = Cause {
        provenance: Some(provenance),
        ..Cause::default()
    };
    let event = Event::Socket(id.into(), event);
    let handled = actors.handle(turn, chain, event, cause).await;
    actors.submit(handled).await
}

/// The state of the front of a socket's output.
enum Next {
    Frame(Frame),
    /// The next frame waits for its turn to become durable.
    Gated(Gate),
    Empty,
}

impl Connection {
    /// Opens a socket, unless the class's handler refuses it.
    pub(crate) async fn open(
        actors: &Arc<Actors>,
        actor: CellId,
        parameters: &str,
        offered_protocols: Vec<String>,
        claims: &Value,
        principal: String,
    ) -> Result<Self> {
        check_offer(&offered_protocols)?;
        let class = class_of(&actors.apps, &actor)?;
        if class.info.socket.is_empty() {
            return Err(ErrorKind::NotFound.error(format!(
                "class `{}` takes no sockets; add a method marked #[on_message]",
                class.name
            )));
        }
        let parameters = text::payload(parameters, "the parameters", class.limits())?;
        let queued = actors.join_queue(&actor, parameters.len(), class.limits())?;
        let id = text::random_id()[..16].to_owned();
        let claims = text::raw_json(numbers::to_string(claims));
        let tasks = &actors.cells.tasks;
        let actors = actors.clone();
        let work = async move {
            let (turn, chain) = actors.begin_turn(&actor).await?;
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
            // From here on, an early return drops the connection, which removes the socket.
            let connection = Self {
                actors,
                actor,
                id,
                socket,
                closed: OnceLock::new(),
                revoker: OnceLock::new(),
            };
            let actors = &connection.actors;
            let event = SocketEvent::Open(parameters);
            let submitted = run_handler(actors, turn, chain, &connection.id, event).await?;
            drop(queued);
            connection.socket.info.lock().offered_protocols = Vec::new();
            if submitted.result.is_err() {
                // A socket that was refused gets no close handler.
                actors.sockets.remove(&connection.actor, &connection.id);
            }
            submitted.durable.wait().await?;
            submitted.result.map_err(hide_trap)?;
            Ok(connection)
        };
        tasks.serve(work.boxed()).await
    }

    /// Its id, as the actor knows it.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Closes the socket when its client loses its access. The frames that the client has not
    /// received by then are dropped.
    pub(crate) fn close_on(&self, revocation: Revocation) {
        if !revocation.is_possible() {
            return;
        }
        let socket = self.socket.clone();
        let revoke = async move {
            let reason = revocation.wait().await;
            socket
                .output
                .lock()
                .frames
                .retain(|(frame, _)| frame.is_close());
            socket.close(close_code::POLICY_VIOLATION, &reason.to_string());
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

    /// Sends the actor a message, and waits until the turn that handles it is durable. A failure
    /// closes the socket.
    pub async fn send(&self, frame: Frame) -> Result<()> {
        let (bytes, frame) = match frame {
            Frame::Text(text) => (text.len(), sockets::Frame::Text((*text).into())),
            Frame::Binary(bytes) => (bytes.len(), sockets::Frame::Binary(bytes.into())),
            Frame::Close(code, reason) => {
                self.closed.get_or_init(|| (code, reason.clone()));
                self.socket.close(code, &reason);
                return Ok(());
            }
        };
        if self.socket.is_closing() {
            return Err(ErrorKind::Conflict.error("the socket has been closed; connect again"));
        }
        let actors = self.actors.clone();
        let actor = self.actor.clone();
        let id = self.id.clone();
        let work = async move {
            let class = class_of(&actors.apps, &actor)?;
            let limits = class.limits();
            limits.check(Limit::FrameBuffer, bytes, "the message")?;
            let _queued = actors.join_queue(&actor, bytes, limits)?;
            let (turn, chain) = actors.begin_turn(&actor).await?;
            let event = SocketEvent::Message(frame);
            let submitted = run_handler(&actors, turn, chain, &id, event).await?;
            submitted.durable.wait().await?;
            submitted.result.map(drop)
        };
        let result = self.actors.cells.tasks.serve(work.boxed()).await;
        if let Err(error) = &result {
            self.close_after(error);
        }
        result
    }

    fn close_after(&self, error: &Error) {
        let code = if error.is_host_fault() {
            close_code::TRY_AGAIN_LATER
        } else {
            close_code::INTERNAL_ERROR
        };
        // Only the message of a guest's own error is meant for its clients.
        match error.kind() {
            ErrorKind::Guest => self.socket.close(code, &error.to_string()),
            _ => self.socket.close(code, error.code()),
        }
    }

    /// The next frame from the actor, once the turn that sent it is durable. The last is a
    /// [`Frame::Close`].
    ///
    /// No frame is lost if the future is dropped.
    pub async fn receive(&self) -> Frame {
        loop {
            let changed = self.socket.changed.notified();
            match self.take_next() {
                Next::Frame(frame) => return frame,
                Next::Empty => changed.await,
                Next::Gated(gate) => {
                    if gate.await.is_err() {
                        *self.socket.output.lock() = Output::default();
                        let reason = "a commit failed; connect again";
                        self.socket.close(close_code::INTERNAL_ERROR, reason);
                    }
                }
            }
        }
    }

    fn take_next(&self) -> Next {
        let output = &mut *self.socket.output.lock();
        if let Some((_, Some(gate))) = output.frames.front()
            && gate.peek() != Some(&Ok(()))
        {
            return Next::Gated(gate.clone());
        }
        if let Some((frame, _)) = output.frames.pop_front() {
            output.bytes -= frame.size();
            output.frames.shrink_to(output.frames.len() * 2);
            if let Frame::Close(code, reason) = &frame {
                self.closed.get_or_init(|| (*code, reason.clone()));
            }
            return Next::Frame(frame);
        }
        // Once the close frame has been received, every further call repeats it.
        match self.closed.get() {
            Some((code, reason)) if output.closing => Next::Frame(Frame::close(*code, reason)),
            _ => Next::Empty,
        }
    }

    /// Completes once its close frame is queued, whether or not the frames before that have been
    /// received.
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
        let closing = Output {
            closing: true,
            ..Output::default()
        };
        let unread = std::mem::replace(&mut *self.socket.output.lock(), closing);
        let (code, reason) = match (self.closed.take(), unread.frames.into_iter().next_back()) {
            (Some(closed), _) => closed,
            (None, Some((Frame::Close(code, reason), _))) => (code, reason),
            _ => (close_code::ABNORMAL, String::new()),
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
            let handle_close = async {
                let (turn, chain) = actors.begin_turn(&actor).await?;
                let event = SocketEvent::Close(code, reason);
                run_handler(&actors, turn, chain, &id, event).await?.result
            };
            if let Err(error) = handle_close.await {
                let line = format!("the handler of a socket's close failed: {error}");
                log(&actors.apps, &actor, line);
            }
            actors.sockets.remove(&actor, &id);
            Ok(())
        });
    }
}
