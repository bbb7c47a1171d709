//! A message's id belongs to its sender.

use super::*;

async fn tell(runtime: &TestRuntime, from: &str, text: &str) {
    runtime
        .probe("peer", from)
        .ok(
            "tell",
            json!({"to": "ear", "texts": [text], "id": "invoice-1"}),
        )
        .await;
    runtime.settle().await;
}

#[tokio::test]
async fn actors_and_principals_that_use_one_id_are_all_heard_once() {
    let runtime = start("").await;
    for _ in 0..2 {
        tell(&runtime, "a", "from a").await;
        tell(&runtime, "b", "from b").await;
        // Both principals pose as the actor `peer/a`, and send the message that it sent.
        for principal in ["ann", "bob"] {
            let ear = runtime
                .app("probe")
                .acting_as(principal)
                .unwrap()
                .actor("peer", "ear");
            let options = SendOptions::default().id("invoice-1").sender("peer/a");
            ear.send("hear", json!({"text": "from a"}), options)
                .await
                .unwrap();
        }
    }
    runtime.settle().await;
    assert_eq!(
        heard(&runtime, "ear").await,
        json!(["from a", "from b", "from a", "from a"])
    );
}

#[tokio::test]
async fn id_that_its_sender_uses_for_another_body_makes_one_dead_letter_that_can_be_redriven() {
    let runtime = start("").await;
    for text in ["first", "second", "second", "first"] {
        tell(&runtime, "a", text).await;
    }
    let ear = runtime.probe("peer", "ear");
    let [dead] = &ear.dead_letters(&Paging::default()).await.unwrap().items[..] else {
        panic!("not one")
    };
    assert_error(&dead.error, "idempotency_mismatch", &["invoice-1"]);
    assert_eq!(heard(&runtime, "ear").await, json!(["first"]));
    ear.redrive(dead.seq).await.unwrap();
    runtime.settle().await;
    assert_eq!(heard(&runtime, "ear").await, json!(["first", "second"]));
}

#[tokio::test]
async fn sender_outside_is_told_what_became_of_its_message() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let send = async |body: &str| {
        client
            .post("probe/actors/peer/ear/send/hear?id=m", body)
            .await
    };
    assert_eq!(
        send(r#"{"text":"one"}"#).await,
        (202, json!({"duplicate": false}))
    );
    assert_eq!(
        send(r#"{ "text": "one" }"#).await,
        (202, json!({"duplicate": true}))
    );
    assert_eq!(
        send(r#"{"text":"two"}"#).await,
        (202, json!({"duplicate": false, "dead_letter": true}))
    );
    let info = runtime.probe("peer", "ear").info().await.unwrap();
    assert_eq!(info.dead_letters, 1);
}
