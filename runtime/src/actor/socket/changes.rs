//! What a turn does to sockets is held back until the turn is submitted.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::FutureExt;

use super::{Frame, Socket, SocketInfo};
use crate::cell::Life;

/// One turn's changes to its actor's sockets. A turn that fails just drops them.
#[derive(Default)]
pub struct SocketChanges {
    edited: HashMap<String, (Arc<Socket>, SocketInfo)>,
    closed: HashSet<String>,
    /// Each frame, after the sockets that it goes to.
    frames: Vec<(Vec<Arc<Socket>>, Frame)>,
    bytes: usize,
}

impl SocketChanges {
    /// How much memory the changes take. It counts as written by the turn.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Call this after the turn is submitted and before the next begins, so that frames keep the
    /// order of their turns.
    pub fn apply(self, life: &Life) {
        for (socket, info) in self.edited.into_values() {
            *socket.info.lock() = info;
        }
        if self.frames.is_empty() {
            return;
        }
        let gate = life.barrier().wait().boxed().shared();
        for (audience, frame) in self.frames {
            for socket in audience {
                socket.queue(frame.clone(), Some(gate.clone()));
            }
        }
    }

    /// Reads a socket's details, with this turn's edits.
    pub(super) fn view<T>(&self, socket: &Socket, read: impl FnOnce(&SocketInfo) -> T) -> T {
        let info = socket.info.lock();
        match self.edited.get(&info.id) {
            Some((_, edited)) => read(edited),
            None => read(&info),
        }
    }

    pub(super) fn edit(&mut self, id: String, socket: Arc<Socket>, info: SocketInfo, bytes: usize) {
        self.bytes += bytes;
        self.edited.insert(id, (socket, info));
    }

    pub(super) fn send(&mut self, audience: Vec<Arc<Socket>>, frame: Frame, bytes: usize) {
        self.bytes += bytes;
        self.frames.push((audience, frame));
    }

    pub(super) fn mark_closed(&mut self, id: String) {
        self.closed.insert(id);
    }

    pub(super) fn is_closed(&self, id: &str) -> bool {
        self.closed.contains(id)
    }
}
