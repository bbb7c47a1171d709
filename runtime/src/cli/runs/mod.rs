//! Commands about runs on a server.

mod feed;
mod start;
mod target;
mod timeline;

use anyhow::Result;
use serde_json::{Value, json};

use self::start::StartArgs;
use self::target::RunArg;
use super::args::{JsonArg, global_client_args};
use super::client::{Client, ENTRY_COLUMNS};
use super::observe::{EVALUATION_COLUMNS, INCIDENT_COLUMNS};
use super::output::{Columns, plain};
use super::request::Request;

const STATUSES: [&str; 8] = [
    "pending",
    "running",
    "suspended",
    "retrying",
    "completed",
    "failed",
    "timed_out",
    "cancelled",
];
const OUTCOMES: [&str; 6] = [
    "completed",
    "failed",
    "limit_hit",
    "cancelled",
    "denied",
    "rejected",
];

const RUN_COLUMNS: Columns = &[
    ("id", "/id"),
    ("status", "/status"),
    ("class", "/class"),
    ("name", "/name"),
    ("handler", "/handler"),
    ("user", "/user"),
    ("verdict", "/verdict"),
    ("incidents", "/incidents"),
    ("usd", "/cost_usd"),
    ("started", "/created_at"),
    ("error", "/error/code"),
];
const SCORE_COLUMNS: Columns = &[
    ("evaluator", "/evaluator"),
    ("score", "/score"),
    ("comment", "/comment"),
];
const NODE_COLUMNS: Columns = &[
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
    Run(StartArgs),
    /// List, inspect, steer and fork runs
    #[command(mut_args = global_client_args)]
    Runs {
        #[command(subcommand)]
        command: RunsCommand,
        #[command(flatten)]
        client: Client,
    },
}

#[derive(clap::Args)]
#[group(skip)]
pub struct ListArgs {
    #[arg(value_name = "APP[/CLASS[/NAME]]")]
    scope: String,
    #[arg(long, value_parser = STATUSES)]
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
    #[arg(long, value_parser = OUTCOMES)]
    outcome: Option<String>,
    #[arg(long, value_parser = ["allow", "deny", "pause", "require_approval"])]
    verdict: Option<String>,
    #[arg(long)]
    principal: Option<String>,
    /// Only those that work for the end user with this id
    #[arg(long, value_name = "ID")]
    user: Option<String>,
    /// Only those that have an incident
    #[arg(long)]
    with_incidents: bool,
    /// Only those that were started then or later, as in 2030-01-01T00:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// How many to list
    #[arg(long, default_value = "50", value_name = "N")]
    limit: std::num::NonZeroUsize,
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
    List(ListArgs),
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
    /// Print a run's steps, requests and calls of models, with their messages
    Timeline(RunArg),
    /// Print what a run's models write, as they write it
    Text(RunArg),
    /// Follow a run's feed: its text, reasoning, tool calls, approvals and children
    Feed(feed::FeedArgs),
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
    /// Erase a run and its descendants for good, with their logs, artifacts and events
    Erase(RunArg),
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Run(args) => args.run().await,
            Self::Runs { command, client } => command.run(&client).await,
        }
    }
}

impl RunsCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::List(args) => args.list(client).await,
            Self::Show(run) => client.show(run.get(&[])).await,
            Self::Report(run) => client.show(run.get(&["report"])).await,
            Self::Artifact(run) => client.show(run.get(&["artifact"])).await,
            Self::Nodes(run) => client.list(run.get(&["nodes"]), NODE_COLUMNS).await,
            Self::Incidents(run) => client.list(run.get(&["incidents"]), INCIDENT_COLUMNS).await,
            Self::Evaluations(run) => {
                let request = run.get(&["evaluations"]);
                client.list(request, EVALUATION_COLUMNS).await
            }
            Self::Scores(run) => client.list(run.get(&["scores"]), SCORE_COLUMNS).await,
            Self::Wait(run) => run.wait(client).await,
            Self::Log { run, from, follow } => {
                let request = run.get(&["log"]);
                client
                    .list_or_follow(request, from, follow, ENTRY_COLUMNS)
                    .await
            }
            Self::Timeline(run) => timeline::print(&run, client).await,
            Self::Feed(args) => args.print(client).await,
            Self::Text(run) => run.print_text(client).await,
            Self::Signal {
                run,
                name,
                payload,
                idempotency_key,
            } => {
                let request = run
                    .post(&["signals", &name])
                    .body(payload.read()?)
                    .idempotency_key(idempotency_key);
                run.show_state(client, request).await
            }
            Self::Cancel(run) => run.apply(client, "cancel").await,
            Self::Pause(run) => run.apply(client, "pause").await,
            Self::Resume(run) => run.apply(client, "resume").await,
            Self::Wake(run) => run.apply(client, "wake").await,
            Self::Migrate { run, version } => {
                let request = run.post(&["migrate"]).json(json!({"version": version}));
                run.show_state(client, request).await
            }
            Self::Erase(run) => client.execute(run.post(&["erase"]), "Erased").await,
            Self::Dismiss(run) => run.apply(client, "dismiss").await,
            Self::Fork { rerun, at } => rerun.start(client, "fork", json!({"seq": at})).await,
            Self::Restart(rerun) => rerun.start(client, "restart", json!({})).await,
            Self::Redrive(rerun) => rerun.start(client, "redrive", json!({})).await,
            Self::Replay { rerun, from } => {
                rerun.start(client, "replay", json!({"from": from})).await
            }
        }
    }
}

impl ListArgs {
    async fn list(self, client: &Client) -> Result<()> {
        let mut scope = self.scope.splitn(3, '/');
        let app = scope.next().unwrap_or_default();
        let request = Request::get(&[app, "runs"])
            .query("class", scope.next())
            .query("name", scope.next())
            .query("handler", self.handler)
            .query("status", self.status)
            .query("parent", self.parent)
            .query("active", Some(self.active))
            .query("dead", Some(self.dead))
            .query("outcome", self.outcome)
            .query("verdict", self.verdict)
            .query("principal", self.principal)
            .query("user", self.user)
            .query("with_incidents", Some(self.with_incidents))
            .query("since", self.since);
        let limit = self.limit.get();
        client.list_up_to(request, RUN_COLUMNS, limit).await
    }
}

impl RerunArgs {
    /// Starts a new run from this one by `action`, such as `fork`, and prints its `APP/ID`.
    async fn start(self, client: &Client, action: &str, mut body: Value) -> Result<()> {
        body["code"] = json!(self.code);
        let request = self
            .run
            .post(&[action])
            .json(body)
            .idempotency_key(self.idempotency_key);
        let app = self.run.app();
        let describe = |run: &Value| format!("{app}/{}", plain(&run["id"]));
        client.show_with(request, describe).await
    }
}
