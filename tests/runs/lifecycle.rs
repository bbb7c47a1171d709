//! A run's life: queueing, retries, pauses, cancellation and time-outs.

use super::*;

#[tokio::test]
async fn three_attempts_in_all_however_the_back_offs_are_cut_by_restarts() {
    let mock = flaky(usize::MAX).await;
    let mut runtime = start_for(&mock, "run_retry = { attempts = 3 }").await;
    let id = script(&runtime, json!([get(&mock, "good"), get(&mock, "flaky")])).await;
    for _ in 0..5 {
        runtime.restart().await.unwrap();
        runtime.advance(SECOND).await;
    }
    assert_eq!(
        failure(&runtime, &id, Status::Failed).await.code(),
        "http_status"
    );
    assert_eq!(paths(&mock), ["/good", "/flaky", "/flaky", "/flaky"]);
    assert_eq!(info(&runtime, &id).await.attempt, 3);
}

#[tokio::test]
async fn progress_between_failures_earns_no_further_attempts() {
    let seen = std::sync::Mutex::new(std::collections::HashSet::new());
    let fails_first = move |request: &http::Request<_>| {
        Reply::Status(if seen.lock().unwrap().insert(request.uri().clone()) {
            503
        } else {
            200
        })
    };
    let mock = Mock::start(fails_first).await;
    let mut runtime = start_for(&mock, "run_retry = { attempts = 3 }").await;
    let id = script(
        &runtime,
        json!(["a", "b", "c", "d"].map(|path| get(&mock, path))),
    )
    .await;
    runtime.restart().await.unwrap();
    runtime.advance(HOUR).await;
    failure(&runtime, &id, Status::Failed).await;
    assert_eq!(paths(&mock), ["/a", "/a", "/b", "/b", "/c"]);
}

#[tokio::test]
async fn failure_is_retried_three_times_by_default_and_a_permanent_one_never() {
    let runtime = start("").await;
    for (permanent, attempts) in [(false, 4), (true, 1)] {
        let id = script(&runtime, json!([{"fail": {"permanent": permanent}}])).await;
        runtime.advance(HOUR).await;
        assert_eq!(
            failure(&runtime, &id, Status::Failed).await.code(),
            "scripted"
        );
        assert_eq!(info(&runtime, &id).await.attempt, attempts);
    }
    assert_eq!(list(&runtime, RunFilter::default().dead()).await.len(), 2);
}

#[tokio::test]
async fn cancel_during_a_long_back_off_holds_across_a_restart() {
    let mock = flaky(1).await;
    let mut runtime = start_for(&mock, "run_retry = { delay = '10m' }").await;
    let id = script(&runtime, json!([get(&mock, "flaky")])).await;
    run(&runtime, &id).cancel().await.unwrap();
    runtime.restart().await.unwrap();
    runtime.advance(HOUR).await;
    assert_eq!(
        failure(&runtime, &id, Status::Cancelled).await.code(),
        "cancelled"
    );
    assert_eq!(mock.requests().len(), 1);
    assert_eq!(
        run(&runtime, &id).cancel().await.unwrap_err().kind(),
        ErrorKind::Conflict
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn cancelled_run_is_told_at_a_check_and_one_that_never_asks_is_stopped_after_the_grace() {
    let runtime = start("").await;
    let polite = launch(
        &runtime,
        json!([{"try": [[{"spin": {"checks": true}}], [{"bump": "tidied"}]]}]),
    )
    .await;
    let deaf = launch(&runtime, json!([{"spin": {"checks": false}}])).await;
    eventually("both spin", async || logged(&runtime, "spinning") == 2).await;
    for id in [&polite, &deaf] {
        assert!(run(&runtime, id).cancel().await.unwrap().stopping);
    }
    let ended = run(&runtime, &polite).wait(HOUR).await.unwrap();
    assert_eq!(ended.status, Status::Cancelled);
    assert_eq!(ended.output.unwrap().get(), r#"["cancelled"]"#);
    assert_eq!(info(&runtime, &deaf).await.status, Status::Running);
    runtime.jump(10 * SECOND);
    assert_eq!(
        run(&runtime, &deaf).wait(HOUR).await.unwrap().status,
        Status::Cancelled
    );
    assert_eq!(
        runtime.probe("counter", "tidied").fields().await["count"],
        1
    );
}

#[tokio::test]
async fn working_time_leaves_waits_out_and_heartbeats_renew_the_lease() {
    let mock = flaky(0).await;
    let runtime = start_for(&mock, "limits = { max_duration = '60s' }").await;
    let id = script(&runtime, json!([{"sleep": 3_600_000}, get(&mock, "hold")])).await;
    runtime.jump(HOUR);
    mock.wait_for(1).await;
    runtime.jump(45 * SECOND);
    let renewed = runtime.now() + 30 * SECOND;
    eventually("the lease is renewed", async || {
        info(&runtime, &id).await.lease.unwrap().expires_at == renewed
    })
    .await;
    runtime.jump(15 * SECOND);
    eventually("the run is told", async || {
        info(&runtime, &id).await.stopping
    })
    .await;
    runtime.jump(10 * SECOND);
    let ended = run(&runtime, &id).wait(HOUR).await.unwrap();
    assert_eq!(ended.status, Status::TimedOut);
    assert_eq!(ended.limit_hit.as_deref(), Some("max_duration"));
    assert_eq!(mock.requests().len(), 1);
}

#[tokio::test]
async fn pause_holds_a_working_run_at_its_next_effect() {
    let mock = flaky(0).await;
    let mut runtime = start_for(&mock, "").await;
    let id = launch(&runtime, json!([get(&mock, "hold"), get(&mock, "next")])).await;
    mock.wait_for(1).await;
    run(&runtime, &id).pause().await.unwrap();
    mock.release();
    runtime.settle().await;
    runtime.restart().await.unwrap();
    runtime.advance(HOUR).await;
    assert_eq!(paths(&mock), ["/hold"]);
    run(&runtime, &id).resume().await.unwrap();
    assert_eq!(output(&runtime, &id).await, json!(["{}", "/next"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn ten_simultaneous_starts_with_one_key_make_one_run() {
    let runtime = start("").await;
    let job = runtime.probe("job", "a").idempotency_key("k");
    let runs = futures_util::future::join_all(
        (0..10).map(|_| job.start("script", json!({"ops": [{"bump": "c"}]}))),
    )
    .await;
    let listed = list(&runtime, RunFilter::default()).await;
    assert_eq!(listed.len(), 1);
    assert!(
        runs.iter()
            .all(|run| run.as_ref().unwrap().id() == listed[0].id)
    );
    assert_eq!(output(&runtime, &listed[0].id).await, json!([1]));
    let error = job.start("script", json!({"ops": []})).await.err().unwrap();
    assert_eq!(error.kind(), ErrorKind::IdempotencyMismatch);
}

#[tokio::test]
async fn queue_goes_by_priority_tells_each_its_place_and_refuses_when_full() {
    let mock = flaky(0).await;
    let runtime = start_for(&mock, "limits = { concurrent_runs = 1, queued_runs = 2 }").await;
    let start = async |path: &str, priority| {
        let input = json!({"ops": [get(&mock, path)]}).to_string();
        let started = runtime
            .probe("job", "a")
            .start_json("script", &input, StartOptions::default().priority(priority))
            .await;
        started.map(|info| info.queued.unwrap()).map(|queued| {
            (
                queued.queue_position,
                queued.estimated_start > runtime.now(),
            )
        })
    };
    assert_eq!(start("hold", 2).await, Ok((0, false)));
    mock.wait_for(1).await;
    assert_eq!(start("backlog", 4).await, Ok((1, true)));
    assert_eq!(start("usual", 2).await, Ok((1, true)));
    let error = start("refused", 1).await.unwrap_err();
    assert_error(&error, "overloaded", &["queued_runs"]);
    assert_eq!(start("critical", 0).await, Ok((1, true)));
    assert_eq!(
        list(&runtime, RunFilter::default().actor("job", "a").active())
            .await
            .len(),
        4
    );
    mock.release();
    runtime.settle().await;
    assert_eq!(paths(&mock), ["/hold", "/critical", "/usual", "/backlog"]);
    assert!(
        list(&runtime, RunFilter::default().actor("job", "a").active())
            .await
            .is_empty()
    );
}

#[tokio::test]
async fn turn_starts_a_run_only_if_it_commits() {
    let runtime = start("").await;
    let job = runtime.probe("job", "a");
    let ops = json!([{"signal": "hello"}]);
    job.err("start", json!({"ops": ops, "then_fail": true}))
        .await;
    let id = job.ok("start", json!({"ops": ops})).await;
    let returned = run(&runtime, id.as_str().unwrap())
        .output::<Value>()
        .await
        .unwrap();
    assert_eq!(returned, json!(["from the turn"]));
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 1);
}

#[tokio::test]
async fn append_with_a_stale_number_is_a_concurrent_append() {
    let runtime = start("").await;
    let id = script(&runtime, json!([{"signal": "go"}])).await;
    let next = info(&runtime, &id).await.last_seq + 1;
    run(&runtime, &id)
        .append(next, "ticket", json!({"number": 7}))
        .await
        .unwrap();
    let error = run(&runtime, &id)
        .append(next, "ticket", ())
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConcurrentAppend);
    runtime.evict();
    signal(&runtime, &id, "go", json!(1)).await;
    assert_eq!(output(&runtime, &id).await, json!([1]));
    assert_eq!(count_of(&runtime, &id, "note").await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn grace_of_a_cancelled_run_begins_when_it_gets_a_slot() {
    let mock = flaky(0).await;
    let runtime = start_for(&mock, "limits = { concurrent_runs = 1 }").await;
    let id = script(
        &runtime,
        json!([{"try": [[{"signal": "never"}], [{"bump": "tidied"}]]}]),
    )
    .await;
    launch(&runtime, json!([get(&mock, "hold")])).await;
    mock.wait_for(1).await;
    run(&runtime, &id).cancel().await.unwrap();
    runtime.jump(20 * SECOND);
    mock.release();
    failure(&runtime, &id, Status::Cancelled).await;
    assert_eq!(
        runtime.probe("counter", "tidied").fields().await["count"],
        1
    );
}
