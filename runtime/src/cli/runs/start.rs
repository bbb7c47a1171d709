//! `torpor run`: starts a run, and waits for it.

use anyhow::Result;
use serde_json::Value;

use super::target::RunArg;
use crate::Limit;
use crate::base::text;
use crate::cli::args::{ActorArg, JsonArg, assignment};
use crate::cli::client::Client;
use crate::cli::output::plain;

/// The limits that a start can lower.
const RUN_LIMITS: [Limit; 6] = [
    Limit::MaxDuration,
    Limit::MaxToolCalls,
    Limit::MaxRecursionDepth,
    Limit::MaxTokensIn,
    Limit::MaxTokensOut,
    Limit::MaxCost,
];

#[derive(clap::Args)]
pub struct StartArgs {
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
    #[arg(long = "limit", value_name = "NAME=VALUE", value_parser = run_limit)]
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
}

/// Parses `NAME=VALUE`, where the name is one of [`RUN_LIMITS`].
fn run_limit(text: &str) -> Result<(String, String), String> {
    let (name, value) = assignment(text)?;
    let names = RUN_LIMITS.map(Limit::name);
    if !names.contains(&name.as_str()) {
        return Err(format!("a start can lower {}", text::choices(names)));
    }
    Ok((name, value))
}

impl StartArgs {
    pub async fn run(self) -> Result<()> {
        let mut request = self
            .target
            .post(&["runs", &self.handler])
            .body(self.input.read()?)
            .query("priority", self.priority);
        for (name, value) in self.limits {
            request = request.query(&name, Some(value));
        }
        let request = request
            .query("job_id", self.job_id)
            .query("on_behalf_of", self.on_behalf_of)
            .query("summary", self.summary)
            .idempotency_key(self.idempotency_key);

        let client = self.client;
        let app = self.target.actor.app();
        if self.detach {
            let describe = |run: &Value| format!("{app}/{}", plain(&run["id"]));
            return client.show_with(request, describe).await;
        }
        let run = client.value(request).await?;
        RunArg::new(app, plain(&run["id"])).wait(&client).await
    }
}
