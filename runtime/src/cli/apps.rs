//! Commands about apps on a server.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};

use super::args::assignment;
use super::client::Client;
use super::output::{elements, plain, print_line, progress};
use super::request::Request;
use crate::Bundle;

const LOG_POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build an app, or take a pack, and deploy it to a running server
    Deploy {
        /// The folder that holds torpor.toml, or a pack
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// Override one of the manifest's [vars] in this version
        #[arg(long = "var", value_name = "NAME=VALUE", value_parser = assignment)]
        vars: Vec<(String, String)>,
        /// Deploy the component that is there, without building
        #[arg(long)]
        no_build: bool,
        #[command(flatten)]
        client: Client,
    },
    /// List the apps, or show one with the schemas of its methods
    Apps {
        app: Option<String>,
        #[command(flatten)]
        client: Client,
    },
    /// Delete an app for good, with all its actors, runs, versions, secrets and tokens
    DeleteApp {
        app: String,
        /// The app's name again, since this cannot be undone
        #[arg(long, value_name = "APP")]
        confirm: Option<String>,
        #[command(flatten)]
        client: Client,
    },
    /// List an app's versions
    Versions {
        app: String,
        #[command(flatten)]
        client: Client,
    },
    /// Serve an earlier version of an app again
    Rollback {
        app: String,
        /// By default the one that the current one replaced
        version: Option<u64>,
        /// Stop serving this class's actors, if the version lacks it
        #[arg(long = "remove-class", value_name = "CLASS")]
        removed_classes: Vec<String>,
        #[command(flatten)]
        client: Client,
    },
    /// Show what an app's actors have printed
    Logs {
        #[arg(value_name = "APP[/CLASS[/NAME]]")]
        source: String,
        /// Keep printing new lines
        #[arg(short, long)]
        follow: bool,
        #[command(flatten)]
        client: Client,
    },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Deploy {
                dir,
                vars,
                no_build,
                client,
            } => {
                let mut bundle = super::packs::load(dir, no_build).await?;
                for (name, value) in vars {
                    bundle = bundle.var(name, value);
                }
                deploy(&client, bundle).await
            }
            Self::Apps { app, client } => match app {
                Some(app) => client.show(Request::get(&[&app])).await,
                None => {
                    let columns = [("app", "/name"), ("version", "/version")];
                    client.list(Request::get(&[]), &columns).await
                }
            },
            Self::DeleteApp {
                app,
                confirm,
                client,
            } => {
                anyhow::ensure!(
                    confirm.as_ref() == Some(&app),
                    "this deletes all of the app's data for good; to go on, add `--confirm {app}`"
                );
                let request = Request::new(http::Method::DELETE, &[&app]);
                client.execute(request, "Deleted").await
            }
            Self::Versions { app, client } => {
                let request = Request::get(&[&app, "versions"]);
                let columns = [
                    ("version", "/version"),
                    ("current", "/current"),
                    ("deployed", "/deployed_at"),
                ];
                client.list(request, &columns).await
            }
            Self::Rollback {
                app,
                version,
                removed_classes,
                client,
            } => {
                let body = json!({"version": version, "removed_classes": removed_classes});
                let request = Request::post(&[&app, "rollback"]).json(body);
                let describe = |version: &Value| describe_version(&app, version);
                client.show_with(request, describe).await
            }
            Self::Logs {
                source,
                follow,
                client,
            } => print_logs(&client, &source, follow).await,
        }
    }
}

fn describe_version(app: &str, version: &Value) -> String {
    format!("Serving {app} version {}", version["version"])
}

/// Uploads the bundle's components, and then creates a version that refers to them by digest.
async fn deploy(client: &Client, bundle: Bundle) -> Result<()> {
    let app = bundle.name;
    let mut digests = BTreeMap::new();
    for (path, bytes) in bundle.components {
        let _progress = progress(format!("Uploading {path} ({} KiB)", bytes.len() / 1024));
        let request = Request::post(&[&app, "components"]).body(bytes);
        let uploaded = client.value(request).await?;
        digests.insert(path, uploaded["digest"].clone());
    }
    let release = json!({"manifest": bundle.manifest, "components": digests, "vars": bundle.vars});
    let progress = progress(format!("Compiling {app}"));
    let request = Request::post(&[&app, "versions"]).json(release);
    let describe = |version: &Value| {
        drop(progress);
        describe_version(&app, version)
    };
    client.show_with(request, describe).await
}

/// Prints the log lines of `source`, which is `APP[/CLASS[/NAME]]`.
async fn print_logs(client: &Client, source: &str, follow: bool) -> Result<()> {
    let mut parts = source.splitn(3, '/');
    let app = parts.next().unwrap_or_default();
    let request = Request::get(&[app, "logs"])
        .query("class", parts.next())
        .query("name", parts.next());
    let mut from = None;
    loop {
        let page = client.value(request.clone().query("from", from)).await?;
        for line in elements(&page["items"]) {
            from = line["seq"].as_u64().map(|seq| seq + 1);
            if client.json {
                print_line(line)?;
            } else {
                print_line(describe_log_line(line))?;
            }
        }
        if !follow {
            return Ok(());
        }
        tokio::time::sleep(LOG_POLL_INTERVAL).await;
    }
}

fn describe_log_line(line: &Value) -> String {
    let field = |key: &str| plain(&line[key]);
    format!(
        "{} {}/{} {}: {}",
        field("at"),
        field("class"),
        field("name"),
        field("stream"),
        field("text")
    )
}
