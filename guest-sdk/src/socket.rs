//! WebSockets, which stay open while their actor sleeps. Changes and sends take effect when the
//! turn commits.

use std::any::Any;
use std::cell::RefCell;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::sockets::{self, Audience};
use crate::{Error, Result, json};

/// One client's socket. A socket handler gets it by taking a `Socket`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Socket(pub(crate) String);

/// One message. The handler marked `#[on_message]` gets it by taking a `Frame`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// Text.
    Text(String),
    /// Bytes.
    Binary(Vec<u8>),
}

/// How a socket closed. The handler marked `#[on_close]` gets it by taking a `Closed`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Closed {
    /// The close code; 1006 if the connection broke.
    pub code: u16,
    /// The reason that came with it.
    pub reason: String,
}

/// Some of the actor's sockets.
pub struct Sockets(Audience);

impl Frame {
    /// Its content as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        match self {
            Self::Text(text) => json::decode(text.as_bytes(), "the message"),
            Self::Binary(bytes) => json::decode(bytes, "the message"),
        }
    }
}

impl From<String> for Frame {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Frame {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<Vec<u8>> for Frame {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Binary(bytes)
    }
}

impl Sockets {
    pub(crate) const ALL: Self = Self(Audience::All);

    /// Only the sockets with this tag.
    pub fn tagged(self, tag: &str) -> Self {
        Self(Audience::Tagged(tag.into()))
    }

    /// The socket with this id, if it is open.
    pub fn get(&self, id: &str) -> Result<Option<Socket>> {
        Ok(Self(Audience::One(id.into())).list()?.pop())
    }

    /// Lists these sockets.
    pub fn list(&self) -> Result<Vec<Socket>> {
        let found = sockets::find(&self.0)?;
        Ok(found.into_iter().map(|socket| Socket(socket.id)).collect())
    }

    /// Sends text or bytes to each of these sockets.
    pub fn send(&self, frame: impl Into<Frame>) -> Result<()> {
        let frame = match frame.into() {
            Frame::Text(text) => sockets::Frame::Text(text),
            Frame::Binary(bytes) => sockets::Frame::Binary(bytes),
        };
        Ok(sockets::send(&self.0, &frame)?)
    }

    /// Sends a value as JSON text to each of these sockets.
    pub fn send_json(&self, value: impl Serialize) -> Result<()> {
        self.send(json::encode(&value)?)
    }
}

impl Socket {
    /// Its id.
    pub fn id(&self) -> &str {
        &self.0
    }

    /// Sends text or bytes. If the socket has closed, nothing happens.
    pub fn send(&self, frame: impl Into<Frame>) -> Result<()> {
        Sockets(Audience::One(self.0.clone())).send(frame)
    }

    /// Sends a value as JSON text.
    pub fn send_json(&self, value: impl Serialize) -> Result<()> {
        self.send(json::encode(&value)?)
    }

    /// Its tags.
    pub fn tags(&self) -> Result<Vec<String>> {
        Ok(self.find()?.tags)
    }

    /// Replaces the socket's tags. It can have up to ten.
    pub fn set_tags(&self, tags: impl IntoIterator<Item = impl Into<String>>) -> Result<()> {
        let tags: Vec<String> = tags.into_iter().map(Into::into).collect();
        Ok(sockets::set_tags(&self.0, &tags)?)
    }

    /// The socket's attachment, which is `null` at first.
    pub fn attachment<T: DeserializeOwned>(&self) -> Result<T> {
        json::decode(self.find()?.attachment.as_bytes(), "the attachment")
    }

    /// Attaches up to 16 KiB of JSON to the socket, for as long as it is open.
    pub fn set_attachment(&self, attachment: impl Serialize) -> Result<()> {
        let attachment = json::encode(&attachment)?;
        Ok(sockets::set_attachment(&self.0, &attachment)?)
    }

    /// The claims of the ticket that opened the socket, or `null` if a token opened it.
    pub fn claims<T: DeserializeOwned>(&self) -> Result<T> {
        json::decode(self.find()?.claims.as_bytes(), "the ticket's claims")
    }

    /// The subprotocols that the client offers, in its order of preference. The list is empty
    /// outside the open handler.
    pub fn offered_protocols(&self) -> Result<Vec<String>> {
        Ok(sockets::offered_protocols(&self.0)?)
    }

    /// Accepts one of the offered subprotocols, in the open handler. It fails for any other.
    pub fn set_protocol(&self, protocol: &str) -> Result<()> {
        Ok(sockets::set_protocol(&self.0, protocol)?)
    }

    /// The subprotocol that was accepted.
    pub fn protocol(&self) -> Result<Option<String>> {
        Ok(sockets::protocol(&self.0)?)
    }

    /// Closes the socket after the frames that were sent to it. The code is 1000, or from 3000 to
    /// 4999.
    pub fn close(&self, code: u16, reason: &str) -> Result<()> {
        Ok(sockets::close(&self.0, code, reason)?)
    }

    fn find(&self) -> Result<sockets::Socket> {
        sockets::find(&Audience::One(self.0.clone()))?
            .pop()
            .ok_or_else(|| Error::new("not_found", "the socket has closed"))
    }
}

thread_local! {
    /// The values of the current socket event. Its handler's parameters are picked by their types.
    static EVENT: RefCell<Vec<Box<dyn Any>>> = const { RefCell::new(Vec::new()) };
}

/// Records the event that is about to be handled. `detail` is its [`Frame`], its [`Closed`] or
/// `()`.
pub fn set_event(socket: String, detail: impl Any) {
    EVENT.set(vec![Box::new(Socket(socket)), Box::new(detail)]);
}

/// The current event's value of type `T`.
#[doc(hidden)]
pub fn event_value<T: Any + Clone>() -> Result<T> {
    let found = EVENT.with_borrow(|values| {
        values
            .iter()
            .find_map(|value| value.downcast_ref().cloned())
    });
    let type_name = std::any::type_name::<T>();
    found.ok_or_else(|| Error::msg(format_args!("this event has no `{type_name}`")))
}
