//! Commands about actors on a server.

use anyhow::Result;
use http::Method;

use super::client::{ActorPath, Client, JsonArg, Request};
use super::output::say;

/// One actor on one server.
#[derive(clap::Args)]
pub struct ActorArg {
    #[arg(value_name = "APP/CLASS/NAME")]
    pub actor: ActorPath,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Call an actor's method, and print its result
    #[command(
        after_help = "Example:\n  torpor call counter/counter/a increment-later '{\"ms\": 500}'"
    )]
    Call {
        #[command(flatten)]
        target: ActorArg,
        method: String,
        #[command(flatten)]
        arguments: JsonArg,
        /// Run the call only once, however often it is repeated with this key
        #[arg(long, value_name = "KEY")]
        idempotency_key: Option<String>,
        #[command(flatten)]
        client: Client,
    },
    /// Put a call of a method in an actor's inbox, without waiting for it
    Send {
        #[command(flatten)]
        target: ActorArg,
        method: String,
        #[command(flatten)]
        arguments: JsonArg,
        /// Drop the message if you have sent it before with this id
        #[arg(long)]
        id: Option<String>,
        /// Hold the message back, as in 30s or 2h
        #[arg(long, value_name = "TIME")]
        delay: Option<String>,
        /// The sender's name; order is kept per sender
        #[arg(long)]
        sender: Option<String>,
        /// Neither wake nor start the run that drains the inbox
        #[arg(long)]
        no_notify: bool,
        #[command(flatten)]
        client: Client,
    },
    /// List, inspect, repair and delete actors
    #[command(mut_args = global_client_args)]
    Actors {
        #[command(subcommand)]
        command: ActorsCommand,
        #[command(flatten)]
        client: Client,
    },
}

/// Lets a group's subcommands take the options of its one [`Client`].
pub fn global_client_args(arg: clap::Arg) -> clap::Arg {
    arg.global(true)
}

#[derive(clap::Subcommand)]
pub enum ActorsCommand {
    /// List the actors of an app or of one class
    List {
        #[arg(value_name = "APP[/CLASS]")]
        scope: String,
    },
    /// Show an actor's fields, alarm and queues
    Show(ActorArg),
    /// List an actor's storage
    Storage {
        #[command(flatten)]
        target: ActorArg,
        /// Only keys that start with this
        #[arg(long)]
        prefix: Option<String>,
    },
    /// List the messages that an actor has failed on for good
    DeadLetters(ActorArg),
    /// Try a dead letter again
    Redrive {
        #[command(flatten)]
        target: ActorArg,
        /// The dead letter's number
        seq: u64,
    },
    /// Drop a dead letter
    Discard {
        #[command(flatten)]
        target: ActorArg,
        /// The dead letter's number
        seq: u64,
    },
    /// List an app's alarms that have run out of attempts
    DeadAlarms { app: String },
    /// Fire an alarm that has failed, with fresh attempts
    RedriveAlarm(ActorArg),
    /// Wake the run that drains an actor's inbox, or start one
    Wake(ActorArg),
    /// List an actor's open sockets
    Sockets(ActorArg),
    /// Print a URL by which a browser can open a socket to an actor, for a short time
    Ticket {
        #[command(flatten)]
        target: ActorArg,
        /// What the actor is told about whoever holds it
        #[command(flatten)]
        claims: JsonArg,
        /// How long it lasts, up to 1h
        #[arg(long, value_name = "TIME", default_value = "60s")]
        lifetime: String,
    },
    /// Write an actor's fields, storage, ledger and alarm to a file
    Export {
        #[command(flatten)]
        target: ActorArg,
        file: std::path::PathBuf,
        /// Export it even if it has messages, intents, active runs or topics, which stay behind
        #[arg(long)]
        state_only: bool,
    },
    /// Make a new actor from such a file
    Import {
        #[command(flatten)]
        target: ActorArg,
        file: std::path::PathBuf,
    },
    /// Cancel an actor's runs, unfollow its topics, and delete it with all that it has stored
    Delete(ActorArg),
}

fn describe_sent(sent: &serde_json::Value) -> String {
    if sent["dead_letter"] == true {
        "That id was used for another message, so this one is a dead letter".into()
    } else if sent["duplicate"] == true {
        "Sent before".into()
    } else {
        "Sent".into()
    }
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Call {
                target,
                method,
                arguments,
                idempotency_key,
                client,
            } => {
                let request = target
                    .actor
                    .request(Method::POST, &["call", &method])
                    .body(arguments.read()?);
                say(client
                    .text(request.idempotency_key(idempotency_key))
                    .await?)
            }
            Self::Send {
                target,
                method,
                arguments,
                id,
                delay,
                sender,
                no_notify,
                client,
            } => {
                let request = target
                    .actor
                    .request(Method::POST, &["send", &method])
                    .body(arguments.read()?);
                let request = request
                    .query("id", id)
                    .query("delay", delay)
                    .query("sender", sender);
                let request = request.query("notify", no_notify.then_some(false));
                client.tell(request, describe_sent).await
            }
            Self::Actors { command, client } => command.run(&client).await,
        }
    }
}

impl ActorsCommand {
    async fn run(self, client: &Client) -> Result<()> {
        let act = async |ActorArg { actor }, method, rest: &[&str], done: &str| {
            client
                .tell(actor.request(method, rest), |_| done.into())
                .await
        };
        match self {
            Self::List { scope } => {
                let (app, class) = scope
                    .split_once('/')
                    .map_or((&*scope, None), |(app, class)| (app, Some(class)));
                let request = Request::new(Method::GET, &[app, "actors"]).query("class", class);
                client
                    .list(
                        request,
                        &[
                            ("class", "/class"),
                            ("name", "/name"),
                            ("created", "/created_at"),
                        ],
                    )
                    .await
            }
            Self::Show(ActorArg { actor }) => client.show(actor.request(Method::GET, &[])).await,
            Self::Storage { target, prefix } => {
                let request = target
                    .actor
                    .request(Method::GET, &["storage"])
                    .query("prefix", prefix);
                client
                    .list(
                        request,
                        &[("key", "/key"), ("value", "/value"), ("base64", "/base64")],
                    )
                    .await
            }
            Self::DeadLetters(ActorArg { actor }) => {
                let columns = [
                    ("seq", "/seq"),
                    ("sender", "/sender"),
                    ("method", "/method"),
                    ("error", "/error/message"),
                ];
                client
                    .list(actor.request(Method::GET, &["dead-letters"]), &columns)
                    .await
            }
            Self::Redrive { target, seq } => {
                act(
                    target,
                    Method::POST,
                    &["dead-letters", &seq.to_string(), "redrive"],
                    "Redriven",
                )
                .await
            }
            Self::Discard { target, seq } => {
                act(
                    target,
                    Method::DELETE,
                    &["dead-letters", &seq.to_string()],
                    "Discarded",
                )
                .await
            }
            Self::DeadAlarms { app } => {
                let columns = [
                    ("class", "/class"),
                    ("name", "/name"),
                    ("at", "/at"),
                    ("error", "/error/message"),
                ];
                client
                    .list(Request::get(&[&app, "dead-alarms"]), &columns)
                    .await
            }
            Self::RedriveAlarm(target) => {
                act(target, Method::POST, &["alarm", "redrive"], "Redriven").await
            }
            Self::Wake(target) => act(target, Method::POST, &["wake"], "Woken").await,
            Self::Sockets(ActorArg { actor }) => {
                let columns = [
                    ("id", "/id"),
                    ("opened", "/opened_at"),
                    ("protocol", "/protocol"),
                    ("tags", "/tags"),
                    ("attachment", "/attachment"),
                ];
                client
                    .list(actor.request(Method::GET, &["sockets"]), &columns)
                    .await
            }
            Self::Ticket {
                target: ActorArg { actor },
                claims,
                lifetime,
            } => {
                let claims =
                    crate::base::text::payload(&claims.read()?, "the claims", &Default::default())?;
                let body = format!(
                    r#"{{"claims": {claims}, "lifetime": {}}}"#,
                    serde_json::Value::from(lifetime)
                );
                let socket = client
                    .url_of(&actor.request(Method::GET, &["socket"]))?
                    .as_str()
                    .replacen("http", "ws", 1);
                let url = |made: &serde_json::Value| {
                    format!("{socket}ticket={}", super::output::plain(&made["ticket"]))
                };
                client
                    .tell(actor.request(Method::POST, &["tickets"]).body(body), url)
                    .await
            }
            Self::Export {
                target,
                file,
                state_only,
            } => {
                let request = target
                    .actor
                    .request(Method::GET, &["export"])
                    .query("state_only", state_only.then_some(true));
                super::data::download(client, request, &file, |_| Ok(Vec::new())).await
            }
            Self::Import { target, file } => {
                client
                    .tell(
                        target
                            .actor
                            .request(Method::POST, &["import"])
                            .body(super::client::read_file(file)?),
                        |_| "Imported".into(),
                    )
                    .await
            }
            Self::Delete(target) => act(target, Method::DELETE, &[], "Deleted").await,
        }
    }
}
