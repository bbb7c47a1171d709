//! An actor's key-value storage: ranges, limits and rollback.

use crate::support::*;

#[tokio::test]
async fn keys_page_in_utf8_byte_order_before_and_after_a_restart() {
    let mut runtime = start("").await;
    let sorted = ["#", "-", "B", "a", "\u{ff21}", "\u{1f600}"];
    let entries: serde_json::Map<_, _> = sorted
        .iter()
        .map(|key| (key.to_string(), json!(1)))
        .collect();
    runtime
        .probe("store", "a")
        .ok("put", json!({"entries": entries}))
        .await;
    for _ in 0..2 {
        let mut range = json!({"limit": 2});
        let mut listed = Vec::new();
        while let Some(page) = runtime
            .probe("store", "a")
            .ok("list", json!({"range": range}))
            .await
            .as_array()
            .filter(|page| !page.is_empty())
        {
            range["start_after"] = page[1].clone();
            listed.extend(page.clone());
        }
        assert_eq!(json!(listed), json!(sorted));
        runtime.restart().await.unwrap();
    }
}

#[tokio::test]
async fn each_range_option_narrows_the_list() {
    let runtime = start("").await;
    let store = runtime.probe("store", "a");
    store
        .ok(
            "put",
            json!({"entries": {"": 0, "a": 1, "a/1": 2, "a/2": 3, "b": 4}}),
        )
        .await;
    runtime
        .probe("store", "ab")
        .ok("put", json!({"entries": {"neighbour": 0}}))
        .await;
    for (range, expected) in [
        (json!({}), json!(["", "a", "a/1", "a/2", "b"])),
        (json!({"start": "a/1"}), json!(["a/1", "a/2", "b"])),
        (
            json!({"start_after": "a", "end": "b"}),
            json!(["a/1", "a/2"]),
        ),
        (
            json!({"prefix": "a/", "reverse": true}),
            json!(["a/2", "a/1"]),
        ),
        (
            json!({"prefix": "a", "end": "a/2", "reverse": true, "limit": 1}),
            json!(["a/1"]),
        ),
        (json!({"start": "b", "end": "a"}), json!([])),
        (json!({"limit": 0}), json!([])),
    ] {
        assert_eq!(
            store.ok("list", json!({"range": range})).await,
            expected,
            "{range}"
        );
    }
}

#[tokio::test]
async fn batches_and_delete_all_work_on_any_number_of_keys() {
    let mut runtime = start("").await;
    let store = runtime.probe("store", "a");
    store
        .ok("put", json!({"entries": {"x": 1, "y": [2]}}))
        .await;
    assert_eq!(
        store.ok("get", json!({"keys": ["y", "absent", "x"]})).await,
        json!([[2], null, 1])
    );
    assert_eq!(
        store
            .ok("delete", json!({"keys": ["x", "x", "absent"]}))
            .await,
        1
    );
    store.ok("fill", json!({"count": 2500, "size": 1})).await;
    assert_eq!(
        store.ok("list", json!({})).await.as_array().unwrap().len(),
        2501
    );
    assert_eq!(
        store.ok("start-over", json!({"key": "7"})).await,
        json!(["7"])
    );
    runtime.restart().await.unwrap();
    runtime.settle().await;
    assert_eq!(
        runtime.probe("store", "a").ok("list", json!({})).await,
        json!(["7"])
    );
}

#[tokio::test]
async fn value_of_exactly_the_limit_is_stored_and_one_byte_more_fails_once() {
    let runtime = start("").await;
    let store = runtime.probe("store", "a");
    let limit = 8 << 20;
    assert_eq!(
        store.ok("fill", json!({"count": 1, "size": limit})).await,
        limit
    );
    let over = json!({"count": 1, "size": limit + 1});
    let error = store.err("fill", over.clone()).await;
    assert_error(&error, "limit_exceeded", &["`value_size` limit of 8 MiB"]);

    store
        .send("fill", over, SendOptions::default())
        .await
        .unwrap();
    runtime.settle().await;
    assert_eq!(
        store.dead_letters(&Paging::default()).await.unwrap().items[0].attempts,
        1
    );
}

#[tokio::test]
async fn keys_and_whole_turns_have_limits_too() {
    let runtime = start("[actors.store]\nlimits = { turn_writes = '100KiB' }").await;
    let store = runtime.probe("store", "a");
    store
        .ok("put", json!({"entries": {"k".repeat(2048): 1}}))
        .await;
    let error = store
        .err("put", json!({"entries": {"k".repeat(2049): 1}}))
        .await;
    assert_error(&error, "limit_exceeded", &["key_size"]);
    let error = store
        .err("fill", json!({"count": 11, "size": 10_000}))
        .await;
    assert_error(&error, "limit_exceeded", &["turn_writes"]);
    assert_eq!(store.ok("get", json!({"keys": ["0"]})).await, json!([null]));
}

#[tokio::test]
async fn failed_turn_leaves_no_trace_in_fields_storage_alarm_or_outbox() {
    let runtime = start("").await;
    let store = runtime.probe("store", "a");
    store.ok("step", json!({"padding": 0})).await;
    for (how, code) in [("error", "spoiled"), ("panic", "trap")] {
        assert_eq!(store.err("spoil", json!({"how": how})).await.code(), code);
        runtime.advance(HOUR).await;
        assert_eq!(store.ok("steps", json!({})).await, json!([1, 1, 1]));
        assert_eq!(store.ok("list", json!({})).await, json!(["left", "right"]));
        let answer = runtime
            .probe("counter", "witness")
            .ok("get", json!({}))
            .await;
        assert_eq!(answer, 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hundred_actors_on_four_slots_commit_at_once() {
    let mut runtime = start_with(builder().slots(4), probe("")).await;
    let calls: Vec<_> = (0..600)
        .map(|n| {
            spawn_call(
                runtime.probe("counter", &(n % 200).to_string()),
                "increment",
                json!({}),
            )
        })
        .collect();
    for call in calls {
        call.await.unwrap().unwrap();
    }
    assert!(runtime.resident_actors() <= 4);
    runtime.shutdown(5 * SECOND).await.unwrap();
    runtime.restart().await.unwrap();
    for n in 0..200 {
        assert_eq!(
            runtime.probe("counter", &n.to_string()).fields().await["count"],
            3
        );
    }
}

#[tokio::test]
async fn idle_actor_is_evicted_and_wakes_with_its_state() {
    let runtime = start("").await;
    let counter = runtime.probe("counter", "a");
    counter.ok("increment", json!({})).await;
    runtime.advance(59 * SECOND).await;
    assert_eq!(runtime.resident_actors(), 1);
    runtime.advance(SECOND).await;
    assert_eq!(runtime.resident_actors(), 0);
    assert_eq!(counter.ok("increment", json!({})).await, 2);
}

#[tokio::test]
async fn deleted_actor_starts_afresh_and_its_neighbours_stay() {
    let runtime = start("").await;
    for name in ["a", "a/b"] {
        runtime
            .probe("store", name)
            .idempotency_key("k")
            .ok("step", json!({"padding": 0}))
            .await;
    }
    let store = runtime.probe("store", "a");
    store
        .send(
            "step",
            json!({"padding": 0}),
            SendOptions::default().delay(SECOND),
        )
        .await
        .unwrap();
    store.delete().await.unwrap();
    runtime.advance(HOUR).await;
    assert_eq!(
        store.delete().await.unwrap_err().kind(),
        ErrorKind::NotFound
    );
    assert_eq!(
        store.idempotency_key("k").ok("steps", json!({})).await,
        json!([0, 0, 0])
    );
    assert_eq!(
        runtime.probe("store", "a/b").ok("steps", json!({})).await,
        json!([1, 1, 1])
    );
}
