//! Commands about settings, controls and sources.

use anyhow::Result;
use http::Method;
use serde_json::{Value, json};

use super::args::{JsonArg, QualifiedName, assignment, global_client_args};
use super::client::Client;
use super::output::{elements, plain, print_line, print_table, printable};
use super::request::Request;
use crate::Control;
use crate::base::text;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show an app's settings, or change some
    #[command(
        after_help = "Example:\n  torpor settings refunds budget_ceiling_usd=50 \
                      max_parallel_runs=20 retention=30d"
    )]
    Settings {
        app: String,
        /// The value is JSON, or else text; with none, the setting gets its default
        #[arg(value_name = "NAME=VALUE", value_parser = assignment)]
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
    part: QualifiedName,
}

#[derive(clap::Args)]
pub struct HaltScopeArg {
    #[arg(value_name = "APP[/CLASS]")]
    scope: String,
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
        handler: QualifiedName,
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
        source: QualifiedName,
        #[command(flatten)]
        payload: JsonArg,
        /// Start only one run, however often it is repeated with this key
        #[arg(long, value_name = "KEY")]
        idempotency_key: Option<String>,
    },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Settings {
                app,
                changes,
                client,
            } => {
                if changes.is_empty() {
                    client.show(Request::get(&[&app, "settings"])).await
                } else {
                    change_settings(&client, &app, changes).await
                }
            }
            Self::Control { command, client } => command.run(&client).await,
            Self::Sources { command, client } => command.run(&client).await,
        }
    }
}

async fn change_settings(client: &Client, app: &str, changes: Vec<(String, String)>) -> Result<()> {
    let patch: Value = changes
        .into_iter()
        .map(|(name, text)| (name, setting_value(text)))
        .collect();
    if let Some(retention) = patch["retention"].as_str() {
        super::retention::confirm(client, app, retention).await?;
    }
    let request = Request::new(Method::PATCH, &[app, "settings"]).json(patch);
    client.show(request).await
}

/// Reads a value as JSON, or else as a string. Empty text gives `null`, which resets a setting.
fn setting_value(text: String) -> Value {
    if text.is_empty() {
        return Value::Null;
    }
    serde_json::from_str(&text).unwrap_or(Value::String(text))
}

impl ControlCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Show { app } => {
                let request = Request::get(&[&app, "controls"]);
                let columns = [
                    ("setting", "/setting"),
                    ("target", "/target"),
                    ("from", "/sources"),
                ];
                client.list(request, &columns).await
            }
            Self::Kill { part, cancel } => {
                let request = add_entry("kill_switch", &part.part).query("cancel", Some(cancel));
                client.execute(request, "Its runs are denied").await
            }
            Self::Revive(ControlTargetArg { part }) => {
                remove_control(client, "kill_switch", &part, "Its own kill switch is off").await
            }
            Self::Pause(ControlTargetArg { part }) => {
                let request = add_entry("paused", &part);
                client.execute(request, "Its new runs are held").await
            }
            Self::Resume(ControlTargetArg { part }) => {
                remove_control(client, "paused", &part, "Its own pause is over").await
            }
            Self::Halt(scope) => {
                let request = add_entry("halted", &scope.entry());
                client.execute(request, "It is halted").await
            }
            Self::Unhalt(scope) => {
                let request = remove_entry("halted", &scope.entry());
                client.show_with(request, describe_halted).await
            }
            Self::Isolate(ControlTargetArg { part }) => {
                let request = add_entry("isolated", &part);
                client.execute(request, "It is isolated").await
            }
            Self::Rejoin(ControlTargetArg { part }) => {
                let request = remove_entry("isolated", &part);
                client.execute(request, "It is not isolated").await
            }
            Self::RequireApproval { handler, off } => {
                if off {
                    let confirmation = "This setting asks for no approval";
                    remove_control(client, "require_approval", &handler, confirmation).await
                } else {
                    let request = add_entry("require_approval", &handler);
                    client
                        .execute(request, "Its starts wait for approval")
                        .await
                }
            }
            Self::DarkLaunch { scope, percent } => match scope.parse::<QualifiedName>() {
                Ok(handler) => set_dark_launch(client, &handler, percent).await,
                Err(_) => show_dark_launch(client, &scope, percent).await,
            },
        }
    }
}

impl HaltScopeArg {
    /// The app, with this scope's entry in the setting `halted`.
    fn entry(&self) -> QualifiedName {
        let whole_app = (self.scope.as_str(), crate::cell::WHOLE_APP);
        let (app, class) = self.scope.split_once('/').unwrap_or(whole_app);
        QualifiedName {
            app: app.into(),
            name: class.into(),
        }
    }
}

fn add_entry(setting: &str, entry: &QualifiedName) -> Request {
    Request::new(Method::PUT, &[&entry.app, "settings", setting, &entry.name])
}

fn remove_entry(setting: &str, entry: &QualifiedName) -> Request {
    Request::new(
        Method::DELETE,
        &[&entry.app, "settings", setting, &entry.name],
    )
}

/// Lists what is still halted, since another entry may cover what was just unhalted.
fn describe_halted(settings: &Value) -> String {
    let halted: Vec<_> = elements(&settings["halted"]).iter().map(plain).collect();
    if halted.is_empty() {
        "Nothing is halted".into()
    } else {
        format!("Still halted: {}", halted.join(", "))
    }
}

/// Removes an entry from a setting. Then prints whatever else still applies that control to the
/// target, or to a part of the target.
async fn remove_control(
    client: &Client,
    setting: &str,
    target: &QualifiedName,
    confirmation: &str,
) -> Result<()> {
    let request = remove_entry(setting, target);
    client.execute(request, confirmation).await?;
    if client.json {
        return Ok(());
    }
    // The entry is already removed, so the command succeeds even if the token may not list
    // controls.
    let Ok(mut page) = client.value(Request::get(&[&target.app, "controls"])).await else {
        return Ok(());
    };
    let controls: Vec<Control> = serde_json::from_value(page["items"].take())?;
    for control in controls {
        if control.setting == setting && overlaps(&control.target, &target.name) {
            let sources = text::choices(control.sources.iter().map(text::variant));
            let warning = format!(
                "But `{setting}` still holds for {}, from {sources}",
                control.target
            );
            print_line(printable(&warning))?;
        }
    }
    Ok(())
}

/// Whether two targets, each `CLASS[/MEMBER]`, are the same or one is the class of the other.
fn overlaps(a: &str, b: &str) -> bool {
    let is_member_of =
        |member: &str, class: &str| member.split_once('/').is_some_and(|(own, _)| own == class);
    a == b || is_member_of(a, b) || is_member_of(b, a)
}

async fn set_dark_launch(
    client: &Client,
    handler: &QualifiedName,
    percent: Option<u8>,
) -> Result<()> {
    let (request, confirmation) = match percent {
        Some(_) => (add_entry("dark_launch", handler), "Its dark launch is set"),
        None => (
            remove_entry("dark_launch", handler),
            "Its dark launch is over",
        ),
    };
    let request = request.json(json!(percent));
    client.execute(request, confirmation).await
}

/// Shows which handlers `percent` includes. Without it, each handler's own setting is used.
async fn show_dark_launch(client: &Client, app: &str, percent: Option<u8>) -> Result<()> {
    let info = client.value(Request::get(&[app])).await?;
    let settings = client.value(Request::get(&[app, "settings"])).await?;
    let mut rows = Vec::new();
    for (class, class_info) in info["classes"].as_object().into_iter().flatten() {
        for (handler, _) in class_info["runs"].as_object().into_iter().flatten() {
            let position = crate::govern::dark_launch_position(handler);
            let configured = settings["dark_launch"][handler].as_u64();
            let percent = percent.map(u64::from).or(configured);
            let included = percent.is_none_or(|percent| u64::from(position) < percent);
            rows.push(json!({
                "class": class,
                "handler": handler,
                "position": position,
                "percent": percent,
                "included": included,
            }));
        }
    }
    if client.json {
        return print_line(json!({"items": rows, "next": null}));
    }
    let columns = [
        ("class", "/class"),
        ("handler", "/handler"),
        ("position", "/position"),
        ("percent", "/percent"),
        ("included", "/included"),
    ];
    print_table(&rows, &columns)
}

impl SourcesCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::List { app } => {
                let request = Request::get(&[&app, "sources"]);
                let columns = [
                    ("name", "/name"),
                    ("kind", "/kind"),
                    ("on", "/on"),
                    ("starts", "/start"),
                    ("next", "/next_at"),
                    ("payload", "/payload"),
                ];
                client.list(request, &columns).await
            }
            Self::Fire {
                source,
                payload,
                idempotency_key,
            } => {
                let request = source
                    .request(Method::POST, "sources", &["fire"])
                    .body(payload.read()?)
                    .idempotency_key(idempotency_key);
                let describe = |run: &Value| format!("{}/{}", source.app, plain(&run["id"]));
                client.show_with(request, describe).await
            }
        }
    }
}
