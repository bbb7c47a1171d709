//! What a restore of one actor changes and leaves, and how long history lasts.

use super::*;

#[tokio::test]
async fn restore_reaches_the_running_guest_is_recorded_and_can_be_undone() {
    let runtime = start("").await;
    let counter = runtime.probe("counter", "a");
    counter.ok("increment", json!({})).await;
    let bookmark = counter.bookmark().await.unwrap();
    let keyed = counter.idempotency_key("second");
    assert_eq!(keyed.ok("increment", json!({})).await, 2);

    let restorer = counter.idempotency_key("restore");
    let restored = restorer.restore(bookmark.clone()).await.unwrap();
    assert_eq!(counter.ok("get", json!({})).await, 1);
    // The remembered key did not go back, so its call is not made again.
    assert_eq!(keyed.ok("increment", json!({})).await, 2);
    assert_eq!(counter.ok("get", json!({})).await, 1);
    let repeat = restorer.restore(bookmark.clone()).await.unwrap();
    assert_eq!(repeat.bookmark, restored.bookmark);

    let recorded = facts(&counter, "torpor.restored").await;
    assert_eq!(recorded.len(), 1);
    assert_eq!(recorded[0]["to"]["bookmark"], bookmark.id);
    let entries = audited(&runtime, "actor.restore").await;
    assert_eq!(entries.len(), 1);
    assert_eq!(entries[0]["details"]["undo"], restored.bookmark);

    let undo = RestorePoint::Bookmark(restored.bookmark);
    counter.restore(undo).await.unwrap();
    assert_eq!(counter.ok("get", json!({})).await, 2);
    assert_eq!(facts(&counter, "torpor.restored").await.len(), 2);
}

#[tokio::test]
async fn restore_to_a_time_has_no_later_write_and_lacks_less_than_a_minute() {
    let runtime = start("").await;
    let counter = runtime.probe("counter", "a");
    let began = runtime.now();
    for _ in 0..40 {
        runtime.jump(7 * SECOND);
        counter.ok("increment", json!({})).await;
    }
    for seconds in [3, 61, 100, 130, 200, 279] {
        let at = began + seconds * SECOND;
        let restored = counter.restore(RestorePoint::At(at)).await.unwrap();
        let count = counter.ok("get", json!({})).await.as_u64().unwrap() as u32;
        let allowed = seconds.saturating_sub(60) / 7..=seconds / 7;
        assert!(allowed.contains(&count), "{count} after {seconds} s");
        assert!(restored.as_of <= at && at.since(restored.as_of) < MINUTE);
    }
}

#[tokio::test]
async fn alarm_that_has_rung_since_the_bookmark_rings_again() {
    let runtime = start("").await;
    let bell = runtime.probe("bell", "a");
    bell.ok("arm", json!({"ms": 1000})).await;
    let bookmark = bell.bookmark().await.unwrap();
    runtime.advance(HOUR).await;
    bell.ok("arm", json!({"ms": 86_400_000, "repeats": 1}))
        .await;

    bell.restore(bookmark).await.unwrap();
    runtime.settle().await;
    let fields = json!({"rings": 1, "repeats": 0, "failures": 0});
    assert_eq!(bell.fields().await, fields);
    assert!(bell.info().await.unwrap().alarm.is_none());
}

#[tokio::test]
async fn bookmarks_stay_exact_when_the_clock_is_set_back() {
    let runtime = start("").await;
    let actor = runtime.probe("store", "a");
    let began = runtime.now();
    runtime.jump(HOUR);
    put(&actor, "k", 1).await;
    let bookmark = actor.bookmark().await.unwrap();
    put(&actor, "k", 2).await;
    runtime.set_clock(began);
    for value in 3..6 {
        put(&actor, "k", value).await;
        runtime.jump(2 * MINUTE);
    }
    let at = began + 3 * MINUTE;
    actor.restore(RestorePoint::At(at)).await.unwrap();
    assert_eq!(get(&actor, "k").await, 4);
    actor.restore(bookmark).await.unwrap();
    assert_eq!(get(&actor, "k").await, 1);
}

#[tokio::test]
async fn old_values_leave_the_store_when_the_span_is_over_or_the_actor_is_deleted() {
    let runtime = start("[actors.store]\nhistory = '2h'").await;
    for name in ["expires", "deleted"] {
        let actor = runtime.probe("store", name);
        let overwritten = format!("overwritten in {name}");
        let cleared = format!("cleared in {name}");
        put(&actor, "a", &*overwritten).await;
        put(&actor, "b", &*cleared).await;
        let bookmark = actor.bookmark().await.unwrap();
        put(&actor, "a", 1).await;
        actor.ok("start-over", json!({"key": "c"})).await;
        runtime.advance(2 * HOUR).await;
        assert!(is_stored(&runtime, &overwritten).await);
        assert!(is_stored(&runtime, &cleared).await);

        let refusal = if name == "deleted" {
            actor.delete().await.unwrap();
            put(&actor, "c", 0).await;
            "not_found"
        } else {
            runtime.advance(HOUR).await;
            "gone"
        };
        assert!(!is_stored(&runtime, &overwritten).await);
        assert!(!is_stored(&runtime, &cleared).await);
        assert_eq!(actor.info().await.unwrap().disk.history_bytes, 0);
        assert_error(&actor.restore(bookmark).await.unwrap_err(), refusal, &[]);
        assert_eq!(get(&actor, "c").await, 0);
    }
}

#[tokio::test]
async fn class_without_history_keeps_none_and_cannot_go_back_past_that_time() {
    let runtime = start("").await;
    let actor = runtime.probe("store", "a");
    put(&actor, "k", "the first value").await;
    let bookmark = actor.bookmark().await.unwrap();
    put(&actor, "k", 2).await;

    let off = "[actors.store]\nhistory = 'off'";
    runtime.deploy(probe(off)).await.unwrap();
    let while_off = runtime.now();
    runtime.jump(2 * MINUTE);
    put(&actor, "k", 3).await;
    assert!(!is_stored(&runtime, "the first value").await);
    assert_eq!(actor.info().await.unwrap().restorable_from, None);
    let error = actor.bookmark().await.unwrap_err();
    assert_error(&error, "conflict", &["keeps no history", "history = "]);

    runtime.jump(2 * MINUTE);
    runtime.deploy(probe("# on again")).await.unwrap();
    put(&actor, "k", 4).await;
    for point in [
        bookmark.into(),
        RestorePoint::At(while_off),
        RestorePoint::BeforeVersion(2),
    ] {
        assert_error(&actor.restore(point).await.unwrap_err(), "gone", &[]);
    }
    actor.restore(RestorePoint::BeforeVersion(3)).await.unwrap();
    assert_eq!(get(&actor, "k").await, 3);
}

#[tokio::test]
async fn bad_points_are_refused_and_change_nothing() {
    let runtime = start("").await;
    let actor = runtime.probe("store", "a");
    let other = runtime.probe("store", "b");
    let began = runtime.now();
    put(&actor, "k", 1).await;
    put(&other, "k", 2).await;
    runtime.jump(8 * DAY);
    for (point, code, part) in [
        (
            other.bookmark().await.unwrap().into(),
            "not_found",
            "another actor's",
        ),
        (
            RestorePoint::Bookmark("a-1".into()),
            "invalid_request",
            "not a bookmark",
        ),
        (RestorePoint::At(began), "gone", "goes back to"),
        (
            RestorePoint::At(began + 9 * DAY),
            "invalid_request",
            "future",
        ),
        (RestorePoint::BeforeVersion(9), "not_found", "no version 9"),
    ] {
        assert_error(&actor.restore(point).await.unwrap_err(), code, &[part]);
    }
    assert_eq!(get(&actor, "k").await, 1);
    assert_eq!(actor.info().await.unwrap().facts, 0);

    let missing = runtime.probe("store", "missing").bookmark().await;
    assert_error(&missing.unwrap_err(), "not_found", &["no actor"]);
    let taken = actor.copy_to("b", None).await.err().unwrap();
    assert_error(&taken, "conflict", &["exists already"]);
    let deployed = runtime
        .deploy(probe("[actors.store]\nhistory = '5s'"))
        .await;
    assert_error(&deployed.unwrap_err(), "invalid_manifest", &["365d"]);
}
