//! Migrations: their order, their checks at deployment, and their files.

use super::Queries;
use crate::support::*;

const MANIFEST: &str = "[actors.database]\nmigrations = \"migrations\"";
const FIRST: (&str, &str) = ("1_t.sql", "CREATE TABLE t (n); INSERT INTO t VALUES (1)");

fn with(files: &[(&str, &str)]) -> Bundle {
    probe(MANIFEST).migrations("migrations", files.iter().copied())
}

#[tokio::test]
async fn each_applies_once_and_in_order_at_the_first_turn_on_its_version() {
    let mut runtime = start_with(builder(), with(&[FIRST])).await;
    let all = "SELECT n FROM t";
    assert_eq!(
        runtime.probe("database", "old").query(&[all]).await,
        json!([[1]])
    );
    let later = [
        FIRST,
        ("10_c.sql", "BEGIN; INSERT INTO t VALUES (10); COMMIT;"),
        ("9_b.sql", "INSERT INTO t VALUES (9) -- no semicolon"),
    ];
    runtime.deploy(with(&later)).await.unwrap();
    // A failed turn takes its migrations with it.
    runtime
        .probe("database", "old")
        .refused(&["nonsense"])
        .await;
    for _ in 0..2 {
        for name in ["old", "new"] {
            let rows = runtime.probe("database", name).query(&[all]).await;
            assert_eq!(rows, json!([[1], [9], [10]]));
        }
        runtime.restart().await.unwrap();
    }
    for files in [&[FIRST][..], &later] {
        runtime.deploy(with(files)).await.unwrap();
        let rows = runtime.probe("database", "old").query(&[all]).await;
        assert_eq!(rows, json!([[1], [9], [10]]));
    }
}

#[tokio::test]
async fn rebuilding_a_table_without_foreign_keys_keeps_the_rows_that_refer_to_it() {
    let first = (
        "1.sql",
        "CREATE TABLE parent (id INTEGER PRIMARY KEY); INSERT INTO parent VALUES (1);
         CREATE TABLE child (id REFERENCES parent ON DELETE CASCADE); INSERT INTO child VALUES (1)",
    );
    let rebuild = (
        "2.sql",
        "PRAGMA foreign_keys=OFF; CREATE TABLE new (id INTEGER PRIMARY KEY, name);
         INSERT INTO new (id) SELECT id FROM parent; DROP TABLE parent;
         ALTER TABLE new RENAME TO parent",
    );
    let runtime = start_with(builder(), with(&[first, rebuild])).await;
    let actor = runtime.probe("database", "a");
    let children = "SELECT count(*) FROM child";
    assert_eq!(actor.query(&[children]).await, json!([[1]]));
    assert_eq!(
        actor.query(&["DELETE FROM parent", children]).await,
        json!([[0]])
    );
}

#[tokio::test]
async fn setting_that_one_changes_does_not_reach_the_next() {
    let first = ("1.sql", "PRAGMA case_sensitive_like = ON");
    let second = ("2.sql", "CREATE TABLE t AS SELECT 'a' LIKE 'A'");
    let runtime = start_with(builder(), with(&[first, second])).await;
    let actor = runtime.probe("database", "a");
    assert_eq!(actor.query(&["SELECT * FROM t"]).await, json!([[1]]));
}

#[tokio::test]
async fn actor_at_its_quota_takes_a_new_one_and_goes_on_reading() {
    let runtime = start_with(builder(), with(&[FIRST])).await;
    let actor = runtime.probe("database", "a");
    let insert = "INSERT INTO t VALUES (randomblob(10000))";
    actor.query(&[insert]).await;
    let full = format!("{MANIFEST}\nlimits = {{ actor_disk = '10KB' }}");
    let files = [FIRST, ("2.sql", "CREATE TABLE more (n)")];
    let bundle = probe(&full).migrations("migrations", files);
    runtime.deploy(bundle).await.unwrap();
    assert_eq!(
        actor.query(&["SELECT count(*) FROM more"]).await,
        json!([[0]])
    );
    assert_error(&actor.refused(&[insert]).await, "disk_quota_exceeded", &[]);
}

#[tokio::test]
async fn deployment_is_refused_for_one_that_fails_or_that_actors_may_have_applied() {
    let runtime = start_with(builder(), with(&[("1_t.sql", "SELECT 'a draft'")])).await;
    runtime.deploy(with(&[FIRST])).await.unwrap();
    runtime.probe("database", "a").query(&[]).await;
    let broken = ("2.sql", "ALTER TABLE missing ADD m");
    for (bundle, code, parts) in [
        (
            with(&[FIRST, broken]),
            "invalid_manifest",
            ["2.sql", "no such table"],
        ),
        (
            with(&[(FIRST.0, "CREATE TABLE t (m)")]),
            "conflict",
            ["1_t.sql", "edited"],
        ),
        (
            with(&[("01_t.sql", FIRST.1)]),
            "conflict",
            ["1_t.sql", "renamed"],
        ),
        (
            probe(MANIFEST),
            "invalid_manifest",
            ["migrations", "missing"],
        ),
    ] {
        assert_error(&runtime.deploy(bundle).await.unwrap_err(), code, &parts);
    }
}

#[tokio::test]
async fn one_that_fails_for_an_actors_data_stops_only_that_actor_until_the_data_is_mended() {
    use torpor_runtime::SqlQuery;
    let runtime = start_with(builder(), with(&[FIRST])).await;
    let actor = runtime.probe("database", "a");
    actor.query(&["INSERT INTO t VALUES (1)"]).await;
    let unique = ("2.sql", "CREATE UNIQUE INDEX one ON t (n)");
    runtime.deploy(with(&[FIRST, unique])).await.unwrap();
    assert_error(
        &actor.refused(&[]).await,
        "sql_constraint",
        &["migration 2.sql"],
    );
    runtime.probe("database", "b").query(&[]).await;

    let mend = SqlQuery::write("DELETE FROM t WHERE rowid = 2");
    assert_eq!(actor.sql(mend).await.unwrap().changes, 1);
    assert_error(
        &actor.refused(&["INSERT INTO t VALUES (1)"]).await,
        "sql_constraint",
        &["t.n"],
    );
}

#[tokio::test]
async fn folder_is_read_as_editors_and_tools_write_it_and_travels_in_a_pack() {
    let dir = tempfile::tempdir().unwrap();
    let app = std::path::PathBuf::from(probe_dir(dir.path(), MANIFEST));
    let error = Bundle::read(&app).unwrap_err();
    assert_error(&error, "invalid_manifest", &["folder of migrations"]);
    for (path, content) in [
        (
            "1_t.SQL",
            "\u{feff}CREATE TABLE t (n);\r\nINSERT INTO t VALUES ('é');\r\n",
        ),
        ("1_t.down.sql", "DROP TABLE t"),
        ("2_more/migration.sql", "INSERT INTO t VALUES (2)"),
        (
            "3_diesel/up.sql",
            "-- Old line ends\rINSERT INTO t VALUES (3)\r",
        ),
        ("3_diesel/down.sql", "DROP TABLE t"),
        (
            "4_goose.sql",
            "-- +goose Up\nINSERT INTO t VALUES (4);\n-- +goose Down\nDELETE FROM t",
        ),
        ("meta/_journal.json", "{}"),
        ("._1_t.sql", "\0"),
    ] {
        let path = app.join("migrations").join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }
    let bundle = Bundle::unpack(&Bundle::read(&app).unwrap().pack()).unwrap();
    let runtime = start_with(builder(), bundle).await;
    let rows = runtime
        .probe("database", "a")
        .query(&["SELECT n FROM t"])
        .await;
    assert_eq!(rows, json!([["é"], [2], [3], [4]]));
}
