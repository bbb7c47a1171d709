//! Triggers and intents: claims, cancellation, retries and native triggers.

use std::sync::atomic::{AtomicUsize, Ordering};

use torpor_runtime::{Acquire, Cancellation, Commit, IntentInfo, IntentStatus, Trigger};

use crate::support::*;

async fn start_for(mock: &Mock, more: &str) -> TestRuntime {
    start(&format!(
        "[triggers.errand]\negress = ['{}']\n{more}",
        mock.url
    ))
    .await
}

async fn enqueue(book: &Actor, input: Value) -> u64 {
    book.ok("enqueue", json!({"trigger": "errand", "input": input}))
        .await
        .as_u64()
        .unwrap()
}

async fn intents(book: &Actor) -> Vec<IntentInfo> {
    book.intents(&Paging::default()).await.unwrap().items
}

async fn payloads(book: &Actor, kind: &str) -> Value {
    let facts = book
        .facts(&FactFilter::default().kind(kind), &Paging::default())
        .await
        .unwrap()
        .items;
    facts
        .iter()
        .map(|fact| serde_json::from_str::<Value>(fact.payload.get()).unwrap())
        .collect()
}

fn headers(mock: &Mock, name: &str) -> Vec<String> {
    mock.requests()
        .iter()
        .map(|request| request.headers()[name].to_str().unwrap().into())
        .collect()
}

/// A mock that answers the first `times` requests with `first`, and the rest with 200.
async fn provider(times: usize, first: fn() -> Reply) -> Mock {
    let seen = AtomicUsize::new(0);
    Mock::start(move |_| {
        if seen.fetch_add(1, Ordering::SeqCst) < times {
            first()
        } else {
            Reply::Status(200)
        }
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn kill_9_while_the_provider_holds_the_request_redrives_with_the_same_key_and_charges_once() {
    let mock = provider(1, || Reply::Hold).await;
    let dir = tempfile::tempdir().unwrap();
    let app = built("examples/orders");
    let var = format!("provider_url={}", mock.url);
    let serve = || Server::start(dir.path(), &["--app", app.to_str().unwrap(), "--var", &var]);
    let server = serve();
    let order = "orders/actors/order/o1";
    assert_eq!(server.post(&format!("{order}/call/place"), "").await.0, 200);
    mock.wait_for(1).await;
    drop(server);

    let server = serve();
    eventually("it is settled", async || {
        server.get(order).await.1["intents"] == 0
    })
    .await;
    let keys = headers(&mock, "idempotency-key");
    let facts = server.get(&format!("{order}/events")).await.1;
    assert!(keys.len() == 2 && keys[0] == keys[1], "{keys:?}");
    assert_eq!(mock.requests()[1].method().as_str(), "POST");
    assert_eq!(mock.requests()[1].uri().path(), "/charge");
    let kinds: Vec<_> = facts["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|fact| &fact["kind"])
        .collect();
    assert_eq!(kinds, ["order.placed", "order.charged"]);
    let balance = server.post(&format!("{order}/call/balance"), "").await.1;
    assert_eq!(
        balance,
        json!({"ordered_cents": 1000, "charged_cents": 1000})
    );
}

#[tokio::test]
async fn stale_claim_that_returns_after_its_redrive_committed_adds_nothing() {
    let mock = provider(1, || Reply::Hold).await;
    let runtime = start_for(&mock, "").await;
    let book = runtime.probe("book", "b");
    enqueue(&book, json!({"url": mock.url})).await;
    mock.wait_for(1).await;
    runtime.jump(HOUR);
    eventually("the redrive commits", async || {
        intents(&book).await.is_empty()
    })
    .await;
    mock.release();
    runtime.settle().await;
    assert_eq!(logged(&runtime, "ended after its claim"), 1);
    assert_eq!(
        payloads(&book, "errand.done").await,
        json!([{"output": "redrive", "event": 1}])
    );
    assert_eq!(headers(&mock, "mode"), ["Normal", "Redrive"]);
}

#[tokio::test]
async fn stale_claim_cannot_commit_ahead_of_the_redrive_that_holds_the_row() {
    let first = provider(9, || Reply::Hold).await;
    let second = provider(9, || Reply::Hold).await;
    let to = [first.url.clone(), second.url.clone()];
    let fork = Mock::start(move |request| {
        Reply::Redirect(to[usize::from(request.headers()["mode"] == "Redrive")].clone())
    })
    .await;
    let runtime = start(&format!(
        "[triggers.errand]\negress = {:?}",
        [&fork.url, &first.url, &second.url]
    ))
    .await;
    let book = runtime.probe("book", "b");
    enqueue(&book, json!({"url": fork.url})).await;
    first.wait_for(1).await;
    runtime.jump(HOUR);
    second.wait_for(1).await;
    first.release();
    eventually("the first returns", async || {
        logged(&runtime, "ended after its claim") == 1
    })
    .await;
    assert!(book.kinds().await.is_empty());
    second.release();
    runtime.settle().await;
    assert_eq!(book.kinds().await, ["errand.done"]);
}

#[tokio::test]
async fn every_order_of_cancel_and_commit_gives_one_terminal_fact() {
    for (when, input, terminal, requests) in [
        ("before its time", json!({}), "errand.cancelled", 0),
        ("in acquire", json!({"heeds": true}), "errand.cancelled", 1),
        ("in acquire", json!({}), "errand.done", 1),
        (
            "in acquire, then a restart",
            json!({"heeds": true}),
            "errand.cancelled",
            2,
        ),
        ("in acquire, then a restart", json!({}), "errand.done", 2),
        (
            "as acquire waits for it",
            json!({"heeds": true, "waits": true}),
            "errand.cancelled",
            1,
        ),
        ("after the commit", json!({"heeds": true}), "errand.done", 1),
    ] {
        let mock = provider(usize::from(when.starts_with("in acquire")), || Reply::Hold).await;
        let mut runtime = start_for(&mock, "").await;
        let mut input = input;
        input["url"] = json!(mock.url);
        let book = runtime.probe("book", "b");
        let delay_ms = if requests == 0 { 1000 } else { 0 };
        book.ok(
            "enqueue",
            json!({"trigger": "errand", "input": input, "delay_ms": delay_ms}),
        )
        .await;
        mock.wait_for(requests.min(1)).await;
        if when == "after the commit" {
            runtime.settle().await;
            assert_eq!(
                book.cancel_intent(1).await.unwrap_err().kind(),
                ErrorKind::NotFound
            );
        } else {
            book.ok("cancel", json!({"id": 1})).await;
        }
        if when.ends_with("restart") {
            runtime.restart().await.unwrap();
        }
        mock.release();
        runtime.advance(HOUR).await;
        let book = runtime.probe("book", "b");
        assert_eq!(book.kinds().await, [terminal], "{when}, {input}");
        assert_eq!(mock.requests().len(), requests, "{when}, {input}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn cancels_that_race_with_commits_leave_one_terminal_fact_each() {
    let runtime = start("").await;
    let race = async |number: u64| {
        let book = runtime.probe("book", &number.to_string());
        let id = enqueue(&book, json!({"heeds": true})).await;
        for _ in 0..number % 8 {
            book.ok("sums", json!({})).await;
        }
        drop(tokio::join!(book.cancel_intent(id), book.cancel_intent(id)));
        book
    };
    let books = futures_util::future::join_all((0..100).map(race)).await;
    runtime.settle().await;
    for book in books {
        assert_eq!(book.kinds().await.len(), 1);
    }
}

#[tokio::test]
async fn cancelling_a_trigger_that_ignores_it_is_refused_and_leaves_the_row_alone() {
    let runtime = start("").await;
    let book = runtime.probe("book", "b");
    book.ok(
        "enqueue",
        json!({"trigger": "stubborn", "input": null, "delay_ms": 1000}),
    )
    .await;
    let before = json!(intents(&book).await);
    let error = book.cancel_intent(1).await.unwrap_err();
    assert_error(&error, "conflict", &["ignores cancellation"]);
    assert_eq!(json!(intents(&book).await), before);
    runtime.advance(SECOND).await;
    assert_eq!(book.kinds().await, ["stubborn.done"]);
}

#[tokio::test]
async fn failures_back_off_and_end_dead_and_an_intent_that_does_not_parse_holds_up_no_other() {
    let mock = provider(3, || Reply::Status(503)).await;
    let runtime = start_for(&mock, "retry = { attempts = 3 }").await;
    let book = runtime.probe("book", "b");
    book.err(
        "enqueue",
        json!({"trigger": "errand", "input": {}, "then_fail": true}),
    )
    .await;
    assert_eq!(
        book.err("enqueue", json!({"trigger": "typo", "input": {}}))
            .await
            .code(),
        "not_found"
    );
    for input in [
        json!({"heeds": "maybe"}),
        json!({"url": mock.url}),
        json!({"then": {}}),
    ] {
        enqueue(&book, input).await;
    }
    runtime.settle().await;
    let statuses: Vec<_> = intents(&book)
        .await
        .iter()
        .map(|intent| intent.status)
        .collect();
    assert_eq!(statuses, vec![IntentStatus::Dead, IntentStatus::Retrying]);
    assert_eq!(book.kinds().await.len(), 2);

    runtime.advance(HOUR).await;
    let dead = runtime
        .app("probe")
        .dead_intents(&Paging::default())
        .await
        .unwrap()
        .items;
    let codes: Vec<_> = dead
        .iter()
        .map(|intent| (intent.error.as_ref().unwrap().code(), intent.failures))
        .collect();
    assert_eq!(codes, [("invalid_arguments", 1), ("http_status", 3)]);
    book.redrive_intent(2).await.unwrap();
    book.discard_intent(1).await.unwrap();
    runtime.settle().await;
    assert_eq!(
        headers(&mock, "idempotency-key"),
        vec![dead[1].key.clone(); 4]
    );
    assert_eq!(book.kinds().await.len(), 3);
    assert_eq!(intents(&book).await.len(), 0);
}

#[tokio::test]
async fn commit_that_fails_is_tried_again_without_the_outside_work() {
    let mock = Mock::echo().await;
    let runtime = start_for(&mock, "").await;
    let book = runtime.probe("book", "b");
    enqueue(&book, json!({"url": mock.url, "needs": "go"})).await;
    runtime.advance(2 * SECOND).await;
    let error = book.cancel_intent(1).await.unwrap_err();
    assert_error(&error, "conflict", &["only its commit is left"]);
    book.ok("append", json!({"facts": [["go", null]]})).await;
    runtime.advance(HOUR).await;
    assert_eq!(book.kinds().await, ["go", "errand.done"]);
    assert_eq!(mock.requests().len(), 1);
}

#[tokio::test]
async fn cancel_in_a_back_off_asks_acquire_again_and_cancel_of_a_dead_intent_does_not() {
    for (failures, wait, requests) in [(1, Duration::ZERO, 2), (9, HOUR, 2)] {
        let mock = provider(failures, || Reply::Status(503)).await;
        let runtime = start_for(&mock, "retry = { attempts = 2 }").await;
        let book = runtime.probe("book", "b");
        enqueue(&book, json!({"url": mock.url, "heeds": true})).await;
        runtime.advance(wait).await;
        book.cancel_intent(1).await.unwrap();
        runtime.settle().await;
        assert_eq!(book.kinds().await, ["errand.cancelled"]);
        assert_eq!(mock.requests().len(), requests);
    }
}

#[tokio::test]
async fn slow_provider_holds_up_neither_timers_nor_another_app() {
    let slow = provider(3, || Reply::Hold).await;
    let quick = Mock::echo().await;
    let builder = builder().trigger_slots(4).var("provider_url", &quick.url);
    let runtime = start_with(
        builder,
        probe(&format!("[triggers.errand]\negress = ['{}']", slow.url)),
    )
    .await;
    runtime
        .deploy(Bundle::read(built("examples/orders")).unwrap())
        .await
        .unwrap();
    let books: Vec<_> = (0..10)
        .map(|name| runtime.probe("book", &name.to_string()))
        .collect();
    for book in &books {
        enqueue(book, json!({"url": slow.url})).await;
    }
    books[9].ok("post-later", json!({"delays_ms": [0]})).await;
    let order = runtime.actor("orders", "order", "o");
    order.ok("place", json!({})).await;
    eventually("both commit", async || {
        order.kinds().await.len() == 2 && books[9].kinds().await == ["posted"]
    })
    .await;
    assert_eq!(slow.requests().len(), 3);
    slow.release();
    runtime.settle().await;
    assert_eq!(slow.requests().len(), 10);
}

#[tokio::test]
async fn acquire_reaches_no_state_and_commit_does_no_io() {
    let mock = Mock::echo().await;
    let actors_own = Mock::echo().await;
    let runtime = start_for(
        &mock,
        &format!("[actors.book]\negress = ['{}']", actors_own.url),
    )
    .await;
    let book = runtime.probe("book", "b");
    enqueue(&book, json!({"url": mock.url, "trespasses": true})).await;
    enqueue(&book, json!({"url": actors_own.url})).await;
    runtime.settle().await;
    let done = &payloads(&book, "errand.done").await[0];
    assert_eq!(done["output"], json!(vec!["forbidden"; 2]));
    assert_eq!(done["commit"], json!(vec!["forbidden"; 3]));
    assert_error(
        intents(&book).await[0].error.as_ref().unwrap(),
        "egress_denied",
        &["[triggers.errand]"],
    );
    assert_eq!(mock.connections() + actors_own.connections(), 0);
}

#[tokio::test]
async fn scheduled_events_are_any_number_of_timers_in_the_order_of_their_times() {
    let mut runtime = start("").await;
    let ids = runtime
        .probe("book", "b")
        .ok(
            "post-later",
            json!({"delays_ms": [3000, 1000, 4000, 2000, 9000]}),
        )
        .await;
    runtime
        .probe("book", "b")
        .cancel_intent(ids[2].as_u64().unwrap())
        .await
        .unwrap();
    runtime.restart_after(5 * SECOND).await.unwrap();
    runtime.settle().await;
    let book = runtime.probe("book", "b");
    let amounts: Vec<_> = payloads(&book, "posted")
        .await
        .as_array()
        .unwrap()
        .iter()
        .map(|posted| posted["amount"].clone())
        .collect();
    assert_eq!(amounts, [1000, 2000, 3000]);
    assert_eq!(book.ok("sums", json!({})).await, json!([["timer", 6000]]));
    let forged = json!({"trigger": "scheduled-event", "input": {"kind": "torpor.x"}});
    let error = book.err("enqueue", forged).await;
    assert_error(&error, "invalid_request", &["reserved"]);

    book.delete().await.unwrap();
    runtime.advance(HOUR).await;
    assert!(book.kinds().await.is_empty());
}

#[tokio::test]
async fn deployment_that_omits_a_declaration_is_refused() {
    let runtime = start("").await;
    for (member, fault) in [
        ("cancellation", "`cooperative` or `ignored`"),
        ("commit_cancelled", "`commit-cancelled`"),
        ("on_detach", "`abort` or `continue`"),
    ] {
        let bundle = patched_probe(
            "",
            &member.as_bytes()[..8],
            &member.to_uppercase().as_bytes()[..8],
        );
        let error = runtime.deploy(bundle).await.unwrap_err();
        assert_error(&error, "invalid_component", &[fault, "no default"]);
    }
    for table in [
        "[triggers.typo]",
        "[streams.typo]",
        "[triggers.typo]\nnative = true",
    ] {
        let error = runtime.deploy(probe(table)).await.unwrap_err();
        assert_error(&error, "invalid_manifest", &["torpor.toml:1", "`typo`"]);
    }
}

#[tokio::test]
async fn trigger_can_be_in_a_component_of_its_own() {
    let mock = Mock::echo().await;
    let manifest = format!(
        "[vars]\nprovider_url = '{0}'\n[triggers.charge]\ncomponent = 'pay.wasm'\negress = ['{0}']",
        mock.url
    );
    let runtime = start_with(
        builder(),
        probe(&manifest).component("pay.wasm", component("examples/orders")),
    )
    .await;
    runtime
        .probe("book", "b")
        .ok(
            "enqueue",
            json!({"trigger": "charge", "input": {"cents": 5}}),
        )
        .await;
    runtime.settle().await;
    assert_eq!(runtime.probe("book", "b").kinds().await, ["order.charged"]);
}

struct Halve;

impl Trigger for Halve {
    type Input = u32;
    type Output = (u32, String);
    const CANCELLATION: Cancellation = Cancellation::Ignored;

    async fn acquire(&self, number: u32, work: &Acquire) -> Result<Self::Output, Error> {
        assert!(
            number.is_multiple_of(2),
            "a panic is a failure like any other"
        );
        Ok((number / 2, work.scope()))
    }

    async fn commit(
        &self,
        _: u32,
        output: Self::Output,
        mut turn: Commit<'_>,
    ) -> Result<(), Error> {
        turn.append("halved", &output).await?;
        turn.enqueue("halve", output.0, None).await?;
        Ok(())
    }

    async fn commit_cancelled(&self, _: u32, _: Commit<'_>) -> Result<(), Error> {
        unreachable!("it ignores cancellation")
    }
}

#[tokio::test]
async fn embedding_program_can_register_a_native_trigger() {
    let runtime = start_with(
        builder().trigger("halve", Halve),
        probe("[triggers.halve]\nnative = true"),
    )
    .await;
    let book = runtime.probe("book", "b");
    book.ok("enqueue", json!({"trigger": "halve", "input": 12}))
        .await;
    runtime.settle().await;
    assert_eq!(
        payloads(&book, "halved").await,
        json!([[6, "probe/book/b"], [3, "probe/book/b"]])
    );
    assert_eq!(
        intents(&book).await[0].error.as_ref().unwrap().code(),
        "trap"
    );
}
