//! Pools: slots that runs, tools and outside callers wait for.

use torpor_runtime::PoolHealth;

use super::*;

/// How many slots are held, and how many claims wait.
async fn load(runtime: &TestRuntime) -> (u64, u64) {
    runtime.settle().await;
    let pool = runtime.app("probe").pools().await.unwrap().remove(0);
    (pool.in_flight, pool.waiting)
}

#[tokio::test]
async fn runs_wait_durably_in_order_and_no_end_leaks_a_slot() {
    let mut runtime = start("[pools.gpu]").await;
    let mut ids = Vec::new();
    for _ in 0..7 {
        ids.push(launch(&runtime, "occupy", json!({})).await);
        runtime.settle().await;
    }
    runtime.restart().await.unwrap();
    assert_eq!(load(&runtime).await, (4, 3));
    assert_eq!(info(&runtime, &ids[4]).await.waiting_on, ["slot:gpu"]);
    run(&runtime, &ids[5]).cancel().await.unwrap();
    signal(&runtime, &ids[0], "go", Value::Null).await;
    assert_eq!(load(&runtime).await, (4, 1));
    assert_eq!(info(&runtime, &ids[4]).await.waiting_on, ["signal:go"]);
    run(&runtime, &ids[1]).cancel().await.unwrap();
    signal(&runtime, &ids[2], "go", json!("not what it wants")).await;
    assert_eq!(load(&runtime).await, (3, 0));
}

#[tokio::test]
async fn retry_takes_its_slot_again_before_its_step() {
    let outside = Mock::start(|_| Reply::Status(503)).await;
    let runtime = start(&format!(
        "[pools.gpu]\nslots = 1\n[actors.agent]\negress = ['{}']",
        outside.url
    ))
    .await;
    launch(&runtime, "occupy", json!({"url": outside.url})).await;
    assert_eq!(load(&runtime).await, (0, 0));
    let slot = runtime
        .app("probe")
        .try_acquire_slot("gpu", HOUR)
        .await
        .unwrap();
    runtime.advance(60 * SECOND).await;
    assert_eq!(load(&runtime).await, (1, 1));
    assert_eq!(outside.requests().len(), 1);
    runtime
        .app("probe")
        .release_slot("gpu", &slot.id)
        .await
        .unwrap();
    assert_eq!(load(&runtime).await, (0, 0));
    assert_eq!(outside.requests().len(), 2);
}

#[tokio::test]
async fn tool_holds_its_slot_until_its_job_signals_or_times_out() {
    let provider = model::start(follow_prompt).await;
    let cluster = Mock::echo().await;
    let more = format!(
        "tools = ['train']\n\
         [pools.gpu]\n\
         slots = 2\n\
         [tools.train]\n\
         url = '{}'\n\
         pool = 'gpu'\n\
         ends_by_signal = true\n\
         timeout = '1h'",
        cluster.url
    );
    let mut runtime = start_for(&provider, "", &more).await;
    let id = chat(&runtime, json!(vec![json!(["train", {}]); 3]), json!({})).await;
    runtime.advance(60 * SECOND).await;
    runtime.restart().await.unwrap();
    assert_eq!(load(&runtime).await, (2, 1));
    assert_eq!(cluster.requests().len(), 2);
    for job in [1, 2] {
        let headers = cluster.requests()[job].headers().clone();
        signal(
            &runtime,
            headers["torpor-run"].to_str().unwrap(),
            headers["idempotency-key"].to_str().unwrap(),
            json!("trained"),
        )
        .await;
    }
    assert_eq!(load(&runtime).await, (1, 0));
    runtime.advance(HOUR).await;
    let mut results = results(&runtime, &id).await;
    results.sort();
    assert_parts(&results, &["Error: timeout", "trained", "trained"]);
    assert_eq!(load(&runtime).await, (0, 0));
}

#[tokio::test]
async fn unhealthy_pool_grants_nothing_and_an_outside_slot_lapses() {
    let runtime = start("[pools.gpu]\nslots = 1").await;
    let app = runtime.app("probe");
    app.report_pool("gpu", PoolHealth::new(false, Some(0.9)))
        .await
        .unwrap();
    let error = app.try_acquire_slot("gpu", HOUR).await.unwrap_err();
    assert_error(&error, "overloaded", &["unhealthy"]);
    let id = launch(&runtime, "occupy", json!({})).await;
    assert_eq!(load(&runtime).await, (0, 1));
    app.report_pool("gpu", PoolHealth::new(true, None))
        .await
        .unwrap();
    signal(&runtime, &id, "go", Value::Null).await;

    app.try_acquire_slot("gpu", HOUR).await.unwrap();
    for _ in 0..2 {
        launch(&runtime, "occupy", json!({})).await;
    }
    assert_eq!(load(&runtime).await, (1, 2));
    runtime.advance(HOUR).await;
    assert_eq!(load(&runtime).await, (1, 1));
    runtime
        .deploy(probe("[pools.gpu]\nslots = 2"))
        .await
        .unwrap();
    assert_eq!(load(&runtime).await, (2, 0));
}

#[tokio::test]
async fn tool_that_is_denied_cancelled_or_out_of_time_gives_its_slot_back() {
    let provider = model::start(follow_prompt).await;
    let outside = Mock::start(|_| Reply::Hold).await;
    let more = format!(
        "egress = ['{}']\n\
         tools = ['helper']\n\
         limits = {{ max_spawns = 1, max_duration = '9s' }}\n\
         [pools.gpu]\n\
         slots = 1\n\
         [tools.helper]\n\
         agent = 'agent/chat'\n\
         pool = 'gpu'\n\
         [tools.fetch]\n\
         pool = 'gpu'",
        outside.url
    );
    let runtime = start_for(&provider, "", &more).await;
    let results = call(
        &runtime,
        json!(vec![json!(["helper", {"prompt": "hi"}]); 3]),
    )
    .await;
    assert_eq!(
        results
            .iter()
            .filter(|result| result.contains("spawn_denied"))
            .count(),
        2
    );
    for (requests, status) in [(1, Status::Cancelled), (2, Status::TimedOut)] {
        let id = chat(
            &runtime,
            json!([["fetch", {"url": outside.url}]]),
            json!({}),
        )
        .await;
        outside.wait_for(requests).await;
        if status == Status::Cancelled {
            run(&runtime, &id).cancel().await.unwrap();
        } else {
            runtime.jump(9 * SECOND);
        }
        failure(&runtime, &id, status).await;
        assert_eq!(load(&runtime).await, (0, 0));
    }
}
