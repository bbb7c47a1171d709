//! Other actors.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::{Address, actors};
use crate::{Result, json};

/// A class of actors. `#[actor]` implements it.
#[diagnostic::on_unimplemented(message = "`{Self}` is not an actor", note = "mark its `impl` block with #[actor]")]
pub trait Actor {
    /// The class's name.
    const CLASS: &'static str;
    /// Calls its methods.
    type Client: From<Remote>;
    /// Sends calls of its methods as messages.
    type Sender: From<Mailbox>;
}

/// An actor, called by the names of its methods.
pub struct Remote(Address);

impl Remote {
    pub(crate) fn new(class: &str, name: &str) -> Self {
        Self(Address { class_name: class.into(), name: name.into() })
    }

    /// Calls a method and waits. The arguments are an object by parameter name, or `()` for none.
    pub fn call<R: DeserializeOwned>(&self, method: &str, arguments: impl Serialize) -> Result<R> {
        let result = actors::call(&self.0, method, &json::encode(&arguments)?)?;
        json::decode(result.as_bytes(), format_args!("the result of `{method}`"))
    }

    /// The actor's inbox.
    pub fn mailbox(self, options: SendOptions) -> Mailbox {
        Mailbox(self.0, options)
    }
}

/// An actor's inbox, sent to by the names of its methods.
pub struct Mailbox(Address, SendOptions);

impl Mailbox {
    /// Sends a call of a method, once this turn has committed.
    pub fn send(&self, method: &str, arguments: impl Serialize) -> Result<()> {
        Ok(actors::send(&self.0, method, &json::encode(&arguments)?, &json::encode(&self.1)?)?)
    }
}

/// How a message is sent.
#[derive(Clone, Debug, Default, Serialize)]
pub struct SendOptions {
    id: Option<String>,
    delay_ms: u64,
}

impl SendOptions {
    /// Gives the message an id. The receiver drops another with that id for the next 24 hours.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Holds the message back for this long.
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay_ms: crate::alarm::whole_ms(delay), ..self }
    }
}
