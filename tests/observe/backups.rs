//! Backups, restores, compaction, and the export of one actor.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::*;

fn offline(arguments: &[&str]) -> Result<(), String> {
    outcome(&mut torpor(arguments)).map(drop)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_taken_under_load_restores_all_that_was_acknowledged_before_it() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name).to_str().unwrap().to_owned();
    let server = Server::start(
        path("first").as_ref(),
        &["--app", &probe_dir(dir.path(), "")],
    );
    server
        .post(
            "probe/actors/store/ballast/call/fill",
            json!({"count": 20_000, "size": 1000}),
        )
        .await;
    let waiting = server
        .post(
            "probe/actors/job/a/runs/script",
            json!({"ops": [{"signal": "go"}]}),
        )
        .await
        .1["id"]
        .as_str()
        .unwrap()
        .to_owned();
    let counts: Arc<[AtomicU64; 8]> = Arc::default();
    for client in 0..8 {
        let server = server.client.clone();
        let counts = counts.clone();
        tokio::spawn(async move {
            while let Ok((200, count)) = server
                .try_post(
                    &format!("probe/actors/store/{client}/call/step"),
                    json!({"padding": 100}),
                )
                .await
            {
                counts[client].store(count.as_u64().unwrap(), Ordering::SeqCst);
                drop(
                    server
                        .try_post("probe/actors/job/a/runs/script", json!({"ops": []}))
                        .await,
                );
            }
        });
    }
    eventually("the load is on", async || {
        counts.iter().all(|count| count.load(Ordering::SeqCst) > 5)
    })
    .await;
    let before = counts.each_ref().map(|count| count.load(Ordering::SeqCst));
    tokio::task::block_in_place(|| server.cli(&["backup", &path("backup")])).unwrap();
    drop(server);

    let whole = std::fs::read(path("backup")).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() - 40] ^= 0xff;
    for (bad, part) in [
        (&whole[..whole.len() - 1], "cut short"),
        (&flipped, "checksum"),
        (b"hello", "not made by"),
    ] {
        std::fs::write(path("bad"), bad).unwrap();
        assert!(
            offline(&["restore", &path("bad"), "--data", &path("second")])
                .unwrap_err()
                .contains(part),
            "{part}"
        );
    }
    assert!(
        offline(&["restore", &path("backup"), "--data", &path("first")])
            .unwrap_err()
            .contains("used already")
    );
    offline(&["restore", &path("backup"), "--data", &path("second")]).unwrap();
    offline(&["compact", "--data", &path("second")]).unwrap();
    let error = offline(&[
        "serve",
        "--data",
        &path("second"),
        "--listen",
        "127.0.0.1:0",
    ])
    .unwrap_err();
    assert!(error.contains("TORPOR_MASTER_KEY"));

    assert!(!dir.path().join("second/master-key").exists());
    let replace = [
        "serve",
        "--data",
        &path("first"),
        "--listen",
        "127.0.0.1:0",
        "--replace-master-key",
    ];
    assert!(
        offline(&replace)
            .unwrap_err()
            .contains("has this master key already")
    );
    std::fs::rename(path("first/master-key"), path("old-key")).unwrap();
    drop(Server::start(
        path("first").as_ref(),
        &["--replace-master-key"],
    ));
    drop(Server::start(path("first").as_ref(), &[]));

    let key = std::fs::read_to_string(path("old-key")).unwrap();
    let server =
        Server::spawn(Server::command(path("second").as_ref(), &[]).env("TORPOR_MASTER_KEY", key));
    for (client, before) in before.into_iter().enumerate() {
        let [a, b, c]: [u64; 3] = serde_json::from_value(
            server
                .post(&format!("probe/actors/store/{client}/call/steps"), "")
                .await
                .1,
        )
        .unwrap();
        assert!(a >= before, "{a} {b} {c} after {before}");
        assert_eq!(a, b, "{a} {b} {c} after {before}");
        assert_eq!(b, c, "{a} {b} {c} after {before}");
    }
    server
        .post(&format!("probe/runs/{waiting}/signals/go"), 7)
        .await;
    let (_, answer) = server.get(&format!("probe/runs/{waiting}?wait=60s")).await;
    assert_eq!(answer["output"], json!([7]));
    let check = server.get("probe/audit/check").await.1;
    assert!(check["fault"].is_null(), "{check}");
    assert!(check["to"].as_u64() > Some(10), "{check}");
}

#[tokio::test]
async fn compacting_gives_back_the_space_of_what_was_deleted() {
    let dir = tempfile::tempdir().unwrap();
    let data = dir.path().join("data");
    let mut server = Server::start(&data, &["--app", &probe_dir(dir.path(), "")]);
    for name in ["a", "b", "c"] {
        server
            .post(
                &format!("probe/actors/store/{name}/call/fill"),
                // Values of this size are stored uncompressed.
                json!({"count": 16_000, "size": 1500}),
            )
            .await;
    }
    server
        .post("probe/actors/counter/c/call/increment", "")
        .await;
    assert!(
        offline(&["compact", "--data", data.to_str().unwrap()])
            .unwrap_err()
            .contains("another Torpor")
    );
    for name in ["a", "b", "c"] {
        let actor = format!("probe/store/{name}");
        server.cli(&["actors", "delete", &actor]).unwrap();
    }
    let backup = dir.path().join("backup");
    eventually("the rows are gone", async || {
        server.cli(&["backup", backup.to_str().unwrap()]).is_ok()
            && backup.metadata().unwrap().len() < 5 << 20
    })
    .await;
    server.terminate();
    server.exit_status().await;
    let size = || {
        let printed = std::process::Command::new("du")
            .arg("-sk")
            .arg(&data)
            .output()
            .unwrap()
            .stdout;
        String::from_utf8(printed)
            .unwrap()
            .split('\t')
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let before = size();
    offline(&["compact", "--data", data.to_str().unwrap()]).unwrap();
    assert!(size() < before / 2, "{} of {before} KiB", size());
    let (_, answer) = Server::start(&data, &[])
        .post("probe/actors/counter/c/call/get", "")
        .await;
    assert_eq!(answer, 1);
}

#[tokio::test]
async fn an_exported_actor_is_imported_under_another_name_with_its_alarm() {
    let first = start("").await;
    let second = start("").await;
    first
        .probe("store", "a")
        .ok("put", json!({"entries": {"k": [1, 2]}}))
        .await;
    first
        .probe("bell", "a")
        .ok("arm", json!({"ms": 5000}))
        .await;
    for class in ["store", "bell"] {
        let file = first.probe(class, "a").export().await.unwrap();
        let error = second
            .probe(class, "b")
            .import(&file[..file.len() - 1])
            .await
            .unwrap_err();
        assert_error(&error, "invalid_request", &["cut short"]);
        second.probe(class, "b").import(&file).await.unwrap();
        let error = second.probe(class, "b").import(&file).await.unwrap_err();
        assert_error(&error, "conflict", &["exists already"]);
    }
    let answer = second
        .probe("store", "b")
        .ok("get", json!({"keys": ["k"]}))
        .await;
    assert_eq!(answer, json!([[1, 2]]));
    let armed = second.probe("bell", "b").fields().await;
    first.advance(5 * SECOND).await;
    second.advance(5 * SECOND).await;
    assert_eq!(
        second.probe("bell", "b").fields().await,
        first.probe("bell", "a").fields().await
    );
    assert!(first.probe("bell", "a").fields().await != armed);
}
