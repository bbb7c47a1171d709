//! What both a turn and a run can reach.

use std::cell::OnceCell;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::bindings::artifacts;
use crate::bindings::context as host;
use crate::{
    Actor, Error, IntentId, Remote, Result, RunHandle, SendOptions, Start, StartOptions, Topic,
    TopicMessage, json,
};

/// What a [`Context`](crate::Context), a [`Run`](crate::Run) and a [`Web`](crate::web::Web) have in
/// common.
pub struct Scope {
    info: OnceCell<Info>,
    in_run: bool,
}

/// An actor of this app.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Address {
    /// Its class.
    pub class: String,
    /// Its name.
    pub name: String,
}

/// What the host's `context.info` says about the current work.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Info {
    app: String,
    version: u64,
    class: String,
    name: String,
    user: Option<String>,
    pub caller: Option<Address>,
    pub sender: Option<String>,
    pub message_id: Option<String>,
    pub attempt: Option<u32>,
    pub topic: Option<TopicMessage>,
    pub run: String,
    pub key: String,
    #[serde(deserialize_with = "null_as_default")]
    pub intent: IntentId,
    pub claims: serde_json::Value,
    pub client_address: Option<std::net::IpAddr>,
}

fn null_as_default<'de, D: serde::Deserializer<'de>, T: Deserialize<'de> + Default>(
    json: D,
) -> Result<T, D::Error> {
    Option::deserialize(json).map(Option::unwrap_or_default)
}

impl Info {
    pub fn read() -> Self {
        json::parse(host::info().as_bytes()).unwrap_or_default()
    }
}

impl Scope {
    pub(crate) fn new(in_run: bool) -> Self {
        Self {
            info: OnceCell::new(),
            in_run,
        }
    }

    pub(crate) fn info(&self) -> &Info {
        self.info.get_or_init(Info::read)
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

    /// The id of the end user for whom this work is done. The host vouches for it.
    pub fn user_id(&self) -> Option<&str> {
        self.info().user.as_deref()
    }

    /// One of the manifest's `[vars]`.
    pub fn var(&self, name: &str) -> Result<String> {
        let missing =
            || format!("there is no variable `{name}`; add it under [vars] in torpor.toml");
        host::variable(name).ok_or_else(|| Error::new("not_found", missing()))
    }

    /// A placeholder for one of the app's secrets, for use in a request's headers or URL. The host
    /// substitutes the value as it sends the request.
    ///
    /// The class must list the secret under `secrets`, and the secret must be bound to the
    /// request's host.
    pub fn secret(&self, name: &str) -> String {
        format!("__torpor_secret_{name}__")
    }

    /// A client whose methods call another actor and wait:
    /// `ctx.actor::<Counter>("a").increment()?`.
    ///
    /// The callee commits by itself. From a turn, a rollback does not undo the call and a retry
    /// repeats it. From a run, it takes effect exactly once.
    pub fn actor<A: Actor>(&self, name: &str) -> A::Client {
        self.remote(A::CLASS, name).into()
    }

    /// A client whose methods send a message: `ctx.send::<Counter>("a").increment()?`. From a turn,
    /// the message leaves once the turn commits.
    pub fn send<A: Actor>(&self, name: &str) -> A::Sender {
        self.send_with::<A>(name, SendOptions::default())
    }

    /// Like [`Scope::send`], with a delay or an id.
    pub fn send_with<A: Actor>(&self, name: &str, options: SendOptions) -> A::Sender {
        self.remote(A::CLASS, name).mailbox(options).into()
    }

    /// An actor whose type is not in this crate.
    pub fn remote(&self, class: &str, name: &str) -> Remote {
        Remote::new(class, name, self.in_run)
    }

    /// A client whose methods start a run of an actor: `ctx.spawn::<Worker>("a").steps(3)?`.
    ///
    /// From a turn, the run starts once the turn commits. From a run, it is a child.
    pub fn spawn<A: Actor>(&self, name: &str) -> A::Runs<Start> {
        self.spawn_with::<A>(name, StartOptions::default())
    }

    /// Like [`Scope::spawn`], with a priority or a limit.
    pub fn spawn_with<A: Actor>(&self, name: &str, options: StartOptions) -> A::Runs<Start> {
        self.remote(A::CLASS, name).starter(options).into()
    }

    /// Any run of this app, by its id.
    pub fn run<T>(&self, id: &str) -> RunHandle<T> {
        RunHandle::new(id.into())
    }

    /// A topic of this app.
    pub fn topic(&self, name: &str) -> Topic {
        Topic(name.into())
    }

    /// Durably stores bulk bytes in the app's artifact store, and returns their digest, to keep in
    /// a fact.
    ///
    /// A rollback does not undo this. A run must call it within a step, and a commit cannot call
    /// it.
    pub fn put_artifact(&self, content: &[u8]) -> Result<String> {
        Ok(artifacts::put(content)?)
    }

    /// The artifact with that digest.
    pub fn artifact(&self, digest: &str) -> Result<Option<Vec<u8>>> {
        Ok(artifacts::get(digest)?)
    }

    /// Calls a function of the embedding program, which the class must list under `functions`.
    ///
    /// A run must call this within a step.
    pub fn call_host<R: DeserializeOwned>(
        &self,
        function: &str,
        argument: impl Serialize,
    ) -> Result<R> {
        let result = host::call_host(function, &json::encode(&argument)?)?;
        json::decode(
            result.as_bytes(),
            format_args!("the result of `{function}`"),
        )
    }
}
