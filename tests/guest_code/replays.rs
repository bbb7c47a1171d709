//! Guest code that is easy to get wrong under replay.

use std::collections::BTreeMap;

use super::*;

#[tokio::test]
async fn steps_in_a_loop_over_a_hash_map_get_their_own_results_in_a_replay() {
    let mut runtime = start("").await;
    let id = launch(&runtime, "squares", json!({})).await;
    runtime.restart().await.unwrap();
    signal(&runtime, &id, "go", json!(null)).await;
    let squares: BTreeMap<u32, u32> = (0..20).map(|number| (number, number * number)).collect();
    assert_eq!(output(&runtime, &id).await, json!(squares));
}

#[tokio::test]
async fn test_runtime_replays_after_a_short_wait_where_a_server_does_not() {
    for (builder, total) in [
        (TestRuntime::builder().code_cache(code_cache()), 0),
        (builder(), 500),
    ] {
        let runtime = start_with(builder, probe("")).await;
        let id = launch(&runtime, "smuggle", json!({})).await;
        runtime.advance(SECOND).await;
        assert_eq!(output(&runtime, &id).await, total);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dev_replays_after_a_short_wait() {
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(dir.path(), "");
    let mut command = torpor(&[
        "dev",
        &app,
        "--listen",
        "127.0.0.1:0",
        "--slots",
        "64",
        "--data",
    ]);
    let server = Server::spawn(command.arg(dir.path().join("data")));
    let (_, run) = server
        .post("probe/actors/habits/a/runs/smuggle?wait=60s", json!({}))
        .await;
    assert_eq!(run["output"], 0, "{run}");
}

#[tokio::test]
async fn message_or_tool_call_with_an_unknown_member_is_refused_and_a_replay_finds_the_same() {
    let provider = model::start(model::follow_prompt).await;
    let mut runtime =
        crate::agents::start_for(&provider, "", "[actors.habits]\nmodels = ['main']").await;
    let call = json!({"id": "1", "name": "add", "arguments": "", "input": {}});
    for (messages, calls, member) in [
        (
            json!([{"role": "user", "content": "hello"}]),
            json!([]),
            "`messages.0.content`",
        ),
        (
            json!([{"role": "assistant", "tool_calls": [call]}]),
            json!([]),
            "`messages.0.tool_calls.0.input`",
        ),
        (json!([]), json!([call]), "`0.input`"),
    ] {
        let id = launch(
            &runtime,
            "pass-on",
            json!({"messages": messages, "calls": calls}),
        )
        .await;
        runtime.restart().await.unwrap();
        signal(&runtime, &id, "go", json!(null)).await;
        let error = output(&runtime, &id).await.to_string();
        assert!(error.contains("invalid_request"), "{error}");
        assert!(error.contains(member), "{error}");
        assert!(error.contains("`text`"), "{error}");
    }
    assert_eq!(provider.connections(), 0);
}
