//! Calls to and between actors: cycles, queues and idempotency keys.

use crate::support::*;

async fn holding_mock(limits: &str) -> (Mock, Bundle) {
    let mock = Mock::start(|_| Reply::Hold).await;
    let bundle = probe(&format!(
        "[actors.peer]\negress = ['{}']\nlimits = {{ {limits} }}",
        mock.url
    ));
    (mock, bundle)
}

#[tokio::test]
async fn call_cycle_fails_at_once_and_leaves_both_actors_usable() {
    let runtime = start("").await;
    let a = runtime.probe("peer", "a");
    let b = runtime.probe("peer", "b");
    let error = a.err("relay", json!({"path": ["a"]})).await;
    assert_error(&error, "call_cycle", &["peer/a -> peer/a"]);
    let error = a.err("relay", json!({"path": ["b", "a"]})).await;
    assert_error(&error, "call_cycle", &["peer/b -> peer/a -> peer/b"]);
    assert_eq!(
        a.ok("relay", json!({"path": ["b"]})).await,
        json!(["a", "b"])
    );
    assert_eq!(
        b.ok("relay", json!({"path": ["a"]})).await,
        json!(["b", "a"])
    );
    a.delete().await.unwrap();
    b.delete().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn cycle_of_two_independent_turns_fails_exactly_one() {
    let (mock, bundle) = holding_mock("").await;
    let runtime = start_with(builder(), bundle).await;
    let relay = |from: &str, to: &str| {
        let arguments = json!({"path": [to], "pause": mock.url});
        spawn_call(runtime.probe("peer", from), "relay", arguments)
    };
    let a = relay("a", "b");
    let b = relay("b", "a");
    mock.wait_for(2).await;
    mock.release();
    let failures: Vec<_> = [a.await.unwrap(), b.await.unwrap()]
        .into_iter()
        .filter_map(Result::err)
        .collect();
    assert_eq!(failures.len(), 1, "{failures:?}");
    assert_eq!(failures[0].code(), "call_cycle", "{failures:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn callers_cannot_use_up_the_slots_of_their_callees() {
    let runtime = start_with(builder().slots(2), probe("")).await;
    let chain = |n: usize, length: usize| {
        let path: Vec<_> = (1..length)
            .map(|depth| format!("{}-{depth}", n % 5))
            .collect();
        json!({"path": path})
    };
    let calls: Vec<_> = (0..40)
        .map(|n| spawn_call(runtime.probe("peer", &n.to_string()), "relay", chain(n, 16)))
        .collect();
    for call in calls {
        assert_eq!(call.await.unwrap().unwrap().as_array().unwrap().len(), 16);
    }
    let error = runtime.probe("peer", "x").err("relay", chain(0, 17)).await;
    assert_error(&error, "limit_exceeded", &["16 actors"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn queue_on_one_actor_is_bounded_and_does_not_hold_up_others() {
    let (mock, bundle) = holding_mock("waiting_calls = 5").await;
    let runtime = start_with(builder().slots(2), bundle).await;
    let busy = runtime.probe("peer", "busy");
    let first = spawn_call(
        busy.clone(),
        "relay",
        json!({"path": [], "pause": mock.url}),
    );
    mock.wait_for(1).await;
    let mut waiting: futures_util::stream::FuturesUnordered<_> = (0..6)
        .map(|_| spawn_call(busy.clone(), "heal", json!({})))
        .collect();
    let refused = futures_util::StreamExt::next(&mut waiting)
        .await
        .unwrap()
        .unwrap();
    assert_error(&refused.unwrap_err(), "overloaded", &["waiting_calls"]);
    let answer = runtime
        .probe("counter", "free")
        .ok("increment", json!({}))
        .await;
    assert_eq!(answer, 1);
    mock.release();
    for call in waiting.into_iter().chain([first]) {
        call.await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn rollback_does_not_undo_a_blocking_call() {
    let runtime = start("").await;
    runtime
        .probe("peer", "a")
        .err("bump", json!({"counter": "c", "then_fail": true}))
        .await;
    assert_eq!(runtime.probe("counter", "c").ok("get", json!({})).await, 1);
}

#[tokio::test]
async fn callee_knows_its_caller_and_errors_name_what_is_missing() {
    let runtime = start("[vars]\ngreeting = 'hi'").await;
    let call = |class: &str, method: &str, arguments: Value| {
        json!({
            "class": class,
            "method": method,
            "arguments": arguments,
        })
    };
    let peer = runtime.probe("peer", "a");
    let expected = json!(["probe", 1, "peer", "other", {"class": "peer", "name": "a"}, "hi"]);
    assert_eq!(
        peer.ok("call-any", call("peer", "whoami", json!({}))).await,
        expected
    );
    let error = peer.err("call-any", call("nope", "get", json!({}))).await;
    assert_error(&error, "not_found", &["no class `nope`", "`counter`"]);
    let error = peer
        .err("call-any", call("counter", "nope", json!({})))
        .await;
    assert_error(&error, "not_found", &["`get`, `increment`"]);
    let error = peer
        .err("call-any", call("counter", "get", json!({"x": 1})))
        .await;
    assert_error(&error, "call_failed", &["unknown field `x`"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn idempotency_key_gives_one_execution_and_one_answer() {
    let mut runtime = start("").await;
    let keyed = |runtime: &TestRuntime| runtime.probe("store", "a").idempotency_key("k");
    let calls: Vec<_> = (0..10)
        .map(|_| spawn_call(keyed(&runtime), "step", json!({"padding": 1})))
        .collect();
    for call in calls {
        assert_eq!(call.await.unwrap().unwrap(), 1);
    }
    runtime.restart().await.unwrap();
    let answer = keyed(&runtime)
        .call_json("step", " { \"padding\" : 1 }\n")
        .await
        .unwrap();
    assert_eq!(answer, "1");
    for (method, arguments) in [("step", json!({"padding": 2})), ("steps", json!({}))] {
        assert_eq!(
            keyed(&runtime).err(method, arguments).await.kind(),
            ErrorKind::IdempotencyMismatch
        );
    }
    assert_eq!(runtime.probe("store", "a").fields().await["writes"], 1);
}

#[tokio::test]
async fn failed_call_with_an_idempotency_key_is_not_run_again() {
    let runtime = start("").await;
    let peer = runtime.probe("peer", "a").idempotency_key("k");
    let arguments = json!({"counter": "c", "then_fail": true});
    assert_eq!(
        peer.err("bump", arguments.clone()).await,
        peer.err("bump", arguments).await
    );
    assert_eq!(runtime.probe("counter", "c").ok("get", json!({})).await, 1);
}

#[tokio::test]
async fn names_are_checked() {
    let runtime = start("").await;
    let answer = runtime
        .probe("counter", &"é".repeat(256))
        .ok("increment", json!({}))
        .await;
    assert_eq!(answer, 1);
    for name in ["", ".", "..", "a\0b", "a\nb", &"x".repeat(513)] {
        let error = runtime.probe("counter", name).err("get", json!({})).await;
        assert_error(&error, "invalid_request", &["the actor's name"]);
    }
}
