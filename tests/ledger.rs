//! An actor's ledger of facts, and its projections.

use futures_util::StreamExt;
use torpor_runtime::ProjectionStatus;

use crate::support::*;

fn posted(account: &str, amount: i64) -> Value {
    json!(["posted", {"account": account, "amount": amount}])
}

/// The probe with version 2 of its projection.
fn next_version() -> Bundle {
    patched_probe(
        "",
        &0x7A5E_ED01_u32.to_le_bytes(),
        &0x7A5E_ED02_u32.to_le_bytes(),
    )
}

async fn rows(book: &Actor) -> Result<Value, Error> {
    book.rows("accounts", &Paging::default().limit(1000))
        .await
        .map(|page| json!(page.items))
}

async fn seqs(book: &Actor, filter: FactFilter) -> Vec<u64> {
    let mut seqs = Vec::new();
    let mut paging = Paging::default().limit(2);
    loop {
        let page = book.facts(&filter, &paging).await.unwrap();
        seqs.extend(page.items.iter().map(|fact| fact.seq));
        let Some(next) = page.next else { return seqs };
        paging = paging.cursor(next);
    }
}

#[tokio::test]
async fn facts_commit_with_their_turn_and_are_read_by_kind_and_position() {
    let mut runtime = start("").await;
    let facts = json!([
        posted("a", 1),
        ["noted", null],
        posted("b", 2),
        posted("a", 4),
        posted("nobody", 8)
    ]);
    runtime
        .probe("book", "b")
        .err("append", json!({"facts": facts, "then_fail": true}))
        .await;
    let answer = runtime
        .probe("book", "b")
        .ok("append", json!({"facts": facts}))
        .await;
    assert_eq!(answer, json!([5, 4, 3]));
    runtime.restart().await.unwrap();

    let book = runtime.probe("book", "b");
    let all = FactFilter::default;
    assert_eq!(seqs(&book, all()).await, [1, 2, 3, 4, 5]);
    assert_eq!(seqs(&book, all().kind("posted").from(2)).await, [3, 4, 5]);
    assert_eq!(
        seqs(&book, all().kind("posted").before(5).reverse()).await,
        [4, 3, 1]
    );
    assert_eq!(
        book.ok("sums", json!({})).await,
        json!([["a", 5], ["b", 2]])
    );
    assert_eq!(
        book.ok("sums", json!({"after": "a"})).await,
        json!([["b", 2]])
    );
    assert_eq!(book.row::<Value>("accounts", "").await, Ok(None));

    let mut tail = std::pin::pin!(book.tail_facts(all().kind("noted")));
    assert_eq!(tail.next().await.unwrap().unwrap().seq, 2);
    let (next, _) = tokio::join!(
        tail.next(),
        book.ok("append", json!({"facts": [posted("a", 0), ["noted", 1]]}))
    );
    assert_eq!(next.unwrap().unwrap().seq, 7);

    book.delete().await.unwrap();
    assert_eq!(book.kinds().await.len(), 0);
    assert_eq!(rows(&book).await, Ok(json!([])));
}

#[tokio::test]
async fn fact_that_is_forged_misshapen_bulky_or_fails_its_reducer_rolls_the_turn_back() {
    let runtime = start("[actors.book]\negress = ['http://example.test']").await;
    let book = runtime.probe("book", "b");
    for (fact, code, part) in [
        (
            json!(["torpor.intent.enqueued", {}]),
            "invalid_request",
            "reserved",
        ),
        (json!(["two words", {}]), "invalid_request", "malformed"),
        (
            json!(["posted", {"account": "a", "amount": "1"}]),
            "invalid_request",
            "`/amount`",
        ),
        (
            json!(["noted", "x".repeat(64 << 10)]),
            "limit_exceeded",
            "artifact store",
        ),
        (
            posted("impure", 1),
            "forbidden",
            "the projection `accounts`",
        ),
    ] {
        let error = book
            .err("append", json!({"facts": [posted("a", 1), fact]}))
            .await;
        assert_error(&error, code, &[part]);
    }
    assert!(book.kinds().await.is_empty());

    let filed = book.ok("file", json!({"bytes": 3 << 20})).await;
    assert_eq!(filed[1], 3 << 20);
    let artifact = runtime
        .app("probe")
        .artifact(filed[0].as_str().unwrap())
        .await
        .unwrap();
    assert_eq!(artifact, vec![7; 3 << 20]);
}

#[tokio::test]
async fn new_version_of_a_projection_is_not_read_until_it_is_rebuilt() {
    let runtime = start("").await;
    let book = runtime.probe("book", "b");
    let idle = runtime.probe("book", "idle");
    for book in [&book, &idle] {
        book.ok("append", json!({"facts": [posted("a", 1)]})).await;
    }
    runtime.deploy(next_version()).await.unwrap();
    book.ok("append", json!({"facts": [posted("a", 2)]})).await;
    runtime.advance(HOUR).await;
    let error = rows(&book).await.unwrap_err();
    assert_error(
        &error,
        "needs_rebuild",
        &["torpor projections rebuild probe/book/b accounts"],
    );
    assert_eq!(book.err("sums", json!({})).await.code(), "needs_rebuild");
    assert_eq!(
        runtime.probe("book", "new").ok("sums", json!({})).await,
        json!([])
    );

    // The old version's rows are good again, but only where they have missed no fact.
    runtime.app("probe").roll_back(None).await.unwrap();
    assert_eq!(
        idle.projection("accounts").await.unwrap().status,
        ProjectionStatus::Ready
    );
    assert_eq!(
        book.projection("accounts").await.unwrap().status,
        ProjectionStatus::NeedsRebuild
    );
    book.rebuild("accounts").await.unwrap();
    runtime.settle().await;
    assert_eq!(book.ok("sums", json!({})).await, json!([["a", 3]]));
}

#[tokio::test]
async fn rebuild_lets_turns_through_shows_progress_and_goes_on_after_a_restart() {
    let mut runtime = start("").await;
    let book = runtime.probe("book", "b");
    book.ok("append", json!({"facts": vec![posted("a", 1); 3000]}))
        .await;
    book.rebuild("accounts").await.unwrap();
    eventually("it has begun", async || {
        book.projection("accounts").await.unwrap().through > 0
    })
    .await;
    book.ok("append", json!({"facts": [posted("a", 1)]})).await;
    let midway = book.projection("accounts").await.unwrap();
    assert_eq!(midway.status, ProjectionStatus::Rebuilding);
    assert_eq!(midway.last_seq, 3001);

    runtime.restart().await.unwrap();
    let book = runtime.probe("book", "b");
    assert!(book.projection("accounts").await.unwrap().through >= midway.through);
    runtime.settle().await;
    assert_eq!(book.ok("sums", json!({})).await, json!([["a", 3001]]));
}

#[tokio::test]
async fn rebuilt_projection_equals_the_live_one() {
    let runtime = start("").await;
    let mut lives = Vec::new();
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let book = runtime.probe("book", &seed.to_string());
        for _ in 0..random.usize(1..8) {
            let fact = |random: &mut fastrand::Rng| match random
                .choice(["a", "ab", "b", "é", "nobody", ""])
                .unwrap()
            {
                "" => json!(["noted", random.u8(..)]),
                account => posted(account, random.i64(-9..9)),
            };
            let facts: Vec<_> = (0..random.usize(..80)).map(|_| fact(&mut random)).collect();
            drop(
                book.call::<Value>(
                    "append",
                    json!({"facts": facts, "then_fail": random.u8(..4) == 0}),
                )
                .await,
            );
            runtime
                .advance(Duration::from_millis(random.u64(..100_000)))
                .await;
        }
        lives.push((book.clone(), rows(&book).await.unwrap()));
    }
    runtime.deploy(next_version()).await.unwrap();
    for (seed, (book, live)) in lives.into_iter().enumerate() {
        book.rebuild("accounts").await.unwrap();
        runtime.settle().await;
        assert_eq!(rows(&book).await.unwrap(), live, "seed {seed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn routes_and_commands_page_tail_and_rebuild() {
    let dir = tempfile::tempdir().unwrap();
    let server = Server::start(
        &dir.path().join("data"),
        &["--app", &probe_dir(dir.path(), "")],
    );
    let book = "probe/actors/book/b";
    let cli = |arguments: &[&str]| server.cli(arguments).unwrap();
    let append = async |fact: Value| {
        server
            .post(&format!("{book}/call/append"), json!({"facts": [fact]}))
            .await
    };
    append(posted("a/b", 1)).await;
    let (_, page) = server.get(&format!("{book}/events")).await;
    let fact = json!({
        "seq": 1,
        "kind": "posted",
        "payload": posted("a/b", 1)[1],
        "at": page["items"][0]["at"],
    });
    assert_eq!(page, json!({"items": [fact], "next": null}));

    let tail = server
        .request("GET", &format!("{book}/events?follow=true"))
        .header("last-event-id", "1");
    let mut tail = tail.send().await.unwrap();
    append(json!(["noted", 2])).await;
    assert!(String::from_utf8_lossy(&tail.chunk().await.unwrap().unwrap()).contains("id: 2\n"));

    let (_, answer) = server
        .get(&format!("{book}/projections/accounts/rows/a%2Fb"))
        .await;
    assert_eq!(answer["state"]["sum"], 1);
    let (status, _) = server
        .get(&format!("{book}/projections/accounts/rows/other"))
        .await;
    assert_eq!(status, 404);
    assert_eq!(
        cli(&["facts", "probe/book/b", "--kind", "noted"])
            .lines()
            .count(),
        2
    );
    assert_eq!(
        cli(&["projections", "rebuild", "probe/book/b", "accounts"]),
        "Rebuilt probe/book/b from 2 facts"
    );
    assert_eq!(
        cli(&["projections", "rebuild", "probe/book", "accounts"]),
        "It is ready in each actor of probe/book"
    );
    std::fs::write(
        dir.path().join("probe/build/app.wasm"),
        patched(&0x7A5E_ED01_u32.to_le_bytes(), &[9; 4]),
    )
    .unwrap();
    cli(&[
        "deploy",
        "--no-build",
        dir.path().join("probe").to_str().unwrap(),
    ]);
    assert!(
        cli(&["projections", "rebuild", "probe/book", "accounts"])
            .starts_with("Rebuilt probe/book/b from 2 facts\n")
    );
    assert!(cli(&["projections", "status", "probe/book/b"]).contains("ready"));
    assert!(cli(&["projections", "rows", "probe/book/b", "accounts"]).contains("a/b"));

    cli(&[
        "call",
        "probe/book/b",
        "enqueue",
        r#"{"trigger": "errand", "input": 5}"#,
    ]);
    eventually("it is dead", async || {
        cli(&["intents", "list", "probe"]).contains("dead")
    })
    .await;
    cli(&["intents", "redrive", "probe/book/b", "1"]);
    cli(&[
        "call",
        "probe/book/b",
        "enqueue",
        r#"{"trigger": "errand", "input": {}, "delay_ms": 9000000}"#,
    ]);
    cli(&["intents", "cancel", "probe/book/b", "2"]);
    eventually("it is settled", async || {
        cli(&["facts", "probe/book/b"]).contains("errand.cancelled")
    })
    .await;
}
