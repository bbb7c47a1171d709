//! Queries that must hurt only their own turn.

use super::{Queries, numbers};
use crate::support::*;

const LIMITS: &str = r#"
[actors.database]
limits = { cpu = "1s", memory = "32MiB", value_size = "1MiB", turn_writes = "4MiB" }
"#;

const ENDLESS: &str = "WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s)";

#[tokio::test]
async fn hazardous_query_fails_its_turn_and_leaves_the_database_as_it_was() {
    let runtime = start(LIMITS).await;
    let actor = runtime.probe("database", "a");
    let schema = "CREATE TABLE t (n); CREATE VIRTUAL TABLE search USING fts5(words)";
    actor.query(&[schema, "INSERT INTO t VALUES (1)"]).await;
    let before = actor.file().await;

    let spin = format!("{ENDLESS} SELECT count(*) FROM s");
    let hoard = format!("{ENDLESS} SELECT randomblob(900000) FROM s ORDER BY n DESC");
    let flood = format!("{ENDLESS} INSERT INTO t SELECT randomblob(900000) FROM s");
    let returned = format!("INSERT INTO t {} RETURNING zeroblob(900000)", numbers(10));
    let chain: Vec<_> = (1..3000)
        .map(|n| format!("c{n} AS (SELECT * FROM c{})", n - 1))
        .collect();
    let deep = format!(
        "WITH c0 AS (SELECT 1), {} SELECT * FROM c2999",
        chain.join(",")
    );
    for (query, code, cause) in [
        (&*spin, "timeout", "cpu"),
        (&hoard, "out_of_memory", "memory"),
        (&flood, "limit_exceeded", "turn_writes"),
        (&returned, "limit_exceeded", "one read"),
        (&deep, "sql_error", ""),
        (
            "SELECT randomblob(1000000000)",
            "limit_exceeded",
            "value_size",
        ),
        (
            "INSERT INTO t VALUES (zeroblob(2000000))",
            "limit_exceeded",
            "value_size",
        ),
        ("ATTACH ':memory:' AS other", "sql_error", "one database"),
        ("ATTACH 'other.db' AS other", "sql_error", "one database"),
        ("VACUUM INTO 'copy.db'", "sql_error", "VACUUM"),
        ("COMMIT", "sql_error", "the turn is the transaction"),
        (
            "SELECT 1; ROLLBACK",
            "sql_error",
            "the turn is the transaction",
        ),
        (
            "PRAGMA writable_schema = ON",
            "sql_error",
            "writable_schema",
        ),
        (
            "PRAGMA main.Journal_Mode = OFF",
            "sql_error",
            "journal_mode",
        ),
        ("PRAGMA page_size = 512", "sql_error", "page_size"),
        ("PRAGMA schema_version = 99", "sql_error", "schema_version"),
        ("PRAGMA cache_size = 1000000", "sql_error", "cache_size"),
        (
            "PRAGMA ignore_check_constraints = 1",
            "sql_error",
            "ignore_check",
        ),
        (
            "DELETE FROM sqlite_schema",
            "sql_error",
            "may not be modified",
        ),
        (
            "DELETE FROM search_data",
            "sql_error",
            "may not be modified",
        ),
        (
            "UPDATE sqlite_dbpage SET data = zeroblob(4096)",
            "sql_error",
            "",
        ),
        (
            "SELECT load_extension('x')",
            "sql_error",
            "no such function",
        ),
        ("SELECT 1;\0 DROP TABLE t", "sql_error", "NUL"),
        ("SELECT ?", "sql_error", "1 parameters"),
    ] {
        let error = actor.refused(&["INSERT INTO t VALUES (2)", query]).await;
        assert_error(&error, code, &[cause]);
    }
    assert!(actor.file().await == before);
    assert_eq!(actor.query(&["SELECT n FROM t"]).await, json!([[1]]));
}

#[tokio::test]
async fn write_whose_returned_rows_are_too_large_fails_the_turn_even_if_that_is_handled() {
    let runtime = start(LIMITS).await;
    let actor = runtime.probe("database", "a");
    actor
        .query(&[&format!("CREATE TABLE t AS {}", numbers(10))])
        .await;
    let queries = ["DELETE FROM t RETURNING zeroblob(900000)"];
    let error = actor
        .err("attempt", json!({"queries": queries, "fail": false}))
        .await;
    assert_error(&error, "limit_exceeded", &["one read"]);
    assert_eq!(
        actor.query(&["SELECT count(*) FROM t"]).await,
        json!([[10]])
    );
}

#[tokio::test]
async fn dropping_a_large_table_gives_all_its_pages_back() {
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    // 10,000 pages, which take little once they are compressed.
    let fill = format!(
        "CREATE TABLE t AS SELECT zeroblob(1000000) FROM ({})",
        numbers(40)
    );
    actor.query(&[&fill]).await;
    assert!(actor.info().await.unwrap().disk.data_bytes > 400_000);
    actor.query(&["DROP TABLE t"]).await;
    let disk = actor.info().await.unwrap().disk;
    assert!(disk.data_bytes < 60_000, "{disk:?}");
    let check = actor.query(&[&fill, "PRAGMA integrity_check"]).await;
    assert_eq!(check, json!([["ok"]]));
}

#[tokio::test]
async fn other_actors_go_on_while_a_query_spins() {
    let runtime = start("").await;
    let other = runtime.probe("database", "other");
    other.query(&["SELECT 1"]).await;
    let spin = json!({"queries": [format!("{ENDLESS} SELECT count(*) FROM s")]});
    let spinning = spawn_call(runtime.probe("database", "a"), "run", spin);
    eventually("its database is open", async || {
        runtime.resident_actors() == 4
    })
    .await;
    // The test has one thread, which the query must give up.
    for _ in 0..5 {
        assert_eq!(other.query(&["SELECT 2"]).await, json!([[2]]));
    }
    assert!(!spinning.is_finished());
}

#[tokio::test]
async fn databases_beyond_the_slots_are_evicted_and_open_again() {
    let runtime = start_with(builder().slots(4), probe("")).await;
    for query in ["CREATE TABLE t AS SELECT 7", "SELECT * FROM t"] {
        for name in 0..80 {
            runtime
                .probe("database", &name.to_string())
                .query(&[query])
                .await;
            assert!(runtime.resident_actors() <= 4);
        }
    }
}

#[tokio::test]
async fn imported_database_that_claims_billions_of_pages_is_not_exported() {
    use sha2::{Digest, Sha256};
    let runtime = start("").await;
    let actor = runtime.probe("database", "a");
    actor.query(&["CREATE TABLE t (n)"]).await;
    let mut archive = actor.export().await.unwrap();
    archive.truncate(archive.len() - 32);
    let magic = b"SQLite format 3";
    let header = archive.windows(magic.len()).position(|at| at == magic);
    archive[header.unwrap() + 28] = 0xff;
    let checksum = Sha256::digest(&archive);
    archive.extend(checksum);

    let forged = runtime.probe("database", "b");
    forged.import(&archive).await.unwrap();
    let error = forged.export_database().await.err().unwrap();
    assert_error(&error, "store_damaged", &["header"]);
}
