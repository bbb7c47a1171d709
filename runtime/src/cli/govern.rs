//! Commands about settings and sources.

use anyhow::Result;
use http::Method;
use serde_json::{Map, Value, json};

use super::actors::global_client_args;
use super::client::{Client, JsonArg, Request};
use super::output::{self, plain, say};
use super::runs::InApp;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show an app's settings, or change some
    #[command(
        after_help = "Example:\n  torpor settings refunds budget_ceiling_usd=50 max_parallel_runs=20 retention=30d"
    )]
    Settings {
        app: String,
        /// The value is JSON, or else text; with none, the setting gets its default
        #[arg(value_name = "NAME=VALUE", value_parser = super::assignment)]
        changes: Vec<(String, String)>,
        #[command(flatten)]
        client: Client,
    },
    /// Kill, pause, halt or isolate a part of an app, and roll handlers out
    #[command(mut_args = global_client_args)]
    Control {
        #[command(subcommand)]
        command: ControlCommand,
        #[command(flatten)]
        client: Client,
    },
    /// List schedules, webhooks and subscriptions, and fire one by hand
    #[command(mut_args = global_client_args)]
    Sources {
        #[command(subcommand)]
        command: SourcesCommand,
        #[command(flatten)]
        client: Client,
    },
}

#[derive(clap::Args)]
pub struct ControlTargetArg {
    #[arg(value_name = "APP/CLASS[/NAME]")]
    part: InApp,
}

#[derive(clap::Args)]
pub struct HaltScopeArg {
    #[arg(value_name = "APP[/CLASS]")]
    scope: String,
}

impl HaltScopeArg {
    /// The app, and its entry in the setting `halted`.
    fn entry(&self) -> InApp {
        let (app, class) = self
            .scope
            .split_once('/')
            .unwrap_or((&self.scope, crate::cell::WHOLE_APP));
        InApp(app.into(), class.into())
    }
}

/// Another entry may still cover what was unhalted, so this says what is left.
fn still_halted(settings: &Value) -> String {
    let halted: Vec<_> = settings["halted"]
        .as_array()
        .into_iter()
        .flatten()
        .map(plain)
        .collect();
    if halted.is_empty() {
        "Nothing is halted".into()
    } else {
        format!("Still halted: {}", halted.join(", "))
    }
}

#[derive(clap::Subcommand)]
pub enum ControlCommand {
    /// List the controls that are in effect, and where each comes from
    Show { app: String },
    /// Deny all new runs
    Kill {
        #[command(flatten)]
        part: ControlTargetArg,
        /// Also cancel the active runs that the app's kill switches cover
        #[arg(long)]
        cancel: bool,
    },
    /// Turn the kill switch off
    Revive(ControlTargetArg),
    /// Hold new runs, and let active ones finish
    Pause(ControlTargetArg),
    /// Have the held runs evaluated again
    Resume(ControlTargetArg),
    /// Stop all work of a class or an app; its messages, alarms, intents and runs wait
    Halt(HaltScopeArg),
    /// Let the work that a halt held back go on
    Unhalt(HaltScopeArg),
    /// Let nothing in to an actor, and let it reach nothing outside
    Isolate(ControlTargetArg),
    /// End an actor's isolation
    Rejoin(ControlTargetArg),
    /// Have starts wait for approval
    RequireApproval {
        #[arg(value_name = "APP/CLASS[/HANDLER]")]
        handler: InApp,
        /// No longer
        #[arg(long)]
        off: bool,
    },
    /// Show which handlers a percentage includes; or, with a handler, set its dark launch
    DarkLaunch {
        #[arg(value_name = "APP[/HANDLER]")]
        scope: String,
        /// With a handler and no percentage, its dark launch ends
        #[arg(value_parser = clap::value_parser!(u8).range(0..=100))]
        percent: Option<u8>,
    },
}

#[derive(clap::Subcommand)]
pub enum SourcesCommand {
    /// List an app's sources
    List { app: String },
    /// Start a source's run now, with a payload or else a schedule's own
    Fire {
        #[arg(value_name = "APP/SOURCE")]
        source: InApp,
        #[command(flatten)]
        payload: JsonArg,
        /// Start only one run, however often it is repeated with this key
        #[arg(long, value_name = "KEY")]
        idempotency_key: Option<String>,
    },
}

fn entry(InApp(app, entry): &InApp, setting: &str, is_in: bool) -> Request {
    Request::new(
        if is_in { Method::PUT } else { Method::DELETE },
        &[app, "settings", setting, entry],
    )
}

/// Without a percentage, each handler is shown under the one that is set for it.
async fn show_dark_launch(client: &Client, app: &str, percent: Option<u8>) -> Result<()> {
    let info = client.value(Request::get(&[app])).await?;
    let settings = client.value(Request::get(&[app, "settings"])).await?;
    let mut rows = Vec::new();
    for (class, described) in info["classes"].as_object().into_iter().flatten() {
        for handler in described["runs"]
            .as_object()
            .into_iter()
            .flat_map(Map::keys)
        {
            let position = crate::govern::dark_launch_position(handler);
            let percent = percent
                .map(u64::from)
                .or(settings["dark_launch"][handler].as_u64());
            let included = percent.is_none_or(|percent| u64::from(position) < percent);
            rows.push(json!({"class": class, "handler": handler, "position": position, "percent": percent, "included": included}));
        }
    }
    if client.json {
        return say(json!({"items": rows, "next": null}));
    }
    output::table(
        &rows,
        &[
            ("class", "/class"),
            ("handler", "/handler"),
            ("position", "/position"),
            ("percent", "/percent"),
            ("included", "/included"),
        ],
    )
}

/// Takes an entry out of a setting, and names what still keeps that control in effect for it or for a part of it.
async fn lift(client: &Client, part: &InApp, setting: &str, done: &str) -> Result<()> {
    client
        .tell(entry(part, setting, false), |_| done.into())
        .await?;
    if client.json {
        return Ok(());
    }
    let InApp(app, target) = part;
    // The entry is out already, so a token that may not read the controls is no failure.
    let Ok(mut listed) = client.value(Request::get(&[app, "controls"])).await else {
        return Ok(());
    };
    let controls: Vec<crate::Control> = serde_json::from_value(listed["items"].take())?;
    let is_part_of =
        |member: &str, class: &str| member.split_once('/').is_some_and(|(own, _)| own == class);
    for control in controls {
        let overlaps = control.target == *target
            || is_part_of(&control.target, target)
            || is_part_of(target, &control.target);
        if control.setting == setting && overlaps {
            let sources =
                crate::base::text::choices(control.sources.iter().map(crate::base::text::variant));
            say(output::printable(&format!(
                "But `{setting}` still holds for {}, from {sources}",
                control.target
            )))?;
        }
    }
    Ok(())
}

impl ControlCommand {
    async fn run(self, client: &Client) -> Result<()> {
        let (request, done) = match self {
            Self::Show { app } => {
                let columns = [
                    ("setting", "/setting"),
                    ("target", "/target"),
                    ("from", "/sources"),
                ];
                return client
                    .list(Request::get(&[&app, "controls"]), &columns)
                    .await;
            }
            Self::Kill {
                part: ControlTargetArg { part },
                cancel,
            } => (
                entry(&part, "kill_switch", true).query("cancel", Some(cancel)),
                "Its runs are denied",
            ),
            Self::Revive(ControlTargetArg { part }) => {
                return lift(client, &part, "kill_switch", "Its own kill switch is off").await;
            }
            Self::Pause(ControlTargetArg { part }) => {
                (entry(&part, "paused", true), "Its new runs are held")
            }
            Self::Resume(ControlTargetArg { part }) => {
                return lift(client, &part, "paused", "Its own pause is over").await;
            }
            Self::Halt(scope) => (entry(&scope.entry(), "halted", true), "It is halted"),
            Self::Unhalt(scope) => {
                return client
                    .tell(entry(&scope.entry(), "halted", false), still_halted)
                    .await;
            }
            Self::Isolate(ControlTargetArg { part }) => {
                (entry(&part, "isolated", true), "It is isolated")
            }
            Self::Rejoin(ControlTargetArg { part }) => {
                (entry(&part, "isolated", false), "It is not isolated")
            }
            Self::RequireApproval { handler, off: true } => {
                return lift(
                    client,
                    &handler,
                    "require_approval",
                    "This setting asks for no approval",
                )
                .await;
            }
            Self::RequireApproval {
                handler,
                off: false,
            } => (
                entry(&handler, "require_approval", true),
                "Its starts wait for approval",
            ),
            Self::DarkLaunch { scope, percent } => match scope.parse() {
                Ok(handler) => {
                    let done = if percent.is_some() {
                        "Its dark launch is set"
                    } else {
                        "Its dark launch is over"
                    };
                    (
                        entry(&handler, "dark_launch", percent.is_some())
                            .body(json!(percent).to_string()),
                        done,
                    )
                }
                Err(_) => return show_dark_launch(client, &scope, percent).await,
            },
        };
        client.tell(request, |_| done.into()).await
    }
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Settings {
                app,
                changes,
                client,
            } if changes.is_empty() => client.show(Request::get(&[&app, "settings"])).await,
            Self::Settings {
                app,
                changes,
                client,
            } => {
                let value = |text: String| {
                    serde_json::from_str(&text).unwrap_or(if text.is_empty() {
                        Value::Null
                    } else {
                        text.into()
                    })
                };
                let patch: Value = changes
                    .into_iter()
                    .map(|(name, text)| (name, value(text)))
                    .collect();
                if let Some(retention) = patch["retention"].as_str() {
                    super::retention::confirm(&client, &app, retention).await?;
                }
                client
                    .show(Request::new(Method::PATCH, &[&app, "settings"]).body(patch.to_string()))
                    .await
            }
            Self::Control { command, client } => command.run(&client).await,
            Self::Sources {
                command: SourcesCommand::List { app },
                client,
            } => {
                let columns = [
                    ("name", "/name"),
                    ("kind", "/kind"),
                    ("on", "/on"),
                    ("starts", "/start"),
                    ("next", "/next_at"),
                    ("payload", "/payload"),
                ];
                client
                    .list(Request::get(&[&app, "sources"]), &columns)
                    .await
            }
            Self::Sources {
                command:
                    SourcesCommand::Fire {
                        source: InApp(app, name),
                        payload,
                        idempotency_key,
                    },
                client,
            } => {
                let request = Request::new(Method::POST, &[&app, "sources", &name, "fire"])
                    .body(payload.read()?);
                let request = request.idempotency_key(idempotency_key);
                client
                    .tell(request, |run| format!("{app}/{}", plain(&run["id"])))
                    .await
            }
        }
    }
}
