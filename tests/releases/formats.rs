//! What keeps an earlier release from misreading data that this one has written.

use super::*;

fn first_release() -> tempfile::TempDir {
    unpack(&root().join("tests/releases/0.1.0"))
}

#[tokio::test(flavor = "multi_thread")]
async fn folder_of_format_1_has_format_2_once_it_is_opened_and_so_has_its_backup() {
    let stored = first_release();
    let data = stored.path().join("data");
    let formats = || {
        ["store/commit-0.log", "store/commit-1.log"].map(|name| {
            let file = std::fs::read(data.join(name)).unwrap();
            u32::from_be_bytes(file[8..12].try_into().unwrap())
        })
    };
    assert_eq!(formats(), [1, 1]);
    let outside = Outside::start().await;
    let runtime = TestRuntime::start_in(outside.builder(), &data)
        .await
        .unwrap();
    assert_eq!(formats(), [2, 2]);
    let header = futures_util::StreamExt::next(&mut std::pin::pin!(runtime.backup()))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        serde_json::from_slice::<Value>(&header).unwrap()["format"],
        2
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn schema_of_version_1_is_raised_only_when_no_earlier_node_serves_and_then_shuts_those_out() {
    let stored = first_release();
    let database = Database::start();
    database.load_dump(&stored.path().join("postgres.sql"));
    let (client, connection) = tokio_postgres::connect(&database.url, tokio_postgres::NoTls)
        .await
        .unwrap();
    tokio::spawn(connection);
    let number = async |sql: &str| client.query_one(sql, &[]).await.unwrap().get::<_, i32>(0);
    let heartbeat = "INSERT INTO torpor.nodes VALUES ('earlier', NULL, false, now(), now() + \
        interval '1 hour')";
    client.batch_execute(heartbeat).await.unwrap();

    let outside = Outside::start().await;
    let start = || {
        TestRuntime::start_in(
            outside.builder().postgres(&database.url),
            stored.path().join("node"),
        )
    };
    assert_error(
        &start().await.err().unwrap(),
        "store_locked",
        &["earlier release", "stop all nodes"],
    );
    assert_eq!(number("SELECT version FROM torpor.torpor_version").await, 1);

    client
        .batch_execute("UPDATE torpor.nodes SET expires_at = now()")
        .await
        .unwrap();
    let _runtime = start().await.unwrap();
    assert_eq!(number("SELECT version FROM torpor.torpor_version").await, 2);
    let refusal = client.batch_execute(heartbeat).await.unwrap_err();
    assert_eq!(
        refusal.code(),
        Some(&tokio_postgres::error::SqlState::NOT_NULL_VIOLATION)
    );
}
