//! A deleted actor's own messages, topics and runs never recreate it. An export is refused if it
//! would silently leave some of them behind.

use torpor_runtime::{Follower, RunFilter};

use super::*;

#[tokio::test]
async fn deleted_actor_follows_no_topic_however_it_came_to_follow() {
    let runtime = start("").await;
    let app = runtime.app("probe");
    let ear = runtime.probe("peer", "ear");
    let followers = ["ear", "other"].map(|name| Follower::new("peer", name, "hear"));
    app.topic("by operator")
        .follow(followers.into())
        .await
        .unwrap();
    ear.ok("follow", json!({"topic": "by itself", "on": true}))
        .await;
    ear.delete().await.unwrap();

    for topic in ["by operator", "by itself"] {
        app.topic(topic)
            .emit(json!({"text": "news"}))
            .await
            .unwrap();
    }
    runtime.settle().await;
    assert!(!exists(&ear).await);
    assert_eq!(heard(&runtime, "other").await, json!(["news"]));

    app.topic("by itself")
        .follow(vec![Follower::new("peer", "ear", "hear")])
        .await
        .unwrap();
    app.topic("by itself")
        .emit(json!({"text": "again"}))
        .await
        .unwrap();
    runtime.settle().await;
    assert_eq!(heard(&runtime, "ear").await, json!(["again"]));
}

#[tokio::test]
async fn copies_that_wait_for_a_full_inbox_are_deleted_with_the_actor() {
    let runtime = start("[actors.peer]\nlimits = { queued_messages = 1 }").await;
    let topic = runtime.app("probe").topic("news");
    topic
        .follow(
            ["stays", "leaves"]
                .map(|name| Follower::new("peer", name, "hear"))
                .into(),
        )
        .await
        .unwrap();
    for text in ["fatal", "waits"] {
        topic.emit(json!({"text": text})).await.unwrap();
    }
    runtime.settle().await;
    topic.unfollow("peer", "leaves").await.unwrap();
    for name in ["stays", "leaves"] {
        runtime.probe("peer", name).delete().await.unwrap();
    }
    runtime.advance(HOUR).await;
    let page = runtime
        .app("probe")
        .actors(None, &Paging::default())
        .await
        .unwrap();
    assert_eq!(page.items.len(), 0);
}

#[tokio::test]
async fn runs_clean_up_before_their_actor_is_deleted_and_leave_nothing_of_it() {
    let runtime = start("").await;
    let actor = runtime.probe("swarm", "a");
    let run = actor.start("linger", ()).await.unwrap();
    runtime.settle().await;
    actor.delete().await.unwrap();
    assert_eq!(status(&run).await, Status::Cancelled);
    assert_eq!(
        runtime.probe("counter", "cleaned up").fields().await["count"],
        1
    );

    runtime.app("probe").topic("news").emit(()).await.unwrap();
    runtime.advance(HOUR).await;
    assert!(!exists(&actor).await);
}

#[tokio::test]
async fn delayed_message_of_a_run_that_has_ended_does_not_bring_its_actor_back() {
    let runtime = start("").await;
    let actor = runtime.probe("swarm", "a");
    actor.ok("visit", json!({})).await;
    actor.start("remind", ()).await.unwrap();
    runtime.settle().await;
    actor.delete().await.unwrap();
    runtime.advance(HOUR).await;
    assert!(!exists(&actor).await);
    assert_eq!(
        runtime.probe("counter", "reminded").fields().await["count"],
        1
    );

    actor.start("remind", ()).await.unwrap();
    runtime.advance(HOUR).await;
    assert_eq!(actor.fields().await["visits"], 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn actor_that_keeps_itself_busy_stays_deleted() {
    let runtime = start("").await;
    for round in 0..5 {
        let actor = runtime.probe("swarm", &round.to_string());
        actor.start("renew", ()).await.unwrap();
        // The clock stands still, so the order of these runs says nothing about which is the last.
        let own = RunFilter::default().actor("swarm", round.to_string());
        eventually("it has had many runs", async || {
            runtime
                .app("probe")
                .runs(&own, &Paging::default())
                .await
                .unwrap()
                .items
                .len()
                > round * 10
        })
        .await;
        actor.ok("echo", json!({"times": 1_000_000})).await;
        actor.delete().await.unwrap();
        runtime.settle().await;
        assert!(!exists(&actor).await);
    }
    let clerk = runtime.probe("clerk", "a");
    clerk
        .send("ignored", (), SendOptions::default())
        .await
        .unwrap();
    clerk.delete().await.unwrap();
    runtime.advance(HOUR).await;
    assert!(!exists(&clerk).await);
    let active = runtime
        .app("probe")
        .runs(&RunFilter::default().active(), &Paging::default())
        .await
        .unwrap();
    assert_eq!(active.items.len(), 0);
}

#[tokio::test]
async fn deletion_that_cannot_end_the_runs_says_so_and_keeps_the_actor() {
    let runtime = start("").await;
    let job = runtime.probe("job", "a");
    job.ok("emit", json!({"topic": "news", "texts": []})).await;
    let run = script(&runtime, json!([{"signal": "go"}])).await;
    runtime.settle().await;
    runtime.app("probe").halt("job").await.unwrap();
    let error = job.delete().await.unwrap_err();
    assert_error(&error, "halted", &["clean up first"]);
    assert!(exists(&job).await);

    runtime.app("probe").unhalt("job").await.unwrap();
    job.delete().await.unwrap();
    assert_eq!(status(&run).await, Status::Cancelled);
}

#[tokio::test]
async fn export_is_refused_while_a_run_that_has_ended_has_a_delayed_message_for_the_actor() {
    let runtime = start("").await;
    let actor = runtime.probe("swarm", "a");
    actor.ok("visit", json!({})).await;
    let run = actor.start("remind", ()).await.unwrap();
    runtime.settle().await;
    assert_eq!(status(&run).await, Status::Completed);
    let error = actor.export().await.unwrap_err();
    assert_error(
        &error,
        "conflict",
        &["from its runs", run.id(), "--state-only"],
    );

    runtime.advance(HOUR).await;
    assert_eq!(actor.fields().await["visits"], 2);
    actor.export().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn export_is_refused_while_it_would_leave_something_behind_and_says_what() {
    let runtime = start("").await;
    let refusal = async |actor: &Actor, part: &str| {
        runtime.settle().await;
        let error = actor.export().await.unwrap_err();
        assert_error(&error, "conflict", &[part, "--state-only"]);
    };
    let sender = runtime.probe("peer", "sender");
    sender
        .ok(
            "tell",
            json!({"to": "ear", "texts": ["late"], "delay_ms": 60_000}),
        )
        .await;
    refusal(&sender, "delayed messages (1)").await;
    for (text, part) in [
        ("poison", "messages in its inbox (1)"),
        ("fatal", "dead letters (1)"),
    ] {
        say(&runtime.probe("peer", text), text).await;
        refusal(&runtime.probe("peer", text), part).await;
    }
    let book = runtime.probe("book", "a");
    book.ok("post-later", json!({"delays_ms": [1000]})).await;
    refusal(&book, "scheduled events (1)").await;
    let follower = runtime.probe("peer", "follower");
    follower
        .ok("follow", json!({"topic": "news", "on": true}))
        .await;
    refusal(&follower, "topics that it follows, such as \"news\"").await;
    let job = runtime.probe("job", "a");
    let run = job.ok("start", json!({"ops": [{"signal": "go"}]})).await;
    refusal(&job, run.as_str().unwrap()).await;

    let client = Client::of(&runtime).await;
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("sender");
    let export = [
        "actors",
        "export",
        "probe/peer/sender",
        file.to_str().unwrap(),
    ];
    tokio::task::block_in_place(|| {
        assert!(
            client
                .cli(&export)
                .unwrap_err()
                .contains("delayed messages")
        );
        client
            .cli(&[&export[..], &["--state-only"]].concat())
            .unwrap();
    });
    runtime
        .probe("peer", "copy")
        .import(&std::fs::read(file).unwrap())
        .await
        .unwrap();
    runtime.advance(HOUR).await;
    assert_eq!(heard(&runtime, "ear").await, json!(["late"]));
    sender.export().await.unwrap();
}
