//! What a release stored before there were quotas and history is counted, and can go back.

use torpor_runtime::{RestorePoint, Timestamp};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn cells_of_the_first_release_are_counted_once_and_have_history_from_the_upgrade() {
    let stored = unpack(&root().join("tests/releases/0.1.0"));
    let outside = Outside::start().await;
    let mut runtime = TestRuntime::start_in(outside.builder(), stored.path().join("data"))
        .await
        .unwrap();
    let upgraded_at = runtime.now();
    runtime.settle().await;
    let app = runtime.app("probe");
    let usage = app.disk_usage().await.unwrap();
    assert!(
        usage.data_bytes > 100_000,
        "its component counts: {usage:?}"
    );

    let actor = runtime.probe("peer", "c");
    let info = actor.info().await.unwrap();
    assert!(info.disk.data_bytes > 0);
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

    runtime.settle().await;
    let before = app.disk_usage().await.unwrap().data_bytes;
    runtime.restart().await.unwrap();
    runtime.settle().await;
    let app = runtime.app("probe");
    assert_eq!(app.disk_usage().await.unwrap().data_bytes, before);
    let of_actor = runtime.probe("peer", "c").info().await.unwrap().disk;
    runtime.probe("peer", "c").delete().await.unwrap();
    let after = app.disk_usage().await.unwrap().data_bytes;
    assert_eq!(after, before - of_actor.data_bytes);
}
