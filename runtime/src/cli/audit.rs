//! Commands about the audit chain.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use http::Method;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::actors::global_client_args;
use super::client::{Client, Request, read_file};
use super::output::say;
use crate::AuditVerifier;
use crate::base::text;

/// List, export and verify an app's audit chain
#[derive(clap::Args)]
#[command(mut_args = global_client_args)]
pub struct AuditCommand {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    client: Client,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the last entries, the newest first
    List {
        app: String,
        #[arg(long, default_value = "50", value_name = "N")]
        limit: std::num::NonZeroUsize,
    },
    /// Print the whole chain as JSON Lines
    Export { app: String },
    /// Print the chain's end and its public key, to keep somewhere safe
    Head { app: String },
    /// Check an export, without a server
    Verify {
        file: PathBuf,
        /// Any public key that has signed in the chain, in hex; by default the head's
        #[arg(long, value_name = "HEX", required_unless_present = "head")]
        key: Option<String>,
        /// A file that `torpor audit head` wrote earlier; the chain must reach it
        #[arg(long, value_name = "FILE")]
        head: Option<PathBuf>,
    },
    /// Sign with a new key from here on
    Rotate { app: String },
}

async fn export(client: &Client, app: &str) -> Result<()> {
    #[derive(Deserialize)]
    struct Lines {
        items: Vec<Box<RawValue>>,
        next: Option<String>,
    }
    let mut cursor = None;
    loop {
        let request = Request::get(&[app, "audit"])
            .query("limit", Some(1000))
            .query("cursor", cursor);
        let Lines { items, next } = serde_json::from_str(&client.text(request).await?)?;
        items.iter().try_for_each(say)?;
        if next.is_none() {
            return Ok(());
        }
        cursor = next;
    }
}

fn verify(file: &Path, key: Option<String>, head: Option<PathBuf>) -> Result<u64> {
    let read = |path: PathBuf| {
        serde_json::from_str::<crate::AuditHead>(&text::decode(&read_file(&path)?)?)
            .with_context(|| format!("{} is not what `torpor audit head` prints", path.display()))
    };
    let head = head.map(read).transpose()?;
    let key = key
        .or_else(|| head.as_ref().map(|head| head.public_key.clone()))
        .unwrap_or_default();
    let mut verifier = head
        .into_iter()
        .fold(AuditVerifier::new(&key)?, AuditVerifier::with_head);
    let mut source = BufReader::new(
        std::fs::File::open(file).with_context(|| format!("cannot read {}", file.display()))?,
    );
    ensure!(
        !source.fill_buf()?.iter().take(4).any(|byte| *byte == 0),
        "the file is UTF-16; save the export as UTF-8"
    );
    for line in source.lines() {
        let line = line.context("the file is not UTF-8; save the export in that encoding")?;
        match line.trim_start_matches('\u{feff}').trim() {
            "" => {}
            entry => verifier.push(entry).map_err(|fault| {
                anyhow::anyhow!("the chain does not verify: {}", fault.message())
            })?,
        }
    }
    verifier
        .finish()
        .map_err(|fault| anyhow::anyhow!("the chain does not verify: {}", fault.message()))
}

impl AuditCommand {
    pub async fn run(self) -> Result<()> {
        let client = &self.client;
        match self.command {
            Command::List { app, limit } => {
                let columns = [
                    ("seq", "/seq"),
                    ("at", "/at"),
                    ("principal", "/principal"),
                    ("action", "/action"),
                    ("outcome", "/outcome"),
                    ("details", "/details"),
                ];
                client
                    .list_up_to(
                        Request::get(&[&app, "audit"]).query("reverse", Some(true)),
                        &columns,
                        limit.get(),
                    )
                    .await
            }
            Command::Export { app } => export(client, &app).await,
            Command::Head { app } => client.show(Request::get(&[&app, "audit", "head"])).await,
            Command::Rotate { app } => {
                client
                    .show(Request::new(Method::POST, &[&app, "audit", "rotate"]))
                    .await
            }
            Command::Verify { file, key, head } => match verify(&file, key, head) {
                Ok(entries) if client.json => say(json!({"valid": true, "entries": entries})),
                Ok(entries) => say(format_args!("All {entries} entries verify")),
                Err(fault) if client.json => {
                    say(json!({"valid": false, "detail": format!("{fault:#}")})).and(Err(fault))
                }
                Err(fault) => Err(fault),
            },
        }
    }
}
