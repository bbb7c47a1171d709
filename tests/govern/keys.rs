//! An idempotency key belongs to its principal.

use torpor_runtime::Code;

use super::*;

const SOURCE: &str = "[schedules.tick]\nstart = 'job/script'\nevery = '1000h'\npayload.ops = []";

fn acting_as(runtime: &TestRuntime, principal: &str) -> App {
    app(runtime).acting_as(principal).unwrap()
}

/// Makes each kind of request with the key `1`, and returns the results.
async fn use_key(app: &App, signalled: &str) -> Value {
    let count: u64 = app
        .actor("counter", "a")
        .idempotency_key("1")
        .call("increment", ())
        .await
        .unwrap();
    let counter = app.actor("counter", "b").idempotency_key("1");
    counter
        .send("increment", (), SendOptions::default())
        .await
        .unwrap();
    let seq = app
        .topic("news")
        .idempotency_key("1")
        .emit(json!({}))
        .await
        .unwrap();
    let started = app
        .actor("job", "a")
        .idempotency_key("1")
        .start("script", json!({"ops": []}))
        .await
        .unwrap();
    let run = app.run(signalled).idempotency_key("1");
    run.signal("other", ()).await.unwrap();
    let fork = run.fork(0, Code::Same).await.unwrap();
    let fired = app.fire_json("tick", "", Some("1")).await.unwrap();
    json!([count, seq, started.id(), fork.id, fired.id])
}

#[tokio::test]
async fn two_principals_with_one_key_each_get_their_own_call_send_emit_signal_start_fork_and_firing()
 {
    let runtime = start(SOURCE).await;
    let waiting = script(&runtime, waits()).await;
    let ann = use_key(&acting_as(&runtime, "ann"), &waiting).await;
    let bob = use_key(&acting_as(&runtime, "bob"), &waiting).await;
    for (anns, bobs) in ann.as_array().unwrap().iter().zip(bob.as_array().unwrap()) {
        assert_ne!(anns, bobs);
    }
    assert_eq!(use_key(&acting_as(&runtime, "ann"), &waiting).await, ann);
    assert_eq!(use_key(&acting_as(&runtime, "bob"), &waiting).await, bob);
    runtime.settle().await;
    assert_eq!(runtime.probe("counter", "b").fields().await["count"], 2);
    assert_eq!(
        crate::runs::count_of(&runtime, &waiting, "signal.received").await,
        2
    );
}

#[tokio::test]
async fn start_with_the_same_key_and_other_options_is_refused() {
    let runtime = start("").await;
    let job = runtime.probe("job", "a").idempotency_key("1");
    let options = || StartOptions::default().max_tool_calls(5);
    let first = job
        .start_json("script", r#"{"ops": []}"#, options())
        .await
        .unwrap();
    for other in [
        StartOptions::default(),
        options().priority(0),
        options().job_id("j"),
        options().on_behalf_of("ann"),
    ] {
        let refusal = job
            .start_json("script", r#"{"ops": []}"#, other)
            .await
            .unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::IdempotencyMismatch);
    }
    // The default priority, written out, is the same request.
    let started = job
        .start_json("script", r#"{"ops": []}"#, options().priority(2))
        .await
        .unwrap();
    assert_eq!(started.id, first.id);
}

/// `keys-0.1.0.backup.xz` is a backup that release 0.1.0 took of `examples/pipeline`. In it,
/// `admin` has made a start, a fork of that and a firing, each with the key `1`, and GitHub has
/// made the delivery `d1`.
#[tokio::test(flavor = "multi_thread")]
async fn repeat_finds_the_runs_that_the_first_release_stored_under_a_key_or_a_delivery_id() {
    let dir = tempfile::tempdir().unwrap();
    let backup = dir.path().join("backup");
    let unpacked = std::process::Command::new("xz")
        .arg("-dc")
        .arg(root().join("tests/govern/keys-0.1.0.backup.xz"))
        .output();
    std::fs::write(&backup, unpacked.unwrap().stdout).unwrap();
    let settings = builder().master_key(MASTER_KEY).secret(
        "pipeline",
        "github-webhook",
        super::sources::SECRET,
    );
    settings
        .clone()
        .restore(dir.path().join("data"), backup)
        .await
        .unwrap();
    let runtime = TestRuntime::start_in(settings, dir.path().join("data"))
        .await
        .unwrap();
    let app = runtime.app("pipeline");
    let stored = app
        .runs(&RunFilter::default(), &Paging::default())
        .await
        .unwrap()
        .items;
    assert_eq!(stored.len(), 4);
    let is_stored = |id: &str| stored.iter().any(|run| run.id == id);

    let original = &stored
        .iter()
        .find_map(|run| run.origin.as_ref())
        .unwrap()
        .run;
    for (principal, is_repeat) in [("admin", true), ("ann", false)] {
        let app = app.acting_as(principal).unwrap();
        let started = app
            .actor("worker", "a")
            .idempotency_key("1")
            .start("steps", json!({"steps": 1}))
            .await
            .unwrap();
        let fork = app
            .run(original)
            .idempotency_key("1")
            .fork(0, Code::Same)
            .await
            .unwrap();
        let fired = app
            .fire_json("pushed", r#"{"steps": 2}"#, Some("1"))
            .await
            .unwrap();
        assert_eq!(
            [started.id(), &fork.id, &fired.id].map(is_stored),
            [is_repeat; 3],
            "{principal}"
        );
    }
    let body = r#"{"steps": 3}"#;
    let headers = super::sources::signed("github", "d1", 0, body);
    let delivery = app
        .receive_webhook("pushed", &headers, body.as_bytes())
        .await
        .unwrap();
    assert!(
        matches!(&delivery, torpor_runtime::Delivery::Run(id) if is_stored(id)),
        "{delivery:?}"
    );
}
