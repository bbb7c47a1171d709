//! Other actors.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::{Address, actors, run};
use crate::{Launch, Result, Start, StartOptions, json};

/// Other crates cannot name it, so the traits that need it can grow.
pub trait Sealed {}

/// A class of actors. Only `#[actor]` may implement it, since it can gain items.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an actor",
    note = "mark its `impl` block with #[actor]"
)]
pub trait Actor {
    /// The class's name.
    const CLASS: &'static str;
    /// Calls its methods.
    type Client: From<Remote>;
    /// Sends calls of its methods as messages.
    type Sender: From<Mailbox>;
    /// Starts its runs, in the way of `L`.
    type Runs<L: Launch>: From<L>;
}

/// An actor, called by the names of its methods.
pub struct Remote {
    address: Address,
    in_run: bool,
}

impl Remote {
    pub(crate) fn new(class: &str, name: &str, in_run: bool) -> Self {
        Self {
            address: Address {
                class_name: class.into(),
                name: name.into(),
            },
            in_run,
        }
    }

    /// Calls a method and waits. The arguments are an object by parameter name, or `()` for none.
    pub fn call<R: DeserializeOwned>(&self, method: &str, arguments: impl Serialize) -> Result<R> {
        let call = if self.in_run { run::call } else { actors::call };
        let result = call(&self.address, method, &json::encode(&arguments)?)
            .map(crate::run::after_effect)?;
        json::decode(result.as_bytes(), format_args!("the result of `{method}`"))
    }

    /// The actor's inbox.
    pub fn mailbox(self, options: SendOptions) -> Mailbox {
        Mailbox(self, options)
    }

    /// What starts the actor's runs.
    pub fn starter(self, options: StartOptions) -> Start {
        Start(self.address, options)
    }
}

/// An actor's inbox, sent to by the names of its methods.
pub struct Mailbox(Remote, SendOptions);

impl Mailbox {
    /// Sends a call of a method; from a turn, once that has committed.
    pub fn send(&self, method: &str, arguments: impl Serialize) -> Result<()> {
        let send = if self.0.in_run {
            run::send
        } else {
            actors::send
        };
        Ok(send(
            &self.0.address,
            method,
            &json::encode(&arguments)?,
            &json::encode(&self.1)?,
        )
        .map(crate::run::after_effect)?)
    }
}

/// How a message is sent.
#[derive(Clone, Debug, Default, Serialize)]
pub struct SendOptions {
    id: Option<String>,
    delay_ms: u64,
    notify: Option<bool>,
}

impl SendOptions {
    /// Gives the message an id. For 24 hours the receiver drops a repeat from this actor, and makes another
    /// message with that id a dead letter.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self {
            id: Some(id.into()),
            ..self
        }
    }

    /// With `false`, the message neither wakes nor starts the run that drains the receiver's inbox.
    pub fn notify(self, notify: bool) -> Self {
        Self {
            notify: Some(notify),
            ..self
        }
    }

    /// Holds the message back for this long.
    pub fn delay(self, delay: Duration) -> Self {
        Self {
            delay_ms: crate::alarm::whole_ms(delay),
            ..self
        }
    }
}
