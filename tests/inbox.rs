//! Messages between actors: order, retries, dead letters and back-pressure.

use crate::support::*;

async fn tell(runtime: &TestRuntime, from: &str, texts: Value) {
    runtime
        .probe("peer", from)
        .ok("tell", json!({"to": "ear", "texts": texts}))
        .await;
    runtime.settle().await;
}

async fn heard(runtime: &TestRuntime) -> Value {
    runtime.probe("peer", "ear").fields().await["heard"].clone()
}

#[tokio::test(flavor = "multi_thread")]
async fn messages_arrive_once_and_in_order_however_often_delivery_is_cut_off() {
    let mut runtime = start("").await;
    let texts: Vec<_> = (0..600).map(|n| n.to_string()).collect();
    for (round, part) in texts.chunks(100).enumerate() {
        runtime
            .probe("peer", "a")
            .ok("tell", json!({"to": "ear", "texts": part}))
            .await;
        for _ in 0..round * 50 {
            std::thread::yield_now();
        }
        runtime.restart().await.unwrap();
    }
    runtime.settle().await;
    assert_eq!(heard(&runtime).await, json!(texts));
}

#[tokio::test]
async fn failing_message_holds_back_only_its_own_sender() {
    let runtime = start("").await;
    tell(&runtime, "a", json!(["flaky", "a2"])).await;
    tell(&runtime, "b", json!(["b1"])).await;
    let posing = SendOptions::default().sender("peer/a");
    runtime
        .probe("peer", "ear")
        .send("hear", json!({"text": "outside"}), posing)
        .await
        .unwrap();
    runtime.settle().await;
    assert_eq!(heard(&runtime).await, json!(["b1", "outside"]));
    runtime.advance(3 * SECOND).await;
    assert_eq!(
        heard(&runtime).await,
        json!(["b1", "outside", "flaky", "a2"])
    );
}

#[tokio::test]
async fn dead_letters_are_listed_and_redriven_or_discarded() {
    let runtime = start("[actors.peer]\nretry = { attempts = 4 }").await;
    tell(&runtime, "a", json!(["poison", "fatal", "after"])).await;
    runtime.advance(HOUR).await;
    let ear = runtime.probe("peer", "ear");
    let dead = ear.dead_letters(&Paging::default()).await.unwrap().items;
    let summary: Vec<_> = dead
        .iter()
        .map(|letter| (&*letter.sender, letter.attempts, letter.error.code()))
        .collect();
    assert_eq!(summary, [("peer/a", 4, "trap"), ("peer/a", 1, "fatal")]);

    ear.ok("heal", json!({})).await;
    ear.redrive(dead[0].seq).await.unwrap();
    ear.discard(dead[1].seq).await.unwrap();
    runtime.settle().await;
    assert_eq!(heard(&runtime).await, json!(["after", "poison"]));
    assert_eq!(
        ear.redrive(dead[0].seq).await.unwrap_err().kind(),
        ErrorKind::NotFound
    );
    assert_eq!(ear.info().await.unwrap().dead_letters, 0);
}

#[tokio::test]
async fn message_id_is_remembered_for_a_day_across_restarts() {
    let mut runtime = start("").await;
    let send = async |runtime: &TestRuntime, text: &str| {
        !runtime
            .probe("peer", "ear")
            .send(
                "hear",
                json!({"text": text}),
                SendOptions::default().id("m1"),
            )
            .await
            .unwrap()
            .duplicate
    };
    assert!(send(&runtime, "first").await);
    runtime.restart_after(23 * HOUR).await.unwrap();
    assert!(!send(&runtime, "first").await);
    runtime.advance(2 * HOUR).await;
    assert!(send(&runtime, "next day").await);
    runtime.settle().await;
    assert_eq!(heard(&runtime).await, json!(["first", "next day"]));
}

#[tokio::test]
async fn delayed_send_neither_blocks_later_ones_nor_is_lost_behind_them() {
    let mut runtime = start("").await;
    runtime
        .probe("peer", "a")
        .ok(
            "tell",
            json!({"to": "ear", "texts": ["late 1", "late 2"], "delay_ms": 5000}),
        )
        .await;
    tell(&runtime, "a", json!(["prompt"])).await;
    runtime.restart().await.unwrap();
    runtime.advance(4 * SECOND).await;
    assert_eq!(heard(&runtime).await, json!(["prompt"]));
    runtime.advance(SECOND).await;
    assert_eq!(heard(&runtime).await, json!(["prompt", "late 1", "late 2"]));
}

#[tokio::test]
async fn full_inbox_refuses_outsiders_and_makes_actors_wait_without_loss() {
    let runtime = start("[actors.peer]\nlimits = { queued_messages = 3 }").await;
    tell(&runtime, "a", json!(["flaky", "2", "3"])).await;
    tell(&runtime, "a", json!(["4", "5"])).await;
    let refused = runtime
        .probe("peer", "ear")
        .send("hear", json!({"text": "x"}), SendOptions::default())
        .await;
    assert_error(&refused.unwrap_err(), "overloaded", &["queued_messages"]);
    runtime.advance(HOUR).await;
    assert_eq!(heard(&runtime).await, json!(["flaky", "2", "3", "4", "5"]));
}

#[tokio::test]
async fn sender_that_was_deleted_and_made_again_is_still_heard() {
    let runtime = start("").await;
    tell(&runtime, "a", json!(["1", "2"])).await;
    runtime.probe("peer", "a").delete().await.unwrap();
    tell(&runtime, "a", json!(["3"])).await;
    assert_eq!(heard(&runtime).await, json!(["1", "2", "3"]));
}

#[tokio::test]
async fn send_with_a_key_is_made_once_and_another_body_is_refused() {
    let runtime = start("").await;
    let peer = runtime.probe("peer", "a").idempotency_key("k");
    let send = async |text: &str| {
        peer.send("hear", json!({"text": text}), SendOptions::default())
            .await
            .map(|sent| !sent.duplicate)
    };
    assert_eq!(send("one").await, Ok(true));
    assert_eq!(send("one").await, Ok(false));
    assert_eq!(
        send("two").await.unwrap_err().kind(),
        ErrorKind::IdempotencyMismatch
    );
}
