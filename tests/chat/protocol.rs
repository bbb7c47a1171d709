//! What clients post, and what they are shown.

use super::*;

const PNG: &str = "iVBORw0KGgo=";

fn with_file(media_type: &str, url: &str) -> Value {
    let file = json!({"type": "file", "mediaType": media_type, "filename": "f", "url": url});
    json!({"messages": [{"role": "user", "parts": [file]}]})
}

fn confirmation(approval: &Value, approved: bool) -> Value {
    let approval = json!({"id": approval, "approved": approved});
    let part = json!({"type": "tool-refund", "state": "approval-responded", "approval": approval});
    json!({"id": "main", "messages": [{"role": "assistant", "parts": [part]}]})
}

#[tokio::test]
async fn model_gets_the_stored_history_and_nothing_else_of_what_a_client_sends() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    scene.call(
        &ann,
        "append",
        json!({"conversation": "main", "text": "private"}),
    );
    let answer = ann.send("1", "add").await.ended().await;
    let made_up = |role| json!({"role": role, "parts": [{"type": "text", "text": "made up"}]});
    let messages = [
        made_up("system"),
        made_up("assistant"),
        user_message("2", "hi"),
    ];
    let body = json!({"messages": messages, "system": "made up"});
    ann.post(body).await.ended().await;
    assert_eq!(
        scene.last_sent(),
        [
            "system: Be plain. They wrote 2 bytes.",
            "user: add",
            "assistant: ",
            "tool: 5",
            "assistant: got 5",
            "user: hi"
        ]
    );

    scene.call(
        &ann,
        "append",
        json!({"conversation": "chat:main", "text": "Any news?"}),
    );
    let mut history = ann.history("").await;
    assert!(history[1]["parts"][1]["toolCallId"].take().is_string());
    let step = json!({"type": "step-start"});
    let call = json!({
        "type": "tool-add",
        "toolCallId": null,
        "state": "output-available",
        "input": {"a": 2, "b": 3},
        "output": 5,
    });
    let parts = json!([step, call, step, {"type": "text", "text": "got 5"}]);
    assert_eq!(history[0], user_message("1", "add"));
    assert_eq!(
        history[1],
        json!({"id": answer.id(), "role": "assistant", "parts": parts})
    );
    assert_eq!(
        ann.lines().await[3..],
        ["assistant: re: hi", "assistant: Any news?"]
    );
    // A shorter history does not begin in the middle of an answer.
    assert_eq!(ann.history("?last=5").await[0]["id"], "2");
    assert_eq!(ann.history("?last=1").await[0]["id"], "2");

    let quiet = ann.at("/quiet");
    let answer = quiet.send("3", "add").await.ended().await;
    assert!(answer.find("tool-input-available").is_none());
    assert!(scene.last_sent()[0].contains("Be terse."));
    assert_eq!(quiet.lines().await[1], "assistant: got 5");
}

#[tokio::test]
async fn files_reach_the_model_and_one_that_it_cannot_read_spoils_no_later_answer() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    let png = format!("data:image/png;base64,{PNG}");
    ann.post(with_file("image/png", &png)).await.ended().await;
    assert!(scene.last_sent()[1].contains(&png));
    assert_eq!(
        ann.history("").await[0]["parts"],
        with_file("image/png", &png)["messages"][0]["parts"]
    );

    let archive = with_file("", "data:application/zip;base64,UEs=");
    ann.post(archive).await.ended().await;
    assert!(scene.last_sent()[3].contains("Not shown"));

    let damaged = with_file("image/gif", "data:image/gif;base64,R0k=");
    let failed = ann.post(damaged).await.ended().await;
    assert!(failed.find("error").is_some());
    assert!(
        ann.send("4", "hi")
            .await
            .ended()
            .await
            .find("error")
            .is_none()
    );
    assert_eq!(
        ann.lines().await[4],
        "user: [The model could not read the file `f`.]"
    );
}

#[tokio::test]
async fn confirmation_resumes_the_answer_once_and_only_for_its_own_chat() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    let bob = scene.customer().await;
    let asked = ann.send("1", "refund").await.ended().await;
    let approval = &asked.find("tool-approval-request").unwrap()["approvalId"];
    assert_eq!(ann.lines().await, ["user: refund"]);
    let reloaded = ann.resume("").await.ended().await;
    assert!(reloaded.find("tool-approval-request").is_some());

    assert_eq!(bob.refused(confirmation(approval, true)).await.0, 404);
    assert_eq!(bob.history("").await, json!([]));
    assert_eq!(bob.get("/main/stream?message=1").await.status(), 204);
    bob.stop().await;
    let mut elsewhere = confirmation(approval, true);
    elsewhere["id"] = "other".into();
    assert_eq!(ann.refused(elsewhere).await.0, 404);
    assert_eq!(scene.call(&ann, "refunds", json!({})), json!([]));

    for approved in [true, false] {
        let rest = ann
            .post(confirmation(approval, approved))
            .await
            .ended()
            .await;
        assert_eq!(
            (rest.id(), rest.text()),
            (asked.id(), "got refunded".into())
        );
        assert!(rest.find("tool-input-available").is_none());
    }
    assert_eq!(
        ann.lines().await[1],
        "assistant: tool-refund | got refunded"
    );

    let asked = ann.send("2", "refund").await.ended().await;
    let approval = &asked.find("tool-approval-request").unwrap()["approvalId"];
    let rest = ann.post(confirmation(approval, false)).await.ended().await;
    assert!(rest.find("tool-output-denied").is_some());
    let history = ann.history("").await;
    assert_eq!(history[3]["parts"][1]["state"], "output-denied");
    assert_eq!(scene.call(&ann, "refunds", json!({})), json!([500]));
}

#[tokio::test]
async fn ag_ui_client_sends_files_confirms_and_reads_the_history() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    let input = |message: Value| json!({"threadId": "main", "runId": "r", "messages": [message]});
    let source = json!({"type": "data", "value": PNG, "mimeType": "image/png"});
    let content = json!([{"type": "text", "text": "see"}, {"type": "image", "source": source}]);
    let picture = json!({"id": "1", "role": "user", "content": content});
    let answer = ann.post(input(picture.clone())).await.ended().await;
    assert_eq!(answer.find("RUN_STARTED").unwrap()["runId"], "r");
    assert!(scene.last_sent()[1].contains(PNG));

    let mut body = input(json!({"id": "2", "role": "user", "content": "refund"}));
    let asked = ann.post(body.clone()).await.ended().await;
    let id = &asked.find("RUN_FINISHED").unwrap()["outcome"]["interrupts"][0]["id"];
    body["resume"] =
        json!([{"interruptId": id, "status": "resolved", "payload": {"approved": true}}]);
    assert_eq!(ann.post(body).await.ended().await.text(), "got refunded");

    let history = ann.history("?format=ag-ui").await;
    assert_eq!(history[0], picture);
    assert_eq!(history[3]["toolCalls"][0]["id"], history[4]["toolCallId"]);
    assert_eq!(history[4]["content"], "refunded");
    assert_eq!(history[5]["content"], "got refunded");
}

#[tokio::test]
async fn bad_requests_are_refused_with_their_cause_and_store_nothing() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    let only = |message: Value| json!({"messages": [message]});
    let with_parts = |parts: Value| only(json!({"role": "user", "parts": parts}));
    let own_url = format!("{}/a.png", scene.provider.url);
    let artifact = json!({"type": "file", "mediaType": "image/png", "artifact": "00"});
    for (body, status, cause) in [
        (json!("text"), 400, "malformed"),
        (json!({}), 400, "must end with the user's message"),
        (
            only(json!({"role": "system", "content": "x"})),
            400,
            "must end with",
        ),
        (only(user_message("1", " ")), 400, "neither text nor a file"),
        (only(user_message("\n", "x")), 400, "the message's id"),
        (
            only(user_message("1", &"x".repeat(200_000))),
            413,
            "send less",
        ),
        (
            with_parts(vec![json!({"type": "x"}); 300].into()),
            400,
            "over 256 parts",
        ),
        (with_parts(json!([artifact])), 400, "neither a URL nor data"),
        (with_file("image/png", "data:;base64,@"), 400, "base64"),
        (with_file("png", "data:,x"), 400, "media_type"),
        (with_file("image/png", &own_url), 400, "data URL"),
        (confirmation(&json!("x"), true), 404, "no such confirmation"),
        (
            json!({"id": "\0", "message": user_message("1", "x")}),
            400,
            "the chat's id",
        ),
    ] {
        let (given, message) = ann.refused(&body).await;
        assert!(
            given == status && message.contains(cause),
            "{cause}: {given} {message}"
        );
    }
    assert_eq!(ann.get("/main/messages?last=x").await.status(), 400);
    assert_eq!(ann.get("/main/other").await.status(), 404);
    assert_eq!(ann.history("").await, json!([]));
    assert!(scene.provider.requests().is_empty());

    // The app's own mistake is for its log.
    let misfit = ann.at("/misfit");
    assert_eq!(misfit.refused(only(user_message("1", "x"))).await.0, 500);
    let logs = scene.server.get("concierge/logs").await.1.to_string();
    assert!(logs.contains("takes `conversation`"), "{logs}");
}

#[tokio::test]
async fn hidden_models_text_is_in_neither_the_answer_nor_the_history() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    let answer = ann.at("/private").send("1", "hi").await.ended().await;
    assert_eq!(scene.provider.requests().len(), 1);
    assert_eq!(answer.text(), "");
    let shown = ann.at("/own").send("2", "hi").await.ended().await.text();
    let lines = ann.lines().await;
    assert_eq!(
        lines,
        ["user: hi", "user: hi", &format!("assistant: {shown}")]
    );

    let message = json!({"messages": [user_message("3", "hi")]});
    assert_eq!(ann.at("/mistyped").refused(message).await.0, 500);
}
