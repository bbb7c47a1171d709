//! The database beside native SQLite, through failed turns, evictions and crashes.

use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;

use super::{Queries, numbers};
use crate::support::*;

const SCHEMA: [&str; 4] = [
    "CREATE TABLE a (id INTEGER PRIMARY KEY, n INTEGER UNIQUE, body TEXT)",
    "CREATE TABLE b (id INTEGER PRIMARY KEY, a REFERENCES a ON DELETE CASCADE, x REAL CHECK (x < 90))",
    "CREATE VIRTUAL TABLE search USING fts5(words)",
    "CREATE TRIGGER noted AFTER DELETE ON b BEGIN INSERT INTO search VALUES ('gone w' || old.id); END",
];

fn random_statement(rng: &mut Rng) -> String {
    let n = rng.u32(..200);
    let m = rng.u32(2..12);
    // The longer bodies take pages of their own.
    let length = [10, 300, 3000, 20_000][rng.usize(..4)];
    let body = format!("printf('%.{length}c', char({}))", rng.u8(b'a'..=b'z'));
    let many = numbers(m * 5);
    match rng.u8(..22) {
        0..=2 => format!("INSERT INTO a (n, body) VALUES ({n}, {body})"),
        3 => format!("INSERT OR IGNORE INTO a (n, body) SELECT n + {n}, {body} FROM ({many})"),
        4 => format!("INSERT INTO a (n, body) SELECT n * {m} + {n}, {body} FROM ({many})"),
        5..=6 => format!("INSERT INTO b (a, x) VALUES ({}, {n} / 2.0)", n / 2),
        7 => format!("UPDATE a SET body = {body} WHERE n % {m} = 0"),
        8 => format!("DELETE FROM a WHERE n % {m} = 1"),
        9 => format!("DELETE FROM a WHERE id > {n}"),
        10 => format!("INSERT INTO search VALUES ('w{m} w{n}')"),
        11 => format!("DELETE FROM search WHERE search MATCH 'w{m}'"),
        12 => format!("SELECT rowid FROM search WHERE search MATCH 'w{m}' ORDER BY rowid"),
        13 => "SELECT n, length(body), substr(body, -3) FROM a ORDER BY n".into(),
        14 => format!(
            "CREATE TABLE t{} AS SELECT n, body FROM a ORDER BY id",
            m % 3
        ),
        15 => format!("DROP TABLE t{}", m % 3),
        16 => "CREATE INDEX by_body ON a (body)".into(),
        17 => "DROP INDEX by_body".into(),
        18..=19 => format!("SAVEPOINT s{}", m % 2),
        20 => format!("ROLLBACK TO s{}", m % 2),
        _ => format!("RELEASE s{}", m % 2),
    }
}

#[tokio::test]
async fn random_turns_give_what_native_sqlite_gives_for_the_committed_ones() {
    let mut runtime = start("").await;
    for seed in 0..3 {
        let mut rng = Rng::with_seed(seed);
        let name = seed.to_string();
        let mut committed = Vec::new();
        let mut results = Vec::new();
        for number in 0..120 {
            let actor = runtime.probe("database", &name);
            let queries: Vec<String> = match number {
                0 => SCHEMA.map(String::from).into(),
                _ => (0..rng.u8(1..10))
                    .map(|_| random_statement(&mut rng))
                    .collect(),
            };
            let fail = number > 0 && rng.u8(..5) == 0;
            let arguments = json!({"queries": queries, "fail": fail});
            if fail {
                assert_eq!(actor.err("attempt", arguments).await.code(), "failed");
            } else {
                results.push(actor.ok("attempt", arguments).await);
                committed.push(queries);
            }
            match rng.u8(..40) {
                0 => runtime.restart().await.unwrap(),
                1..=8 => runtime.evict(),
                _ => {}
            }
        }

        let dir = tempfile::tempdir().unwrap();
        let turns = dir.path().join("turns.json");
        let file = dir.path().join("exported.db");
        std::fs::write(&turns, json!(committed).to_string()).unwrap();
        std::fs::write(&file, runtime.probe("database", &name).file().await).unwrap();
        let paths = [turns.to_str().unwrap(), file.to_str().unwrap()];
        let native = peer_output("native_sqlite.py", &paths).await;
        for (number, result) in results.iter().enumerate() {
            let turn = &committed[number];
            assert_eq!(*result, native["results"][number], "seed {seed}: {turn:#?}");
        }
        assert_eq!(native["integrity"], json!([["ok"]]), "seed {seed}");
        assert!(native["native"]["a"].is_string());
        assert!(native["exported"] == native["native"], "seed {seed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn kill_9_under_load_leaves_whole_databases_that_agree_with_the_fields() {
    const ACTORS: usize = 3;
    const CLIENTS: usize = 3 * ACTORS;
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(dir.path(), "");
    let data = dir.path().join("data");
    let acknowledged: [AtomicU64; ACTORS] = Default::default();
    let least = || {
        let counts = acknowledged
            .iter()
            .map(|count| count.load(Ordering::SeqCst));
        counts.min().unwrap()
    };
    let mut rng = Rng::with_seed(1);
    let mut server = Server::start(&data, &["--app", &app]);
    for round in 0..5 {
        let client = server.client.clone();
        let target = least() + rng.u64(10..60);
        let load = (0..CLIENTS).map(async |n| {
            let path = format!("probe/actors/database/{}/call/append", n % ACTORS);
            let arguments = json!({"bytes": ([10, 6000, 100_000][n % ACTORS])});
            while let Ok((status, count)) = client.try_post(&path, &arguments).await {
                assert_eq!(status, 200, "{count}");
                acknowledged[n % ACTORS].fetch_max(count.as_u64().unwrap(), Ordering::SeqCst);
            }
        });
        let killer = async {
            eventually("the load is under way", async || least() >= target).await;
            drop(server);
        };
        tokio::join!(futures_util::future::join_all(load), killer);

        server = Server::start(&data, &[]);
        for (n, acknowledged) in acknowledged.iter().enumerate() {
            let actor = format!("probe/actors/database/{n}");
            let (_, counts) = server.post(&format!("{actor}/call/counts"), "").await;
            let stored = counts[0].as_u64().unwrap();
            assert_eq!(counts, json!([stored, stored, stored]), "round {round}");
            assert!(stored >= acknowledged.swap(stored, Ordering::SeqCst));
            let check = json!({"query": "PRAGMA integrity_check"});
            let (_, checked) = server.post(&format!("{actor}/sql"), check).await;
            assert_eq!(checked["rows"], json!([["ok"]]), "round {round}");
        }
    }
}
