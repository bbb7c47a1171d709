//! Commands about an actor's ledger, projections, triggers and streams.

use std::time::Duration;

use anyhow::{Result, bail};
use http::Method;

use super::args::{ActorArg, ActorPath, JsonArg, global_client_args};
use super::client::{Client, ENTRY_COLUMNS};
use super::output::{elements, plain, print_line, progress};
use super::request::Request;

/// A rebuild is polled at intervals that double from the first of these up to the second.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(2);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the facts of an actor's ledger
    Facts {
        #[command(flatten)]
        target: ActorArg,
        /// Only facts of this kind
        #[arg(long)]
        kind: Option<String>,
        /// Begin at this fact
        #[arg(long, default_value = "1", value_name = "SEQ")]
        from: u64,
        /// Keep printing new facts
        #[arg(short, long)]
        follow: bool,
        #[command(flatten)]
        client: Client,
    },
    /// Read and rebuild projections
    #[command(mut_args = global_client_args)]
    Projections {
        #[command(subcommand)]
        command: ProjectionsCommand,
        #[command(flatten)]
        client: Client,
    },
    /// List, cancel and redrive the intents of triggers
    #[command(mut_args = global_client_args)]
    Intents {
        #[command(subcommand)]
        command: IntentsCommand,
        #[command(flatten)]
        client: Client,
    },
    /// Open a stream, and print its frames until it ends
    Stream {
        #[command(flatten)]
        target: ActorArg,
        handler: String,
        #[command(flatten)]
        input: JsonArg,
        #[command(flatten)]
        client: Client,
    },
}

#[derive(clap::Subcommand)]
pub enum ProjectionsCommand {
    /// Show whether an actor's projections are ready
    Status(ActorArg),
    /// List a projection's rows, or show one
    Rows {
        #[command(flatten)]
        target: ActorArg,
        projection: String,
        identity: Option<String>,
    },
    /// Rebuild a projection of one actor, or of each actor of a class where it is not ready
    Rebuild {
        #[arg(value_name = "APP/CLASS[/NAME]")]
        scope: String,
        projection: String,
    },
}

#[derive(clap::Subcommand)]
pub enum IntentsCommand {
    /// List an actor's unsettled intents, or the dead ones of a whole app
    List {
        #[arg(value_name = "APP[/CLASS/NAME]")]
        scope: String,
    },
    /// Ask for an intent to be cancelled
    Cancel(IntentArgs),
    /// Try a dead intent again, with fresh attempts
    Redrive(IntentArgs),
    /// Remove a dead intent or stream, without any commit
    Discard(IntentArgs),
}

#[derive(clap::Args)]
pub struct IntentArgs {
    #[command(flatten)]
    target: ActorArg,
    /// The intent's id
    id: u64,
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Facts {
                target,
                kind,
                from,
                follow,
                client,
            } => {
                let request = target.get(&["events"]).query("kind", kind);
                client
                    .list_or_follow(request, from, follow, ENTRY_COLUMNS)
                    .await
            }
            Self::Projections { command, client } => command.run(&client).await,
            Self::Intents { command, client } => command.run(&client).await,
            Self::Stream {
                target,
                handler,
                input,
                client,
            } => {
                let open = target.post(&["streams", &handler]).body(input.read()?);
                let stream = client.value(open).await?;
                let frames = target.get(&["streams", &plain(&stream["id"])]);
                let columns = [("type", "/type"), ("data", "/data")];
                let end = client.follow(frames, 1, &columns).await?;
                let status = &end["data"]["status"];
                if status != "completed" {
                    bail!("the stream ended as {}", plain(status));
                }
                Ok(())
            }
        }
    }
}

fn actor_path(scope: &str) -> Result<ActorPath> {
    scope.parse().map_err(anyhow::Error::msg)
}

impl ProjectionsCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Status(target) => {
                let columns = [
                    ("projection", "/kind"),
                    ("status", "/status"),
                    ("version", "/version"),
                    ("through", "/through"),
                    ("facts", "/last_seq"),
                    ("error", "/error/message"),
                ];
                client.list(target.get(&["projections"]), &columns).await
            }
            Self::Rows {
                target,
                projection,
                identity,
            } => match identity {
                Some(identity) => {
                    let request = target.get(&["projections", &projection, "rows", &identity]);
                    client.show(request).await
                }
                None => {
                    let request = target.get(&["projections", &projection, "rows"]);
                    let columns = [("identity", "/identity"), ("state", "/state")];
                    client.list(request, &columns).await
                }
            },
            Self::Rebuild { scope, projection } => match scope.split_once('/') {
                Some((app, class)) if !class.contains('/') => {
                    rebuild_class(client, app, class, &projection).await
                }
                _ => rebuild_actor(client, &scope, &projection).await,
            },
        }
    }
}

/// Rebuilds the projection in each actor of the class where it is not ready.
async fn rebuild_class(client: &Client, app: &str, class: &str, projection: &str) -> Result<()> {
    let actors = Request::get(&[app, "actors"]).query("class", Some(class));
    let mut cursor = None;
    loop {
        let page = client.value(actors.clone().query("cursor", cursor)).await?;
        for actor in elements(&page["items"]) {
            let Some(name) = actor["name"].as_str() else {
                continue;
            };
            let scope = format!("{app}/{class}/{name}");
            let request = actor_path(&scope)?.request(Method::GET, &["projections", projection]);
            let state = client.value(request).await?;
            if state["status"] != "ready" {
                rebuild_actor(client, &scope, projection).await?;
            }
        }
        cursor = page["next"].as_str().map(str::to_owned);
        if cursor.is_none() {
            break;
        }
    }
    if !client.json {
        print_line(format_args!("It is ready in each actor of {app}/{class}"))?;
    }
    Ok(())
}

/// Starts a rebuild in the actor that `scope` names, and waits for it to end.
async fn rebuild_actor(client: &Client, scope: &str, projection: &str) -> Result<()> {
    let actor = actor_path(scope)?;
    let progress = progress(String::new());
    let start = actor.request(Method::POST, &["projections", projection, "rebuild"]);
    let mut state = client.value(start).await?;
    let mut interval = MIN_POLL_INTERVAL;
    while state["status"] == "rebuilding" {
        progress.set_message(format!(
            "Rebuilding {scope}: fact {} of {}",
            state["through"], state["last_seq"]
        ));
        tokio::time::sleep(interval).await;
        interval = (interval * 2).min(MAX_POLL_INTERVAL);
        let poll = actor.request(Method::GET, &["projections", projection]);
        state = client.value(poll).await?;
    }
    drop(progress);
    if state["status"] != "ready" {
        let status = plain(&state["status"]);
        let reason = plain(&state["error"]["message"]);
        bail!("the rebuild for {scope} ended as {status}: {reason}");
    }
    if client.json {
        return print_line(state);
    }
    let facts = &state["last_seq"];
    print_line(format_args!("Rebuilt {scope} from {facts} facts"))
}

impl IntentsCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::List { scope } => {
                let request = if scope.contains('/') {
                    actor_path(&scope)?.request(Method::GET, &["intents"])
                } else {
                    Request::get(&[&scope, "dead-intents"])
                };
                let columns = [
                    ("class", "/class"),
                    ("name", "/name"),
                    ("id", "/id"),
                    ("trigger", "/trigger"),
                    ("input", "/input"),
                    ("status", "/status"),
                    ("due", "/due_at"),
                    ("error", "/error/message"),
                ];
                client.list(request, &columns).await
            }
            Self::Cancel(IntentArgs { target, id }) => {
                let request = target.post(&["intents", &id.to_string(), "cancel"]);
                client.execute(request, "Asked to stop").await
            }
            Self::Redrive(IntentArgs { target, id }) => {
                let request = target.post(&["intents", &id.to_string(), "redrive"]);
                client.execute(request, "Redriven").await
            }
            Self::Discard(IntentArgs { target, id }) => {
                let request = target.delete(&["intents", &id.to_string()]);
                client.execute(request, "Discarded").await
            }
        }
    }
}
