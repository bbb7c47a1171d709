//! Restarts and held runs under `max_parallel_runs`.

use torpor_runtime::Code;

use super::*;

async fn active_and_held(runtime: &TestRuntime) -> (u64, u64) {
    let spending = app(runtime).spending().await.unwrap();
    (spending.active_runs, spending.held_runs)
}

#[tokio::test]
async fn restart_takes_the_place_of_the_active_run_unless_it_is_denied() {
    let runtime = start("").await;
    set(&runtime, json!({"max_parallel_runs": 1})).await;
    let old = script(&runtime, waits()).await;
    set(&runtime, json!({"kill_switch": ["job"]})).await;
    let error = run(&runtime, &old)
        .restart(Code::Current)
        .await
        .unwrap_err();
    assert_error(&error, "kill_switch_active", &[]);
    assert_eq!(info(&runtime, &old).await.status, Status::Suspended);
    assert_eq!(active_and_held(&runtime).await, (1, 0));

    set(&runtime, json!({"kill_switch": []})).await;
    let new = run(&runtime, &old).restart(Code::Current).await.unwrap().id;
    failure(&runtime, &old, Status::Cancelled).await;
    runtime.advance(HOUR).await;
    assert_eq!(info(&runtime, &old).await.redriven_as, Some(new));
    assert_eq!(active_and_held(&runtime).await, (1, 0));
    let error = run(&runtime, &old)
        .restart(Code::Current)
        .await
        .unwrap_err();
    assert_error(&error, "max_parallel_runs_exceeded", &[]);
}

#[tokio::test]
async fn crash_in_a_restart_leaves_one_of_the_two_runs_active() {
    let mut runtime = start("").await;
    for entries in 1..5 {
        let old = script(&runtime, waits()).await;
        runtime.crash_after(entries);
        // The crash may come before its answer.
        drop(run(&runtime, &old).restart(Code::Current).await);
        runtime.settle().await;
        runtime.restart().await.unwrap();
        runtime.advance(HOUR).await;
        let active = list(&runtime, RunFilter::default().active()).await;
        assert_eq!(active.len(), 1, "after {entries} entries");
        assert_eq!(
            active_and_held(&runtime).await,
            (1, 0),
            "after {entries} entries"
        );
        signal(&runtime, &active[0].id, "go", json!(0)).await;
    }
}

#[tokio::test]
async fn crash_between_a_restarts_admission_and_its_run_gives_the_old_run_its_place_back() {
    let mut runtime = start("").await;
    set(&runtime, json!({"max_parallel_runs": 1})).await;
    let old = script(&runtime, waits()).await;
    runtime.crash_after(0);
    run(&runtime, &old)
        .restart(Code::Current)
        .await
        .unwrap_err();
    runtime.restart().await.unwrap();
    runtime.advance(HOUR).await;
    let page = app(&runtime).evaluations(&Paging::default()).await.unwrap();
    assert_eq!(page.items.len(), 2);
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 1);
    assert_eq!(active_and_held(&runtime).await, (1, 0));
    signal(&runtime, &old, "go", json!(0)).await;
    assert_eq!(active_and_held(&runtime).await, (0, 0));
}

#[tokio::test]
async fn resumed_runs_that_do_not_fit_stay_held_and_begin_in_order_as_places_come_free() {
    let mut runtime = start("").await;
    set(&runtime, json!({"paused": ["job"], "max_parallel_runs": 1})).await;
    let mut ids = Vec::new();
    for _ in 0..6 {
        ids.push(script(&runtime, waits()).await);
    }
    set(&runtime, json!({"paused": []})).await;
    runtime.restart().await.unwrap();
    runtime.advance(HOUR).await;
    let waiting_on = async || {
        let mut all = Vec::new();
        for id in &ids {
            all.push(info(&runtime, id).await.waiting_on.concat());
        }
        all
    };
    assert_eq!(
        waiting_on().await,
        ["signal:go", "room", "room", "room", "room", "room"]
    );

    run(&runtime, &ids[1]).cancel().await.unwrap();
    run(&runtime, &ids[0]).signal("go", 0).await.unwrap();
    run(&runtime, &ids[0]).output::<Value>().await.unwrap();
    let error = try_script(&runtime, waits()).await.unwrap_err();
    assert_error(&error, "max_parallel_runs_exceeded", &[]);
    runtime.settle().await;
    assert_eq!(
        waiting_on().await,
        ["", "", "signal:go", "room", "room", "room"]
    );
    set(&runtime, json!({"max_parallel_runs": 2})).await;
    assert_eq!(
        waiting_on().await,
        ["", "", "signal:go", "signal:go", "room", "room"]
    );
    set(&runtime, json!({"max_parallel_runs": null})).await;
    assert_eq!(active_and_held(&runtime).await, (4, 0));
}

#[tokio::test]
async fn approved_start_that_does_not_fit_waits_for_room_and_asks_no_second_time() {
    let runtime = start("").await;
    set(
        &runtime,
        json!({"require_approval": ["job"], "max_parallel_runs": 1}),
    )
    .await;
    let approved = script(&runtime, json!([])).await;
    let other = runtime
        .probe("payer", "a")
        .start("remind", json!({}))
        .await
        .unwrap();
    decide(&runtime, true, "").await;
    assert_eq!(info(&runtime, &approved).await.waiting_on, ["room"]);
    signal(&runtime, other.id(), "go", Value::Null).await;
    output(&runtime, &approved).await;
}
