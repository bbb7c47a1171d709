//! Sleeps, signals and waits for several conditions.

use super::*;

fn wait(signals: &[&str], all: bool, timeout_ms: Option<u64>) -> Value {
    json!({"wait": {"signals": signals, "all": all, "timeout_ms": timeout_ms}})
}

#[tokio::test]
async fn signals_sent_before_the_wait_survive_a_restart_and_arrive_in_order_once() {
    let mut runtime = start("").await;
    let id = script(
        &runtime,
        json!([{"sleep": 5000}, {"signal": "s"}, {"signal": "s"}, wait(&["s"], false, Some(1))]),
    )
    .await;
    for payload in [1, 2, 2] {
        run(&runtime, &id)
            .idempotency_key(payload.to_string())
            .signal("s", payload)
            .await
            .unwrap();
    }
    runtime.restart().await.unwrap();
    runtime.advance(6 * SECOND).await;
    assert_eq!(output(&runtime, &id).await, json!([null, 1, 2, null]));
    let error = run(&runtime, &id).signal("s", 3).await.unwrap_err();
    assert_error(&error, "conflict", &["completed"]);
}

#[tokio::test]
async fn waiting_run_gives_up_its_instance_after_the_grace() {
    let runtime = start("").await;
    let id = script(&runtime, json!([{"signal": "go"}])).await;
    assert_eq!(runtime.resident_runs(), 1);
    assert_eq!(info(&runtime, &id).await.waiting_on, ["signal:go"]);
    runtime.advance(2 * SECOND).await;
    eventually("the instance is gone", async || {
        runtime.resident_runs() == 0
    })
    .await;
    signal(&runtime, &id, "go", json!("x")).await;
    assert_eq!(output(&runtime, &id).await, json!(["x"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn more_waiting_runs_than_slots_is_no_error() {
    let runtime = start_with(builder().run_slots(2), probe("")).await;
    let ids = futures_util::future::join_all(
        (0..50).map(|_| launch(&runtime, json!([{"sleep": 10}, {"sleep": 10}]))),
    )
    .await;
    runtime.advance(SECOND).await;
    for id in ids {
        assert_eq!(output(&runtime, &id).await, json!([null, null]));
    }
}

#[tokio::test]
async fn any_takes_the_earliest_and_all_takes_nothing_at_a_time_out() {
    let runtime = start("").await;
    let ops = json!([
        {"sleep": 1000},
        wait(&["a", "b"], false, None),
        wait(&["a", "c"], true, Some(1000)),
        wait(&["a", "a"], true, None),
    ]);
    let id = script(&runtime, ops).await;
    signal(&runtime, &id, "b", json!("b1")).await;
    signal(&runtime, &id, "a", json!("a1")).await;
    runtime.advance(3 * SECOND).await;
    signal(&runtime, &id, "a", json!("a2")).await;
    assert_eq!(
        output(&runtime, &id).await,
        json!([null, ["b1"], null, ["a1", "a2"]])
    );
}

#[tokio::test]
async fn paused_run_keeps_its_wake_ups_and_a_signal_after_the_time_out_is_late() {
    let runtime = start("").await;
    let id = script(
        &runtime,
        json!([wait(&["s"], false, Some(1000)), {"signal": "s"}]),
    )
    .await;
    run(&runtime, &id).pause().await.unwrap();
    runtime.advance(2 * SECOND).await;
    for n in 0..3 {
        signal(&runtime, &id, "s", json!(n)).await;
    }
    assert_eq!(info(&runtime, &id).await.status, Status::Suspended);
    assert_eq!(info(&runtime, &id).await.effects, 0);
    run(&runtime, &id).resume().await.unwrap();
    assert_eq!(output(&runtime, &id).await, json!([null, 0]));
    assert_eq!(count_of(&runtime, &id, "run.woken").await, 1);
}

#[tokio::test]
async fn wake_by_hand_ends_a_sleep_but_not_a_wait_for_a_signal() {
    let runtime = start("").await;
    let id = script(
        &runtime,
        json!([{"sleep": 86_400_000}, wait(&["s"], false, Some(5000))]),
    )
    .await;
    for _ in 0..2 {
        run(&runtime, &id).wake().await.unwrap();
        runtime.settle().await;
        assert_eq!(info(&runtime, &id).await.waiting_on, ["signal:s"]);
    }
}
