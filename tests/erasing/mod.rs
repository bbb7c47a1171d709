//! Erasing an actor or a run, and deleting an app.

mod actors;
mod apps;
mod runs;
mod scene;
pub mod search;

use torpor_runtime::{App, AuditVerifier};

use crate::support::*;

/// The app's audit chain with its sealed members opened, after checking that an export verifies.
async fn verified_audit(app: &App) -> Vec<Value> {
    let all = Paging::default().limit(1000);
    let head = app.audit_head().await.unwrap();
    let mut verifier = AuditVerifier::new(&head.public_key)
        .unwrap()
        .with_head(head);
    for line in app.audit(0, &all).await.unwrap().items {
        verifier.push(line.get()).unwrap();
    }
    verifier.finish().unwrap();
    let revealed = app.audit_revealed(0, &all).await.unwrap().items;
    let parse = |line: &str| serde_json::from_str(line).unwrap();
    revealed.iter().map(|line| parse(line.get())).collect()
}

fn with_action<'a>(entries: &'a [Value], action: &str) -> Vec<&'a Value> {
    let all = entries.iter();
    all.filter(|entry| entry["action"] == action).collect()
}

/// Whether the tests run on the embedded store, which has a folder to search.
fn is_embedded() -> bool {
    std::env::var_os("TORPOR_TEST_STORE").is_none()
}

/// Stops the runtime, and returns all that its folder holds after a compaction.
async fn compacted(runtime: &TestRuntime, data: &std::path::Path) -> Vec<u8> {
    runtime.shutdown(SECOND).await.unwrap();
    builder().compact(data).await.unwrap();
    search::folder(data)
}
