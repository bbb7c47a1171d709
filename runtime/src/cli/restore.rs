//! The commands under `torpor actors` that go back in time, or show disk use.

use std::time::SystemTime;

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};

use super::args::{ActorArg, ActorPath, duration};
use super::client::Client;
use super::output::plain;
use super::request::Request;
use crate::Timestamp;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Mark an actor's present state, and print the bookmark
    Bookmark(ActorArg),
    /// Put the fields, storage, SQL and alarm of an actor, or of all of a class, back as they were
    #[command(after_help = "Examples:\n  \
        torpor actors restore shop/cart/ann --at 10m\n  \
        torpor actors restore shop/cart --all --before-version 7")]
    Restore {
        #[arg(value_name = "APP/CLASS[/NAME]")]
        target: String,
        /// Restore every actor of the class
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        point: PointArgs,
    },
    /// Copy an actor, as it is or was, under a new name
    Copy {
        #[command(flatten)]
        target: ActorArg,
        /// The copy's name
        name: String,
        #[command(flatten)]
        point: PointArgs,
    },
    /// Show what an app or one actor stores, and its quota
    Disk {
        #[arg(value_name = "APP[/CLASS/NAME]")]
        target: String,
    },
}

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct PointArgs {
    /// As at this bookmark, or before the restore that printed it
    #[arg(long, value_name = "ID")]
    bookmark: Option<String>,
    /// As at this time, such as 2030-01-31T09:00:00Z, or this long ago, such as 10m
    #[arg(long, value_name = "TIME", value_parser = time)]
    at: Option<Timestamp>,
    /// As just before this version was deployed
    #[arg(long, value_name = "N")]
    before_version: Option<u64>,
}

fn time(text: &str) -> Result<Timestamp, &'static str> {
    if let Ok(at) = text.parse() {
        return Ok(Timestamp::from_jiff(at));
    }
    let ago = duration(text)
        .map_err(|_| "write a time such as 2030-01-31T09:00:00Z, or how long ago, such as 10m")?;
    let now = jiff::Timestamp::try_from(SystemTime::now()).unwrap_or_default();
    Ok(Timestamp::from_jiff(now).minus(ago))
}

impl PointArgs {
    fn body(&self) -> Value {
        json!({"bookmark": self.bookmark, "at": self.at, "before_version": self.before_version})
    }

    fn is_given(&self) -> bool {
        self.bookmark.is_some() || self.at.is_some() || self.before_version.is_some()
    }
}

fn actor(target: &str) -> Result<ActorArg> {
    let actor = target.parse::<ActorPath>().map_err(anyhow::Error::msg)?;
    Ok(ActorArg { actor })
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Bookmark(target) => {
                let id = |bookmark: &Value| plain(&bookmark["id"]);
                client.show_with(target.post(&["bookmarks"]), id).await
            }
            Self::Restore { target, all, point } => {
                ensure!(
                    point.is_given(),
                    "say how far back, with --bookmark, --at or --before-version"
                );
                restore(client, &target, all, point.body()).await
            }
            Self::Copy {
                target,
                name,
                point,
            } => {
                let mut body = point.body();
                body["name"] = name.into();
                let request = target.post(&["copy"]).json(body);
                client.execute(request, "Copied").await
            }
            Self::Disk { target } if target.contains('/') => {
                let of_actor = |info: &Value| describe_disk(&info["disk"]);
                client.show_with(actor(&target)?.get(&[]), of_actor).await
            }
            Self::Disk { target } => {
                let request = Request::get(&[&target, "disk"]);
                client.show_with(request, describe_disk).await
            }
        }
    }
}

async fn restore(client: &Client, target: &str, all: bool, body: Value) -> Result<()> {
    let parts: Vec<&str> = target.splitn(3, '/').collect();
    match (&parts[..], all) {
        ([_, _, _], false) => {
            let request = actor(target)?.post(&["restore"]).json(body);
            client.show_with(request, describe_restore).await
        }
        (&[app, class], true) => {
            let request = Request::post(&[app, "classes", class, "restore"]).json(body);
            let mut progress = json!({"failed": 0});
            let describe = |answer: &Value| {
                progress = answer.clone();
                describe_class_restore(answer)
            };
            client.show_with(request, describe).await?;
            ensure!(
                progress["failed"] == 0,
                "{} actors could not go back, and `torpor logs {app}` names them: {}",
                progress["failed"],
                plain(&progress["error"]["message"])
            );
            Ok(())
        }
        _ => bail!("name one actor as APP/CLASS/NAME, or a whole class as APP/CLASS with --all"),
    }
}

fn describe_restore(restored: &Value) -> String {
    format!(
        "Restored as of {}\nTo undo that, restore with --bookmark {}",
        plain(&restored["as_of"]),
        plain(&restored["bookmark"])
    )
}

fn describe_class_restore(progress: &Value) -> String {
    format!(
        "Restored {} actors; {} had not changed\nTo undo that, restore with --all --bookmark {}",
        progress["restored"],
        progress["unchanged"],
        plain(&progress["bookmark"])
    )
}

fn describe_disk(disk: &Value) -> String {
    let size = |member: &str| indicatif::HumanBytes(disk[member].as_u64().unwrap_or(0));
    format!(
        "Data     {} of {}\nHistory  {}",
        size("data_bytes"),
        size("quota_bytes"),
        size("history_bytes")
    )
}
