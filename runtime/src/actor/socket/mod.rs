//! WebSockets. The host holds them, so they stay open while their actor has no instance.
//!
//! All that is known of a socket is in memory: it lasts as long as its connection, and no longer.

mod changes;
mod close_code;
mod connection;
mod import;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::Notify;

pub use self::changes::SocketChanges;
pub use self::connection::{Connection, SocketEvent};
use crate::base::shares::{Permit, SharedPool};
use crate::cell::CellId;
use crate::{ErrorKind, Limit, Limits, Result, Timestamp};

const MAX_SOCKETS: usize = 100_000;
/// What a queued frame takes beyond its data, roughly.
const FRAME_OVERHEAD_BYTES: usize = 64;
/// What a WebSocket close frame has room for.
const MAX_REASON_BYTES: usize = 123;

/// Completes once the turn that sent a frame is durable.
type Gate = Shared<BoxFuture<'static, Result<()>>>;

/// One message on a socket.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Frame {
    /// Text.
    Text(Arc<str>),
    /// Bytes.
    Binary(Bytes),
    /// The end of the socket, with a WebSocket close code and a reason.
    Close(u16, String),
}

/// An open socket.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct SocketInfo {
    /// Its id.
    pub id: String,
    /// Its tags.
    pub tags: Vec<String>,
    /// What its actor keeps on it, as JSON.
    pub attachment: Box<RawValue>,
    /// What its ticket vouches for, as JSON.
    pub claims: Box<RawValue>,
    /// When it was opened.
    pub opened_at: Timestamp,
    /// The subprotocol that its open handler chose.
    pub protocol: Option<String>,
    /// The subprotocols that its client offers. They are kept only until the open handler has run.
    #[serde(skip)]
    offered_protocols: Vec<String>,
    /// The principal for which its turns act: the one that opened it, or that made its ticket.
    #[serde(skip)]
    principal: String,
}

struct Socket {
    info: Mutex<SocketInfo>,
    output: Mutex<Output>,
    /// Notified when a frame is queued.
    changed: Notify,
    /// The most that `output` may hold.
    max_bytes: usize,
    _permit: Permit,
}

/// The frames that a socket's client has yet to receive.
#[derive(Default)]
struct Output {
    frames: VecDeque<(Frame, Option<Gate>)>,
    bytes: usize,
    /// Whether a close frame has been queued, or the client has gone.
    closing: bool,
}

/// The open sockets of all actors on this node.
#[derive(Default)]
pub struct Sockets(Mutex<Open>);

struct Open {
    by_actor: HashMap<CellId, BTreeMap<String, Arc<Socket>>>,
    /// One permit for each socket.
    permits: SharedPool,
}

impl Default for Open {
    fn default() -> Self {
        Self {
            by_actor: HashMap::new(),
            permits: SharedPool::new(MAX_SOCKETS),
        }
    }
}

impl Frame {
    fn data_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Binary(bytes) => bytes.len(),
            Self::Close(..) => 0,
        }
    }

    /// Roughly how much memory the frame takes while it is queued.
    fn size(&self) -> usize {
        FRAME_OVERHEAD_BYTES + self.data_bytes()
    }

    fn is_close(&self) -> bool {
        matches!(self, Self::Close(..))
    }

    /// A close frame, with `reason` cut to fit.
    pub(crate) fn close(code: u16, reason: &str) -> Self {
        let end = reason.floor_char_boundary(MAX_REASON_BYTES);
        Self::Close(code, reason[..end].into())
    }
}

impl Socket {
    /// Queues a frame for the client, to be released once `gate` opens. This never waits: a client
    /// that is too far behind loses its unread frames, and is closed.
    fn queue(&self, mut frame: Frame, mut gate: Option<Gate>) {
        let output = &mut *self.output.lock();
        if output.closing {
            return;
        }
        if output.bytes > 0 && output.bytes + frame.size() > self.max_bytes && !frame.is_close() {
            *output = Output::default();
            gate = None;
            frame = Frame::close(
                close_code::TRY_AGAIN_LATER,
                "the client is over `frame_buffer` behind; connect again",
            );
        }
        output.bytes += frame.size();
        output.closing = frame.is_close();
        output.frames.push_back((frame, gate));
        self.changed.notify_waiters();
    }

    /// Queues a close frame that waits for no turn.
    fn close(&self, code: u16, reason: &str) {
        self.queue(Frame::close(code, reason), None);
    }

    fn is_closing(&self) -> bool {
        self.output.lock().closing
    }
}

impl Sockets {
    fn add(&self, actor: &CellId, info: SocketInfo, limits: &Limits) -> Result<Arc<Socket>> {
        let open = &mut *self.0.lock();
        let permit = open.permits.try_take(actor.app(), 1).ok_or_else(|| {
            ErrorKind::Overloaded.error(format!(
                "the app has its share of the server's {MAX_SOCKETS} sockets; try again"
            ))
        })?;
        let sockets = open.by_actor.entry(actor.clone()).or_default();
        if sockets.len() as u64 >= limits.get(Limit::Sockets) {
            return Err(limits.exceeded_as(
                ErrorKind::Overloaded,
                Limit::Sockets,
                format_args!("the sockets of {actor}"),
            ));
        }
        let id = info.id.clone();
        let max_bytes = limits.get(Limit::FrameBuffer) as usize;
        let socket = Socket {
            info: Mutex::new(info),
            output: Mutex::default(),
            changed: Notify::new(),
            max_bytes,
            _permit: permit,
        };
        Ok(sockets.entry(id).or_insert(Arc::new(socket)).clone())
    }

    fn remove(&self, actor: &CellId, id: &str) {
        let open = &mut *self.0.lock();
        let Some(sockets) = open.by_actor.get_mut(actor) else {
            return;
        };
        sockets.remove(id);
        if sockets.is_empty() {
            open.by_actor.remove(actor);
        }
    }

    fn get(&self, actor: &CellId, id: &str) -> Option<Arc<Socket>> {
        self.0.lock().by_actor.get(actor)?.get(id).cloned()
    }

    /// The actor's sockets that are not closing.
    fn all(&self, actor: &CellId) -> Vec<Arc<Socket>> {
        let mut sockets: Vec<_> = match self.0.lock().by_actor.get(actor) {
            Some(sockets) => sockets.values().cloned().collect(),
            None => Vec::new(),
        };
        sockets.retain(|socket| !socket.is_closing());
        sockets
    }

    pub fn list(&self, actor: &CellId) -> Vec<SocketInfo> {
        self.all(actor)
            .iter()
            .map(|socket| socket.info.lock().clone())
            .collect()
    }

    pub fn count(&self, actor: &CellId) -> usize {
        self.0.lock().by_actor.get(actor).map_or(0, BTreeMap::len)
    }

    /// Closes the sockets of the actors that have moved to another node.
    pub fn close_moved(&self, has_moved: impl Fn(&CellId) -> bool) {
        for actor in &self.actors_where(has_moved) {
            let reason = "the actor has moved to another node; connect again";
            self.close_all(actor, close_code::SERVICE_RESTART, reason);
        }
    }

    pub fn close_erased(&self, is_erased: impl Fn(&CellId) -> bool) {
        for actor in &self.actors_where(is_erased) {
            self.close_deleted(actor);
        }
    }

    /// The actors that have sockets and pass `test`.
    fn actors_where(&self, test: impl Fn(&CellId) -> bool) -> Vec<CellId> {
        let open = self.0.lock();
        let actors = open.by_actor.keys();
        actors.filter(|actor| test(actor)).cloned().collect()
    }

    /// Closes the sockets of an actor that is being deleted.
    pub fn close_deleted(&self, actor: &CellId) {
        self.close_all(actor, close_code::GOING_AWAY, "the actor was deleted");
    }

    /// Closes an actor's sockets without running its close handler.
    fn close_all(&self, actor: &CellId, code: u16, reason: &str) {
        let mut open = self.0.lock();
        let sockets = open.by_actor.remove(actor).unwrap_or_default();
        for socket in sockets.into_values() {
            socket.close(code, reason);
        }
    }
}
