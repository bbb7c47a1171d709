//! Commands about runs on a server.

use std::str::FromStr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, bail};
use http::Method;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::actors::{ActorArg, global_client_args};
use super::client::{Client, JsonArg, Request};
use super::output::{plain, progress, say};
use crate::Limit;
use crate::base::text;

const NODE_COLUMNS: &[(&str, &str)] = &[
    ("node", "/name"),
    ("kind", "/kind"),
    ("state", "/state"),
    ("usd", "/cost_usd"),
    ("child", "/run"),
    ("error", "/error/message"),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start a run of an actor, wait for it, and print its result
    #[command(after_help = "Example:\n  torpor run pipeline/worker/a steps '{\"steps\": 3}'")]
    Run {
        #[command(flatten)]
        target: ActorArg,
        handler: String,
        #[command(flatten)]
        input: JsonArg,
        /// Print APP/ID and return at once
        #[arg(short, long)]
        detach: bool,
        /// From 0, critical, to 4, backlog [default: 2]
        #[arg(long)]
        priority: Option<u8>,
        /// Lower one of its limits, as in max_duration=30s or max_cost_usd=0.25
        #[arg(long = "limit", value_name = "NAME=VALUE", value_parser = budget)]
        limits: Vec<(String, String)>,
        /// The caller's own id for the job
        #[arg(long, value_name = "ID")]
        job_id: Option<String>,
        /// The end user for whom it is started
        #[arg(long, value_name = "USER")]
        on_behalf_of: Option<String>,
        /// What was asked for, in words that the end user may be shown
        #[arg(long, value_name = "TEXT")]
        summary: Option<String>,
        /// Start only one run, however often this is repeated with this key
        #[arg(long, value_name = "KEY")]
        idempotency_key: Option<String>,
        #[command(flatten)]
        client: Client,
    },
    /// List, inspect, steer and fork runs
    #[command(mut_args = global_client_args)]
    Runs {
        #[command(subcommand)]
        command: RunsCommand,
        #[command(flatten)]
        client: Client,
    },
}

fn budget(text: &str) -> Result<(String, String), String> {
    use Limit::{MaxCost, MaxDuration, MaxRecursionDepth, MaxTokensIn, MaxTokensOut, MaxToolCalls};
    let (name, value) = super::assignment(text)?;
    let names = [
        MaxDuration,
        MaxToolCalls,
        MaxRecursionDepth,
        MaxTokensIn,
        MaxTokensOut,
        MaxCost,
    ]
    .map(Limit::name);
    if names.contains(&&*name) {
        Ok((name, value))
    } else {
        Err(format!("a start can lower {}", text::choices(names)))
    }
}

/// `APP/NAME`, where the name is that of a run or a topic.
#[derive(Clone)]
pub struct InApp(pub String, pub String);

impl FromStr for InApp {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.split_once('/')
            .map(|(app, name)| Self(app.into(), name.into()))
            .ok_or("put the app's name and a `/` first")
    }
}

#[derive(clap::Args)]
pub struct RunArg {
    #[arg(value_name = "APP/ID")]
    run: InApp,
}

#[derive(clap::Args)]
pub struct RerunArgs {
    #[command(flatten)]
    run: RunArg,
    /// Run on the same version of the app, or on the current one
    #[arg(long, value_parser = ["same", "current"])]
    code: Option<String>,
    /// Make only one run, however often this is repeated with this key
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
}

#[derive(clap::Subcommand)]
pub enum RunsCommand {
    /// List the runs of an app, a class or an actor, the newest first
    List {
        #[arg(value_name = "APP[/CLASS[/NAME]]")]
        scope: String,
        #[arg(long, value_parser = ["pending", "running", "suspended", "retrying", "completed", "failed", "timed_out", "cancelled"])]
        status: Option<String>,
        #[arg(long)]
        handler: Option<String>,
        /// Only the children of this run
        #[arg(long, value_name = "ID")]
        parent: Option<String>,
        /// Only those that have not ended
        #[arg(long)]
        active: bool,
        /// Only those that failed or timed out, and have been neither taken up nor dismissed
        #[arg(long)]
        dead: bool,
        #[arg(long, value_parser = ["completed", "failed", "limit_hit", "cancelled", "denied", "rejected"])]
        outcome: Option<String>,
        #[arg(long, value_parser = ["allow", "deny", "pause", "require_approval"])]
        verdict: Option<String>,
        #[arg(long)]
        principal: Option<String>,
        /// Only those that have an incident
        #[arg(long)]
        with_incidents: bool,
        /// Only those that were started then or later, as in 2030-01-01T00:00:00Z
        #[arg(long, value_name = "TIME")]
        since: Option<String>,
        /// How many to list
        #[arg(long, default_value = "50", value_name = "N")]
        limit: std::num::NonZeroUsize,
    },
    /// Show a run
    Show(RunArg),
    /// Show the report of a run that has ended
    Report(RunArg),
    /// Show a run's result with its type
    Artifact(RunArg),
    /// List the nodes of a flow
    Nodes(RunArg),
    /// List a run's incidents
    Incidents(RunArg),
    /// List the evaluations of policy that were about a run
    Evaluations(RunArg),
    /// List what evaluators have made of a run
    Scores(RunArg),
    /// Wait for a run, and print its result
    Wait(RunArg),
    /// Print a run's log
    Log {
        #[command(flatten)]
        run: RunArg,
        /// Begin at this entry
        #[arg(long, default_value = "0", value_name = "SEQ")]
        from: u64,
        /// Keep printing entries until the run ends
        #[arg(short, long)]
        follow: bool,
    },
    /// Print what a run's models write, as they write it
    Text(RunArg),
    /// Send a run a signal
    Signal {
        #[command(flatten)]
        run: RunArg,
        name: String,
        #[command(flatten)]
        payload: JsonArg,
        /// Send it only once, however often it is repeated with this key
        #[arg(long, value_name = "KEY")]
        idempotency_key: Option<String>,
    },
    /// Cancel a run and its descendants
    Cancel(RunArg),
    /// Hold a run at its next effect
    Pause(RunArg),
    /// Let a paused run go on
    Resume(RunArg),
    /// End a run's sleep or back-off now
    Wake(RunArg),
    /// Move a waiting run to another version, if its log replays there
    Migrate {
        #[command(flatten)]
        run: RunArg,
        /// By default the current one
        version: Option<u64>,
    },
    /// Start a new run from an entry of another's log, on the same code
    Fork {
        #[command(flatten)]
        rerun: RerunArgs,
        /// The last entry to inherit [default: the last there is]
        #[arg(long, value_name = "SEQ")]
        at: Option<u64>,
    },
    /// Start a run again from its input, on the current code, and cancel it if it is active
    Restart(RerunArgs),
    /// Take up a dead run after its last good effect, once, on the same code
    Redrive(RerunArgs),
    /// Take up a failed run after its last good effect, on the current code
    Replay {
        #[command(flatten)]
        rerun: RerunArgs,
        /// Go back to the checkpoint before this node of a flow
        #[arg(long, value_name = "NODE")]
        from: Option<String>,
    },
    /// Take a dead run off the list of dead runs
    Dismiss(RunArg),
}

impl RunArg {
    fn request(&self, method: Method, rest: &[&str]) -> Request {
        Request::new(
            method,
            &[&[&self.run.0, "runs", &self.run.1], rest].concat(),
        )
    }

    async fn post(&self, client: &Client, rest: &[&str], body: String) -> Result<()> {
        self.send(client, self.request(Method::POST, rest).body(body))
            .await
    }

    /// Makes a request that is answered with the run, and prints where that stands.
    async fn send(&self, client: &Client, request: Request) -> Result<()> {
        let describe = |run: &Value| {
            let state = ["paused", "stopping", "dismissed"]
                .into_iter()
                .find(|flag| run[flag] == true);
            format!(
                "{}/{} is {}",
                self.run.0,
                plain(&run["id"]),
                state.map_or_else(|| plain(&run["status"]), Into::into)
            )
        };
        client.tell(request, describe).await
    }

    /// Each call of a model gets a line of its own.
    async fn print_text(&self, client: &Client) -> Result<()> {
        let is_in_line = AtomicBool::new(false);
        let has_printed = AtomicBool::new(false);
        let print = |frame: &Value| {
            let text = frame["data"].as_str().filter(|_| frame["type"] == "text");
            has_printed.fetch_or(text.is_some(), Relaxed);
            match (text, is_in_line.swap(text.is_some(), Relaxed)) {
                (Some(text), _) => super::output::write(text),
                (None, true) => say(""),
                (None, false) => Ok(()),
            }
        };
        client
            .follow_with(self.request(Method::GET, &["text"]), 0, print)
            .await?;
        if !client.json && !has_printed.into_inner() {
            eprintln!(
                "The server has no live text of this run; `torpor runs log` shows its models' whole messages."
            );
        }
        Ok(())
    }

    /// Prints the result, and fails unless the run completes.
    async fn wait(mut self, client: &Client) -> Result<()> {
        #[derive(Deserialize)]
        struct Run {
            status: crate::Status,
            output: Box<RawValue>,
            error: Option<crate::Error>,
            continued_as: Option<String>,
        }
        loop {
            let progress = progress(format!(
                "Waiting for {}/{}; it goes on after Ctrl-C",
                self.run.0, self.run.1
            ));
            let text = client
                .open_patiently(self.request(Method::GET, &[]).query("wait", Some("30s")))
                .await?
                .text()
                .await?;
            drop(progress);
            let run: Run = serde_json::from_str(&text)?;
            if let Some(next) = run.continued_as {
                self.run.1 = next;
            } else if run.status.has_ended() {
                // A run that was stopped may have left a summary.
                if client.json || run.error.is_none() || run.output.get() != "null" {
                    say(if client.json { &text } else { run.output.get() })?;
                }
                let Some(error) = run.error else {
                    return Ok(());
                };
                bail!(
                    "{}/{} ended as {}: {error}",
                    self.run.0,
                    self.run.1,
                    run.status.name()
                );
            }
        }
    }
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Run {
                target,
                handler,
                input,
                detach,
                priority,
                limits,
                job_id,
                on_behalf_of,
                summary,
                idempotency_key,
                client,
            } => {
                let request = target
                    .actor
                    .request(Method::POST, &["runs", &handler])
                    .body(input.read()?);
                let request = limits.into_iter().fold(
                    request.query("priority", priority),
                    |request, (name, value)| request.query(&name, Some(value)),
                );
                let request = request
                    .query("job_id", job_id)
                    .query("on_behalf_of", on_behalf_of)
                    .query("summary", summary);
                let request = request.idempotency_key(idempotency_key);
                let app = target.actor.app();
                if detach {
                    return client
                        .tell(request, |run| format!("{app}/{}", plain(&run["id"])))
                        .await;
                }
                RunArg {
                    run: InApp(app.into(), plain(&client.value(request).await?["id"])),
                }
                .wait(&client)
                .await
            }
            Self::Runs { command, client } => command.run(&client).await,
        }
    }
}

impl RunsCommand {
    async fn run(self, client: &Client) -> Result<()> {
        let rerun = async |RerunArgs {
                               run,
                               code,
                               idempotency_key,
                           },
                           how: &str,
                           mut body: Value| {
            body["code"] = json!(code);
            let request = run
                .request(Method::POST, &[how])
                .body(body.to_string())
                .idempotency_key(idempotency_key);
            client
                .tell(request, |made| {
                    format!("{}/{}", run.run.0, plain(&made["id"]))
                })
                .await
        };
        let list = async |run: RunArg, what, columns| {
            client
                .list(run.request(Method::GET, &[what]), columns)
                .await
        };
        match self {
            Self::List {
                scope,
                status,
                handler,
                parent,
                active,
                dead,
                outcome,
                verdict,
                principal,
                with_incidents,
                since,
                limit,
            } => {
                let mut parts = scope.splitn(3, '/');
                let request =
                    Request::new(Method::GET, &[parts.next().unwrap_or_default(), "runs"]);
                let request = request
                    .query("class", parts.next())
                    .query("name", parts.next())
                    .query("handler", handler);
                let request = request.query("status", status).query("parent", parent);
                let request = request
                    .query("active", Some(active))
                    .query("dead", Some(dead));
                let request = request
                    .query("outcome", outcome)
                    .query("verdict", verdict)
                    .query("principal", principal);
                let request = request
                    .query("with_incidents", Some(with_incidents))
                    .query("since", since);
                let columns = [
                    ("id", "/id"),
                    ("status", "/status"),
                    ("class", "/class"),
                    ("name", "/name"),
                    ("handler", "/handler"),
                    ("verdict", "/verdict"),
                    ("incidents", "/incidents"),
                    ("usd", "/cost_usd"),
                    ("started", "/created_at"),
                    ("error", "/error/code"),
                ];
                client.list_up_to(request, &columns, limit.get()).await
            }
            Self::Show(run) => client.show(run.request(Method::GET, &[])).await,
            Self::Report(run) => client.show(run.request(Method::GET, &["report"])).await,
            Self::Artifact(run) => client.show(run.request(Method::GET, &["artifact"])).await,
            Self::Nodes(run) => list(run, "nodes", NODE_COLUMNS).await,
            Self::Incidents(run) => list(run, "incidents", super::observe::INCIDENT_COLUMNS).await,
            Self::Evaluations(run) => {
                list(run, "evaluations", super::observe::EVALUATION_COLUMNS).await
            }
            Self::Scores(run) => {
                list(
                    run,
                    "scores",
                    &[
                        ("evaluator", "/evaluator"),
                        ("score", "/score"),
                        ("comment", "/comment"),
                    ],
                )
                .await
            }
            Self::Wait(run) => run.wait(client).await,
            Self::Log { run, from, follow } => {
                client
                    .list_or_follow(
                        run.request(Method::GET, &["log"]),
                        from,
                        follow,
                        super::client::ENTRY_COLUMNS,
                    )
                    .await
            }
            Self::Text(run) => run.print_text(client).await,
            Self::Signal {
                run,
                name,
                payload,
                idempotency_key,
            } => {
                let request = run
                    .request(Method::POST, &["signals", &name])
                    .body(payload.read()?);
                run.send(client, request.idempotency_key(idempotency_key))
                    .await
            }
            Self::Cancel(run) => run.post(client, &["cancel"], String::new()).await,
            Self::Pause(run) => run.post(client, &["pause"], String::new()).await,
            Self::Resume(run) => run.post(client, &["resume"], String::new()).await,
            Self::Wake(run) => run.post(client, &["wake"], String::new()).await,
            Self::Migrate { run, version } => {
                run.post(
                    client,
                    &["migrate"],
                    json!({"version": version}).to_string(),
                )
                .await
            }
            Self::Dismiss(run) => run.post(client, &["dismiss"], String::new()).await,
            Self::Fork { rerun: source, at } => rerun(source, "fork", json!({"seq": at})).await,
            Self::Restart(source) => rerun(source, "restart", json!({})).await,
            Self::Redrive(source) => rerun(source, "redrive", json!({})).await,
            Self::Replay {
                rerun: source,
                from,
            } => rerun(source, "replay", json!({"from": from})).await,
        }
    }
}
