//! Replacing a run by restarting it, and dismissing a dead run.

use super::*;

async fn dead(runtime: &TestRuntime) -> Vec<String> {
    list(runtime, RunFilter::default().dead())
        .await
        .into_iter()
        .map(|run| run.id)
        .collect()
}

#[tokio::test]
async fn restart_takes_a_dead_run_up_so_that_a_redrive_pays_no_second_time() {
    let mock = flaky(1).await;
    let runtime = start_for(&mock, "run_retry.attempts = 1").await;
    let id = script(&runtime, json!([get(&mock, "flaky"), get(&mock, "pay")])).await;
    let restarted = run(&runtime, &id).restart(Code::Current).await.unwrap().id;
    assert_eq!(
        info(&runtime, &id).await.redriven_as,
        Some(restarted.clone())
    );
    assert_eq!(dead(&runtime).await.len(), 0);
    assert_eq!(
        run(&runtime, &id).redrive(Code::Same).await.unwrap().id,
        restarted
    );
    runtime.settle().await;
    assert_eq!(paths(&mock), ["/flaky", "/flaky", "/pay"]);
}

#[tokio::test]
async fn dismissed_run_is_dead_no_more_and_can_still_be_taken_up() {
    let mut runtime = start("").await;
    let id = script(&runtime, json!([{"fail": {"permanent": true}}])).await;
    let active = script(&runtime, json!([{"signal": "go"}])).await;
    let error = run(&runtime, &active).dismiss().await.unwrap_err();
    assert_error(&error, "conflict", &["cancel it"]);
    for _ in 0..2 {
        assert!(run(&runtime, &id).dismiss().await.unwrap().dismissed);
    }
    runtime.restart().await.unwrap();
    assert_eq!(info(&runtime, &id).await.status, Status::Failed);
    assert_eq!(dead(&runtime).await.len(), 0);
    let audit = runtime
        .app("probe")
        .audit(0, &Paging::default())
        .await
        .unwrap()
        .items;
    assert_eq!(
        audit
            .iter()
            .filter(|entry| entry.get().contains("run.dismiss"))
            .count(),
        1
    );

    let redriven = run(&runtime, &id).redrive(Code::Same).await.unwrap().id;
    runtime.settle().await;
    assert_eq!(dead(&runtime).await, [redriven]);
}

#[tokio::test(flavor = "multi_thread")]
async fn command_line_dismisses_a_run_and_restarts_one_once_for_a_key() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let failed = format!(
        "probe/{}",
        script(&runtime, json!([{"fail": {"permanent": true}}])).await
    );
    assert_eq!(
        client.cli(&["runs", "dismiss", &failed]).unwrap(),
        format!("{failed} is dismissed")
    );
    assert!(dead(&runtime).await.is_empty());

    let restart = || {
        client
            .cli(&["runs", "restart", &failed, "--idempotency-key", "k"])
            .unwrap()
    };
    assert_eq!(restart(), restart());
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 2);
}
