//! The wall clock is set, forward or back, while no time passes.

use torpor_runtime::{Follower, StartOptions, Timestamp};

use super::*;

fn set_back(runtime: &TestRuntime, by: Duration) {
    runtime.set_clock(Timestamp::from_unix_ms(
        runtime.now().unix_ms() - by.as_millis() as u64,
    ));
}

#[tokio::test]
async fn work_that_was_due_is_done_though_the_clock_is_set_back_before_a_restart() {
    let mut runtime = start("[topics.news]\npush_up_to = 1").await;
    let app = runtime.app("probe");
    let followers = ["x", "y"].map(|name| Follower::new("peer", name, "hear"));
    app.topic("news").follow(followers.into()).await.unwrap();
    runtime
        .probe("book", "a")
        .ok("enqueue", json!({"trigger": "stubborn", "input": null}))
        .await;
    runtime
        .probe("bell", "a")
        .ok("arm", json!({"ms": 0, "repeats": 50}))
        .await;
    let texts: Vec<_> = (0..200).map(|number| number.to_string()).collect();
    runtime
        .probe("peer", "a")
        .ok("tell", json!({"to": "ear", "texts": texts}))
        .await;
    app.topic("news")
        .emit(json!({"text": "news"}))
        .await
        .unwrap();

    set_back(&runtime, 120 * SECOND);
    runtime.restart().await.unwrap();
    runtime.settle().await;
    assert_eq!(heard(&runtime, "ear").await, json!(texts));
    assert_eq!(heard(&runtime, "y").await, json!(["news"]));
    assert_eq!(runtime.probe("bell", "a").fields().await["rings"], 50);
    assert_eq!(runtime.probe("book", "a").kinds().await, ["stubborn.done"]);
}

#[tokio::test]
async fn queued_messages_and_intents_do_not_wait_for_the_clock_but_timers_do() {
    let runtime = start("").await;
    let app = runtime.app("probe");
    let book = runtime.probe("book", "a");
    book.ok(
        "enqueue",
        json!({"trigger": "stubborn", "input": null, "delay_ms": 1000}),
    )
    .await;
    runtime
        .probe("peer", "a")
        .ok(
            "tell",
            json!({"to": "ear", "texts": ["delayed"], "delay_ms": 1000}),
        )
        .await;
    app.halt("peer").await.unwrap();
    say(&runtime.probe("peer", "ear"), "queued").await;
    book.ok("enqueue", json!({"trigger": "stubborn", "input": null}))
        .await;

    set_back(&runtime, 120 * SECOND);
    app.unhalt("peer").await.unwrap();
    runtime.advance(120 * SECOND).await;
    assert_eq!(heard(&runtime, "ear").await, json!(["queued"]));
    assert_eq!(book.kinds().await.len(), 1);
    runtime.advance(SECOND).await;
    assert_eq!(heard(&runtime, "ear").await, json!(["queued", "delayed"]));
    assert_eq!(book.kinds().await.len(), 2);

    app.halt("peer").await.unwrap();
    say(&runtime.probe("peer", "ear"), "with no time passing").await;
    set_back(&runtime, HOUR);
    app.unhalt("peer").await.unwrap();
    runtime.settle().await;
    assert_eq!(heard(&runtime, "ear").await[2], "with no time passing");
}

#[tokio::test]
async fn step_forward_is_no_working_time() {
    let mock = Mock::start(|_| Reply::Hold).await;
    let runtime = start(&reaching(&mock, &["job"])).await;
    let run = script(&runtime, json!([{"get": mock.url}, {"step": "after"}])).await;
    mock.wait_for(1).await;
    runtime.jump(3 * SECOND);
    runtime.set_clock(runtime.now() + 2 * HOUR);
    mock.release();
    runtime.settle().await;
    let info = run.info().await.unwrap();
    assert_eq!((info.status, info.working_ms), (Status::Completed, 3000));
}

#[tokio::test]
async fn run_is_stopped_at_its_working_time_though_the_clock_was_set_back() {
    let mock = Mock::start(|_| Reply::Hold).await;
    let runtime = start(&reaching(&mock, &["job"])).await;
    let options = StartOptions::default().max_duration(5 * SECOND);
    let ops = json!({"ops": [{"get": mock.url}]});
    let run = runtime
        .probe("job", "a")
        .start_with("script", ops, options)
        .await
        .unwrap();
    mock.wait_for(1).await;
    set_back(&runtime, 2 * HOUR);
    runtime.jump(6 * SECOND);
    eventually("the run is told to stop", async || {
        let log = run.log(0, &Paging::default()).await.unwrap().items;
        log.iter().any(|entry| entry.kind == "run.stopping")
    })
    .await;
    mock.release();
    runtime.settle().await;
    let info = run.info().await.unwrap();
    assert_eq!((info.status, info.working_ms), (Status::TimedOut, 6000));
}

#[tokio::test]
async fn retry_is_not_held_up_by_a_long_queue_of_new_messages() {
    let runtime = start("[actors.peer]\nretry = { attempts = 4 }").await;
    let app = runtime.app("probe");
    let ear = runtime.probe("peer", "ear");
    say(&ear, "poison").await;
    runtime.settle().await;
    ear.ok("heal", json!({})).await;
    let texts: Vec<_> = (0..200).map(|number| number.to_string()).collect();
    app.halt("peer").await.unwrap();
    for text in &texts {
        ear.send(
            "hear",
            json!({"text": text}),
            SendOptions::default().sender("busy"),
        )
        .await
        .unwrap();
    }
    runtime.advance(HOUR).await;
    app.unhalt("peer").await.unwrap();
    runtime.settle().await;
    let heard = heard(&runtime, "ear").await;
    assert!(
        heard.as_array().unwrap()[..100].contains(&json!("poison")),
        "{heard}"
    );
}
