//! Replay after crashes, restarts and deployments.

use super::*;

/// The paths of the requests whose answers were recorded by `time`.
async fn recorded_paths(runtime: &TestRuntime, time: torpor_runtime::Timestamp) -> Vec<String> {
    let mut recorded = Vec::new();
    for info in list(runtime, RunFilter::default()).await {
        for entry in log(runtime, &info.id)
            .await
            .into_iter()
            .filter(|entry| entry.at <= time)
        {
            let payload: Value = serde_json::from_str(entry.payload.get()).unwrap();
            if let Some(text) = payload["output"]["value"].as_str()
                && text.starts_with('/')
            {
                recorded.push(text.to_owned());
            }
        }
    }
    recorded
}

#[tokio::test(flavor = "multi_thread")]
async fn restart_after_each_single_entry_gives_the_same_result_and_repeats_no_recorded_step() {
    for entries in 1.. {
        let mock = Mock::echo().await;
        let mut runtime = start_for(&mock, "").await;
        let (ops, expected) = varied(&mock);
        let job = |runtime: &TestRuntime| runtime.probe("job", "a").idempotency_key("k");
        let drive = async |runtime: &TestRuntime| {
            let run = job(runtime).start("script", json!({"ops": ops})).await?;
            runtime.advance(SECOND).await;
            run.idempotency_key("k").signal("go", "now").await?;
            runtime.advance(SECOND).await;
            Ok::<_, Error>(run.id().to_owned())
        };
        runtime.crash_after(entries);
        let finished = drive(&runtime).await.is_ok() && !runtime.has_crashed();
        let crashed_at = runtime.now();
        runtime.restart_after(SECOND).await.unwrap();

        let id = drive(&runtime).await.unwrap();
        assert_eq!(
            output(&runtime, &id).await,
            expected,
            "after {entries} entries"
        );
        assert_eq!(
            runtime.probe("peer", "ear").fields().await["heard"],
            json!(["done"]),
            "after {entries} entries"
        );
        assert_eq!(
            list(&runtime, RunFilter::default()).await.len(),
            3,
            "after {entries} entries"
        );
        for path in recorded_paths(&runtime, crashed_at).await {
            assert_eq!(
                paths(&mock).iter().filter(|asked| **asked == path).count(),
                1,
                "{path} after {entries} entries"
            );
        }
        if finished {
            assert!(entries > 40, "the script wrote only {entries} entries");
            break;
        }
    }
}

#[tokio::test]
async fn run_whose_call_a_shutdown_refuses_goes_on_at_once_after_the_restart() {
    let mock = flaky(0).await;
    let mut runtime = start_for(&mock, "").await;
    let id = launch(
        &runtime,
        json!([get(&mock, "hold"), "entropy", {"bump": "a"}]),
    )
    .await;
    mock.wait_for(1).await;
    let held = runtime.hold_commits().await;
    mock.release();
    eventually("the call waits for the step's commit", async || {
        logged(&runtime, "drew") == 1
    })
    .await;
    // The shutdown is polled first, so it has begun when the call is made.
    tokio::join!(biased; runtime.shutdown(60 * SECOND), async { drop(held) })
        .0
        .unwrap();
    runtime.restart().await.unwrap();
    assert_eq!(output(&runtime, &id).await[2], 1);
    assert_eq!(count_of(&runtime, &id, "run.released").await, 1);
    assert_eq!(mock.requests().len(), 1);
}

#[tokio::test]
async fn time_and_random_numbers_are_the_same_in_a_replay_that_skips_the_steps() {
    let mock = Mock::echo().await;
    let mut runtime = start_for(&mock, "").await;
    let ops =
        json!(["entropy", get(&mock, "a"), "entropy", {"sleep": 500}, "entropy", {"signal": "go"}]);
    let ids = [
        script(&runtime, ops.clone()).await,
        script(&runtime, ops).await,
    ];
    let started_ms = runtime.now().unix_ms();
    runtime.advance(SECOND).await;
    let drawn: Vec<_> = runtime
        .app("probe")
        .logs(0)
        .await
        .unwrap()
        .into_iter()
        .map(|line| line.text)
        .collect();
    runtime.restart_after(HOUR).await.unwrap();
    let mut uuids = std::collections::HashSet::new();
    for id in ids {
        signal(&runtime, &id, "go", json!(1)).await;
        let output = output(&runtime, &id).await;
        for (index, elapsed_ms) in [(0, 0), (2, 0), (4, 500)] {
            assert!(
                drawn.contains(&format!("drew {}", output[index])),
                "{output} is not in {drawn:?}"
            );
            assert_eq!(output[index][0], started_ms + elapsed_ms);
            assert!(uuids.insert(output[index][1].to_string()));
        }
    }
}

#[tokio::test]
async fn waiting_run_stays_on_its_version_across_a_deploy_and_a_restart() {
    let mut runtime = start("[vars]\nprice = 'quote'").await;
    let id = script(&runtime, json!([{"step": "price"}, {"signal": "go"}])).await;
    runtime
        .deploy(probe("[vars]\nprice = 'charge'"))
        .await
        .unwrap();
    runtime.restart().await.unwrap();

    let refusal = run(&runtime, &id).migrate(None).await.unwrap_err();
    assert_error(
        &refusal,
        "replay_mismatch",
        &["version 2", "step `quote`", "step `charge`"],
    );
    let fork = run(&runtime, &id)
        .fork(info(&runtime, &id).await.last_seq, Code::Current)
        .await
        .unwrap();
    let error = failure(&runtime, &fork.id, Status::Failed).await;
    assert_error(&error, "replay_mismatch", &["`quote`", "`charge`"]);

    signal(&runtime, &id, "go", json!(1)).await;
    assert_eq!(output(&runtime, &id).await[1].clone(), json!(1));
    assert_eq!(info(&runtime, &id).await.version, 1);
}

#[tokio::test]
async fn run_moves_to_a_version_on_which_its_log_replays() {
    let runtime = start("[vars]\nlater = 'old'").await;
    let id = script(
        &runtime,
        json!([{"step": "first"}, {"signal": "go"}, {"step": "later"}]),
    )
    .await;
    runtime
        .deploy(probe("[vars]\nlater = 'new'"))
        .await
        .unwrap();
    assert_eq!(run(&runtime, &id).migrate(None).await.unwrap().version, 2);
    signal(&runtime, &id, "go", json!(1)).await;
    output(&runtime, &id).await;
    let entries = log(&runtime, &id).await;
    assert!(
        entries
            .iter()
            .any(|entry| entry.payload.get().contains(r#""name":"new""#))
    );
}

#[tokio::test]
async fn short_sleeps_keep_the_instance_so_that_nothing_is_replayed() {
    let runtime = start("").await;
    let id = script(
        &runtime,
        json!(["entropy", {"repeat": [2000, [{"step": "s"}, {"sleep": 1}]]}]),
    )
    .await;
    runtime.advance(2 * SECOND).await;
    assert_eq!(output(&runtime, &id).await[1], 2000);
    // Each replay would print this again, and cost more than the one before.
    assert_eq!(logged(&runtime, "drew"), 1);
}

#[tokio::test]
async fn continued_run_has_a_fresh_log_the_new_code_and_the_signals_that_were_left() {
    let runtime = start("").await;
    let inner = json!([{"signal": "go"}, {"continue": [{"signal": "early"}]}]);
    let parent = script(&runtime, json!([{"spawn": inner}, "join_all"])).await;
    let child = list(&runtime, RunFilter::default().parent(&parent))
        .await
        .remove(0)
        .id;
    runtime.deploy(probe("# changed")).await.unwrap();
    signal(&runtime, &child, "early", json!("kept")).await;
    signal(&runtime, &child, "go", json!(1)).await;
    let next = info(
        &runtime,
        &info(&runtime, &child).await.continued_as.unwrap(),
    )
    .await;
    assert_eq!(next.version, 2);
    assert_eq!(next.effects, 1);
    assert_eq!(next.origin.unwrap().run, child.clone());
    assert_eq!(output(&runtime, &parent).await[1], json!([["kept"]]));
    assert_eq!(
        run(&runtime, &child).output::<Value>().await.unwrap(),
        json!(["kept"])
    );
}
