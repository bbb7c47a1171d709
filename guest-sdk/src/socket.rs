//! WebSockets, which stay open while their actor sleeps. Changes and sends take effect when the turn commits.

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

    /// Only those with this tag.
    pub fn tagged(self, tag: &str) -> Self {
        Self(Audience::Tagged(tag.into()))
    }

    /// The one with this id, if it is open.
    pub fn get(&self, id: &str) -> Result<Option<Socket>> {
        Ok(Self(Audience::One(id.into())).list()?.pop())
    }

    /// Each of them.
    pub fn list(&self) -> Result<Vec<Socket>> {
        Ok(sockets::find(&self.0)?
            .into_iter()
            .map(|found| Socket(found.id))
            .collect())
    }

    /// Sends each of them text or bytes.
    pub fn send(&self, frame: impl Into<Frame>) -> Result<()> {
        let frame = match frame.into() {
            Frame::Text(text) => sockets::Frame::Text(text),
            Frame::Binary(bytes) => sockets::Frame::Binary(bytes),
        };
        Ok(sockets::send(&self.0, &frame)?)
    }

    /// Sends each of them a value as JSON text.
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

    /// Replaces its tags, of which it can have ten.
    pub fn set_tags(&self, tags: impl IntoIterator<Item = impl Into<String>>) -> Result<()> {
        Ok(sockets::set_tags(
            &self.0,
            &tags.into_iter().map(Into::into).collect::<Vec<_>>(),
        )?)
    }

    /// What was attached to it; `null` at first.
    pub fn attachment<T: DeserializeOwned>(&self) -> Result<T> {
        json::decode(self.find()?.attachment.as_bytes(), "the attachment")
    }

    /// Keeps up to 16 KiB of JSON with it, for as long as it is open.
    pub fn set_attachment(&self, attachment: impl Serialize) -> Result<()> {
        Ok(sockets::set_attachment(
            &self.0,
            &json::encode(&attachment)?,
        )?)
    }

    /// What its ticket vouches for; `null` if it came with a token.
    pub fn claims<T: DeserializeOwned>(&self) -> Result<T> {
        json::decode(self.find()?.claims.as_bytes(), "the ticket's claims")
    }

    /// The subprotocols that its client offers, the favourite first. Only the open handler sees any.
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

    /// Closes it after what was sent to it. The code is 1000, or from 3000 to 4999.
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
    /// What the event in hand has for its handler's parameters.
    static GIVEN: RefCell<Vec<Box<dyn Any>>> = const { RefCell::new(Vec::new()) };
}

pub fn give(socket: String, more: impl Any) {
    GIVEN.set(vec![Box::new(Socket(socket)), Box::new(more)]);
}

#[doc(hidden)]
pub fn given<T: Any + Clone>() -> Result<T> {
    let found =
        GIVEN.with_borrow(|given| given.iter().find_map(|value| value.downcast_ref().cloned()));
    found.ok_or_else(|| {
        Error::msg(format_args!(
            "this event has no `{}`",
            std::any::type_name::<T>()
        ))
    })
}
