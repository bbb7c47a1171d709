//! The `sockets` import: what a turn does to sockets is held until the turn is submitted.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::FutureExt;

use super::{Frame, Socket, SocketInfo};
use crate::actor::ActorTurn;
use crate::base::text;
use crate::cell::Life;
use crate::sandbox::Guest;
use crate::sandbox::bindings::Failure;
use crate::sandbox::bindings::sockets::{self, Audience};
use crate::{ErrorKind, Limit, Result};

const MAX_TAGS: usize = 10;
const MAX_ATTACHMENT_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Changes {
    edited: HashMap<String, (Arc<Socket>, SocketInfo)>,
    closed: HashSet<String>,
    frames: Vec<(Vec<Arc<Socket>>, Frame)>,
    /// What all that takes. It counts as written by the turn.
    pub bytes: usize,
}

impl Changes {
    /// Call it between the turn's submission and the next turn, so that frames keep the order of their turns.
    pub fn apply(self, life: &Life) {
        self.edited
            .into_values()
            .for_each(|(socket, info)| *socket.info.lock() = info);
        if !self.frames.is_empty() {
            let gate = life.barrier().wait().boxed().shared();
            for (audience, frame) in self.frames {
                audience
                    .iter()
                    .for_each(|socket| socket.queue(frame.clone(), Some(gate.clone())));
            }
        }
    }

    /// Looks at a socket as this turn has left it.
    fn view<T>(&self, socket: &Socket, look: impl FnOnce(&SocketInfo) -> T) -> T {
        let info = socket.info.lock();
        look(
            self.edited
                .get(&info.id)
                .map_or(&info, |(_, edited)| edited),
        )
    }
}

impl ActorTurn {
    fn audience(&self, audience: &Audience) -> Vec<Arc<Socket>> {
        let hub = &self.actors.sockets;
        let actor = self.turn.id();
        let tag = match audience {
            Audience::One(id) => return hub.get(actor, id).into_iter().collect(),
            Audience::Tagged(tag) => Some(tag),
            Audience::All => None,
        };
        let fits = |info: &SocketInfo| {
            !self.sockets.closed.contains(&info.id) && tag.is_none_or(|tag| info.tags.contains(tag))
        };
        hub.all(actor)
            .into_iter()
            .filter(|socket| self.sockets.view(socket, fits))
            .collect()
    }

    fn open_socket(&self, id: &str) -> Result<Arc<Socket>> {
        let closed = || ErrorKind::NotFound.error(format!("the socket {id:.64?} is not open"));
        self.actors
            .sockets
            .get(self.turn.id(), id)
            .ok_or_else(closed)
    }

    fn view_socket<T>(&self, id: &str, look: impl FnOnce(&SocketInfo) -> T) -> Result<T> {
        let socket = self.open_socket(id)?;
        Ok(self.sockets.view(&socket, look))
    }

    fn edit_socket(
        &mut self,
        id: String,
        bytes: usize,
        edit: impl FnOnce(&mut SocketInfo),
    ) -> Result<()> {
        let socket = self.open_socket(&id)?;
        let mut info = self.sockets.view(&socket, SocketInfo::clone);
        edit(&mut info);
        self.check_room(bytes)?;
        self.sockets.bytes += bytes;
        self.sockets.edited.insert(id, (socket, info));
        Ok(())
    }

    fn send_frame(&mut self, to: &Audience, frame: Frame) -> Result<()> {
        let audience = self.audience(to);
        let bytes = frame.size() + size_of_val(&audience[..]);
        self.check_room(bytes)?;
        self.sockets.bytes += bytes;
        self.sockets.frames.push((audience, frame));
        Ok(())
    }
}

impl sockets::Host for Guest {
    async fn find(&mut self, among: Audience) -> Result<Vec<sockets::Socket>, Failure> {
        let scope = ActorTurn::or_commit(self)?;
        let mut found = Vec::new();
        let mut bytes = 0;
        for socket in scope.audience(&among) {
            let SocketInfo {
                id,
                tags,
                attachment,
                claims,
                ..
            } = scope.sockets.view(&socket, SocketInfo::clone);
            bytes += attachment.get().len() + claims.get().len();
            scope.check_read(bytes)?;
            found.push(sockets::Socket {
                id,
                tags,
                attachment: attachment.get().into(),
                claims: claims.get().into(),
            });
        }
        Ok(found)
    }

    async fn set_tags(&mut self, id: String, tags: Vec<String>) -> Result<(), Failure> {
        let scope = ActorTurn::or_commit(self)?;
        if tags.len() > MAX_TAGS {
            return Err(ErrorKind::LimitExceeded
                .error(format!("a socket can have {MAX_TAGS} tags"))
                .into());
        }
        tags.iter()
            .try_for_each(|tag| text::check_name(tag, "the tag", scope.class.limits()))?;
        Ok(
            scope.edit_socket(id, tags.iter().map(String::len).sum(), |info| {
                info.tags = tags
            })?,
        )
    }

    async fn set_attachment(&mut self, id: String, attachment: String) -> Result<(), Failure> {
        let scope = ActorTurn::or_commit(self)?;
        if attachment.len() > MAX_ATTACHMENT_BYTES {
            return Err(ErrorKind::LimitExceeded
                .error("an attachment can be 16 KiB; keep the rest in storage")
                .into());
        }
        let attachment = text::payload(&attachment, "the attachment", scope.class.limits())?;
        Ok(scope.edit_socket(id, attachment.len(), |info| {
            info.attachment = text::raw_json(attachment)
        })?)
    }

    async fn offered_protocols(&mut self, id: String) -> Result<Vec<String>, Failure> {
        Ok(ActorTurn::or_commit(self)?.view_socket(&id, |info| info.offered_protocols.clone())?)
    }

    async fn set_protocol(&mut self, id: String, protocol: String) -> Result<(), Failure> {
        let scope = ActorTurn::or_commit(self)?;
        let offered = scope.view_socket(&id, |info| info.offered_protocols.clone())?;
        if !offered.contains(&protocol) {
            let choices = text::choices(offered);
            let message = format!(
                "the subprotocol `{protocol:.64}` is not on offer; \
                 choose, in the open handler, among those that the client offers: {choices}"
            );
            return Err(ErrorKind::InvalidRequest.error(message).into());
        }
        Ok(scope.edit_socket(id, protocol.len(), |info| info.protocol = Some(protocol))?)
    }

    async fn protocol(&mut self, id: String) -> Result<Option<String>, Failure> {
        Ok(ActorTurn::or_commit(self)?.view_socket(&id, |info| info.protocol.clone())?)
    }

    async fn send(&mut self, to: Audience, frame: sockets::Frame) -> Result<(), Failure> {
        let scope = ActorTurn::or_commit(self)?;
        let frame = match frame {
            sockets::Frame::Text(text) => Frame::Text(text.into()),
            sockets::Frame::Binary(bytes) => Frame::Binary(bytes.into()),
        };
        scope.class.limits().check(
            Limit::FrameBuffer,
            frame.size() - super::FRAME_OVERHEAD_BYTES,
            "the frame",
        )?;
        Ok(scope.send_frame(&to, frame)?)
    }

    async fn close(&mut self, id: String, code: u16, reason: String) -> Result<(), Failure> {
        let scope = ActorTurn::or_commit(self)?;
        if !matches!(code, 1000 | 3000..=4999) {
            return Err(ErrorKind::InvalidRequest
                .error("a close code must be 1000, or from 3000 to 4999")
                .into());
        }
        if scope.actors.sockets.get(scope.turn.id(), &id).is_some() {
            scope.send_frame(&Audience::One(id.clone()), Frame::close(code, &reason))?;
            scope.sockets.closed.insert(id);
        }
        Ok(())
    }
}
