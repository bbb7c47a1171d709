//! What a method can reach.

use std::cell::OnceCell;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::bindings::context as host;
use crate::{Actor, Alarm, Error, Remote, Result, SendOptions, Storage, json};

/// The current turn. A method gets it by taking a `&Context`.
pub struct Context {
    info: OnceCell<Info>,
}

/// An actor of this app.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Address {
    /// Its class.
    pub class: String,
    /// Its name.
    pub name: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Info {
    app: String,
    version: u64,
    class: String,
    name: String,
    caller: Option<Address>,
    sender: Option<String>,
    message_id: Option<String>,
    attempt: Option<u32>,
}

#[doc(hidden)]
pub fn context() -> Context {
    Context { info: OnceCell::new() }
}

impl Context {
    fn info(&self) -> &Info {
        self.info.get_or_init(|| json::parse(host::info().as_bytes()).unwrap_or_default())
    }

    /// The app's name.
    pub fn app(&self) -> &str {
        &self.info().app
    }

    /// The version of the app that is running.
    pub fn version(&self) -> u64 {
        self.info().version
    }

    /// This actor's class.
    pub fn class(&self) -> &str {
        &self.info().class
    }

    /// This actor's name.
    pub fn name(&self) -> &str {
        &self.info().name
    }

    /// The actor that made this call or sent this message. The host vouches for it.
    pub fn caller(&self) -> Option<&Address> {
        self.info().caller.as_ref()
    }

    /// The sender of this message: `class/name`, or the name that a sender from outside gave.
    pub fn sender(&self) -> Option<&str> {
        self.info().sender.as_deref()
    }

    /// The id that the sender gave this message.
    pub fn message_id(&self) -> Option<&str> {
        self.info().message_id.as_deref()
    }

    /// Which attempt at this message or alarm this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.info().attempt.unwrap_or(1)
    }

    /// One of the manifest's `[vars]`.
    pub fn var(&self, name: &str) -> Result<String> {
        let missing = || format!("there is no variable `{name}`; add it under [vars] in torpor.toml");
        host::variable(name).ok_or_else(|| Error::new("not_found", missing()))
    }

    /// This actor's keys and values.
    pub fn storage(&self) -> Storage {
        Storage(())
    }

    /// This actor's alarm.
    pub fn alarm(&self) -> Alarm {
        Alarm(())
    }

    /// A client whose methods call another actor and wait: `ctx.actor::<Counter>("a").increment()?`.
    ///
    /// The callee commits by itself. A rollback of this turn does not undo it, and a retry repeats it.
    pub fn actor<A: Actor>(&self, name: &str) -> A::Client {
        self.remote(A::CLASS, name).into()
    }

    /// A client whose methods send a message once this turn commits: `ctx.send::<Counter>("a").increment()?`.
    pub fn send<A: Actor>(&self, name: &str) -> A::Sender {
        self.send_with::<A>(name, SendOptions::default())
    }

    /// As [`Context::send`], with a delay or an id.
    pub fn send_with<A: Actor>(&self, name: &str, options: SendOptions) -> A::Sender {
        self.remote(A::CLASS, name).mailbox(options).into()
    }

    /// An actor whose type is not in this crate.
    pub fn remote(&self, class: &str, name: &str) -> Remote {
        Remote::new(class, name)
    }

    /// Calls a function of the embedding program, which the class must list under `functions`.
    pub fn call_host<R: DeserializeOwned>(&self, function: &str, argument: impl Serialize) -> Result<R> {
        json::decode(
            host::call_host(function, &json::encode(&argument)?)?.as_bytes(),
            format_args!("the result of `{function}`"),
        )
    }
}
