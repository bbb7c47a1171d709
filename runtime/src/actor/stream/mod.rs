//! Streams: handlers that exchange frames with a client outside any turn, and commit once at their
//! end.
//!
//! A stream is stored as an intent that is claimed from its start, and it is never served twice.
//! Its frames are only in memory.

mod client;
mod import;
mod live;
mod serve;

use std::collections::{HashMap, VecDeque};

use parking_lot::Mutex;

pub use self::client::StreamClient;
pub use self::live::LiveStream;
pub use self::serve::open;
use crate::base::shares::{Permit, SharedPool};
use crate::cell::CellId;
use crate::{ErrorKind, Result};

/// How many ended streams are kept, for clients that come back for their last frames.
const MAX_ENDED: usize = 256;

/// A stream's actor, and its id within that actor.
type StreamKey = (CellId, u64);

/// The streams on this node that are being served, or have just ended.
pub struct Streams {
    slots: SharedPool,
    by_key: Mutex<HashMap<StreamKey, LiveStream>>,
    /// The ended streams that are still in `by_key`, the oldest first.
    ended: Mutex<VecDeque<StreamKey>>,
}

impl Streams {
    pub fn new(slots: usize) -> Self {
        Self {
            slots: SharedPool::new(slots),
            by_key: Mutex::default(),
            ended: Mutex::default(),
        }
    }

    /// Finds a stream. To a client that may not use it, a stream does not exist.
    pub fn get(&self, actor: &CellId, id: u64, client: &StreamClient) -> Result<LiveStream> {
        let found = self.by_key.lock().get(&(actor.clone(), id)).cloned();
        match found {
            Some(stream) if client.may_use_streams_of(stream.opener()) => Ok(stream),
            _ => Err(ErrorKind::NotFound.error(format!(
                "{actor} has no stream {id}; if it has ended, see what it committed"
            ))),
        }
    }

    /// Cancels the streams of every actor that `matches`.
    pub fn cancel_where(&self, matches: impl Fn(&CellId) -> bool) {
        for ((actor, _), stream) in self.by_key.lock().iter() {
            if matches(actor) {
                stream.cancel();
            }
        }
    }

    fn take_slot(&self, app: &str) -> Result<Permit> {
        self.slots.try_take(app, 1).ok_or_else(|| {
            ErrorKind::Overloaded
                .error("all streams are in use; try again, or raise `--trigger-slots`")
        })
    }

    fn insert(&self, actor: CellId, stream: LiveStream) {
        self.by_key.lock().insert((actor, stream.id()), stream);
    }

    /// Notes that a stream has ended, and forgets the oldest ended one if there are too many.
    fn retire(&self, actor: CellId, id: u64) {
        let mut ended = self.ended.lock();
        ended.push_back((actor, id));
        if ended.len() > MAX_ENDED
            && let Some(oldest) = ended.pop_front()
        {
            self.by_key.lock().remove(&oldest);
        }
    }
}
