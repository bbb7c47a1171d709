//! Commands about an actor's ledger, projections, triggers and streams.

use std::time::Duration;

use anyhow::{Result, bail};
use http::Method;
use serde_json::Value;

use super::actors::{ActorArg, global_client_args};
use super::client::{ActorPath, Client, JsonArg, Request};
use super::output::{plain, progress, say};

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
                let request = target
                    .actor
                    .request(Method::GET, &["events"])
                    .query("kind", kind);
                client
                    .list_or_follow(request, from, follow, super::client::ENTRY_COLUMNS)
                    .await
            }
            Self::Projections { command, client } => command.run(&client).await,
            Self::Intents { command, client } => command.run(&client).await,
            Self::Stream {
                target: ActorArg { actor },
                handler,
                input,
                client,
            } => {
                let opened = client
                    .value(
                        actor
                            .request(Method::POST, &["streams", &handler])
                            .body(input.read()?),
                    )
                    .await?;
                let request = actor.request(Method::GET, &["streams", &plain(&opened["id"])]);
                let end = client
                    .follow(request, 1, &[("type", "/type"), ("data", "/data")])
                    .await?;
                if end["data"]["status"] != "completed" {
                    bail!("the stream ended as {}", plain(&end["data"]["status"]));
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
            Self::Status(ActorArg { actor }) => {
                let columns = [
                    ("projection", "/kind"),
                    ("status", "/status"),
                    ("version", "/version"),
                    ("through", "/through"),
                    ("facts", "/last_seq"),
                    ("error", "/error/message"),
                ];
                client
                    .list(actor.request(Method::GET, &["projections"]), &columns)
                    .await
            }
            Self::Rows {
                target,
                projection,
                identity: Some(identity),
            } => {
                client
                    .show(target.actor.request(
                        Method::GET,
                        &["projections", &projection, "rows", &identity],
                    ))
                    .await
            }
            Self::Rows {
                target, projection, ..
            } => {
                let request = target
                    .actor
                    .request(Method::GET, &["projections", &projection, "rows"]);
                client
                    .list(request, &[("identity", "/identity"), ("state", "/state")])
                    .await
            }
            Self::Rebuild { scope, projection } => {
                match scope
                    .split_once('/')
                    .filter(|(_, class)| !class.contains('/'))
                {
                    Some((app, class)) => rebuild_class(client, app, class, &projection).await,
                    None => rebuild(client, &scope, &projection).await,
                }
            }
        }
    }
}

async fn rebuild_class(client: &Client, app: &str, class: &str, projection: &str) -> Result<()> {
    let request = Request::new(Method::GET, &[app, "actors"]).query("class", Some(class));
    let mut cursor = None;
    loop {
        let page = client
            .value(request.clone().query("cursor", cursor))
            .await?;
        for name in page["items"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|actor| actor["name"].as_str())
        {
            let scope = format!("{app}/{class}/{name}");
            let state = client
                .value(actor_path(&scope)?.request(Method::GET, &["projections", projection]))
                .await?;
            if state["status"] != "ready" {
                rebuild(client, &scope, projection).await?;
            }
        }
        let Value::String(next) = &page["next"] else {
            return if client.json {
                Ok(())
            } else {
                say(format_args!("It is ready in each actor of {app}/{class}"))
            };
        };
        cursor = Some(next.clone());
    }
}

async fn rebuild(client: &Client, scope: &str, projection: &str) -> Result<()> {
    let actor = actor_path(scope)?;
    let bar = progress(String::new());
    let mut state = client
        .value(actor.request(Method::POST, &["projections", projection, "rebuild"]))
        .await?;
    let mut pause = Duration::from_millis(2);
    while state["status"] == "rebuilding" {
        bar.set_message(format!(
            "Rebuilding {scope}: fact {} of {}",
            state["through"], state["last_seq"]
        ));
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(200));
        state = client
            .value(actor.request(Method::GET, &["projections", projection]))
            .await?;
    }
    drop(bar);
    if state["status"] != "ready" {
        bail!(
            "the rebuild for {scope} ended as {}: {}",
            plain(&state["status"]),
            plain(&state["error"]["message"])
        );
    }
    if client.json {
        say(state)
    } else {
        say(format_args!(
            "Rebuilt {scope} from {} facts",
            state["last_seq"]
        ))
    }
}

impl IntentsCommand {
    async fn run(self, client: &Client) -> Result<()> {
        let (IntentArgs { target, id }, action, done) = match self {
            Self::Cancel(intent) => (intent, "cancel", "Asked to stop"),
            Self::Redrive(intent) => (intent, "redrive", "Redriven"),
            Self::Discard(IntentArgs { target, id }) => {
                return client
                    .tell(
                        target
                            .actor
                            .request(Method::DELETE, &["intents", &id.to_string()]),
                        |_| "Discarded".into(),
                    )
                    .await;
            }
            Self::List { scope } => {
                let request = if scope.contains('/') {
                    actor_path(&scope)?.request(Method::GET, &["intents"])
                } else {
                    Request::new(Method::GET, &[&scope, "dead-intents"])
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
                return client.list(request, &columns).await;
            }
        };
        client
            .tell(
                target
                    .actor
                    .request(Method::POST, &["intents", &id.to_string(), action]),
                |_| done.into(),
            )
            .await
    }
}
