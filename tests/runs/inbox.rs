//! Runs that drain an actor's inbox.

use super::*;

async fn post(runtime: &TestRuntime, to: &str, name: &str, options: SendOptions) {
    runtime
        .probe("clerk", to)
        .send(name, (), options)
        .await
        .unwrap();
    runtime.settle().await;
}

async fn batches(runtime: &TestRuntime) -> Value {
    runtime.probe("clerk", "a").fields().await["batches"].clone()
}

#[tokio::test]
async fn delivery_wakes_the_run_or_starts_one_unless_it_does_not_notify() {
    let mut runtime = start("").await;
    let runs = async |runtime: &TestRuntime| list(runtime, RunFilter::default()).await.len();
    let quiet = || SendOptions::default().notify(false);
    post(&runtime, "a", "one", quiet()).await;
    assert_eq!(runs(&runtime).await, 0);
    post(&runtime, "a", "two", SendOptions::default()).await;
    post(&runtime, "a", "three", quiet()).await;
    assert_eq!(batches(&runtime).await, json!([["one", "two"]]));
    runtime.restart().await.unwrap();
    post(&runtime, "a", "renew", SendOptions::default()).await;
    post(&runtime, "a", "four", SendOptions::default()).await;
    assert_eq!(runs(&runtime).await, 2);

    runtime.advance(HOUR).await;
    post(&runtime, "a", "five", quiet()).await;
    runtime.probe("clerk", "a").wake().await.unwrap();
    runtime.settle().await;
    assert_eq!(
        batches(&runtime).await,
        json!([["one", "two"], ["three", "renew"], ["four"], ["five"]])
    );
    assert_eq!(runs(&runtime).await, 3);
    assert_eq!(runtime.probe("clerk", "a").info().await.unwrap().inbox, 0);
}

#[tokio::test]
async fn rejected_and_unsettled_messages_get_the_inboxes_retries_and_dead_letters() {
    let runtime = start("[actors.clerk]\nretry = { attempts = 2 }").await;
    for (name, sender) in [("flaky", "x"), ("after", "x"), ("ignored", "y")] {
        post(&runtime, "a", name, SendOptions::default().sender(sender)).await;
    }
    assert_eq!(batches(&runtime).await, json!([["flaky"], ["ignored"]]));
    runtime.advance(HOUR).await;
    let batches = batches(&runtime).await;
    let seen: Vec<_> = batches
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|batch| batch.as_array().unwrap())
        .filter(|name| *name != "ignored")
        .collect();
    assert_eq!(seen, ["flaky", "flaky", "after"]);
    let dead = runtime
        .probe("clerk", "a")
        .dead_letters(&Paging::default())
        .await
        .unwrap()
        .items;
    assert_eq!(
        dead.iter()
            .map(|dead| (&*dead.method, dead.attempts, dead.error.code()))
            .collect::<Vec<_>>(),
        [("ignored", 2, "unsettled")]
    );
}

#[tokio::test]
async fn run_that_never_reads_its_inbox_is_not_started_for_ever() {
    let runtime = start("[actors.clerk]\nretry = { attempts = 3 }").await;
    post(&runtime, "broken", "one", SendOptions::default()).await;
    runtime.advance(HOUR).await;
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 3);
    let page = runtime
        .probe("clerk", "broken")
        .dead_letters(&Paging::default())
        .await
        .unwrap();
    assert_eq!(page.items[0].error.code(), "broken");
    let refusal = runtime
        .probe("clerk", "a")
        .start("drain", ())
        .await
        .err()
        .unwrap();
    assert_error(&refusal, "invalid_request", &["only a message"]);
}

#[tokio::test]
async fn a_kill_switch_spends_no_attempt_of_a_message() {
    let runtime = start("actors.clerk.retry.attempts = 1").await;
    crate::govern::set(&runtime, json!({"kill_switch": ["clerk"]})).await;
    for name in ["one", "two"] {
        post(&runtime, "a", name, SendOptions::default()).await;
    }
    runtime.advance(HOUR).await;
    assert!((2..25).contains(&list(&runtime, RunFilter::default()).await.len()));
    crate::govern::set(&runtime, json!({"kill_switch": []})).await;
    runtime.advance(300 * SECOND).await;
    assert_eq!(batches(&runtime).await, json!([["one", "two"]]));
}
