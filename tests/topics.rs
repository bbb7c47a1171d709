//! Topics and their followers.

use torpor_runtime::Follower;

use crate::support::*;

async fn heard(runtime: &TestRuntime, name: &str) -> Value {
    runtime.probe("peer", name).fields().await["heard"].clone()
}

#[tokio::test]
async fn follower_gets_what_turns_and_runs_emit_while_it_follows() {
    let runtime = start("").await;
    let job = runtime.probe("job", "a");
    let topic = runtime.app("probe").topic("news");
    let follow = async |on: bool| {
        runtime
            .probe("peer", "ear")
            .ok("follow", json!({"topic": "news", "on": on}))
            .await;
        runtime.settle().await;
    };
    topic.emit(json!({"text": "before"})).await.unwrap();
    follow(true).await;
    assert_eq!(
        topic.followers(&Paging::default()).await.unwrap().items,
        [Follower::new("peer", "ear", "hear-numbered")]
    );
    job.ok("emit", json!({"topic": "news", "texts": ["turn"]}))
        .await;
    runtime.settle().await;
    job.start("script", json!({"ops": [{"emit": ["news", "run"]}]}))
        .await
        .unwrap();
    runtime.settle().await;
    for _ in 0..2 {
        let seq = topic
            .idempotency_key("k")
            .emit(json!({"text": "keyed"}))
            .await;
        assert_eq!(seq, Ok(4));
    }
    follow(false).await;
    topic.emit(json!({"text": "after"})).await.unwrap();
    runtime.settle().await;
    assert_eq!(
        heard(&runtime, "ear").await,
        json!(["2:turn", "3:run", "4:keyed"])
    );
    let error = topic
        .follow(vec![Follower::new("peer", "a", "nope")])
        .await
        .unwrap_err();
    assert_error(&error, "not_found", &["no method"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_follower_gets_each_message_once_and_in_order_across_restarts_and_strategies() {
    let mut runtime = start("[topics.news]\npush_up_to = 2").await;
    let topic = |runtime: &TestRuntime| runtime.app("probe").topic("news");
    let followers = |names: std::ops::Range<u32>| {
        names
            .map(|n| Follower::new("peer", n.to_string(), "hear-numbered"))
            .collect()
    };
    let emit =
        async |runtime: &TestRuntime| topic(runtime).emit(json!({"text": ""})).await.unwrap();
    topic(&runtime).follow(followers(0..2)).await.unwrap();
    emit(&runtime).await;
    assert_eq!(topic(&runtime).info().await.unwrap().backlog, 0);
    topic(&runtime).follow(followers(2..600)).await.unwrap();
    for _ in 0..3 {
        emit(&runtime).await;
        runtime.restart().await.unwrap();
    }
    runtime
        .deploy(probe("[topics.news]\npush_up_to = 1000"))
        .await
        .unwrap();
    emit(&runtime).await;
    runtime.settle().await;
    for n in 0..600 {
        let expected: Vec<_> = (if n < 2 { 1 } else { 2 }..=5)
            .map(|seq| format!("{seq}:"))
            .collect();
        assert_eq!(
            heard(&runtime, &n.to_string()).await,
            json!(expected),
            "follower {n}"
        );
    }
}
