//! Commands about apps on a server.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use http::Method;
use serde_json::{Value, json};

use super::client::{Client, Request};
use super::output::{plain, progress, say};
use crate::Bundle;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build an app, or take a pack, and deploy it to a running server
    Deploy {
        /// The folder that holds torpor.toml, or a pack
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// Override one of the manifest's [vars] in this version
        #[arg(long = "var", value_name = "NAME=VALUE", value_parser = super::assignment)]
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
                let bundle = super::packs::load(dir, no_build).await?;
                deploy(
                    &client,
                    vars.into_iter()
                        .fold(bundle, |bundle, (name, value)| bundle.var(name, value)),
                )
                .await
            }
            Self::Apps {
                app: Some(app),
                client,
            } => client.show(Request::new(Method::GET, &[&app])).await,
            Self::Apps { app: None, client } => {
                client
                    .list(
                        Request::new(Method::GET, &[]),
                        &[("app", "/name"), ("version", "/version")],
                    )
                    .await
            }
            Self::Versions { app, client } => {
                let columns = [
                    ("version", "/version"),
                    ("current", "/current"),
                    ("deployed", "/deployed_at"),
                ];
                client
                    .list(Request::new(Method::GET, &[&app, "versions"]), &columns)
                    .await
            }
            Self::Rollback {
                app,
                version,
                removed_classes,
                client,
            } => {
                let body = json!({"version": version, "removed_classes": removed_classes});
                let request =
                    Request::new(Method::POST, &[&app, "rollback"]).body(body.to_string());
                client.tell(request, |answer| serving(&app, answer)).await
            }
            Self::Logs {
                source,
                follow,
                client,
            } => logs(&client, &source, follow).await,
        }
    }
}

fn serving(app: &str, version: &Value) -> String {
    format!("Serving {app} version {}", version["version"])
}

async fn deploy(
    client: &Client,
    Bundle {
        name,
        manifest,
        components,
        vars,
    }: Bundle,
) -> Result<()> {
    let mut digests = BTreeMap::new();
    for (path, bytes) in components {
        let _progress = progress(format!("Uploading {path} ({} KiB)", bytes.len() / 1024));
        let uploaded = client
            .value(Request::new(Method::POST, &[&name, "components"]).body(bytes))
            .await?;
        digests.insert(path, uploaded["digest"].clone());
    }
    let release = json!({"manifest": manifest, "components": digests, "vars": vars});
    let progress = progress(format!("Compiling {name}"));
    let request = Request::new(Method::POST, &[&name, "versions"]).body(release.to_string());
    client
        .tell(request, |answer| {
            drop(progress);
            serving(&name, answer)
        })
        .await
}

async fn logs(client: &Client, source: &str, follow: bool) -> Result<()> {
    let mut parts = source.splitn(3, '/');
    let request = Request::new(Method::GET, &[parts.next().unwrap_or_default(), "logs"]);
    let request = request
        .query("class", parts.next())
        .query("name", parts.next());
    let mut from = None;
    loop {
        let page = client.value(request.clone().query("from", from)).await?;
        for line in page["items"].as_array().into_iter().flatten() {
            from = line["seq"].as_u64().map(|seq| seq + 1);
            let [at, class, name, stream, text] =
                ["at", "class", "name", "stream", "text"].map(|key| plain(&line[key]));
            if client.json {
                say(line)?
            } else {
                say(format_args!("{at} {class}/{name} {stream}: {text}"))?
            }
        }
        if !follow {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
