//! What a release stored before there were quotas and history is counted, and can go back.

use torpor_runtime::{RestorePoint, Timestamp};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn cells_of_the_first_release_are_counted_and_have_history_from_the_upgrade() {
    let stored = unpack(&root().join("tests/releases/0.1.0"));
    let outside = Outside::start().await;
    let runtime = TestRuntime::start_in(outside.builder(), stored.path().join("data"))
        .await
        .unwrap();
    let upgraded_at = runtime.now();
    let app = runtime.app("probe");
    let actor = runtime.probe("peer", "c");
    // The release's data has a run that spins, so the runtime never settles.
    eventually("the actor and a component are counted", async || {
        let of_actor = actor.info().await.unwrap().disk.data_bytes;
        of_actor > 0 && app.disk_usage().await.unwrap().data_bytes > 100_000
    })
    .await;

    let info = actor.info().await.unwrap();
    assert_eq!(info.restorable_from, Some(upgraded_at));
    let fields = actor.fields().await;
    runtime.jump(SECOND);
    actor.ok("hear", json!({"text": "after the upgrade"})).await;
    assert_ne!(actor.fields().await, fields);
    let too_early = Timestamp::from_unix_ms(upgraded_at.unix_ms() - 1);
    let error = actor.restore(RestorePoint::At(too_early)).await;
    assert_error(&error.unwrap_err(), "gone", &[]);
    actor.restore(RestorePoint::At(upgraded_at)).await.unwrap();
    assert_eq!(actor.fields().await, fields);
}
