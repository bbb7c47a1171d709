//! What an operator does is in the audit chain, once.

use futures_util::TryStreamExt;

use super::*;

const MANIFEST: &str = "actors.bell.retry.attempts = 1\n\
    [schedules.tick]\n\
    start = 'job/script'\n\
    every = '1000h'\n\
    payload.ops = []";
const OPERATIONS: &str = "run.pause run.resume run.wake run.note run.migrate run.cancel \
    source.fire actor.export actor.import actor.delete message.redrive message.discard \
    alarm.redrive app.prune app.backup";

/// Creates a waiting run, an actor to export, two dead letters and a dead alarm. Returns the run's
/// id.
async fn prepare(runtime: &TestRuntime) -> String {
    runtime
        .probe("counter", "a")
        .ok("increment", Value::Null)
        .await;
    runtime
        .probe("peer", "a")
        .ok("tell", json!({"to": "b", "texts": ["fatal", "fatal"]}))
        .await;
    runtime
        .probe("bell", "a")
        .ok("arm", json!({"ms": 0, "failures": 9}))
        .await;
    script(runtime, waits()).await
}

/// The audited actions of a principal, except the ends of its runs.
async fn actions_of(runtime: &TestRuntime, principal: &str) -> String {
    runtime.settle().await;
    let lines = audit_lines(&app(runtime)).await;
    let entries = lines
        .iter()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    let own =
        entries.filter(|entry| entry["principal"] == principal && entry["action"] != "run.end");
    own.map(|entry| entry["action"].as_str().unwrap().to_owned())
        .collect::<Vec<_>>()
        .join(" ")
}

#[tokio::test(flavor = "multi_thread")]
async fn each_operation_over_http_leaves_one_audit_entry_and_a_repeat_or_a_refusal_none() {
    let runtime = start(MANIFEST).await;
    let client = Client::of(&runtime).await;
    let id = prepare(&runtime).await;
    let post = async |path: &str, body: Value| {
        client.ok("POST", &format!("probe/{path}"), body).await;
        runtime.settle().await;
    };
    for action in ["pause", "pause", "resume", "resume", "wake"] {
        post(&format!("runs/{id}/{action}"), Value::Null).await;
    }
    post(
        &format!("runs/{id}/log"),
        json!({"seq": info(&runtime, &id).await.last_seq + 1, "kind": "seen"}),
    )
    .await;
    post(&format!("runs/{id}/migrate"), Value::Null).await;
    post(&format!("runs/{id}/cancel"), Value::Null).await;
    assert_eq!(
        client.post(&format!("probe/runs/{id}/cancel"), "").await.0,
        409
    );
    for _ in 0..2 {
        let fire = client
            .request("POST", "probe/sources/tick/fire")
            .header("idempotency-key", "1");
        assert!(fire.send().await.unwrap().status().is_success());
    }
    let file = client
        .request("GET", "probe/actors/counter/a/export")
        .send()
        .await
        .unwrap()
        .bytes()
        .await
        .unwrap();
    client
        .request("POST", "probe/actors/counter/b/import")
        .body(file)
        .send()
        .await
        .unwrap();
    for status in [204, 404] {
        let response = client
            .request("DELETE", "probe/actors/counter/a")
            .send()
            .await
            .unwrap();
        assert_eq!(response.status(), status);
    }
    post("actors/peer/b/dead-letters/1/redrive", Value::Null).await;
    client
        .ok("DELETE", "probe/actors/peer/b/dead-letters/2", Value::Null)
        .await;
    post("actors/bell/a/alarm/redrive", Value::Null).await;
    post("prune", Value::Null).await;
    let dir = tempfile::tempdir().unwrap();
    tokio::task::block_in_place(|| {
        client.cli(&["backup", dir.path().join("backup").to_str().unwrap()])
    })
    .unwrap();

    assert_eq!(actions_of(&runtime, "admin").await, OPERATIONS);
    assert_eq!(
        audited(&runtime, "actor.delete").await[0]["details"]["actor"],
        "counter/a"
    );
    assert_eq!(
        audited(&runtime, "run.cancel").await[0]["details"]["run"],
        id
    );
    assert_eq!(
        audited(&runtime, "source.fire").await[0]["details"]["source"],
        "schedule:tick"
    );
}

#[tokio::test]
async fn operations_through_the_library_are_audited_and_a_sources_own_firing_is_not() {
    let runtime = start(MANIFEST).await;
    let id = prepare(&runtime).await;
    let ops = app(&runtime).acting_as("ops").unwrap();
    ops.run(id).cancel().await.unwrap();
    ops.fire_json("tick", "", None).await.unwrap();
    ops.actor("counter", "a").export().await.unwrap();
    ops.actor("counter", "a").delete().await.unwrap();
    runtime.backup().try_collect::<Vec<_>>().await.unwrap();
    runtime.advance(1001 * HOUR).await;

    assert_eq!(
        actions_of(&runtime, "ops").await,
        "run.cancel source.fire actor.export actor.delete"
    );
    assert_eq!(actions_of(&runtime, "host").await, "app.deploy app.backup");
    assert_eq!(
        list(&runtime, RunFilter::default().principal("schedule:tick"))
            .await
            .len(),
        1
    );
    assert_eq!(actions_of(&runtime, "schedule:tick").await, "");
}
