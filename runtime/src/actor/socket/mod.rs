//! WebSockets. The host holds them, so they stay open while their actor has no instance.
//!
//! All that is known of a socket is in memory: it lasts as long as its connection, and no longer.

mod changes;
mod connection;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::Notify;

pub use self::changes::Changes;
pub use self::connection::{Connection, SocketEvent};
use crate::base::shares::{Permit, SharedPool};
use crate::cell::CellId;
use crate::{ErrorKind, Limit, Limits, Result, Timestamp};

const MAX_SOCKETS: usize = 100_000;
/// What a queued frame takes beyond its data, roughly.
const FRAME_OVERHEAD_BYTES: usize = 64;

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
    /// For whom its turns act: the principal that opened it, or that made its ticket.
    #[serde(skip)]
    principal: String,
}

struct Socket {
    info: Mutex<SocketInfo>,
    output: Mutex<Output>,
    changed: Notify,
    max_bytes: usize,
    _room: Permit,
}

#[derive(Default)]
struct Output {
    frames: VecDeque<(Frame, Option<Gate>)>,
    bytes: usize,
    /// Its close has been queued, or its client has gone.
    closing: bool,
}

#[derive(Default)]
pub struct Hub(Mutex<Open>);

struct Open {
    by_actor: HashMap<CellId, BTreeMap<String, Arc<Socket>>>,
    /// A unit for each socket.
    room: SharedPool,
}

impl Default for Open {
    fn default() -> Self {
        Self {
            by_actor: HashMap::new(),
            room: SharedPool::new(MAX_SOCKETS),
        }
    }
}

impl Frame {
    fn size(&self) -> usize {
        FRAME_OVERHEAD_BYTES
            + match self {
                Self::Text(text) => text.len(),
                Self::Binary(bytes) => bytes.len(),
                Self::Close(..) => 0,
            }
    }

    /// A close frame has room for 123 bytes of reason.
    pub(crate) fn close(code: u16, reason: &str) -> Self {
        Self::Close(code, reason[..reason.floor_char_boundary(123)].into())
    }
}

impl Socket {
    /// It never waits: a client that is too far behind loses what it has not read, and is closed.
    fn queue(&self, mut frame: Frame, mut gate: Option<Gate>) {
        let output = &mut *self.output.lock();
        if output.closing {
            return;
        }
        if output.bytes > 0
            && output.bytes + frame.size() > self.max_bytes
            && !matches!(frame, Frame::Close(..))
        {
            *output = Output::default();
            gate = None;
            frame = Frame::close(
                1013,
                "the client is over `frame_buffer` behind; connect again",
            );
        }
        output.bytes = output.bytes + frame.size();
        output.closing = matches!(frame, Frame::Close(..));
        output.frames.push_back((frame, gate));
        self.changed.notify_waiters();
    }

    fn is_closing(&self) -> bool {
        self.output.lock().closing
    }
}

impl Hub {
    fn add(&self, actor: &CellId, info: SocketInfo, limits: &Limits) -> Result<Arc<Socket>> {
        let open = &mut *self.0.lock();
        let _room = open.room.try_take(actor.app(), 1).ok_or_else(|| {
            ErrorKind::Overloaded.error(format!(
                "the app has its share of the server's {MAX_SOCKETS} sockets; try again"
            ))
        })?;
        let sockets = open.by_actor.entry(actor.clone()).or_default();
        if sockets.len() as u64 >= limits.get(Limit::Sockets) {
            return Err(limits.passed(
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
            _room,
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

    /// Those that are not closing.
    fn all(&self, actor: &CellId) -> Vec<Arc<Socket>> {
        let all: Vec<_> = self
            .0
            .lock()
            .by_actor
            .get(actor)
            .into_iter()
            .flat_map(BTreeMap::values)
            .cloned()
            .collect();
        all.into_iter()
            .filter(|socket| !socket.is_closing())
            .collect()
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

    pub fn drop_moved(&self, has_moved: impl Fn(&CellId) -> bool) {
        let moved: Vec<_> = self
            .0
            .lock()
            .by_actor
            .keys()
            .filter(|actor| has_moved(actor))
            .cloned()
            .collect();
        moved.iter().for_each(|actor| {
            self.drop_all(
                actor,
                1012,
                "the actor has moved to another node; connect again",
            )
        });
    }

    /// Closes an actor's sockets, with no turn for any of them.
    pub fn drop_all(&self, actor: &CellId, code: u16, reason: &str) {
        let open = &mut *self.0.lock();
        for socket in open
            .by_actor
            .remove(actor)
            .unwrap_or_default()
            .into_values()
        {
            socket.queue(Frame::close(code, reason), None);
        }
    }
}
