//! Showing what a retention would remove, and asking before it is set.

use std::io::IsTerminal;

use anyhow::{Result, ensure};

use super::client::Client;
use super::output::print_line;
use super::request::Request;
use crate::RetentionPreview;

async fn fetch(client: &Client, app: &str, retention: &str) -> Result<RetentionPreview> {
    let request = Request::get(&[app, "prune"]).query("retention", Some(retention));
    Ok(serde_json::from_value(client.value(request).await?)?)
}

fn describe(preview: &RetentionPreview) -> String {
    let RetentionPreview {
        retention,
        cutoff,
        runs,
        dead_runs,
        versions,
        truncated,
    } = preview;
    let at_least = if *truncated { "at least " } else { "" };
    format!(
        "A retention of {retention} removes for good what ended before {cutoff}.\n\
         Runs: {at_least}{runs}, of which dead: {at_least}{dead_runs}. \
         Versions: {at_least}{versions}."
    )
}

pub async fn preview(client: &Client, app: &str, retention: &str) -> Result<()> {
    let preview = fetch(client, app, retention).await?;
    if client.json {
        print_line(serde_json::to_string(&preview)?)
    } else {
        print_line(describe(&preview))
    }
}

/// Asks a person at a terminal before a retention removes anything. A script is not asked.
pub async fn confirm(client: &Client, app: &str, retention: &str) -> Result<()> {
    if !std::io::stdin().is_terminal() || !std::io::stderr().is_terminal() {
        return Ok(());
    }
    let preview = fetch(client, app, retention).await?;
    if preview.runs == 0 && preview.versions == 0 {
        return Ok(());
    }
    eprint!("{}\nGo on? [y/N] ", describe(&preview));
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    ensure!(
        matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"),
        "no setting was changed"
    );
    Ok(())
}
