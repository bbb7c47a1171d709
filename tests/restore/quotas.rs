//! Disk quotas, and the bound on history.

use super::*;

/// Starts the probe with a quota that leaves it `room` beyond its component.
async fn start_with_room(room: usize) -> TestRuntime {
    let quota = component("tests/guests/probe").len() + room;
    start_with(builder().limit("app_disk", quota.to_string()), probe("")).await
}

#[tokio::test]
async fn turn_over_the_actors_quota_fails_whole_and_deleting_makes_room() {
    let runtime = start("[actors.store]\nlimits = { actor_disk = '100KB' }").await;
    let actor = runtime.probe("store", "a");
    fill(&actor, 9, 10_000).await;
    let before = state(&actor).await;
    let large = json!({"entries": {"small": 1, "large": "x".repeat(20_000)}});
    let error = actor.err("put", large.clone()).await;
    assert_error(&error, "disk_quota_exceeded", &["`actor_disk`", "delete"]);
    assert_eq!(state(&actor).await, before);
    fill(&runtime.probe("store", "b"), 9, 10_000).await;

    // With a quota below what it has, it can still read, rewrite and delete.
    let lower = "[actors.store]\nlimits = { actor_disk = '50KB' }";
    runtime.deploy(probe(lower)).await.unwrap();
    assert_eq!(get(&actor, "missing").await, Value::Null);
    fill(&actor, 9, 9_999).await;
    actor
        .err("put", json!({"entries": {"k": "x".repeat(100)}}))
        .await;
    let keys: Vec<_> = (0..8).map(|key| key.to_string()).collect();
    actor.ok("delete", json!({"keys": keys})).await;
    actor.ok("put", large).await;
    let disk = actor.info().await.unwrap().disk;
    assert!((30_000..31_000).contains(&disk.data_bytes), "{disk:?}");
    assert_eq!(disk.quota_bytes, 50_000);
}

#[tokio::test]
async fn full_database_refuses_inserts_and_takes_deletes_and_drops() {
    let runtime = start("[actors.store]\nlimits = { actor_disk = '200KB' }").await;
    let actor = runtime.probe("store", "a");
    put(&actor, "k", 1).await;
    write_sql(&actor, "CREATE VIRTUAL TABLE t USING fts5 (text)").await;
    let insert = async |bytes: usize| {
        let query = format!("INSERT INTO t VALUES (hex(randomblob({bytes})))");
        actor.sql(SqlQuery::write(query)).await
    };
    for bytes in [4000, 400, 4] {
        let error = loop {
            if let Err(error) = insert(bytes).await {
                break error;
            }
        };
        assert_error(&error, "disk_quota_exceeded", &[]);
    }
    write_sql(&actor, "DELETE FROM t WHERE rowid = 1").await;
    write_sql(
        &actor,
        "DELETE FROM t WHERE rowid = (SELECT max(rowid) FROM t)",
    )
    .await;
    write_sql(&actor, "DROP TABLE t; CREATE TABLE t (text)").await;
    assert!(actor.info().await.unwrap().disk.data_bytes < 50_000);
    insert(40_000).await.unwrap();
}

#[tokio::test]
async fn app_at_its_quota_stores_nothing_more_while_another_app_goes_on() {
    let mut runtime = start_with_room(500_000).await;
    let other =
        Bundle::new("other", "").component("build/app.wasm", component("tests/guests/probe"));
    runtime.deploy(other).await.unwrap();
    for name in 0..4 {
        fill(&runtime.probe("store", &name.to_string()), 1, 100_000).await;
    }
    runtime.restart().await.unwrap();

    let app = runtime.app("probe");
    let more = json!({"count": 1, "size": 100_000});
    let error = runtime.probe("store", "4").err("fill", more.clone()).await;
    assert_error(
        &error,
        "disk_quota_exceeded",
        &["app `probe`", "`app_disk`"],
    );
    let error = app.put_artifact(vec![1; 100_000]).await.unwrap_err();
    assert_error(&error, "disk_quota_exceeded", &[]);
    let error = runtime.probe("store", "0").copy_to("copy", None).await;
    assert_error(&error.err().unwrap(), "disk_quota_exceeded", &[]);
    runtime
        .actor("other", "store", "a")
        .ok("fill", more.clone())
        .await;

    // A run that was admitted may finish, and its log takes the app over.
    let job = runtime.probe("job", "a");
    let ops = json!({"ops": [{"repeat": [1500, [{"step": "s"}]]}]});
    let run = job.start("script", &ops).await.unwrap();
    run.output::<Value>().await.unwrap();
    let usage = app.disk_usage().await.unwrap();
    assert!(usage.data_bytes > usage.quota_bytes, "{usage:?}");
    let error = job.start("script", &ops).await.err().unwrap();
    assert_error(&error, "disk_quota_exceeded", &[]);

    crate::govern::set(&runtime, json!({"retention": "1d"})).await;
    runtime.advance(2 * DAY).await;
    runtime.probe("store", "0").delete().await.unwrap();
    runtime.probe("store", "4").ok("fill", more).await;
}

#[tokio::test]
async fn manifest_cannot_raise_a_quota() {
    let limited = builder().limit("actor_disk", "1MiB");
    let runtime = start_with(limited, probe("")).await;
    for limit in ["actor_disk = '2MiB'", "app_disk = '200GiB'"] {
        let manifest = format!("[actors.store]\nlimits = {{ {limit} }}");
        let error = runtime.deploy(probe(&manifest)).await.unwrap_err();
        assert_error(&error, "invalid_manifest", &["that the server allows"]);
    }
}

#[tokio::test]
async fn endless_rewriting_keeps_only_as_much_history_as_the_quota() {
    let runtime = start("[actors.store]\nlimits = { actor_disk = '300KB' }").await;
    let actor = runtime.probe("store", "a");
    let empty = backup(&runtime).await.len();
    for round in 0..60 {
        runtime.jump(MINUTE);
        if round % 3 == 0 {
            actor.ok("start-over", json!({"key": "k"})).await;
        }
        fill(&actor, 10, 10_000 + round).await;
        assert!(actor.info().await.unwrap().disk.history_bytes <= 300_000);
    }
    assert!(backup(&runtime).await.len() < empty + 450_000);
    let at = actor.info().await.unwrap().restorable_from.unwrap();
    actor.restore(RestorePoint::At(at)).await.unwrap();
    assert_eq!(storage(&actor).await["0"].len(), 10_057);
}

#[tokio::test]
async fn history_of_a_whole_app_is_bounded_by_its_quota_too() {
    let runtime = start_with_room(1_000_000).await;
    let app = runtime.app("probe");
    let quota = app.disk_usage().await.unwrap().quota_bytes;
    for round in 0..3 * quota as usize / 400_000 {
        runtime.jump(MINUTE);
        let actor = runtime.probe("store", &(round % 2).to_string());
        fill(&actor, 1, 400_000 + round).await;
    }
    let history_bytes = app.disk_usage().await.unwrap().history_bytes;
    assert!((quota / 2..=quota).contains(&history_bytes));
}
