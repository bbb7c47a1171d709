//! Actors: clock changes, deletion, halts, message ids, fair shares and subscriptions.

mod clock;
mod deletion;
mod halts;
mod message_ids;
mod shares;
mod subscriptions;

use torpor_runtime::{Run, Status};

use crate::support::*;

async fn heard(runtime: &TestRuntime, name: &str) -> Value {
    runtime.probe("peer", name).fields().await["heard"].clone()
}

async fn say(actor: &Actor, text: &str) {
    actor
        .send("hear", json!({"text": text}), SendOptions::default())
        .await
        .unwrap();
}

async fn script(runtime: &TestRuntime, ops: Value) -> Run {
    runtime
        .probe("job", "a")
        .start("script", json!({"ops": ops}))
        .await
        .unwrap()
}

async fn status(run: &Run) -> Status {
    run.info().await.unwrap().status
}

async fn exists(actor: &Actor) -> bool {
    actor.info().await.is_ok()
}

/// A manifest that lets those classes reach the mock.
fn reaching(mock: &Mock, classes: &[&str]) -> String {
    classes
        .iter()
        .map(|class| format!("[actors.{class}]\negress = ['{}']\n", mock.url))
        .collect()
}

/// The entries of the probe's audit chain with that action.
pub async fn audited(runtime: &TestRuntime, action: &str) -> Vec<Value> {
    let entries = runtime
        .app("probe")
        .audit_revealed(0, &Paging::default().limit(1000))
        .await
        .unwrap()
        .items;
    let entries = entries
        .iter()
        .map(|entry| serde_json::from_str::<Value>(entry.get()).unwrap());
    entries.filter(|entry| entry["action"] == action).collect()
}
