//! Commands that show what an app's runs are doing, what they cost and why.

use anyhow::Result;
use http::Method;

use super::args::QualifiedName;
use super::client::Client;
use super::output::Columns;
use super::request::Request;

pub const INCIDENT_COLUMNS: Columns = &[
    ("at", "/at"),
    ("type", "/type"),
    ("severity", "/severity"),
    ("actor", "/actor"),
    ("run", "/run"),
    ("message", "/message"),
];
pub const EVALUATION_COLUMNS: Columns = &[
    ("at", "/at"),
    ("actor", "/actor"),
    ("handler", "/handler"),
    ("point", "/point"),
    ("policy", "/policy"),
    ("verdict", "/verdict"),
    ("reason", "/reason"),
];

#[derive(clap::Args)]
pub struct RecentArgs {
    app: String,
    /// How many to list
    #[arg(long, default_value = "50", value_name = "N")]
    limit: std::num::NonZeroUsize,
    #[command(flatten)]
    client: Client,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List an app's incidents, the newest first
    Incidents(RecentArgs),
    /// List an app's evaluations of policy, the newest first
    Evaluations(RecentArgs),
    /// Show what an app has spent in this billing period, and on what
    Costs {
        app: String,
        /// Attribute it along this dimension
        #[arg(long, value_parser = ["class", "handler", "model", "tool", "principal"])]
        by: Option<String>,
        /// From this day on, as in 2030-01-01T00:00:00Z
        #[arg(long, value_name = "TIME", requires = "by")]
        since: Option<String>,
        #[command(flatten)]
        client: Client,
    },
    /// Print the event of each run that has ended
    RunEvents {
        app: String,
        /// Begin at this event
        #[arg(long, default_value = "0", value_name = "SEQ")]
        from: u64,
        /// Keep printing new ones
        #[arg(short, long)]
        follow: bool,
        #[command(flatten)]
        client: Client,
    },
    /// Show a job as its end user may see it
    Job {
        #[arg(value_name = "APP/JOB-ID")]
        job: QualifiedName,
        #[command(flatten)]
        client: Client,
    },
    /// Show the active runs, the pools, and what waits for what
    World {
        app: String,
        #[command(flatten)]
        client: Client,
    },
    /// Print the causes of a run, an effect or an outside job, back to the first trigger and
    /// principal
    Why {
        #[arg(value_name = "APP/ID")]
        what: QualifiedName,
        #[command(flatten)]
        client: Client,
    },
}

impl RecentArgs {
    async fn list(&self, collection: &str, columns: Columns<'_>) -> Result<()> {
        let request = Request::get(&[&self.app, collection]);
        let limit = self.limit.get();
        self.client.list_up_to(request, columns, limit).await
    }
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Incidents(recent) => recent.list("incidents", INCIDENT_COLUMNS).await,
            Self::Evaluations(recent) => recent.list("evaluations", EVALUATION_COLUMNS).await,
            Self::Costs {
                app,
                by: None,
                client,
                ..
            } => client.show(Request::get(&[&app, "spending"])).await,
            Self::Costs {
                app,
                by,
                since,
                client,
            } => {
                let columns = [
                    ("name", "/name"),
                    ("usd", "/cost_usd"),
                    ("tokens in", "/usage/tokens_in"),
                    ("tokens out", "/usage/tokens_out"),
                    ("tool calls", "/usage/tool_calls"),
                ];
                let request = Request::get(&[&app, "costs"])
                    .query("by", by)
                    .query("since", since);
                client.list(request, &columns).await
            }
            Self::RunEvents {
                app,
                from,
                follow,
                client,
            } => {
                let columns = [
                    ("seq", "/seq"),
                    ("run", "/run"),
                    ("handler", "/handler"),
                    ("outcome", "/outcome"),
                    ("ms", "/duration_ms"),
                ];
                let request = Request::get(&[&app, "run-events"]);
                client.list_or_follow(request, from, follow, &columns).await
            }
            Self::Job { job, client } => client.show(job.request(Method::GET, "jobs", &[])).await,
            Self::World { app, client } => client.show(Request::get(&[&app, "world"])).await,
            Self::Why { what, client } => {
                let request = what.request(Method::GET, "why", &[]);
                let columns = [
                    ("kind", "/kind"),
                    ("id", "/id"),
                    ("at", "/at"),
                    ("detail", "/detail"),
                ];
                client.list(request, &columns).await
            }
        }
    }
}
