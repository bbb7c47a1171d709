//! Commands about a store as a whole: its nodes, backups, retention, disk space and recovery.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use http::Method;
use indicatif::HumanBytes;
use serde_json::json;

use super::client::{Client, Request};
use super::output::{printable, progress, say, table};
use super::serve::StoreArgs;
use crate::{ErrorKind, Recovery, Runtime};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the nodes of a cluster, and how many shards each has
    Cluster {
        #[command(flatten)]
        client: Client,
    },
    /// Write a consistent copy of a live server to a file
    #[command(
        after_help = "The file holds no keys. Keep the master key too: TORPOR_MASTER_KEY, or `master-key` in the data folder."
    )]
    Backup {
        file: PathBuf,
        #[command(flatten)]
        client: Client,
    },
    /// Load a backup into an empty store, which no server has open
    Restore {
        file: PathBuf,
        #[command(flatten)]
        place: StoreArgs,
    },
    /// Remove now what an app's `retention` setting no longer keeps
    Prune {
        app: String,
        /// Remove nothing, and show what a retention of this length would remove, as in 30d
        #[arg(long, value_name = "TIME")]
        preview: Option<String>,
        #[command(flatten)]
        client: Client,
    },
    /// Rewrite a data folder's store, which no server has open, to give disk space back
    Compact {
        /// The folder that holds all state
        #[arg(long, value_name = "DIR", default_value = ".torpor")]
        data: PathBuf,
    },
    /// Make a damaged data folder, which no server has open, usable again, and list what is lost
    #[command(
        after_help = "It drops the commits from the first damaged one on, and keeps a copy of the commit log."
    )]
    Recover {
        /// The folder that holds all state
        #[arg(long, value_name = "DIR", default_value = ".torpor")]
        data: PathBuf,
    },
}

/// The file appears only once it is whole, has passed `check`, and is on disk. Only its owner can read it.
///
/// `check` lists the values that the file lacks. If there are any, the file is kept but the command fails.
pub async fn download(
    client: &Client,
    request: Request,
    path: &Path,
    check: fn(&Path) -> crate::Result<Vec<String>>,
) -> Result<()> {
    let dir = path
        .parent()
        .filter(|dir| !dir.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    let cannot = || format!("cannot write {}", path.display());
    let mut file = tempfile::NamedTempFile::new_in(dir).with_context(cannot)?;
    let mut bytes = 0;
    let mut response = client.open(request).await?;
    let progress = progress(String::new());
    while let Some(chunk) = response
        .chunk()
        .await
        .context("the server broke off; see its log, and try again")?
    {
        file.write_all(&chunk).with_context(cannot)?;
        bytes += chunk.len() as u64;
        progress.set_message(format!(
            "Writing {} ({})",
            path.display(),
            HumanBytes(bytes)
        ));
    }
    let left_out = check(file.path())?;
    file.as_file()
        .sync_all()
        .and_then(|()| Ok(file.persist(path)?))
        .and_then(|_| std::fs::File::open(dir)?.sync_all())
        .with_context(cannot)?;
    drop(progress);
    if client.json {
        say(json!({"file": path, "bytes": bytes, "left_out": left_out}))?;
    } else {
        say(format_args!(
            "Wrote {} ({})",
            path.display(),
            HumanBytes(bytes)
        ))?;
    }
    if left_out.is_empty() {
        return Ok(());
    }
    let message =
        "the backup has all but these values, which are damaged; write them again or delete them";
    bail!(
        "{}: {message}:{}",
        ErrorKind::StoreDamaged.code(),
        list(&left_out)
    )
}

/// Each item on an indented line of its own.
fn list(items: &[String]) -> String {
    items
        .iter()
        .map(|item| format!("\n  {}", printable(item)))
        .collect()
}

fn show_recovery(recovery: &Recovery) -> Result<()> {
    if recovery.is_database_garbled {
        say(
            "The database's file was garbled. Some rows may be missing or have earlier values; which cannot be told.",
        )?;
    }
    match (recovery.lost_commits, recovery.kept_until) {
        (0, _) if recovery.is_database_garbled => {}
        (0, _) => say("No commit is lost.")?,
        (count, Some(time)) => say(format_args!(
            "Lost: the last {count} commits. The store is as it was at {time}."
        ))?,
        (count, None) => say(format_args!("Lost: the last {count} commits."))?,
    }
    if !recovery.affected.is_empty() {
        say(format_args!(
            "They had changed:{}",
            list(&recovery.affected)
        ))?;
    }
    if recovery.unreadable_commits > 0 {
        say(format_args!(
            "What {} of them had changed can no longer be read.",
            recovery.unreadable_commits
        ))?;
    }
    if let Some(folder) = &recovery.saved_log {
        say(format_args!(
            "The damaged log is kept in {}, which you can delete.",
            folder.display()
        ))?;
    }
    if !recovery.damaged_values.is_empty() {
        let values = list(&recovery.damaged_values);
        say(format_args!(
            "These values are damaged; write them again or delete them:{values}"
        ))?;
    }
    say("The server can be started.")
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Cluster { client } => {
                let cluster = client
                    .value(Request::of_server(Method::GET, &["cluster"]))
                    .await?;
                if client.json {
                    return say(cluster);
                }
                let columns = [
                    ("node", "/id"),
                    ("url", "/url"),
                    ("shards", "/shards"),
                    ("leaving", "/leaving"),
                    ("since", "/started_at"),
                    ("lease until", "/expires_at"),
                ];
                table(
                    cluster["nodes"].as_array().map_or(&[], Vec::as_slice),
                    &columns,
                )?;
                match cluster["shards"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter(|owner| owner.is_null())
                    .count()
                {
                    0 => Ok(()),
                    count => say(format_args!("{count} shards have no owner just now")),
                }
            }
            Self::Backup { file, client } => {
                let request = Request::of_server(Method::GET, &["backup"]);
                download(&client, request, &file, |file| Runtime::check_backup(file)).await
            }
            Self::Restore { file, place } => {
                let progress = progress(format!("Loading {}", file.display()));
                // A database needs nothing of the data folder, which a server may be using.
                let scratch = place.database().map(|_| tempfile::tempdir()).transpose()?;
                let data = scratch.as_ref().map_or(&*place.data, |dir| dir.path());
                let left_out = place
                    .builder()
                    .restore_and_list_left_out(data, file)
                    .await?;
                drop(progress);
                if !left_out.is_empty() {
                    say(format_args!(
                        "The backup lacks these values, which were damaged:{}",
                        list(&left_out)
                    ))?;
                }
                say("Restored. Start the server with the master key that it had")
            }
            Self::Prune {
                app,
                preview: Some(retention),
                client,
            } => super::retention::preview(&client, &app, &retention).await,
            Self::Prune {
                app,
                preview: None,
                client,
            } => {
                client
                    .show(Request::new(Method::POST, &[&app, "prune"]))
                    .await
            }
            Self::Compact { data } => {
                let progress = progress(format!("Rewriting {}", data.display()));
                Runtime::builder().compact(data).await?;
                drop(progress);
                say("Compacted")
            }
            Self::Recover { data } => {
                let progress = progress(format!("Checking {}", data.display()));
                let recovery = Runtime::builder().recover(data).await?;
                drop(progress);
                show_recovery(&recovery)
            }
        }
    }
}
