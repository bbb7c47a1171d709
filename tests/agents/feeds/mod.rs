//! A run's feed: through the library here, and through the protocols' own clients in `clients`.

mod clients;
mod made_up_positions;
mod own_requests;

use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use torpor_runtime::testing::provider::halves;
use torpor_runtime::{FeedEvent, FeedOptions, Run};

use super::*;

const HELPER: &str = "tools = ['helper']\n[tools.helper]\nagent = 'agent/chat'";

fn after(position: &str) -> FeedOptions {
    FeedOptions {
        after: Some(position.into()),
        ..FeedOptions::default()
    }
}

fn hiding(names: &str) -> FeedOptions {
    FeedOptions {
        hide: Some(names.into()),
        ..FeedOptions::default()
    }
}

async fn follow(run: &Run, options: FeedOptions) -> BoxStream<'static, FeedEvent> {
    let events = run.feed(&options).await.unwrap();
    events.map(Result::unwrap).boxed()
}

async fn read(run: &Run, options: FeedOptions) -> Vec<FeedEvent> {
    follow(run, options).await.collect().await
}

/// Reads up to and including the first event whose summary ends with `last`.
async fn read_to(feed: &mut BoxStream<'static, FeedEvent>, last: &str) -> Vec<FeedEvent> {
    let mut events = Vec::new();
    while !summary(&events).ends_with(last) {
        let event = tokio::time::timeout(30 * SECOND, feed.next()).await;
        let event = event.ok().flatten();
        events.push(event.unwrap_or_else(|| panic!("no {last} after {}", summary(&events))));
    }
    events
}

/// The events in short: a call is in `[]`, a child in `{}`, and reasoning in capitals.
fn summary(events: &[FeedEvent]) -> String {
    let short = |event: &FeedEvent| {
        let event = json!(event);
        let text = |name: &str| event[name].as_str().unwrap_or_default().to_owned();
        match &*text("type") {
            "call_started" => "[".into(),
            "reasoning" => text("text").to_uppercase(),
            "text" => text("text"),
            "tool_call" => format!(" {}{}", text("name"), event["input"]),
            "call_ended" if event["stop"] == "stopped" => "…]".into(),
            "call_ended" => "]".into(),
            "call_discarded" => " ✗]".into(),
            "tool_result" if event["error"].is_null() => format!("={} ", event["output"]),
            "tool_result" => format!("!{} ", text("error")),
            "approval_requested" => format!("?{}", text("reason")),
            "approval_decided" => format!("{} ", event["approved"]),
            "child_started" => "{".into(),
            "child_ended" => "}".into(),
            _ => format!(" {} {}", text("status"), text("error"))
                .trim_end()
                .into(),
        }
    };
    events.iter().map(short).collect()
}

/// Checks that a reader which resumes after any of `events` gets just the rest.
async fn assert_resumes_anywhere(run: &Run, events: &[FeedEvent]) {
    for (index, event) in events.iter().enumerate() {
        let rest = read(run, after(&event.position)).await;
        let whole = summary(&events[..=index]) + &summary(&rest);
        assert_eq!(whole, summary(events), "after event {index}");
    }
}

/// The events of a reply that begins with readable reasoning, which most of the mock's have not.
fn thinking(asked: &ModelRequest, reasoning: &str, reply: ModelReply) -> Vec<String> {
    let mut events = asked.events(&reply);
    if events[0].contains("message_start") {
        let reasoning = reasoning.into();
        return asked.events(&ModelReply { reasoning, ..reply });
    }
    let event = |text: &str| {
        if asked.body["contents"].is_array() {
            json!({"candidates": [{"content": {"parts": [{"text": text, "thought": true}]}}]})
        } else if asked.body["input"].is_array() {
            json!({"type": "response.reasoning_summary_text.delta", "delta": text})
        } else {
            json!({"choices": [{"index": 0, "delta": {"reasoning_content": text}}]})
        }
    };
    let pieces = halves(reasoning).map(|text| format!("data: {}\n\n", event(text)));
    events.splice(0..0, pieces);
    events
}

fn stream_of(events: &[String]) -> http::Response<String> {
    response(
        200,
        &[("content-type", "text/event-stream")],
        events.concat(),
    )
}

/// Thinks and calls `add`, and then stalls in the middle of its answer.
fn adder(asked: &ModelRequest) -> Reply {
    match asked.turns {
        0 => {
            let call = calls(&[("add", json!({"a": 1, "b": 2}))]);
            Reply::Full(stream_of(&thinking(asked, "hm", call)))
        }
        _ => asked.stall(&says("onetwo")),
    }
}

/// As `adder`, but any later attempt at the answer says something else.
fn fickle() -> impl Fn(&ModelRequest) -> Reply {
    let answers = AtomicUsize::new(0);
    move |asked| match asked.turns {
        1 if answers.fetch_add(1, Ordering::SeqCst) > 0 => asked.answer(&says("other")),
        _ => adder(asked),
    }
}

const ADDED: &str = r#"[HM add{"a":1,"b":2}]=3 "#;

#[tokio::test]
async fn each_providers_feed_is_live_and_resumes_from_any_event_after_a_restart() {
    for kind in ["openai", "openai-responses", "anthropic", "gemini"] {
        let provider = model::start(adder).await;
        let mut runtime = start_for(&provider, &format!("provider = '{kind}'"), "").await;
        let id = chat(&runtime, "hi", json!({})).await;
        let mut feed = follow(&run(&runtime, &id), FeedOptions::default()).await;
        let mut events = read_to(&mut feed, "[one").await;

        let middle = after(&events.last().unwrap().position);
        let resumed = follow(&run(&runtime, &id), middle).await;
        provider.release();
        events.extend(feed.collect::<Vec<_>>().await);
        let whole = format!("{ADDED}[onetwo] completed");
        assert_eq!(summary(&events), whole, "{kind}");
        let rest: Vec<_> = resumed.collect().await;
        assert_eq!(summary(&rest), "two] completed", "{kind}");

        runtime.restart().await.unwrap();
        let run = run(&runtime, &id);
        assert_resumes_anywhere(&run, &events).await;
        let logged = read(&run, FeedOptions::default()).await;
        assert_eq!(summary(&logged), whole, "{kind}");
        assert_resumes_anywhere(&run, &logged).await;
    }
}

#[tokio::test]
async fn stopped_call_keeps_its_text_and_a_failure_shows_its_message_only_with_details() {
    let provider = model::start(|asked| match &*asked.prompt {
        "fail" => Reply::Full(response(400, &[], "no model at 10.1.2.3")),
        "stop" => asked.stall(&says("onetwo")),
        _ => follow_prompt(asked),
    })
    .await;
    let runtime = start_for(&provider, "", "").await;
    let stopped = run(&runtime, &chat(&runtime, "stop", json!({})).await);
    let mut feed = follow(&stopped, FeedOptions::default()).await;
    let mut events = read_to(&mut feed, "[one").await;
    stopped.cancel().await.unwrap();
    events.extend(feed.collect::<Vec<_>>().await);
    let whole = "[one…] cancelled cancelled: It was stopped.";
    assert_eq!(summary(&events), whole);
    assert_eq!(summary(&read(&stopped, hiding("")).await), whole);

    let failed = run(&runtime, &chat(&runtime, "fail", json!({})).await);
    assert_eq!(
        summary(&read(&failed, FeedOptions::default()).await),
        " failed agent.aborted.upstream_failure: The model did not answer."
    );
    let details = FeedOptions {
        details: true,
        ..FeedOptions::default()
    };
    assert!(summary(&read(&failed, details).await).contains("10.1.2.3"));

    let prompt = json!([["sql", {"query": "panic"}]]);
    let trapped = run(&runtime, &chat(&runtime, prompt, json!({})).await);
    let shown = summary(&read(&trapped, FeedOptions::default()).await);
    assert!(shown.contains("]!trap: Something went wrong. ["), "{shown}");
}

#[tokio::test]
async fn answer_that_its_provider_withholds_is_taken_back() {
    let provider = model::start(|asked| {
        asked.stall(&ModelReply {
            stop_reason: Some("content_filter"),
            ..says("onetwo")
        })
    })
    .await;
    let runtime = start_for(&provider, "", "").await;
    let run = run(&runtime, &chat(&runtime, "hi", json!({})).await);
    let mut feed = follow(&run, FeedOptions::default()).await;
    read_to(&mut feed, "[one").await;
    provider.release();
    read_to(&mut feed, " ✗]").await;
    let logged = summary(&read(&run, FeedOptions::default()).await);
    assert!(logged.starts_with(" failed"), "{logged}");
}

#[tokio::test]
async fn models_key_that_is_split_between_pieces_shows_in_neither_reasoning_nor_text() {
    const KEY: &str = "sk-of-the-host-5d1e";
    let provider = model::start(|asked| {
        let mut events = thinking(asked, KEY, says(format!("a {KEY}.")));
        let done = events.pop().unwrap();
        Reply::Stall(stream_of(&events), done)
    })
    .await;
    let runtime = start_for(&provider, "secret = 'key'", "").await;
    let app = runtime.app("probe");
    app.set_secret("key", KEY, &[]).await.unwrap();
    let run = run(&runtime, &chat(&runtime, "hi", json!({})).await);
    let mut feed = follow(&run, FeedOptions::default()).await;
    let mut events = read_to(&mut feed, ".").await;
    provider.release();
    events.extend(feed.collect::<Vec<_>>().await);
    let shown = summary(&events).to_lowercase();
    assert!(shown.ends_with(".] completed"), "{shown}");
    assert!(!shown.contains("sk-of") && !shown.contains('✗'), "{shown}");
}

#[tokio::test]
async fn parts_can_be_hidden_and_without_text_the_runs_result_is_shown() {
    let provider = model::start(adder).await;
    let runtime = start_for(&provider, "", "").await;
    let run = run(&runtime, &chat(&runtime, "hi", json!({})).await);
    let checked = follow(&run, hiding("text,tools")).await;
    let checked = tokio::spawn(checked.collect::<Vec<_>>());
    provider.wait_for(2).await;
    provider.release();
    assert_eq!(summary(&checked.await.unwrap()), "[][][onetwo] completed");
    for (names, shown) in [
        ("reasoning", r#"[ add{"a":1,"b":2}]=3 [onetwo] completed"#),
        ("tools", "[HM][onetwo] completed"),
        ("model:main", " completed"),
    ] {
        assert_eq!(summary(&read(&run, hiding(names)).await), shown);
    }

    let other = self::run(&runtime, &chat(&runtime, "hi", json!({})).await);
    let foreign = read(&run, hiding("")).await.remove(0).position;
    for (options, part) in [
        (hiding("txt"), "cannot hide"),
        (after("p!"), "no position"),
        (after("pAQ"), "no position"),
        (after("7"), "no position"),
        (after(&foreign), "no position"),
    ] {
        let error = other.feed(&options).await.err().unwrap();
        assert_error(&error, "invalid_request", &[part]);
    }
}

#[tokio::test]
async fn child_is_followed_live_between_its_call_and_its_result() {
    let provider = model::start(|asked| match &*asked.prompt {
        "sum" => adder(asked),
        _ => follow_prompt(asked),
    })
    .await;
    let runtime = start_for(&provider, "", HELPER).await;
    let prompt = json!([["helper", {"prompt": "sum"}]]);
    let run = run(&runtime, &chat(&runtime, prompt, json!({})).await);
    let mut feed = follow(&run, FeedOptions::default()).await;
    let mut events = read_to(&mut feed, "[one").await;
    assert_ne!(events.last().unwrap().run, run.id());
    provider.release();
    events.extend(feed.collect::<Vec<_>>().await);
    let asked = r#"[ helper{"prompt":"sum"}]"#;
    let answered = r#"="onetwo" [["onetwo"]] completed"#;
    assert_eq!(
        summary(&events),
        format!("{asked}{{{ADDED}[onetwo]}}{answered}")
    );
    assert_resumes_anywhere(&run, &events).await;
    let own = summary(&read(&run, hiding("children")).await);
    assert_eq!(own, format!("{asked}{answered}"));
}

#[tokio::test]
async fn more_children_than_are_followed_at_once_each_show_once_and_whole() {
    let provider = model::start(|asked| asked.answer(&says(&asked.prompt))).await;
    let runtime = start_for(&provider, "", "").await;
    let prompts: Vec<_> = (0..24).map(|number| format!("child {number}")).collect();
    let input = json!({"rounds": [prompts], "with": {"max_tokens": 50}});
    let run = run(&runtime, &launch(&runtime, "delegate", input).await);
    // Each event comes from a new reader, which has only the last position.
    let mut events: Vec<FeedEvent> = Vec::new();
    while !summary(&events).ends_with("completed") {
        let position = events.last().map_or("", |event| &event.position);
        assert!(position.len() < 400, "{position}");
        let next = follow(&run, after(position)).await.next().await;
        events.push(next.unwrap());
    }
    let shown = summary(&events);
    for prompt in prompts {
        assert_eq!(shown.matches(&format!("[{prompt}]")).count(), 1, "{shown}");
    }
    assert_eq!(shown.matches('}').count(), 24, "{shown}");
}

#[tokio::test]
async fn reviewers_approval_shows_with_its_reason_only_in_details_and_a_denial_ends_the_call() {
    let provider = model::start(follow_prompt).await;
    let rules = "[[actors.agent.rules]]\nwhen = 'true'\nrequire_approval = 'risky'\n";
    let runtime = start_for(&provider, "", rules).await;
    let id = chat(&runtime, json!([["sql", {"query": "q"}]]), json!({})).await;
    runtime.settle().await;
    let approval = info(&runtime, &id).await.approval.unwrap();
    runtime.app("probe").reject(&approval, "").await.unwrap();
    let run = run(&runtime, &id);
    let denied = "false !approval_rejected: It was not approved. [";
    let shown = summary(&read(&run, FeedOptions::default()).await);
    assert!(shown.contains(&format!("]?{denied}")), "{shown}");
    assert!(summary(&read(&run, after(&approval)).await).starts_with(denied));

    let client = Client::of(&runtime).await;
    let name = format!("probe/{id}");
    let printing = tokio::task::spawn_blocking(move || client.cli(&["runs", "feed", &name]));
    let printed = printing.await.unwrap().unwrap();
    let start = format!("[tool sql {{\"query\":\"q\"}}]\n[approval {approval}: risky]\n[rejected]");
    assert!(printed.starts_with(&start), "{printed}");
    assert!(printed.trim_end().ends_with("[completed]"), "{printed}");
}

#[tokio::test]
async fn last_event_id_resumes_over_http_and_is_answered_with_204_at_the_end() {
    let provider = model::start(|asked| asked.answer(&says("hello"))).await;
    let runtime = start_for(&provider, "", "").await;
    let id = chat(&runtime, "hi", json!({})).await;
    output(&runtime, &id).await;
    let events = run(&runtime, &id).feed(&hiding("")).await.unwrap();
    let events: Vec<_> = events.try_collect().await.unwrap();
    let client = Client::of(&runtime).await;
    let resume = async |format: &str, index: usize| {
        let request = client.request("GET", &format!("probe/runs/{id}/feed?format={format}"));
        let request = request.header("last-event-id", &events[index].position);
        let response = request.send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    };
    let (_, rest) = resume("torpor", 0).await;
    assert!(rest.contains("hello") && !rest.contains("call_started"));
    assert!(rest.contains(&format!("id: {}\n", events[1].position)));
    let (_, rest) = resume("ai-sdk", 1).await;
    assert!(rest.contains("text-end") && !rest.contains("hello"));
    assert!(rest.ends_with("data: [DONE]\n\n"), "{rest}");
    assert_eq!(resume("torpor", events.len() - 1).await.0, 204);
    assert_eq!(resume("xml", 0).await.0, 400);
}
