//! Commands about tokens and roles.

use anyhow::Result;
use http::Method;
use serde_json::json;

use super::args::{QualifiedName, global_client_args};
use super::client::Client;
use super::output::plain;
use super::request::Request;
use crate::Grant;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make, list and revoke an app's tokens
    #[command(mut_args = global_client_args)]
    Tokens {
        #[command(subcommand)]
        command: TokensCommand,
        #[command(flatten)]
        client: Client,
    },
    /// List roles, and define an app's own
    #[command(mut_args = global_client_args)]
    Roles {
        #[command(subcommand)]
        command: RolesCommand,
        #[command(flatten)]
        client: Client,
    },
    /// Show whose token this is, and what it may do
    Whoami(Client),
}

#[derive(clap::Subcommand)]
pub enum TokensCommand {
    /// Make a token, and print it once
    #[command(
        after_help = "Example:\n  torpor tokens create refunds/support-desk --role reviewer \
                      --role caller:desk/refund"
    )]
    Create {
        #[arg(value_name = "APP/PRINCIPAL")]
        holder: QualifiedName,
        /// A role, for the whole app, or for one class, handler or actor
        #[arg(
            long = "role",
            value_name = "ROLE[:CLASS[/HANDLER][@ACTOR]]",
            required = true
        )]
        grants: Vec<Grant>,
        /// How long it works [default: 90d]
        #[arg(long, value_name = "TIME")]
        lifetime: Option<String>,
    },
    /// List an app's tokens, without their text
    List { app: String },
    /// Make a token stop working
    Revoke {
        #[arg(value_name = "APP/ID")]
        id: QualifiedName,
    },
}

#[derive(clap::Subcommand)]
pub enum RolesCommand {
    /// List an app's roles
    List { app: String },
    /// Define a role, or change one
    Set {
        #[arg(value_name = "APP/ROLE")]
        role: QualifiedName,
        /// As in runs.read
        capabilities: Vec<String>,
        /// Let its holder reach only the runs that act for that holder, as `caller` does
        #[arg(long)]
        own_runs: bool,
    },
    /// Remove a role
    Delete {
        #[arg(value_name = "APP/ROLE")]
        role: QualifiedName,
    },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Tokens { command, client } => command.run(&client).await,
            Self::Roles { command, client } => command.run(&client).await,
            Self::Whoami(client) => client.show(Request::for_server(Method::GET, &["me"])).await,
        }
    }
}

impl TokensCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Create {
                holder,
                grants,
                lifetime,
            } => {
                let body = json!({
                    "principal": holder.name,
                    "grants": grants,
                    "lifetime": lifetime,
                });
                let request = Request::post(&[&holder.app, "tokens"]).json(body);
                client
                    .show_with(request, |created| plain(&created["token"]))
                    .await
            }
            Self::List { app } => {
                let columns = [
                    ("id", "/id"),
                    ("principal", "/principal"),
                    ("expires", "/expires_at"),
                    ("grants", "/grants"),
                ];
                client.list(Request::get(&[&app, "tokens"]), &columns).await
            }
            Self::Revoke { id } => {
                let request = id.request(Method::DELETE, "tokens", &[]);
                client.execute(request, "Revoked").await
            }
        }
    }
}

impl RolesCommand {
    async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::List { app } => {
                let columns = [
                    ("role", "/name"),
                    ("own runs", "/own_runs"),
                    ("capabilities", "/capabilities"),
                ];
                client.list(Request::get(&[&app, "roles"]), &columns).await
            }
            Self::Set {
                role,
                capabilities,
                own_runs,
            } => {
                let body = json!({"capabilities": capabilities, "own_runs": own_runs});
                let request = role.request(Method::PUT, "roles", &[]).json(body);
                client.execute(request, "Set").await
            }
            Self::Delete { role } => {
                let request = role.request(Method::DELETE, "roles", &[]);
                client.execute(request, "Deleted").await
            }
        }
    }
}
