//! What is kept of an answer that does not come to its end.

use reqwest::Method;

use super::*;

#[tokio::test]
async fn stopped_answer_keeps_its_tool_calls_and_its_partial_text() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    let answer = ann.send("1", "add slowly").await.begun().await;
    let queued = ann.send("2", "never mind").await;
    ann.stop().await;

    let answer = answer.ended().await;
    let partial = answer.text();
    assert!(answer.find("abort").is_some());
    assert!(SLOW.starts_with(&partial) && partial != SLOW, "{partial}");
    assert_eq!(queued.ended().await.text(), "");
    let stopped = format!("assistant: tool-add | {partial}");
    assert_eq!(
        ann.lines().await,
        ["user: add slowly", &stopped, "user: never mind"]
    );
    let history = ann.history("").await;
    assert_eq!(history[1]["id"], answer.id());
    assert_eq!(history[1]["parts"][1]["output"], 5);
    assert_eq!(ann.get("/main/stream").await.status(), 204);

    ann.send("3", "go on").await.ended().await;
    let sent = scene.last_sent();
    assert_eq!(
        sent[3..5],
        ["tool: 5".into(), format!("assistant: {partial}")]
    );
    assert_eq!(scene.provider.requests().len(), 3);
}

#[tokio::test]
async fn own_library_gets_the_history_and_has_its_answers_stored() {
    let scene = Scene::start().await;
    let ann = scene.customer().await.at("/own");
    let file = json!({"type": "file", "mediaType": "text/plain", "url": "data:,hi"});
    let parts = json!([{"type": "text", "text": "see"}, file]);
    let message = json!({"message": {"role": "user", "parts": parts}});
    assert_eq!(ann.post(message).await.ended().await.text(), "re: see aGk=");

    let answer = ann.send("2", "slow").await.begun().await;
    assert_eq!(
        scene.last_sent(),
        ["user: see aGk=", "assistant: re: see aGk=", "user: slow"]
    );
    ann.stop().await;
    let partial = format!("assistant: {}", answer.ended().await.text());
    assert_eq!(
        ann.lines().await,
        [
            "user: see | file",
            "assistant: re: see aGk=",
            "user: slow",
            &partial
        ]
    );
}

#[tokio::test]
async fn run_that_an_operator_cancels_or_erases_lets_the_chat_go_on() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    let first = ann.send("1", "slow").await.begun().await;
    let second = ann.send("2", "slow").await;
    let third = ann.send("3", "third").await;
    let run = |answer: &Answer| format!("concierge/{}", answer.id());

    scene.server.cli(&["runs", "cancel", &run(&first)]).unwrap();
    let second = second.begun().await;
    scene.server.cli(&["runs", "erase", &run(&second)]).unwrap();
    let lines = ann.lines().await;
    assert_eq!(
        lines[1],
        format!("assistant: {}", first.ended().await.text())
    );
    assert_eq!(third.ended().await.text(), "re: third");
}

#[tokio::test]
async fn deleted_chat_keeps_nothing_of_the_answers_under_way() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    ann.send("1", "slow").await.begun().await;
    ann.send("2", "second").await;
    let deleted = ann.request(Method::DELETE, "/main/messages", String::new());
    assert_eq!(deleted.await.status(), 204);
    assert_eq!(ann.history("").await, json!([]));

    ann.send("2", "second").await.ended().await;
    assert_eq!(ann.lines().await, ["user: second", "assistant: re: second"]);
}

#[tokio::test]
async fn actor_at_its_disk_quota_takes_no_message_until_a_chat_is_deleted() {
    let scene = Scene::start_with(&["--limit", "actor_disk=256KiB"]).await;
    let ann = scene.customer().await;
    let long = json!({"messages": [{"role": "user", "content": "x".repeat(100_000)}]});
    for id in ["main", "other"] {
        let mut body = long.clone();
        body["id"] = id.into();
        ann.post(body).await.ended().await;
    }
    let (_, message) = ann.refused(&long).await;
    assert!(message.contains("actor_disk"), "{message}");

    ann.request(Method::DELETE, "/main/messages", String::new())
        .await;
    eventually("there is room again", async || {
        let response = ann.request(Method::POST, "", long.to_string()).await;
        response.status() == 200
    })
    .await;
}
