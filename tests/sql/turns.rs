//! The database as a part of its actor's turns.

use super::{Queries, numbers};
use crate::support::*;

#[tokio::test]
async fn answer_waits_until_the_pages_are_durable() {
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    actor.query(&["CREATE TABLE t (n)"]).await;
    let hold = runtime.hold_commits().await;
    let insert = json!({"queries": ["INSERT INTO t VALUES (1)"]});
    let mut call = spawn_call(actor.clone(), "run", insert);
    assert!(tokio::time::timeout(SECOND / 4, &mut call).await.is_err());
    drop(hold);
    call.await.unwrap().unwrap();
}

#[tokio::test]
async fn transaction_that_sqlite_rolls_back_or_cannot_commit_fails_the_whole_turn() {
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    let schema =
        "CREATE TABLE t (n PRIMARY KEY, parent REFERENCES t DEFERRABLE INITIALLY DEFERRED)";
    actor.query(&[schema, "INSERT INTO t (n) VALUES (1)"]).await;
    for (query, cause) in [
        ("INSERT OR ROLLBACK INTO t (n) VALUES (1)", "whole turn"),
        ("INSERT INTO t VALUES (3, 99)", "FOREIGN KEY"),
    ] {
        let queries = [
            "INSERT INTO t (n) VALUES (2)",
            query,
            "INSERT INTO t (n) VALUES (4)",
        ];
        let caught = json!({"queries": queries, "fail": false});
        assert_error(
            &actor.err("attempt", caught).await,
            "sql_constraint",
            &[cause],
        );
    }
    assert_eq!(actor.fields().await, json!({"turns": 1}));
    assert_eq!(actor.query(&["SELECT n FROM t"]).await, json!([[1]]));
}

#[tokio::test]
async fn settings_and_temporary_tables_end_with_their_turn() {
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    actor.query(&["CREATE TABLE t (n)"]).await;
    let temporary = "SELECT count(*) FROM sqlite_temp_schema";
    for (change, check, during, after) in [
        ("PRAGMA foreign_keys = OFF", "PRAGMA foreign_keys", 0, 1),
        (
            "PRAGMA case_sensitive_like = 1",
            "SELECT 'a' LIKE 'A'",
            0,
            1,
        ),
        ("CREATE TEMP TABLE s (n)", temporary, 1, 0),
        ("CREATE TABLE temp.s (n)", temporary, 1, 0),
        (
            "INSERT INTO t VALUES (1)",
            "SELECT last_insert_rowid()",
            1,
            0,
        ),
    ] {
        assert_eq!(
            actor.query(&[change, check]).await,
            json!([[during]]),
            "{change}"
        );
        assert_eq!(actor.query(&[check]).await, json!([[after]]), "{change}");
    }
}

#[tokio::test]
async fn long_results_come_whole_and_endless_ones_can_be_left_unread() {
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    let expected: Vec<_> = (1..=20_000).map(|n| [n]).collect();
    assert_eq!(actor.query(&[&numbers(20_000)]).await, json!(expected));
    let endless = "WITH RECURSIVE s(n) AS (SELECT 7 UNION ALL SELECT n + 1 FROM s) SELECT n FROM s";
    let firsts = actor
        .ok("peek", json!({"query": endless, "count": 3}))
        .await;
    assert_eq!(firsts, json!([7, 7, 7]));
    let returning = format!("INSERT INTO t {} RETURNING n; -- done", numbers(5000));
    actor.query(&["CREATE TABLE t (n)"]).await;
    actor
        .ok("peek", json!({"query": returning, "count": 1}))
        .await;
    assert_eq!(
        actor.query(&["SELECT count(*) FROM t"]).await,
        json!([[5000]])
    );
}

#[tokio::test]
async fn time_is_the_runtimes_and_random_numbers_differ_between_wakes() {
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    let query = "SELECT unixepoch(), unixepoch('now', 'localtime'), random()";
    let first = actor.query(&[query]).await;
    runtime.advance(HOUR).await;
    runtime.evict();
    let second = actor.query(&[query]).await;
    let now = json!(runtime.now().unix_ms() / 1000);
    assert_eq!([&second[0][0], &second[0][1]], [&now, &now]);
    assert_ne!(first[0][2], second[0][2]);
}

#[tokio::test]
async fn distances_are_right_for_any_length_and_rows_without_one_sort_last() {
    use torpor_runtime::{SqlQuery, SqlValue};
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    actor.query(&[]).await;
    let blob =
        |vector: &[f32]| -> Vec<u8> { vector.iter().flat_map(|x| x.to_le_bytes()).collect() };
    let both = || SqlQuery::read("SELECT vec_distance_cosine(?1, ?2), vec_distance_l2(?1, ?2)");
    let mut rng = fastrand::Rng::with_seed(1);
    for length in [1, 3, 4, 7, 768] {
        let mut random = || -> Vec<f32> { (0..length).map(|_| rng.f32() - 0.5).collect() };
        let a = random();
        let b = random();
        let sum = |term: fn(f64, f64) -> f64| -> f64 {
            a.iter()
                .zip(&b)
                .map(|(x, y)| term((*x).into(), (*y).into()))
                .sum()
        };
        let cosine = 1.0 - sum(|x, y| x * y) / (sum(|x, _| x * x) * sum(|_, y| y * y)).sqrt();
        let l2 = sum(|x, y| (x - y) * (x - y)).sqrt();
        let rows = actor
            .sql(both().bind(blob(&a)).bind(blob(&b)))
            .await
            .unwrap()
            .rows;
        for (given, expected) in rows[0].iter().zip([cosine, l2]) {
            let is_close =
                matches!(given, SqlValue::Real(given) if (given - expected).abs() < 1e-4);
            assert!(is_close, "{given:?} is not {expected} for {length} numbers");
        }
    }
    for missing in [
        SqlValue::Null,
        blob(&[0.0]).into(),
        blob(&[f32::NAN]).into(),
    ] {
        let rows = actor
            .sql(both().bind(missing).bind(blob(&[1.0])))
            .await
            .unwrap()
            .rows;
        assert_eq!(rows[0][0], SqlValue::Real(f64::INFINITY));
    }
    for misfit in [
        blob(&[1.0, 2.0]).into(),
        SqlValue::from("[1]"),
        vec![1_u8; 3].into(),
    ] {
        let error = actor
            .sql(both().bind(misfit).bind(blob(&[1.0])))
            .await
            .unwrap_err();
        assert_error(&error, "sql_error", &["two vectors of one length"]);
    }
}

#[tokio::test]
async fn deleted_rows_give_their_space_back_and_leave_no_text_behind() {
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    let fill = format!(
        "INSERT INTO t SELECT 'secret' || hex(randomblob(1000)) FROM ({})",
        numbers(1000)
    );
    actor.query(&["CREATE TABLE t (body)", &fill]).await;
    assert!(actor.export().await.unwrap().len() > 1 << 20);
    actor.query(&["DELETE FROM t WHERE rowid > 0"]).await;
    assert!(actor.export().await.unwrap().len() < 20_000);
    let file = actor.file().await;
    assert!(!file.windows(6).any(|bytes| bytes == b"secret"));

    runtime.evict();
    assert_eq!(
        actor.query(&[&fill, "PRAGMA integrity_check"]).await,
        json!([["ok"]])
    );
    assert_eq!(actor.file().await.len(), file.len());
}

#[tokio::test]
async fn database_travels_with_an_export_and_goes_with_its_actor() {
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    actor.query(&["CREATE TABLE t AS SELECT 7 AS n"]).await;
    let copy = runtime.probe("database", "b");
    copy.import(&actor.export().await.unwrap()).await.unwrap();
    actor.delete().await.unwrap();
    assert_error(
        &actor.refused(&["SELECT n FROM t"]).await,
        "sql_error",
        &["no such table"],
    );
    assert_eq!(copy.query(&["SELECT n FROM t"]).await, json!([[7]]));
}

#[tokio::test]
async fn actor_that_runs_no_query_has_no_database() {
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    actor.query(&[]).await;
    assert_eq!(runtime.resident_actors(), 1);
    actor.query(&["SELECT 1"]).await;
    assert_eq!(runtime.resident_actors(), 2);
    assert!(actor.file().await.is_empty());
}
