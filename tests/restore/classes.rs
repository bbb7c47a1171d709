//! Restoring all actors of a class.

use super::*;

async fn increment(runtime: &TestRuntime, names: impl IntoIterator<Item = impl ToString>) {
    let calls = names.into_iter().map(async |name| {
        let counter = runtime.probe("counter", &name.to_string());
        counter.ok("increment", json!({})).await;
    });
    futures_util::future::join_all(calls).await;
}

async fn counts(runtime: &TestRuntime, names: &[&str]) -> Value {
    let mut counts = Vec::new();
    for name in names {
        counts.push(runtime.probe("counter", name).ok("get", json!({})).await);
    }
    counts.into()
}

#[tokio::test]
async fn class_goes_back_to_just_before_a_deployment_while_halted_and_that_can_be_undone() {
    let runtime = start("").await;
    let app = runtime.app("probe");
    let names = ["spoiled", "idle", "new", "after-rollback"];
    increment(&runtime, ["spoiled", "idle", "after-rollback"]).await;
    put(&runtime.probe("store", "other"), "k", 1).await;
    // No time passes, so only the version tells the writes apart.
    runtime.deploy(probe("# the bad version")).await.unwrap();
    increment(&runtime, ["spoiled", "spoiled", "new"]).await;
    put(&runtime.probe("store", "other"), "k", 2).await;
    runtime.jump(2 * MINUTE);
    app.roll_back(None).await.unwrap();
    increment(&runtime, ["spoiled", "after-rollback"]).await;

    crate::govern::set(&runtime, json!({"halted": ["counter"]})).await;
    let point = RestorePoint::BeforeVersion(2);
    let done = app.restore_class("counter", point).await.unwrap();
    crate::govern::set(&runtime, json!({"halted": []})).await;
    assert_eq!((done.restored, done.unchanged, done.failed), (3, 1, 0));
    assert_eq!(counts(&runtime, &names).await, json!([1, 1, 0, 1]));
    assert_eq!(get(&runtime.probe("store", "other"), "k").await, 2);
    assert_eq!(
        runtime.probe("counter", "idle").info().await.unwrap().facts,
        0
    );
    let entries = audited(&runtime, "class.restore").await;
    assert_eq!(entries.last().unwrap()["details"]["restored"], 3);

    increment(&runtime, ["idle"]).await;
    let undo = RestorePoint::Bookmark(done.bookmark);
    app.restore_class("counter", undo).await.unwrap();
    assert_eq!(counts(&runtime, &names).await, json!([4, 2, 1, 2]));
}

#[tokio::test]
async fn actor_whose_history_was_dropped_is_reported_and_does_not_stop_the_others() {
    let runtime = start("[actors.store]\nlimits = { actor_disk = '64KiB' }").await;
    let small = runtime.probe("store", "small");
    let churning = runtime.probe("store", "churning");
    put(&small, "k", 1).await;
    fill(&churning, 1, 40_000).await;
    let at = runtime.now() + MINUTE;
    for size in 40_001..40_004 {
        runtime.jump(2 * MINUTE);
        put(&small, "k", size).await;
        fill(&churning, 1, size).await;
    }
    let app = runtime.app("probe");
    let done = app.restore_class("store", RestorePoint::At(at)).await;
    let done = done.unwrap();
    assert_eq!((done.restored, done.failed), (1, 1));
    assert_error(&done.error.unwrap(), "gone", &["goes back only to"]);
    assert_eq!(logged(&runtime, "not restored"), 1);
    assert_eq!(get(&small, "k").await, 1);
    assert_eq!(storage(&churning).await["0"].len(), 40_003);
}

#[tokio::test(flavor = "multi_thread")]
async fn restore_of_a_class_goes_on_after_a_crash_and_restores_each_actor_once() {
    const ACTORS: u64 = 600;
    let mut runtime = start("").await;
    increment(&runtime, 0..ACTORS).await;
    runtime.deploy(probe("# the bad version")).await.unwrap();
    increment(&runtime, 0..ACTORS).await;

    let app = runtime.app("probe");
    let point = RestorePoint::BeforeVersion(2);
    let restore = async move { app.restore_class("counter", point).await.map(drop) };
    crash_during(&mut runtime, restore, async |runtime| {
        let first = runtime.probe("counter", "0");
        !facts(&first, "torpor.restored").await.is_empty()
    })
    .await;
    runtime.settle().await;

    let app = runtime.app("probe");
    let done = app.last_class_restore("counter").await.unwrap();
    assert_eq!((done.done, done.restored, done.failed), (true, ACTORS, 0));
    for name in 0..ACTORS {
        let counter = runtime.probe("counter", &name.to_string());
        assert_eq!(counter.fields().await["count"], 1);
        assert_eq!(counter.info().await.unwrap().facts, 1);
    }
}
