//! What a crash leaves half done is reclaimed.

use futures_util::TryStreamExt;

use super::*;

/// How often the store's keys and values hold these bytes.
async fn stored(runtime: &TestRuntime, bytes: &[u8]) -> usize {
    runtime.settle().await;
    let backup = runtime
        .backup()
        .try_collect::<Vec<_>>()
        .await
        .unwrap()
        .concat();
    backup
        .windows(bytes.len())
        .filter(|window| *window == bytes)
        .count()
}

/// How many answers to runs' calls the actors named `c` keep. The bytes are the part of such a
/// receipt's key that starts at the actor's name.
async fn kept_answers(runtime: &TestRuntime) -> usize {
    stored(runtime, b"\0c\0\x06\0\0\0\0\x02").await
}

#[tokio::test]
async fn answers_kept_for_a_runs_calls_expire_whichever_entry_a_crash_follows() {
    let flow = "[flows.f]\n\
        class = 'job'\n\
        nodes.out.output = 'nodes.n'\n\
        nodes.n = { call = 'counter/increment', with = '{}' }";
    let mut runtime = start(flow).await;
    let mut calls = 0;
    for (handler, input) in [
        ("script", json!({"ops": [{"bump": "c"}]})),
        ("f", json!({})),
    ] {
        for entries in 1..8 {
            let id = runtime
                .probe("job", "c")
                .start(handler, &input)
                .await
                .unwrap()
                .id()
                .to_owned();
            runtime.crash_after(entries);
            runtime.settle().await;
            runtime.restart().await.unwrap();
            output(&runtime, &id).await;
            calls += 1;
        }
    }
    assert_eq!(
        runtime.probe("counter", "c").ok("get", json!({})).await,
        json!(calls)
    );
    assert_eq!(kept_answers(&runtime).await, calls);
    runtime.advance(25 * HOUR).await;
    assert_eq!(kept_answers(&runtime).await, 0);
}

#[tokio::test]
async fn answer_that_a_run_never_recorded_is_kept_for_a_redrive_until_the_run_is_removed() {
    let mock = flaky(0).await;
    let flow = "[flows.f]\n\
        class = 'job'\n\
        nodes.out.output = 'nodes.n'\n\
        nodes.n = { call = 'hazard/fetch', timeout = '1s' }";
    let runtime = start(&format!(
        "actors.hazard.egress = ['{}']\nactors.job.run_retry.attempts = 1\n{flow}",
        mock.url
    ))
    .await;
    let run = runtime
        .probe("job", "c")
        .start("f", json!({"url": format!("{}/hold", mock.url)}))
        .await
        .unwrap();
    mock.wait_for(1).await;
    runtime.jump(SECOND);
    assert_error(&run.output::<Value>().await.unwrap_err(), "timeout", &[]);
    mock.release();
    eventually("the callee commits", async || {
        kept_answers(&runtime).await == 1
    })
    .await;
    runtime.advance(48 * HOUR).await;
    assert_eq!(kept_answers(&runtime).await, 1);

    crate::govern::set(&runtime, json!({"retention": "1d"})).await;
    runtime.advance(48 * HOUR).await;
    assert_eq!(kept_answers(&runtime).await, 0);
}

#[tokio::test]
async fn copy_that_a_crash_cuts_off_is_removed_and_does_not_stand_in_the_way_of_a_repeat() {
    let mut runtime = start("").await;
    let id = script(
        &runtime,
        json!([{"repeat": [1500, [{"step": "copied"}]]}, {"signal": "go"}]),
    )
    .await;
    let seq = info(&runtime, &id).await.last_seq;
    let copies = async |runtime: &TestRuntime| stored(runtime, br#""name":"copied""#).await;
    for key in ["abandoned", "repeated"] {
        runtime.crash_after(600);
        run(&runtime, &id)
            .idempotency_key(key)
            .fork(seq, Code::Same)
            .await
            .unwrap_err();
        runtime.restart().await.unwrap();
    }
    assert!(copies(&runtime).await > 2500);

    let fork = run(&runtime, &id)
        .idempotency_key("repeated")
        .fork(seq, Code::Same)
        .await
        .unwrap()
        .id;
    runtime.advance(HOUR).await;
    assert_eq!(copies(&runtime).await, 3000);
    signal(&runtime, &fork, "go", json!(1)).await;
    assert_eq!(output(&runtime, &fork).await, json!([1500, 1]));
}
