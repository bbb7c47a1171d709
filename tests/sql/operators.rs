//! Queries and exports through the API and the command line.

use super::{Queries, numbers};
use crate::support::*;

const SQL: &str = "probe/actors/database/a/sql";

#[tokio::test(flavor = "multi_thread")]
async fn query_only_reads_unless_it_asks_to_write_which_is_audited() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    assert_eq!(client.post(SQL, json!({"query": "SELECT 1"})).await.0, 404);
    let actor = runtime.probe("database", "a");
    actor.query(&["CREATE TABLE t AS SELECT 1 AS n"]).await;
    for query in [
        "DELETE FROM t",
        "SELECT 1; DROP TABLE t; SELECT 2",
        "PRAGMA user_version = 3",
    ] {
        let (status, refusal) = client.post(SQL, json!({"query": query})).await;
        assert_eq!(status, 403, "{query}: {refusal}");
    }

    let insert = "INSERT INTO t VALUES (?)";
    let write = json!({"query": insert, "parameters": [i64::MAX], "write": true});
    assert_eq!(client.post(SQL, write).await.1["changes"], 1);
    assert_eq!(
        actor.query(&["SELECT n FROM t"]).await,
        json!([[1], [i64::MAX]])
    );
    let entries = crate::actors::audited(&runtime, "actor.sql").await;
    assert_eq!(entries.len(), 1);
    assert_eq!(entries[0]["details"]["sql"], insert);

    let values = json!([null, 1.5, "é", {"base64": "AP8="}]);
    let echo = json!({"query": "SELECT ?, ?, ?, ? AS b", "parameters": values});
    assert_eq!(client.post(SQL, echo).await.1["rows"], json!([values]));
    let (_, many) = client.post(SQL, json!({"query": numbers(5000)})).await;
    assert_eq!(many["rows"].as_array().unwrap().len(), 1000);
    assert_eq!(many["truncated"], true);
}

#[tokio::test(flavor = "multi_thread")]
async fn token_that_only_reads_can_query_but_neither_write_nor_export() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    runtime
        .probe("database", "a")
        .query(&["CREATE TABLE t (n)"])
        .await;
    let request = json!({"principal": "ann", "grants": [{"role": "viewer"}]});
    let token = client.ok("POST", "probe/tokens", request).await;
    let status = async |method: &str, path: &str, body: Value| {
        let url = format!("{}/v1/apps/{path}", client.url);
        let request = client.http.request(method.parse().unwrap(), url);
        let request = request.bearer_auth(token["token"].as_str().unwrap());
        Client::answer(request.body(body.to_string()))
            .await
            .unwrap()
            .0
    };
    assert_eq!(
        status("POST", SQL, json!({"query": "SELECT * FROM t"})).await,
        200
    );
    assert_eq!(
        status("POST", SQL, json!({"query": "DROP TABLE t", "write": true})).await,
        403
    );
    assert_eq!(
        status("GET", "probe/actors/database/a/database", json!({})).await,
        403
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn command_prints_a_table_and_exports_the_file() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let actor = runtime.probe("database", "a");
    actor.query(&["CREATE TABLE t (n INTEGER, word)"]).await;
    let sql = |arguments: &[&str]| client.cli(&[&["sql", "probe/database/a"], arguments].concat());
    assert!(sql(&[]).unwrap().contains("CREATE TABLE t"));
    let insert = [
        "INSERT INTO t VALUES (?, ?)",
        "--bind",
        "-7",
        "--bind",
        "it's",
    ];
    assert!(sql(&insert).unwrap_err().contains("--write"));
    assert_eq!(
        sql(&[&insert[..], &["--write"]].concat()).unwrap().trim(),
        "Rows changed: 1"
    );
    assert_eq!(
        sql(&["SELECT * FROM t"]).unwrap().trim(),
        "N   WORD\n-7  it's"
    );

    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("a.db");
    sql(&["--export", file.to_str().unwrap()]).unwrap();
    assert!(std::fs::read(file).unwrap() == actor.file().await);
}
