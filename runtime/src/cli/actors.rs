//! Commands about actors on a server.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::Value;

use super::args::{ActorArg, JsonArg, global_client_args};
use super::client::Client;
use super::files::{download, read_file};
use super::output::{plain, print_line};
use super::request::Request;
use crate::base::text;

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
    /// Write an actor's fields, storage, ledger, conversations and alarm to a file
    Export {
        #[command(flatten)]
        target: ActorArg,
        file: PathBuf,
        /// Export it even if it has messages, intents, active runs or topics, which stay behind
        #[arg(long)]
        state_only: bool,
    },
    /// Make a new actor from such a file
    Import {
        #[command(flatten)]
        target: ActorArg,
        file: PathBuf,
    },
    /// Cancel an actor's runs, unfollow its topics, and delete it with all that it has stored
    Delete(ActorArg),
    /// Erase an actor for good, with its history, runs, messages, logs and name in the audit chain
    Erase(ActorArg),
    #[command(flatten)]
    Restore(super::restore::Command),
}

fn describe_sent(sent: &Value) -> String {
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
                    .post(&["call", &method])
                    .body(arguments.read()?)
                    .idempotency_key(idempotency_key);
                print_line(client.text(request).await?)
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
                    .post(&["send", &method])
                    .body(arguments.read()?)
                    .query("id", id)
                    .query("delay", delay)
                    .query("sender", sender)
                    .query("notify", no_notify.then_some(false));
                client.show_with(request, describe_sent).await
            }
            Self::Actors { command, client } => command.run(&client).await,
        }
    }
}

impl ActorsCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::List { scope } => {
                let (app, class) = match scope.split_once('/') {
                    Some((app, class)) => (app, Some(class)),
                    None => (scope.as_str(), None),
                };
                let request = Request::get(&[app, "actors"]).query("class", class);
                let columns = [
                    ("class", "/class"),
                    ("name", "/name"),
                    ("created", "/created_at"),
                ];
                client.list(request, &columns).await
            }
            Self::Show(target) => client.show(target.get(&[])).await,
            Self::Storage { target, prefix } => {
                let request = target.get(&["storage"]).query("prefix", prefix);
                let columns = [("key", "/key"), ("value", "/value"), ("base64", "/base64")];
                client.list(request, &columns).await
            }
            Self::DeadLetters(target) => {
                let columns = [
                    ("seq", "/seq"),
                    ("sender", "/sender"),
                    ("method", "/method"),
                    ("error", "/error/message"),
                ];
                client.list(target.get(&["dead-letters"]), &columns).await
            }
            Self::Redrive { target, seq } => {
                let request = target.post(&["dead-letters", &seq.to_string(), "redrive"]);
                client.execute(request, "Redriven").await
            }
            Self::Discard { target, seq } => {
                let request = target.delete(&["dead-letters", &seq.to_string()]);
                client.execute(request, "Discarded").await
            }
            Self::DeadAlarms { app } => {
                let request = Request::get(&[&app, "dead-alarms"]);
                let columns = [
                    ("class", "/class"),
                    ("name", "/name"),
                    ("at", "/at"),
                    ("error", "/error/message"),
                ];
                client.list(request, &columns).await
            }
            Self::RedriveAlarm(target) => {
                let request = target.post(&["alarm", "redrive"]);
                client.execute(request, "Redriven").await
            }
            Self::Wake(target) => client.execute(target.post(&["wake"]), "Woken").await,
            Self::Sockets(target) => {
                let columns = [
                    ("id", "/id"),
                    ("opened", "/opened_at"),
                    ("protocol", "/protocol"),
                    ("tags", "/tags"),
                    ("attachment", "/attachment"),
                ];
                client.list(target.get(&["sockets"]), &columns).await
            }
            Self::Ticket {
                target,
                claims,
                lifetime,
            } => print_socket_url(client, &target, claims, lifetime).await,
            Self::Export {
                target,
                file,
                state_only,
            } => {
                let request = target
                    .get(&["export"])
                    .query("state_only", state_only.then_some(true));
                download(client, request, &file, |_| Ok(Vec::new())).await
            }
            Self::Import { target, file } => {
                let request = target.post(&["import"]).body(read_file(file)?);
                client.execute(request, "Imported").await
            }
            Self::Erase(target) => client.execute(target.post(&["erase"]), "Erased").await,
            Self::Restore(command) => command.run(client).await,
            Self::Delete(target) => client.execute(target.delete(&[]), "Deleted").await,
        }
    }
}

/// Creates a ticket, and prints the WebSocket URL that carries it.
async fn print_socket_url(
    client: &Client,
    target: &ActorArg,
    claims: JsonArg,
    lifetime: String,
) -> Result<()> {
    let claims = text::payload(&claims.read()?, "the claims", &Default::default())?;
    let lifetime = Value::from(lifetime);
    let body = format!(r#"{{"claims": {claims}, "lifetime": {lifetime}}}"#);
    let http_url = client.url_of(&target.get(&["socket"]))?;
    let socket_url = http_url.as_str().replacen("http", "ws", 1);
    let request = target.post(&["tickets"]).body(body);
    let describe = |created: &Value| format!("{socket_url}ticket={}", plain(&created["ticket"]));
    client.show_with(request, describe).await
}
