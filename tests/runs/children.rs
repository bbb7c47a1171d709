//! Child runs: spawning, joining, asking and cancelling.

use super::*;

#[tokio::test]
async fn first_child_to_end_is_the_same_in_a_replay() {
    let mut runtime = start("").await;
    let id = script(
        &runtime,
        json!([
            {"spawn": [{"sleep": 900}]},
            {"spawn": [{"sleep": 100}]},
            "join_any",
            {"signal": "go"},
            "join_any",
        ]),
    )
    .await;
    runtime.advance(SECOND).await;
    runtime.restart().await.unwrap();
    signal(&runtime, &id, "go", json!(0)).await;
    assert_eq!(output(&runtime, &id).await, json!([null, null, 1, 0, 1]));
}

#[tokio::test]
async fn spawn_budget_is_the_roots_at_any_depth() {
    let runtime = start("[actors.job]\nlimits = { max_spawns = 12, concurrent_runs = 1 }").await;
    let chain = |depth| (0..depth).fold(json!([]), |ops, _| json!([{"spawn": ops}, "join_all"]));
    output(&runtime, &script(&runtime, chain(12)).await).await;
    let over = script(&runtime, chain(13)).await;
    let error = failure(&runtime, &over, Status::Failed).await;
    assert_error(&error, "spawn_denied", &["max_spawns", &over]);
}

#[tokio::test]
async fn cancel_reaches_every_descendant_even_below_a_child_that_has_ended() {
    let runtime = start("").await;
    let waits = json!([{"try": [[{"signal": "never"}], [{"bump": "tidied"}]]}]);
    let id = script(
        &runtime,
        json!([{"spawn": [{"spawn": waits}]}, {"spawn": waits}, "join_all"]),
    )
    .await;
    runtime.evict();
    run(&runtime, &id).cancel().await.unwrap();
    runtime.settle().await;
    assert_eq!(
        list(&runtime, RunFilter::default().status(Status::Cancelled))
            .await
            .len(),
        3
    );
    assert_eq!(
        runtime.probe("counter", "tidied").fields().await["count"],
        2
    );
}

#[tokio::test]
async fn cancel_reaches_the_children_of_the_run_that_was_continued() {
    let runtime = start("").await;
    let waits = json!([{"signal": "never"}]);
    let id = script(&runtime, json!([{"spawn": waits}, {"continue": waits}])).await;
    run(&runtime, &info(&runtime, &id).await.continued_as.unwrap())
        .cancel()
        .await
        .unwrap();
    runtime.settle().await;
    assert_eq!(
        list(&runtime, RunFilter::default().status(Status::Cancelled))
            .await
            .len(),
        2
    );
}

#[tokio::test]
async fn ask_has_four_outcomes() {
    let runtime = start("").await;
    let ask = |ops: Value| json!({"ask": [ops, 1000]});
    let waits = json!([{"signal": "go"}]);
    let ops = json!([
        ask(json!([{"bump": "c"}])),
        ask(json!([{"fail": {"permanent": true}}])),
        ask(waits.clone()),
        ask(waits)
    ]);
    let id = script(&runtime, ops).await;
    let asked = async || {
        list(
            &runtime,
            RunFilter::default().actor("job", "asked").active(),
        )
        .await
        .remove(0)
        .id
    };
    run(&runtime, &asked().await).cancel().await.unwrap();
    runtime.advance(SECOND).await;
    let expected = json!([
        ["replied", [1]],
        ["failed", "scripted"],
        ["cancelled"],
        ["timed out", asked().await]
    ]);
    assert_eq!(output(&runtime, &id).await, expected);
}

#[tokio::test]
async fn any_run_can_be_joined_and_one_that_does_not_exist_is_an_error() {
    let runtime = start("").await;
    let other = script(&runtime, json!([{"signal": "go"}])).await;
    let joiner = script(
        &runtime,
        json!([
            {"join": other},
            {"try": [[{"join": "nonsense"}], []]},
            {"try": [[{"join": "0".repeat(32)}], []]},
        ]),
    )
    .await;
    signal(&runtime, &other, "go", json!(7)).await;
    runtime.advance(61 * SECOND).await;
    assert_eq!(
        output(&runtime, &joiner).await,
        json!([[7], "not_found", "not_found"])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn pipeline_fans_out_fetches_and_waits() {
    let mock = Mock::echo().await;
    let runtime =
        crate::examples::example(builder().var("target_url", &mock.url), "pipeline").await;
    let worker = runtime.actor("pipeline", "worker", "a");
    for (handler, parameter, count) in [
        ("steps", "steps", 5),
        ("fetch", "count", 2),
        ("fan-out", "children", 300),
        ("fan-out", "children", 0),
    ] {
        let run = worker
            .start(handler, json!({parameter: count}))
            .await
            .unwrap();
        assert_eq!(run.output::<u64>().await, Ok(count));
    }
    assert_eq!(paths(&mock), ["/0", "/1"]);
    let waiting = worker
        .start("wait", json!({"signal": "s", "timeouts_ms": [1000, 1000]}))
        .await
        .unwrap();
    waiting.signal("s", json!({"n": 1})).await.unwrap();
    runtime.advance(SECOND).await;
    assert_eq!(waiting.output::<Value>().await, Ok(json!([{"n": 1}, null])));
}
