//! Commands about the audit chain.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;

use super::args::global_client_args;
use super::client::{Client, PAGE_LIMIT};
use super::files::read_file;
use super::output::print_line;
use super::request::Request;
use crate::base::text;
use crate::{AuditHead, AuditVerifier};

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

impl AuditCommand {
    pub async fn run(self) -> Result<()> {
        let client = &self.client;
        match self.command {
            Command::List { app, limit } => {
                let request = Request::get(&[&app, "audit"])
                    .query("reverse", Some(true))
                    .query("reveal", Some(true));
                let columns = [
                    ("seq", "/seq"),
                    ("at", "/at"),
                    ("principal", "/principal"),
                    ("action", "/action"),
                    ("outcome", "/outcome"),
                    ("details", "/details"),
                ];
                client.list_up_to(request, &columns, limit.get()).await
            }
            Command::Export { app } => export(client, &app).await,
            Command::Head { app } => client.show(Request::get(&[&app, "audit", "head"])).await,
            Command::Rotate { app } => client.show(Request::post(&[&app, "audit", "rotate"])).await,
            Command::Verify { file, key, head } => match verify(&file, key, head) {
                Ok(entries) if client.json => {
                    print_line(json!({"valid": true, "entries": entries}))
                }
                Ok(entries) => print_line(format_args!("All {entries} entries verify")),
                Err(error) => {
                    if client.json {
                        print_line(json!({"valid": false, "detail": format!("{error:#}")}))?;
                    }
                    Err(error)
                }
            },
        }
    }
}

async fn export(client: &Client, app: &str) -> Result<()> {
    let request = Request::get(&[app, "audit"]);
    let mut cursor = None;
    loop {
        let page = client.page(request.clone(), PAGE_LIMIT, cursor).await?;
        for entry in &page.items {
            print_line(entry)?;
        }
        if page.next.is_none() {
            return Ok(());
        }
        cursor = page.next;
    }
}

fn read_head(path: &Path) -> Result<AuditHead> {
    let json = text::decode(&read_file(path)?)?;
    serde_json::from_str(&json).with_context(|| {
        let hint = text::nul_hint(&json);
        format!(
            "{} is not what `torpor audit head` prints{hint}",
            path.display()
        )
    })
}

/// Verifies the export in `path`, and returns the number of its entries.
fn verify(path: &Path, key: Option<String>, head: Option<PathBuf>) -> Result<u64> {
    let head = head.as_deref().map(read_head).transpose()?;
    let key = key
        .or_else(|| head.as_ref().map(|head| head.public_key.clone()))
        .unwrap_or_default();
    let mut verifier = AuditVerifier::new(&key)?;
    if let Some(head) = head {
        verifier = verifier.with_head(head);
    }

    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut reader = BufReader::new(file);
    let is_utf16 = reader.fill_buf()?.iter().take(4).any(|byte| *byte == 0);
    ensure!(!is_utf16, "the file is UTF-16; save the export as UTF-8");

    let invalid = |error: crate::Error| anyhow!("the chain does not verify: {}", error.message());
    for line in reader.lines() {
        let line = line.context("the file is not UTF-8; save the export in that encoding")?;
        let entry = line.trim_start_matches('\u{feff}').trim();
        if !entry.is_empty() {
            verifier.push(entry).map_err(invalid)?;
        }
    }
    verifier.finish().map_err(invalid)
}
