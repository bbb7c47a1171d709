//! A topic's message that starts no run of a subscription.

use torpor_runtime::RunFilter;

use super::*;

fn manifest(required: &str) -> String {
    let subscription = |name: &str, required: &str| {
        format!(
            "[subscriptions.{name}]\n\
             topic = 'orders'\n\
             start = 'job/script'\n\
             schema = {{ required = [{required}] }}\n\
             with.ops = \"[{{'bump': '{name}'}}]\"\n"
        )
    };
    subscription("any", "") + &subscription("strict", required)
}

#[tokio::test]
async fn emit_that_does_not_fit_is_a_dead_letter_that_starts_only_its_own_run_once_it_fits() {
    let mut runtime = start(&manifest("'id'")).await;
    runtime
        .probe("job", "a")
        .ok("emit", json!({"topic": "orders", "texts": ["no id"]}))
        .await;
    runtime.settle().await;
    runtime.restart().await.unwrap();
    let app = runtime.app("probe");
    let topic = app.topic("orders");
    let [dead] = &topic.dead_letters(&Paging::default()).await.unwrap().items[..] else {
        panic!("not one")
    };
    assert_eq!(dead.subscription, "strict");
    assert_eq!(dead.message_seq, 1);
    assert_eq!(dead.payload.get(), r#"{"text":"no id"}"#);
    let page = app
        .topics_with_dead_letters(&Paging::default())
        .await
        .unwrap();
    assert_eq!(page.items[0].name, "orders");
    assert_eq!(
        topic.redrive(dead.seq).await.err().unwrap().kind(),
        ErrorKind::InvalidArguments
    );
    assert_eq!(topic.info().await.unwrap().dead_letters, 1);

    runtime.deploy(probe(&manifest("'text'"))).await.unwrap();
    let run = topic.redrive(dead.seq).await.unwrap();
    assert_eq!(run.output::<Value>().await.unwrap(), json!([1]));
    assert_eq!(
        topic.redrive(dead.seq).await.err().unwrap().kind(),
        ErrorKind::NotFound
    );
    let page = app
        .runs(&RunFilter::default(), &Paging::default())
        .await
        .unwrap();
    assert_eq!(page.items.len(), 2);
    let page = app
        .topics_with_dead_letters(&Paging::default())
        .await
        .unwrap();
    assert_eq!(page.items.len(), 0);
    assert_eq!(
        audited(&runtime, "topic.redrive").await[0]["details"]["run"],
        run.id()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn topics_dead_letters_are_bounded_and_settled_from_the_command_line() {
    let runtime = start_with(
        builder().limit("queued_messages", "4"),
        probe(&manifest("'id'")),
    )
    .await;
    let topic = runtime.app("probe").topic("orders");
    for number in 1..=4 {
        topic.emit(json!({"number": number})).await.unwrap();
        runtime.settle().await;
    }
    let error = topic.emit(json!({})).await.unwrap_err();
    assert_error(&error, "overloaded", &["dead letters", "queued_messages"]);
    assert_eq!(topic.emit(json!({"id": 1})).await, Ok(5));

    let client = Client::of(&runtime).await;
    let topics = |arguments: &[&str]| {
        tokio::task::block_in_place(|| client.cli(&[&["topics"], arguments].concat()))
    };
    assert!(
        topics(&["dead-letters", "probe"])
            .unwrap()
            .contains("orders")
    );
    topics(&["discard", "probe/orders", "1"]).unwrap();
    runtime.deploy(probe(&manifest(""))).await.unwrap();
    assert!(
        topics(&["redrive", "probe/orders", "2"])
            .unwrap()
            .starts_with("probe/")
    );
    assert_eq!(
        topics(&["dead-letters", "probe/orders"])
            .unwrap()
            .matches("strict")
            .count(),
        2
    );

    runtime.deploy(probe("")).await.unwrap();
    assert!(
        topics(&["redrive", "probe/orders", "3"])
            .unwrap_err()
            .contains("no longer has the subscription")
    );
    assert_eq!(topic.info().await.unwrap().dead_letters, 2);
}
