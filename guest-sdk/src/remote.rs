//! Calling other actors, and sending them messages.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::{Address, actors, run};
use crate::run::after_effect;
use crate::time::whole_ms;
use crate::{Launch, Result, Start, StartOptions, json};

/// A supertrait that other crates cannot name, so that the traits that require it can gain items.
pub trait Sealed {}

/// A class of actors. Only `#[actor]` may implement it, since it can gain items.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an actor",
    note = "mark its `impl` block with #[actor]"
)]
pub trait Actor {
    /// The class's name.
    const CLASS: &'static str;
    /// The client that calls its methods.
    type Client: From<Remote>;
    /// The client that sends calls of its methods as messages.
    type Sender: From<Mailbox>;
    /// The client that starts its runs. `L` decides whether it waits for them.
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
        let result = after_effect(call(&self.address, method, &json::encode(&arguments)?)?);
        json::decode(result.as_bytes(), format_args!("the result of `{method}`"))
    }

    /// The actor's inbox.
    pub fn mailbox(self, options: SendOptions) -> Mailbox {
        Mailbox {
            actor: self,
            options,
        }
    }

    /// A way to start the actor's runs.
    pub fn starter(self, options: StartOptions) -> Start {
        Start::new(self.address, options)
    }
}

/// An actor's inbox. Each message names the method that handles it.
pub struct Mailbox {
    actor: Remote,
    options: SendOptions,
}

impl Mailbox {
    /// Sends a call of a method. From a turn, the message leaves once the turn has committed.
    pub fn send(&self, method: &str, arguments: impl Serialize) -> Result<()> {
        let Remote { address, in_run } = &self.actor;
        let send = if *in_run { run::send } else { actors::send };
        let arguments = json::encode(&arguments)?;
        let options = json::encode(&self.options)?;
        Ok(send(address, method, &arguments, &options).map(after_effect)?)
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
    /// Gives the message an id. For 24 hours the receiver drops a repeat of the message from this
    /// actor, and makes a different message with the same id a dead letter.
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
            delay_ms: whole_ms(delay),
            ..self
        }
    }
}
