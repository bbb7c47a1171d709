//! Forks, redrives, replays and restarts.

use super::*;

fn texts(entries: &[LogEntry]) -> Vec<String> {
    entries
        .iter()
        .map(|entry| format!("{} {} {}", entry.kind, entry.at, entry.payload))
        .collect()
}

#[tokio::test]
async fn fork_from_every_entry_keeps_the_inherited_ids_and_numbers_and_leaves_the_source_alone() {
    let runtime = start("").await;
    let id = script(
        &runtime,
        json!([{"step": "a"}, "entropy", {"spawn": [{"sleep": 10}]}, "join_all", {"step": "b"}]),
    )
    .await;
    runtime.advance(SECOND).await;
    let original = output(&runtime, &id).await;
    let entries = log(&runtime, &id).await;
    let recorded_at = |step: &str| {
        entries
            .iter()
            .find(|entry| {
                entry
                    .payload
                    .get()
                    .contains(&format!(r#""name":"{step}"}}"#))
            })
            .unwrap()
            .seq
    };
    for seq in 0..entries.len() as u64 {
        let fork = run(&runtime, &id).fork(seq, Code::Same).await.unwrap();
        runtime.advance(SECOND).await;
        let forked = output(&runtime, &fork.id).await;
        assert_eq!(
            forked[0] == original[0],
            seq >= recorded_at("a"),
            "from {seq}"
        );
        assert_eq!(
            forked[4] == original[4],
            seq >= recorded_at("b"),
            "from {seq}"
        );
        assert_eq!(
            forked[1][1] == original[1][1],
            seq >= recorded_at("job/child script"),
            "from {seq}"
        );
        assert_eq!(forked[3], original[3], "from {seq}");
        assert_eq!(
            texts(&log(&runtime, &fork.id).await[..=seq as usize]),
            texts(&entries[..=seq as usize])
        );
    }
    assert_eq!(texts(&log(&runtime, &id).await), texts(&entries));
    let error = run(&runtime, &id).fork(999, Code::Same).await.unwrap_err();
    assert_error(&error, "conflict", &["no entry 999"]);
}

#[tokio::test]
async fn forks_of_a_waiting_run_draw_new_numbers_after_the_wait_and_the_same_in_each_replay() {
    let runtime = start("").await;
    let ops = json!(["entropy", {"signal": "go"}, "entropy", {"signal": "end"}, "entropy"]);
    let fork = async |id: &str| {
        let seq = info(&runtime, id).await.last_seq;
        run(&runtime, id).fork(seq, Code::Same).await.unwrap().id
    };
    let first = script(&runtime, ops).await;
    let second = fork(&first).await;
    signal(&runtime, &first, "go", json!(0)).await;
    signal(&runtime, &second, "go", json!(0)).await;
    let third = fork(&second).await;
    runtime.settle().await;
    runtime.evict();
    let mut drawn = Vec::new();
    for id in [first, second, third] {
        signal(&runtime, &id, "end", json!(0)).await;
        drawn.push(output(&runtime, &id).await);
    }
    // A UUID from the host, and numbers from `fastrand` and `rand`, which are in guest memory.
    for source in 1..=3 {
        let same =
            |op: usize| [0, 1].map(|run| drawn[run][op][source] == drawn[run + 1][op][source]);
        assert_eq!(
            [same(0), same(2), same(4)],
            [[true, true], [false, true], [false, false]],
            "{drawn:#?}"
        );
    }
}

#[tokio::test]
async fn redrive_keeps_the_key_of_each_failed_step_that_it_tries_again() {
    let mock = Mock::start(|_| Reply::Status(503)).await;
    let runtime = start_for(&mock, "run_retry = { attempts = 1 }").await;
    let id = script(
        &runtime,
        json!([{"try": [[get(&mock, "first")], [get(&mock, "fallback")]]}]),
    )
    .await;
    run(&runtime, &id).redrive(Code::Same).await.unwrap();
    runtime.settle().await;
    assert_eq!(paths(&mock), ["/first", "/fallback", "/first", "/fallback"]);
    let keys: Vec<_> = mock
        .requests()
        .iter()
        .map(|request| request.headers()["idempotency-key"].clone())
        .collect();
    assert_eq!(keys[..2], keys[2..]);
}

#[tokio::test]
async fn fork_of_a_long_log_has_the_state_that_folding_it_gives() {
    let runtime = start("").await;
    let id = script(
        &runtime,
        json!([{"repeat": [1500, [{"step": "s"}]]}, {"signal": "a"}, {"signal": "b"}]),
    )
    .await;
    signal(&runtime, &id, "b", json!("kept")).await;
    let source = info(&runtime, &id).await;
    let fork = run(&runtime, &id)
        .fork(source.last_seq, Code::Same)
        .await
        .unwrap();
    assert_eq!(fork.effects, source.effects);
    assert_eq!(fork.last_seq, source.last_seq + 1);
    signal(&runtime, &fork.id, "a", json!("own")).await;
    assert_eq!(
        output(&runtime, &fork.id).await,
        json!([1500, "own", "kept"])
    );
    assert_eq!(info(&runtime, &id).await.status, Status::Suspended);
}

#[tokio::test]
async fn dead_run_is_redriven_once_from_its_last_good_step() {
    let mock = flaky(1).await;
    let runtime = start_for(&mock, "run_retry = { attempts = 1 }").await;
    let id = script(&runtime, json!([get(&mock, "good"), get(&mock, "flaky")])).await;
    assert_eq!(list(&runtime, RunFilter::default().dead()).await[0].id, id);
    let redriven = run(&runtime, &id).redrive(Code::Same).await.unwrap();
    assert_eq!(
        run(&runtime, &id).redrive(Code::Same).await.unwrap().id,
        redriven.id
    );
    assert_eq!(
        output(&runtime, &redriven.id).await,
        json!(["/good", "/flaky"])
    );
    assert_eq!(redriven.origin.unwrap().run, id.clone());
    assert_eq!(info(&runtime, &id).await.status, Status::Failed);
    assert!(list(&runtime, RunFilter::default().dead()).await.is_empty());

    let replayed = run(&runtime, &id).replay(Code::Current).await.unwrap();
    output(&runtime, &replayed.id).await;
    assert_eq!(paths(&mock), ["/good", "/flaky", "/flaky", "/flaky"]);
    let keys: Vec<_> = mock
        .requests()
        .iter()
        .map(|request| request.headers()["idempotency-key"].clone())
        .collect();
    assert!(keys[1] == keys[2] && keys[1] == keys[3], "{keys:?}");
    let again = run(&runtime, &id)
        .idempotency_key("k")
        .redrive(Code::Same)
        .await
        .unwrap();
    assert_eq!(again.id, redriven.id);
    let error = run(&runtime, &replayed.id)
        .redrive(Code::Same)
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Conflict);
}

#[tokio::test]
async fn restart_begins_again_and_cancels_the_run_that_is_active() {
    let runtime = start("").await;
    let id = script(&runtime, json!([{"bump": "c"}, {"signal": "go"}])).await;
    let again = run(&runtime, &id).restart(Code::Current).await.unwrap();
    signal(&runtime, &again.id, "go", json!(0)).await;
    assert_eq!(output(&runtime, &again.id).await, json!([2, 0]));
    failure(&runtime, &id, Status::Cancelled).await;
}

#[tokio::test]
async fn redrive_never_repeats_an_at_most_once_step_but_a_fork_from_before_it_does() {
    let mock = flaky(1).await;
    let runtime = start_for(&mock, "").await;
    let id = script(
        &runtime,
        json!([{"get_with": {"url": format!("{}/flaky", mock.url), "once": true}}]),
    )
    .await;
    let redriven = run(&runtime, &id).redrive(Code::Same).await.unwrap();
    assert_eq!(
        failure(&runtime, &redriven.id, Status::Failed).await.code(),
        "http_status"
    );
    assert_eq!(paths(&mock).len(), 1);

    let keyed = run(&runtime, &id).idempotency_key("k");
    assert_eq!(
        output(&runtime, &keyed.fork(0, Code::Same).await.unwrap().id).await,
        json!(["/flaky"])
    );
    assert_eq!(
        keyed.fork(1, Code::Same).await.unwrap_err().kind(),
        ErrorKind::IdempotencyMismatch
    );
}
