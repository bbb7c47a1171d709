//! Commands about a store as a whole: its nodes, backups, retention, disk space and recovery.

use std::path::PathBuf;

use anyhow::Result;
use http::Method;

use super::client::Client;
use super::files::download;
use super::output::{elements, indented_lines, print_line, print_table, progress};
use super::request::Request;
use super::retention;
use super::serve::StoreArgs;
use crate::{Recovery, Runtime};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the nodes of a cluster, and how many shards each has
    Cluster {
        #[command(flatten)]
        client: Client,
    },
    /// Write a consistent copy of a live server to a file
    #[command(
        after_help = "The file holds no keys. Keep the master key too: TORPOR_MASTER_KEY, \
                      or `master-key` in the data folder."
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
        store: StoreArgs,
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
    #[command(after_help = "It drops the commits from the first damaged one on, \
                      and keeps a copy of the commit log.")]
    Recover {
        /// The folder that holds all state
        #[arg(long, value_name = "DIR", default_value = ".torpor")]
        data: PathBuf,
    },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Cluster { client } => show_cluster(&client).await,
            Self::Backup { file, client } => {
                let request = Request::for_server(Method::GET, &["backup"]);
                download(&client, request, &file, |file| Runtime::check_backup(file)).await
            }
            Self::Restore { file, store } => restore(file, &store).await,
            Self::Prune {
                app,
                preview,
                client,
            } => match preview {
                Some(duration) => retention::preview(&client, &app, &duration).await,
                None => client.show(Request::post(&[&app, "prune"])).await,
            },
            Self::Compact { data } => {
                let progress = progress(format!("Rewriting {}", data.display()));
                Runtime::builder().compact(data).await?;
                drop(progress);
                print_line("Compacted")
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

async fn show_cluster(client: &Client) -> Result<()> {
    let request = Request::for_server(Method::GET, &["cluster"]);
    let cluster = client.value(request).await?;
    if client.json {
        return print_line(cluster);
    }
    let columns = [
        ("node", "/id"),
        ("url", "/url"),
        ("shards", "/shards"),
        ("leaving", "/leaving"),
        ("since", "/started_at"),
        ("lease until", "/expires_at"),
    ];
    print_table(elements(&cluster["nodes"]), &columns)?;
    let owners = elements(&cluster["shards"]);
    let unowned = owners.iter().filter(|owner| owner.is_null()).count();
    if unowned > 0 {
        print_line(format_args!("{unowned} shards have no owner just now"))?;
    }
    Ok(())
}

async fn restore(file: PathBuf, store: &StoreArgs) -> Result<()> {
    let progress = progress(format!("Loading {}", file.display()));
    // Restoring into PostgreSQL needs nothing from the data folder, which a server may be using.
    let scratch = match store.database() {
        Some(_) => Some(tempfile::tempdir()?),
        None => None,
    };
    let data = scratch.as_ref().map_or(&*store.data, |dir| dir.path());
    let left_out = store
        .builder()
        .restore_and_list_left_out(data, file)
        .await?;
    drop(progress);
    if !left_out.is_empty() {
        let values = indented_lines(&left_out);
        print_line(format_args!(
            "The backup lacks these values, which were damaged:{values}"
        ))?;
    }
    print_line("Restored. Start the server with the master key that it had")
}

fn show_recovery(recovery: &Recovery) -> Result<()> {
    if recovery.is_database_garbled {
        print_line(
            "The database's file was garbled. Some rows may be missing or have earlier values; \
             which cannot be told.",
        )?;
    }
    match (recovery.lost_commits, recovery.kept_until) {
        (0, _) if recovery.is_database_garbled => {}
        (0, _) => print_line("No commit is lost.")?,
        (count, Some(time)) => print_line(format_args!(
            "Lost: the last {count} commits. The store is as it was at {time}."
        ))?,
        (count, None) => print_line(format_args!("Lost: the last {count} commits."))?,
    }
    if !recovery.affected.is_empty() {
        let affected = indented_lines(&recovery.affected);
        print_line(format_args!("They had changed:{affected}"))?;
    }
    if recovery.unreadable_commits > 0 {
        print_line(format_args!(
            "What {} of them had changed can no longer be read.",
            recovery.unreadable_commits
        ))?;
    }
    if let Some(folder) = &recovery.saved_log {
        print_line(format_args!(
            "The damaged log is kept in {}, which you can delete.",
            folder.display()
        ))?;
    }
    if !recovery.damaged_values.is_empty() {
        let values = indented_lines(&recovery.damaged_values);
        print_line(format_args!(
            "These values are damaged; write them again or delete them:{values}"
        ))?;
    }
    print_line("The server can be started.")
}
