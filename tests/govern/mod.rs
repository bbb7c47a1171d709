//! Governance: policy, access, sources, flows, reports and the audit chain.

mod access;
mod audit;
mod controls;
mod dead_work;
mod flows;
mod keys;
mod operations;
mod ownership;
mod policy;
mod reports;
mod revocation;
mod room;
mod server;
mod sources;
mod webhooks;

use torpor_runtime::{App, RunFilter, RunInfo, RunOutcome, StartOptions, Status, Verdict};

use crate::agents;
use crate::runs::{failure, get, info, list, output, paths, run, script, signal};
use crate::support::*;

fn app(runtime: &TestRuntime) -> App {
    runtime.app("probe")
}

/// Changes the app's settings, and lets the resulting work finish.
pub async fn set(runtime: &TestRuntime, patch: Value) {
    app(runtime).change_settings(patch).await.unwrap();
    runtime.settle().await;
}

async fn try_script(runtime: &TestRuntime, ops: Value) -> Result<RunInfo, Error> {
    runtime
        .probe("job", "a")
        .start_json(
            "script",
            &json!({"ops": ops}).to_string(),
            StartOptions::default(),
        )
        .await
}

/// A script that waits for the signal `go`.
fn waits() -> Value {
    json!([{"signal": "go"}])
}

async fn audit_lines(app: &App) -> Vec<String> {
    let mut lines = Vec::new();
    let mut from = 0;
    loop {
        let page = app
            .audit(from, &Paging::default().limit(1000))
            .await
            .unwrap();
        lines.extend(page.items.iter().map(|line| line.get().to_owned()));
        from = lines.len() as u64 + 1;
        if page.next.is_none() {
            return lines;
        }
    }
}

/// The entries with that action, with their sealed members opened.
async fn audited(runtime: &TestRuntime, action: &str) -> Vec<Value> {
    runtime.settle().await;
    let mut all = Vec::<Value>::new();
    loop {
        let from = all.len() as u64 + 1;
        let page = app(runtime).audit_revealed(from, &Paging::default()).await;
        let page = page.unwrap();
        all.extend(page.items.iter().map(|line| json!(line)));
        if page.next.is_none() {
            break;
        }
    }
    all.retain(|entry| entry["action"] == action);
    all
}

/// Decides the one open approval.
async fn decide(runtime: &TestRuntime, approved: bool, comment: &str) {
    runtime.settle().await;
    let open = app(runtime)
        .approvals(&Paging::default())
        .await
        .unwrap()
        .items;
    assert_eq!(open.len(), 1, "{open:#?}");
    let reviewer = app(runtime).acting_as("reviewer-1").unwrap();
    let id = &open[0].id;
    if approved {
        reviewer.approve(id, comment).await.unwrap();
    } else {
        reviewer.reject(id, comment).await.unwrap();
    }
    runtime.settle().await;
}
