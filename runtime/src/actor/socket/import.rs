//! The `sockets` import.

use std::sync::Arc;

use super::{Frame, Socket, SocketInfo};
use crate::actor::ActorTurn;
use crate::base::text;
use crate::sandbox::Guest;
use crate::sandbox::bindings::Failure;
use crate::sandbox::bindings::sockets::{self, Audience};
use crate::{ErrorKind, Limit, Result};

const MAX_TAGS: usize = 10;
const MAX_ATTACHMENT_BYTES: usize = 16 << 10;

/// The actor's sockets that are in `audience`, as the turn has left them.
fn sockets_in(scope: &ActorTurn, audience: &Audience) -> Vec<Arc<Socket>> {
    let open = &scope.actors.sockets;
    let actor = scope.turn.id();
    let tag = match audience {
        Audience::One(id) => return open.get(actor, id).into_iter().collect(),
        Audience::Tagged(tag) => Some(tag),
        Audience::All => None,
    };
    let is_member = |info: &SocketInfo| {
        !scope.sockets.is_closed(&info.id) && tag.is_none_or(|tag| info.tags.contains(tag))
    };
    let mut members = open.all(actor);
    members.retain(|socket| scope.sockets.view(socket, is_member));
    members
}

fn require_socket(scope: &ActorTurn, id: &str) -> Result<Arc<Socket>> {
    let socket = scope.actors.sockets.get(scope.turn.id(), id);
    socket.ok_or_else(|| ErrorKind::NotFound.error(format!("the socket {id:.64?} is not open")))
}

fn view_socket<T>(scope: &ActorTurn, id: &str, read: impl FnOnce(&SocketInfo) -> T) -> Result<T> {
    let socket = require_socket(scope, id)?;
    Ok(scope.sockets.view(&socket, read))
}

/// Changes a socket's details, and counts `bytes` as written by the turn.
fn edit_socket(
    scope: &mut ActorTurn,
    id: String,
    bytes: usize,
    edit: impl FnOnce(&mut SocketInfo),
) -> Result<()> {
    let socket = require_socket(scope, &id)?;
    let mut info = scope.sockets.view(&socket, SocketInfo::clone);
    edit(&mut info);
    scope.check_room(bytes)?;
    scope.sockets.edit(id, socket, info, bytes);
    Ok(())
}

fn send_frame(scope: &mut ActorTurn, to: &Audience, frame: Frame) -> Result<()> {
    let audience = sockets_in(scope, to);
    let bytes = frame.size() + size_of_val(&audience[..]);
    scope.check_room(bytes)?;
    scope.sockets.send(audience, frame, bytes);
    Ok(())
}

impl sockets::Host for Guest {
    async fn find(&mut self, among: Audience) -> Result<Vec<sockets::Socket>, Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        let mut found = Vec::new();
        let mut bytes = 0;
        for socket in sockets_in(scope, &among) {
            let info = scope.sockets.view(&socket, SocketInfo::clone);
            bytes += info.attachment.get().len() + info.claims.get().len();
            scope.check_read(bytes)?;
            found.push(sockets::Socket {
                id: info.id,
                tags: info.tags,
                attachment: info.attachment.get().into(),
                claims: info.claims.get().into(),
            });
        }
        Ok(found)
    }

    async fn set_tags(&mut self, id: String, tags: Vec<String>) -> Result<(), Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        if tags.len() > MAX_TAGS {
            return Err(ErrorKind::LimitExceeded
                .error(format!("a socket can have {MAX_TAGS} tags"))
                .into());
        }
        for tag in &tags {
            text::check_name(tag, "the tag", scope.class.limits())?;
        }
        let bytes = tags.iter().map(String::len).sum();
        Ok(edit_socket(scope, id, bytes, |info| info.tags = tags)?)
    }

    async fn set_attachment(&mut self, id: String, attachment: String) -> Result<(), Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        if attachment.len() > MAX_ATTACHMENT_BYTES {
            return Err(ErrorKind::LimitExceeded
                .error("an attachment can be 16 KiB; keep the rest in storage")
                .into());
        }
        let attachment = text::payload(&attachment, "the attachment", scope.class.limits())?;
        Ok(edit_socket(scope, id, attachment.len(), |info| {
            info.attachment = text::raw_json(attachment)
        })?)
    }

    async fn offered_protocols(&mut self, id: String) -> Result<Vec<String>, Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        Ok(view_socket(scope, &id, |info| {
            info.offered_protocols.clone()
        })?)
    }

    async fn set_protocol(&mut self, id: String, protocol: String) -> Result<(), Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        let offered = view_socket(scope, &id, |info| info.offered_protocols.clone())?;
        if !offered.contains(&protocol) {
            let choices = text::choices(offered);
            let message = format!(
                "the subprotocol `{protocol:.64}` is not on offer; \
                 choose, in the open handler, among those that the client offers: {choices}"
            );
            return Err(ErrorKind::InvalidRequest.error(message).into());
        }
        Ok(edit_socket(scope, id, protocol.len(), |info| {
            info.protocol = Some(protocol)
        })?)
    }

    async fn protocol(&mut self, id: String) -> Result<Option<String>, Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        Ok(view_socket(scope, &id, |info| info.protocol.clone())?)
    }

    async fn send(&mut self, to: Audience, frame: sockets::Frame) -> Result<(), Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        let frame = match frame {
            sockets::Frame::Text(text) => Frame::Text(text.into()),
            sockets::Frame::Binary(bytes) => Frame::Binary(bytes.into()),
        };
        scope
            .class
            .limits()
            .check(Limit::FrameBuffer, frame.data_bytes(), "the frame")?;
        Ok(send_frame(scope, &to, frame)?)
    }

    async fn close(&mut self, id: String, code: u16, reason: String) -> Result<(), Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        if !matches!(code, 1000 | 3000..=4999) {
            return Err(ErrorKind::InvalidRequest
                .error("a close code must be 1000, or from 3000 to 4999")
                .into());
        }
        if scope.actors.sockets.get(scope.turn.id(), &id).is_some() {
            send_frame(
                scope,
                &Audience::One(id.clone()),
                Frame::close(code, &reason),
            )?;
            scope.sockets.mark_closed(id);
        }
        Ok(())
    }
}
