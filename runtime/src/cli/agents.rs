//! Commands about secrets, approvals, pools and quotas.

use std::io::{IsTerminal, Read};
use std::path::PathBuf;

use anyhow::Result;
use http::Method;
use serde_json::json;

use super::args::{ActorPath, QualifiedName, global_client_args};
use super::client::Client;
use super::files::read_file;
use super::request::Request;
use crate::base::text;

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
        /// Show instead those that are counted for the end user with this id
        #[arg(long, value_name = "ID")]
        user: Option<String>,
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
        secret: QualifiedName,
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
        secret: QualifiedName,
    },
}

#[derive(clap::Subcommand)]
pub enum ApprovalsCommand {
    /// List the requests that wait for a decision
    List {
        app: String,
        /// Only those of runs that work for the end user with this id
        #[arg(long, value_name = "ID")]
        user: Option<String>,
    },
    /// Let a run go on
    Approve(DecisionArgs),
    /// Refuse what a run asked for
    Reject(DecisionArgs),
}

#[derive(clap::Args)]
pub struct DecisionArgs {
    #[arg(value_name = "APP/ID")]
    approval: QualifiedName,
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
        pool: QualifiedName,
        #[arg(value_parser = ["healthy", "unhealthy"])]
        health: String,
        /// How busy it is, from 0 to 1
        #[arg(long)]
        utilisation: Option<f64>,
    },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Secrets { command, client } => command.run(&client).await,
            Self::Approvals { command, client } => command.run(&client).await,
            Self::Pools { command, client } => command.run(&client).await,
            Self::Quotas {
                scope,
                user,
                client,
            } => {
                let request = match (scope.parse::<ActorPath>(), &user) {
                    (Ok(_), Some(_)) => anyhow::bail!("with `--user`, give only the app"),
                    (Ok(actor), None) => actor.request(Method::GET, &["quotas"]),
                    (Err(_), Some(user)) => Request::get(&[&scope, "users", user, "quotas"]),
                    (Err(_), None) => Request::get(&[&scope, "quotas"]),
                };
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

impl SecretsCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Set {
                secret,
                file,
                hosts,
                unpin,
            } => {
                let body = json!({"value": read_secret(file)?, "hosts": hosts, "unpin": unpin});
                let request = secret.request(Method::PUT, "secrets", &[]).json(body);
                client.execute(request, "Set").await
            }
            Self::List { app } => {
                let request = Request::get(&[&app, "secrets"]);
                let columns = [("name", "/name"), ("set", "/set_at"), ("hosts", "/hosts")];
                client.list(request, &columns).await
            }
            Self::Delete { secret } => {
                let request = secret.request(Method::DELETE, "secrets", &[]);
                client.execute(request, "Deleted").await
            }
        }
    }
}

/// Reads a secret's value from a file, or else from stdin. It is never an argument, because other
/// users and the shell's history can see those.
fn read_secret(file: Option<PathBuf>) -> Result<String> {
    let bytes = match file {
        Some(path) => read_file(path)?,
        None => {
            if std::io::stdin().is_terminal() {
                eprintln!("Paste the value, and then press Enter and Ctrl-D.");
            }
            let mut bytes = Vec::new();
            std::io::stdin().read_to_end(&mut bytes)?;
            bytes
        }
    };
    Ok(text::decode(&bytes)?)
}

impl ApprovalsCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::List { app, user } => {
                let request = Request::get(&[&app, "approvals"]).query("user", user);
                let columns = [
                    ("id", "/id"),
                    ("kind", "/kind"),
                    ("class", "/class"),
                    ("name", "/name"),
                    ("user", "/user"),
                    ("asks-user", "/for_user"),
                    ("reason", "/reason"),
                    ("subject", "/subject"),
                ];
                client.list(request, &columns).await
            }
            Self::Approve(args) => client.execute(args.request("approve"), "Approved").await,
            Self::Reject(args) => client.execute(args.request("reject"), "Rejected").await,
        }
    }
}

impl DecisionArgs {
    fn request(&self, action: &str) -> Request {
        let request = self.approval.request(Method::POST, "approvals", &[action]);
        request.json(json!({"comment": self.comment}))
    }
}

impl PoolsCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::List { app } => {
                let columns = [
                    ("pool", "/name"),
                    ("slots", "/slots"),
                    ("held", "/in_flight"),
                    ("waiting", "/waiting"),
                    ("healthy", "/healthy"),
                    ("utilisation", "/utilisation"),
                ];
                client.list(Request::get(&[&app, "pools"]), &columns).await
            }
            Self::Report {
                pool,
                health,
                utilisation,
            } => {
                let body = json!({"healthy": health == "healthy", "utilisation": utilisation});
                let request = pool.request(Method::PUT, "pools", &["health"]).json(body);
                client.execute(request, "Reported").await
            }
        }
    }
}
