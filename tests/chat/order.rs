//! Messages are answered once each, and in order.

use super::*;

#[tokio::test]
async fn messages_that_come_during_an_answer_wait_their_turn_also_across_a_kill() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    let first = ann.send("1", "slow").await.begun().await;
    ann.send("2", "second").await;
    ann.send("3", "third").await;
    assert_eq!(scene.provider.requests().len(), 1);
    assert_eq!(
        ann.lines().await,
        [
            "user: slow",
            "assistant: ",
            "user: second",
            "assistant: ",
            "user: third"
        ]
    );
    assert_eq!(ann.history("").await[1]["id"], first.id());

    let scene = scene.restart();
    let ann = ann.on(&scene.server);
    let resumed = ann.resume("").await.begun().await;
    assert_eq!(resumed.id(), first.id());
    let third = ann.resume("?message=3").await;
    scene.provider.release();
    assert_eq!(resumed.ended().await.text(), SLOW);
    assert_eq!(third.ended().await.text(), "re: third");

    let expected = [
        "user: slow",
        "assistant: one two three four",
        "user: second",
        "assistant: re: second",
        "user: third",
        "assistant: re: third",
    ];
    assert_eq!(ann.lines().await, expected);
    assert_eq!(scene.last_sent()[1..], expected[..5]);
    assert_eq!(ann.get("/main/stream").await.status(), 204);
}

#[tokio::test]
async fn message_sent_twice_is_answered_once() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    let (first, at_once) = tokio::join!(ann.send("1", "slow"), ann.send("1", "slow"));
    scene.provider.release();
    let first = first.ended().await;
    for repeat in [
        at_once,
        ann.send("1", "slow").await,
        ann.resume("?message=1").await,
    ] {
        let repeat = repeat.ended().await;
        assert_eq!((repeat.id(), repeat.text()), (first.id(), SLOW.into()));
    }
    assert_eq!(scene.provider.requests().len(), 1);
    assert_eq!(ann.lines().await.len(), 2);

    // Other words are another message, and so is each one without an id.
    assert_eq!(
        ann.send("1", "other").await.ended().await.text(),
        "re: other"
    );
    let bare = json!({"messages": [{"role": "user", "parts": [{"type": "text", "text": "hi"}]}]});
    for _ in 0..2 {
        assert_eq!(ann.post(bare.clone()).await.ended().await.text(), "re: hi");
    }
    assert_eq!(ann.lines().await.len(), 8);
}

#[tokio::test]
async fn queue_is_bounded_and_holds_up_no_other_chat() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    ann.send("0", "slow").await.begun().await;
    for number in 1..16 {
        ann.send(&number.to_string(), "next").await;
    }
    let one_more = json!({"messages": [user_message("16", "next")]});
    let (status, message) = ann.refused(one_more).await;
    assert!(
        status == 429 && message.contains("16 unanswered"),
        "{message}"
    );

    let elsewhere = json!({"id": "other", "messages": [user_message("1", "hi")]});
    assert_eq!(ann.post(elsewhere).await.ended().await.text(), "re: hi");
    scene.provider.release();
    ann.resume("?message=15").await.ended().await;
    assert_eq!(ann.lines().await.len(), 32);
}

#[tokio::test]
async fn queued_answers_take_no_room_under_max_parallel_runs() {
    let scene = Scene::start().await;
    let settings = ["settings", "concierge", "max_parallel_runs=1"];
    scene.server.cli(&settings).unwrap();
    let ann = scene.customer().await;
    ann.send("1", "slow").await.begun().await;
    let second = ann.send("2", "second").await;
    scene.provider.release();
    assert_eq!(second.ended().await.text(), "re: second");
}

#[tokio::test]
async fn regenerating_or_editing_replaces_all_from_that_message_on() {
    let scene = Scene::start().await;
    let ann = scene.customer().await;
    let regenerate =
        |id, text| json!({"messages": [user_message(id, text)], "trigger": "regenerate-message"});
    ann.send("1", "first").await.ended().await;
    let old = ann.send("2", "second").await.ended().await;
    ann.send("3", "third").await.ended().await;

    let new = ann.post(regenerate("2", "second")).await.ended().await;
    assert_ne!(new.id(), old.id());
    let expected = [
        "user: first",
        "assistant: re: first",
        "user: second",
        "assistant: re: second",
    ];
    assert_eq!(ann.lines().await, expected);
    assert_eq!(scene.last_sent()[1..], expected[..3]);
    assert_eq!(ann.history("").await[3]["id"], new.id());

    let edit = json!({"messages": [user_message("1", "edited")], "messageId": "1"});
    ann.post(edit).await.ended().await;
    assert_eq!(ann.lines().await, ["user: edited", "assistant: re: edited"]);

    // A client retries by regenerating, and the message may never have arrived.
    let retried = ann.post(regenerate("4", "slow")).await.begun().await;
    let again = ann.post(regenerate("4", "slow")).await.begun().await;
    assert_eq!(again.id(), retried.id());
    assert_eq!(ann.refused(regenerate("1", "edited")).await.0, 409);
    assert_eq!(ann.lines().await.len(), 3);
}
