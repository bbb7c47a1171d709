//! What a guest's own library streams from a model.

use super::*;
use crate::agents::own_requests::{begin, completion, post, start_client};

/// The two requests of a loop in which the model calls `add`, and is told 3.
fn tool_loop(provider: &Mock, kind: &str, call_id: &str) -> Value {
    let user = json!({"role": "user", "content": "hi"});
    let (path, list, user, called, result) = match kind {
        "openai" => (
            "chat/completions",
            "messages",
            user,
            json!({"role": "assistant", "tool_calls": [
                {"id": call_id, "type": "function", "function": {"name": "add", "arguments": "{}"}},
            ]}),
            json!({"role": "tool", "tool_call_id": call_id, "content": "3"}),
        ),
        "openai-responses" => (
            "responses",
            "input",
            user,
            json!({"type": "function_call", "call_id": call_id, "name": "add", "arguments": "{}"}),
            json!({"type": "function_call_output", "call_id": call_id, "output": "3"}),
        ),
        _ => (
            "messages",
            "messages",
            user,
            json!({"role": "assistant", "content": [
                {"type": "tool_use", "id": call_id, "name": "add", "input": {}},
            ]}),
            json!({"role": "user", "content": [
                {"type": "tool_result", "tool_use_id": call_id, "content": "3"},
            ]}),
        ),
    };
    let request = |messages: Value| {
        let mut body = json!({"model": "m", "stream": true, list: messages});
        if kind == "anthropic" {
            body["max_tokens"] = json!(100);
        }
        [post(provider, path, body)]
    };
    json!([
        request(json!([user])),
        request(json!([user, called, result]))
    ])
}

#[tokio::test]
async fn librarys_text_reasoning_tool_calls_and_results_are_in_the_feed() {
    for (kind, call_id, place) in [
        ("openai", "call_0_0", "run"),
        ("openai-responses", "call_0_0", "step"),
        ("anthropic", "toolu_0_0", "overlapping step"),
    ] {
        let provider = model::start(adder).await;
        let runtime = start_client(&provider, &format!("provider = '{kind}'"), "").await;
        let rounds = tool_loop(&provider, kind, call_id);
        let run = run(&runtime, &begin(&runtime, place, rounds).await.unwrap());
        let mut feed = follow(&run, FeedOptions::default()).await;
        let mut events = read_to(&mut feed, "[one").await;
        provider.release();
        events.extend(feed.collect::<Vec<_>>().await);
        let whole = format!("{ADDED}[onetwo] completed");
        assert_eq!(summary(&events), whole, "{kind}");
        assert_resumes_anywhere(&run, &events).await;
    }
}

#[tokio::test]
async fn calls_of_a_step_that_a_crash_repeats_are_taken_back_and_a_new_reader_is_spared_them() {
    let requests = AtomicUsize::new(0);
    let provider = model::start(move |asked| match requests.fetch_add(1, Ordering::SeqCst) {
        0 => asked.answer(&says("old")),
        1 => Reply::Hold,
        _ => asked.answer(&says("new")),
    })
    .await;
    let mut runtime = start_client(&provider, "", "").await;
    let request = completion(&provider, json!({"stream": true}));
    let id = begin(&runtime, "step", json!([[request, request]])).await;
    let id = id.unwrap();
    let mut feed = follow(&run(&runtime, &id), FeedOptions::default()).await;
    let before = read_to(&mut feed, "[old]").await;
    drop(feed);
    provider.wait_for(2).await;
    runtime.restart_after(SECOND).await.unwrap();
    output(&runtime, &id).await;

    let run = run(&runtime, &id);
    let rest = read(&run, after(&before.last().unwrap().position)).await;
    assert_eq!(summary(&rest), " ✗][new][new] completed");
    assert_eq!(json!(rest[0])["call"], json!(before[0])["call"]);
    let whole = read(&run, FeedOptions::default()).await;
    assert_eq!(summary(&whole), "[new][new] completed");
}

#[tokio::test]
async fn librarys_call_that_is_stopped_keeps_its_text() {
    for place in ["run", "step"] {
        let provider = model::start(|asked| asked.stall(&says("onetwo"))).await;
        let runtime = start_client(&provider, "", "").await;
        let rounds = json!([[completion(&provider, json!({"stream": true}))]]);
        let run = run(&runtime, &begin(&runtime, place, rounds).await.unwrap());
        let mut feed = follow(&run, FeedOptions::default()).await;
        read_to(&mut feed, "[one").await;
        run.cancel().await.unwrap();
        let rest = summary(&read_to(&mut feed, "stopped.").await);
        assert!(rest.starts_with("…] cancelled"), "{place}: {rest}");
        let whole = summary(&read(&run, FeedOptions::default()).await);
        assert_eq!(whole, format!("[one{rest}"), "{place}");
    }
}
