//! Commands about tokens and roles.

use anyhow::Result;
use http::Method;
use serde_json::json;

use super::actors::global_client_args;
use super::client::{Client, Request};
use super::output::plain;
use super::runs::InApp;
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
        after_help = "Example:\n  torpor tokens create refunds/support-desk --role reviewer --role caller:desk/refund"
    )]
    Create {
        #[arg(value_name = "APP/PRINCIPAL")]
        holder: InApp,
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
        id: InApp,
    },
}

#[derive(clap::Subcommand)]
pub enum RolesCommand {
    /// List an app's roles
    List { app: String },
    /// Define a role, or change one
    Set {
        #[arg(value_name = "APP/ROLE")]
        role: InApp,
        /// As in runs.read
        capabilities: Vec<String>,
        /// Let its holder reach only the runs that act for that holder, as `caller` does
        #[arg(long)]
        own_runs: bool,
    },
    /// Remove a role
    Delete {
        #[arg(value_name = "APP/ROLE")]
        role: InApp,
    },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Tokens {
                command:
                    TokensCommand::Create {
                        holder: InApp(app, principal),
                        grants,
                        lifetime,
                    },
                client,
            } => {
                let body = json!({"principal": principal, "grants": grants, "lifetime": lifetime})
                    .to_string();
                client
                    .tell(
                        Request::new(Method::POST, &[&app, "tokens"]).body(body),
                        |made| plain(&made["token"]),
                    )
                    .await
            }
            Self::Tokens {
                command: TokensCommand::List { app },
                client,
            } => {
                let columns = [
                    ("id", "/id"),
                    ("principal", "/principal"),
                    ("expires", "/expires_at"),
                    ("grants", "/grants"),
                ];
                client.list(Request::get(&[&app, "tokens"]), &columns).await
            }
            Self::Tokens {
                command: TokensCommand::Revoke { id: InApp(app, id) },
                client,
            } => {
                client
                    .tell(Request::new(Method::DELETE, &[&app, "tokens", &id]), |_| {
                        "Revoked".into()
                    })
                    .await
            }
            Self::Roles {
                command: RolesCommand::List { app },
                client,
            } => {
                client
                    .list(
                        Request::get(&[&app, "roles"]),
                        &[
                            ("role", "/name"),
                            ("own runs", "/own_runs"),
                            ("capabilities", "/capabilities"),
                        ],
                    )
                    .await
            }
            Self::Roles {
                command:
                    RolesCommand::Set {
                        role: InApp(app, name),
                        capabilities,
                        own_runs,
                    },
                client,
            } => {
                let body = json!({"capabilities": capabilities, "own_runs": own_runs}).to_string();
                client
                    .tell(
                        Request::new(Method::PUT, &[&app, "roles", &name]).body(body),
                        |_| "Set".into(),
                    )
                    .await
            }
            Self::Roles {
                command:
                    RolesCommand::Delete {
                        role: InApp(app, name),
                    },
                client,
            } => {
                client
                    .tell(
                        Request::new(Method::DELETE, &[&app, "roles", &name]),
                        |_| "Deleted".into(),
                    )
                    .await
            }
            Self::Whoami(client) => client.show(Request::of_server(Method::GET, &["me"])).await,
        }
    }
}
