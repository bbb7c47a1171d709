//! The command line, from a new app to its deployment and operation.

use crate::support::*;

#[tokio::test]
async fn new_app_builds_and_dev_follows_its_edits() {
    let dir = tempfile::tempdir().unwrap();
    let in_dir = |arguments: &[&str]| {
        let mut command = torpor(arguments);
        command
            .current_dir(&dir)
            .env("CARGO_TARGET_DIR", root().join("target"));
        command
    };
    assert!(in_dir(&["new", "my-app"]).status().unwrap().success());
    assert!(
        !in_dir(&["new", "my-app"])
            .output()
            .unwrap()
            .status
            .success()
    );
    // The same versions as the other guests, so that their build is reused.
    std::fs::copy(
        root().join("Cargo.lock"),
        dir.path().join("my-app/Cargo.lock"),
    )
    .unwrap();
    let errors = dir.path().join("stderr");
    let mut dev = in_dir(&["dev", "my-app", "--listen", "127.0.0.1:0", "--slots", "4"]);
    dev.args(["--folder", "my-app/counter=."]);
    let server = Server::spawn(dev.stderr(std::fs::File::create(&errors).unwrap()));
    assert_eq!(
        server
            .cli(&["call", "my-app/counter/a", "increment"])
            .unwrap(),
        "1"
    );

    let path = dir.path().join("my-app/src/lib.rs");
    let source = std::fs::read_to_string(&path).unwrap();
    std::fs::write(&path, source.replace("Default, ", "")).unwrap();
    let printed = || std::fs::read_to_string(&errors).unwrap();
    eventually("the broken edit is reported", async || {
        printed().contains("still being served")
    })
    .await;
    assert!(
        printed().contains("add #[derive(Default, Serialize, Deserialize)] to it"),
        "{}",
        printed()
    );
    assert_eq!(
        server
            .cli(&["call", "my-app/counter/a", "increment"])
            .unwrap(),
        "2"
    );

    std::fs::write(&path, source.replace("+= 1", "+= 10")).unwrap();
    eventually("the edit is deployed", async || {
        server.get("my-app").await.1["version"] == 2
    })
    .await;
    assert_eq!(
        server
            .cli(&["call", "my-app/counter/a", "increment"])
            .unwrap(),
        "12"
    );
}

#[tokio::test]
async fn client_commands_cover_an_apps_life() {
    let dir = tempfile::tempdir().unwrap();
    let server = Server::start(&dir.path().join("data"), &[]);
    let app = probe_dir(dir.path(), "[vars]\ngreeting = 'one'");
    let cli = |line: &str| server.cli(&line.split(' ').collect::<Vec<_>>()).unwrap();
    let json = |line: &str| serde_json::from_str::<Value>(&cli(&format!("{line} --json"))).unwrap();
    assert_eq!(cli(&format!("deploy {app}")), "Serving probe version 1");
    assert_eq!(
        json(&format!("deploy {app} --var greeting=two"))["version"],
        2
    );
    assert_eq!(json("call probe/peer/a whoami")[5], "two");
    assert_eq!(cli("rollback probe"), "Serving probe version 1");
    assert_eq!(json("versions probe")["items"][1]["current"], true);
    assert_eq!(cli("apps"), "APP    VERSION\nprobe  1");

    std::fs::write(
        dir.path().join("input.json"),
        "\u{feff}{\"entries\": {\"k\": [1]}}\r\n",
    )
    .unwrap();
    cli(&format!(
        "call probe/store/a/b put @{}/input.json",
        dir.path().display()
    ));
    assert_eq!(
        json("actors storage probe/store/a/b")["items"],
        json!([{"key": "k", "value": [1]}])
    );
    assert_eq!(
        json("actors show probe/store/a/b")["fields"],
        json!({"writes": 1})
    );
    assert!(cli("actors list probe/store").contains("a/b"));
    cli("actors delete probe/store/a/b");
    assert_eq!(json("actors list probe/store")["items"], json!([]));

    assert_eq!(
        cli("send probe/peer/a hear {\"text\":\"fatal\"} --id m"),
        "Sent"
    );
    assert_eq!(
        cli("send probe/peer/a hear {\"text\":\"fatal\"} --id m"),
        "Sent before"
    );
    eventually("the message dies", async || {
        cli("actors dead-letters probe/peer/a").contains("never")
    })
    .await;
    assert!(cli("logs probe/peer").contains("peer/a runtime: message `hear` failed on attempt 1"));
    assert_eq!(cli("logs probe/store"), "");
    cli("call probe/peer/a heal");
    cli("actors redrive probe/peer/a 1");
    eventually("it is heard", async || {
        json("actors show probe/peer/a")["fields"]["heard"] == json!(["fatal"])
    })
    .await;

    let refused = server
        .cli(&["call", "probe/counter/a", "incremnt"])
        .unwrap_err();
    assert!(refused.starts_with("error: not_found"), "{refused}");
    assert!(refused.contains("`increment`"), "{refused}");
    assert!(cli("completions bash").contains("dead-letters"));
}
