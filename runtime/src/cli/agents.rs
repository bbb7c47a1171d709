//! Commands about secrets, approvals, pools and quotas.

use std::io::{IsTerminal, Read};
use std::path::PathBuf;

use anyhow::Result;
use http::Method;
use serde_json::json;

use super::actors::global_client_args;
use super::client::{ActorPath, Client, Request};
use super::runs::InApp;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Set, list and delete an app's secrets
    #[command(mut_args = global_client_args)]
    Secrets {
        #[command(subcommand)]
        command: SecretsCommand,
        #[command(flatten)]
        client: Client,
    },
    /// List, approve and reject what runs are waiting for
    #[command(mut_args = global_client_args)]
    Approvals {
        #[command(subcommand)]
        command: ApprovalsCommand,
        #[command(flatten)]
        client: Client,
    },
    /// List resource pools, and report their health
    #[command(mut_args = global_client_args)]
    Pools {
        #[command(subcommand)]
        command: PoolsCommand,
        #[command(flatten)]
        client: Client,
    },
    /// Show what is used of an app's quotas, or of those that an actor draws on
    Quotas {
        #[arg(value_name = "APP[/CLASS/NAME]")]
        scope: String,
        #[command(flatten)]
        client: Client,
    },
}

#[derive(clap::Subcommand)]
pub enum SecretsCommand {
    /// Store a secret, read from stdin or a file
    #[command(
        after_help = "Example:\n  printenv OPENAI_API_KEY | torpor secrets set assistant/model-key"
    )]
    Set {
        #[arg(value_name = "APP/NAME")]
        secret: InApp,
        /// Read the value from this file
        #[arg(long)]
        file: Option<PathBuf>,
        /// Let it go only here, whatever a manifest says, as in https://api.example.com
        #[arg(long = "host", value_name = "URL")]
        hosts: Vec<String>,
        /// Remove the hosts that it is pinned to, which it otherwise keeps
        #[arg(long, conflicts_with = "hosts")]
        unpin: bool,
    },
    /// List an app's secrets, without their values
    List { app: String },
    /// Remove a stored secret
    Delete {
        #[arg(value_name = "APP/NAME")]
        secret: InApp,
    },
}

#[derive(clap::Subcommand)]
pub enum ApprovalsCommand {
    /// List the requests that wait for a decision
    List { app: String },
    /// Let a run go on
    Approve(DecisionArgs),
    /// Refuse what a run asked for
    Reject(DecisionArgs),
}

#[derive(clap::Args)]
pub struct DecisionArgs {
    #[arg(value_name = "APP/ID")]
    approval: InApp,
    /// What the run is told
    #[arg(short = 'm', long)]
    comment: Option<String>,
}

#[derive(clap::Subcommand)]
pub enum PoolsCommand {
    /// List an app's pools
    List { app: String },
    /// Say whether a pool is healthy; one that is not grants nothing
    Report {
        #[arg(value_name = "APP/POOL")]
        pool: InApp,
        #[arg(value_parser = ["healthy", "unhealthy"])]
        health: String,
        /// How busy it is, from 0 to 1
        #[arg(long)]
        utilisation: Option<f64>,
    },
}

/// Never from the command line, which other users and the shell's history can see.
fn read_value(file: Option<PathBuf>) -> Result<String> {
    let mut bytes = Vec::new();
    match file {
        Some(path) => bytes = super::client::read_file(path)?,
        None => {
            if std::io::stdin().is_terminal() {
                eprintln!("Paste the value, and then press Enter and Ctrl-D.");
            }
            std::io::stdin().read_to_end(&mut bytes)?;
        }
    }
    Ok(crate::base::text::decode(&bytes)?)
}

impl Command {
    pub async fn run(self) -> Result<()> {
        let list = |app: &str, what| Request::new(Method::GET, &[app, what]);
        match self {
            Self::Secrets {
                command:
                    SecretsCommand::Set {
                        secret: InApp(app, name),
                        file,
                        hosts,
                        unpin,
                    },
                client,
            } => {
                let body =
                    json!({"value": read_value(file)?, "hosts": hosts, "unpin": unpin}).to_string();
                client
                    .tell(
                        Request::new(Method::PUT, &[&app, "secrets", &name]).body(body),
                        |_| "Set".into(),
                    )
                    .await
            }
            Self::Secrets {
                command: SecretsCommand::List { app },
                client,
            } => {
                client
                    .list(
                        list(&app, "secrets"),
                        &[("name", "/name"), ("set", "/set_at"), ("hosts", "/hosts")],
                    )
                    .await
            }
            Self::Secrets {
                command:
                    SecretsCommand::Delete {
                        secret: InApp(app, name),
                    },
                client,
            } => {
                client
                    .tell(
                        Request::new(Method::DELETE, &[&app, "secrets", &name]),
                        |_| "Deleted".into(),
                    )
                    .await
            }
            Self::Approvals {
                command: ApprovalsCommand::List { app },
                client,
            } => {
                let columns = [
                    ("id", "/id"),
                    ("kind", "/kind"),
                    ("class", "/class"),
                    ("name", "/name"),
                    ("reason", "/reason"),
                    ("subject", "/subject"),
                ];
                client.list(list(&app, "approvals"), &columns).await
            }
            Self::Approvals {
                command: ApprovalsCommand::Approve(decision),
                client,
            } => decision.send(&client, "approve", "Approved").await,
            Self::Approvals {
                command: ApprovalsCommand::Reject(decision),
                client,
            } => decision.send(&client, "reject", "Rejected").await,
            Self::Pools {
                command: PoolsCommand::List { app },
                client,
            } => {
                let columns = [
                    ("pool", "/name"),
                    ("slots", "/slots"),
                    ("held", "/in_flight"),
                    ("waiting", "/waiting"),
                    ("healthy", "/healthy"),
                    ("utilisation", "/utilisation"),
                ];
                client.list(list(&app, "pools"), &columns).await
            }
            Self::Pools {
                command:
                    PoolsCommand::Report {
                        pool: InApp(app, pool),
                        health,
                        utilisation,
                    },
                client,
            } => {
                let body =
                    json!({"healthy": health == "healthy", "utilisation": utilisation}).to_string();
                client
                    .tell(
                        Request::new(Method::PUT, &[&app, "pools", &pool, "health"]).body(body),
                        |_| "Reported".into(),
                    )
                    .await
            }
            Self::Quotas { scope, client } => {
                let request = scope.parse::<ActorPath>().map_or_else(
                    |_| list(&scope, "quotas"),
                    |actor| actor.request(Method::GET, &["quotas"]),
                );
                let columns = [
                    ("quota", "/quota"),
                    ("unit", "/unit"),
                    ("used", "/used"),
                    ("allowed", "/allowed"),
                    ("resets", "/resets_at"),
                ];
                client.list(request, &columns).await
            }
        }
    }
}

impl DecisionArgs {
    async fn send(self, client: &Client, action: &str, done: &str) -> Result<()> {
        let request = Request::new(
            Method::POST,
            &[&self.approval.0, "approvals", &self.approval.1, action],
        );
        client
            .tell(
                request.body(json!({"comment": self.comment}).to_string()),
                |_| done.into(),
            )
            .await
    }
}
