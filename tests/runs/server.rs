//! Runs on the real binary.

use super::*;

const SCRIPT: &str = "probe/actors/job/a/runs/script";

fn serve(mock: &Mock) -> (Server, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(dir.path(), &manifest_for(mock, ""));
    (
        Server::start(&dir.path().join("data"), &["--app", &app]),
        dir,
    )
}

async fn started(server: &Client, ops: Value) -> String {
    let (status, run) = server.post(SCRIPT, json!({"ops": ops})).await;
    assert_eq!(status, 202, "{run}");
    assert_eq!(run["status"], "pending", "{run}");
    assert_eq!(run["queue_position"], 0, "{run}");
    format!("probe/runs/{}", run["id"].as_str().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn kill_9_at_each_entry_gives_the_same_result_and_repeats_no_recorded_step() {
    let mock = Mock::echo().await;
    let (mut server, dir) = serve(&mock);
    let (ops, expected) = varied(&mock);
    let mut cut_off = 0;
    for seq in 0.. {
        let asked_before = mock.requests().len();
        let path = started(&server, ops.clone()).await;
        let signal = async |server: &Client| {
            let request = server
                .request("POST", &format!("{path}/signals/go"))
                .header("idempotency-key", "k");
            assert_eq!(
                Client::answer(request.body("\"now\"")).await.unwrap().0,
                200
            );
        };
        signal(&server).await;
        let mut tail = server
            .request("GET", &format!("{path}/log?follow=true"))
            .send()
            .await
            .unwrap();
        let mut seen = String::new();
        while !seen.contains(&format!("id: {seq}\n"))
            && let Some(chunk) = tail.chunk().await.unwrap()
        {
            seen.push_str(&String::from_utf8_lossy(&chunk));
        }
        cut_off += usize::from(!seen.contains("run.ended"));
        drop(server);

        server = Server::start(&dir.path().join("data"), &[]);
        signal(&server).await;
        let mut expected = expected.clone();
        expected[6] = json!(seq + 1);
        assert_eq!(
            server.get(&format!("{path}?wait=60s")).await.1["output"],
            expected,
            "killed at {seq}"
        );
        for step in ["/first", "/left", "/right", "/last"]
            .into_iter()
            .filter(|step| seen.contains(&format!("\"{step}\"")))
        {
            assert_eq!(
                paths(&mock)[asked_before..]
                    .iter()
                    .filter(|path| *path == step)
                    .count(),
                1,
                "{step}, killed at {seq}"
            );
        }
        if !seen.contains(&format!("id: {seq}\n")) {
            assert!(
                seq > 15,
                "{seq} entries, and {cut_off} kills before the run's end"
            );
            assert!(
                cut_off > 0,
                "{seq} entries, and {cut_off} kills before the run's end"
            );
            break;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn routes_follow_the_contract_and_the_tail_resumes() {
    let mock = Mock::echo().await;
    let (server, _dir) = serve(&mock);
    let (status, done) = server
        .post(
            &format!("{SCRIPT}?wait=60s"),
            json!({"ops": [{"bump": "c"}]}),
        )
        .await;
    assert_eq!(status, 200);
    assert_eq!(
        json!([
            done["status"],
            done["output"],
            done["error"],
            done["limit_hit"]
        ]),
        json!(["completed", [1], null, null])
    );

    let path = started(&server, json!([{"signal": "go"}])).await;
    assert_eq!(
        server.get(&format!("{path}?wait=10ms")).await.1["output"],
        Value::Null
    );
    let tail = || {
        server
            .request("GET", &format!("{path}/log"))
            .header("accept", "text/event-stream")
    };
    let live = tail().header("last-event-id", "0").send().await.unwrap();
    assert_eq!(
        server.post(&format!("{path}/signals/go"), "{\r\n}").await.0,
        200
    );
    let events = live.text().await.unwrap();
    let (_, log) = server.get(&format!("{path}/log?from=1")).await;
    let data: Vec<Value> = events
        .lines()
        .filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok())
        .collect();
    assert_eq!(json!(data), log["items"].clone());
    assert_eq!(data[0]["seq"], 1);
    assert_eq!(data[data.len() - 1]["kind"], "run.ended");
    let response = tail()
        .header("last-event-id", data.len())
        .send()
        .await
        .unwrap();
    assert_eq!(response.status(), 204);

    for (path, body, status) in [
        (format!("{path}/cancel"), "", 409),
        (format!("{path}/signals/go"), "1", 409),
        (format!("{path}/fork"), "{\"code\": \"other\"}", 400),
        ("probe/runs/nonsense/cancel".into(), "", 404),
        ("probe/actors/job/a/runs/nonsense".into(), "", 404),
        (format!("{SCRIPT}?priority=5"), "{\"ops\": []}", 400),
        (format!("{SCRIPT}?wait=soon"), "{\"ops\": []}", 400),
    ] {
        assert_eq!(server.post(&path, body).await.0, status, "{path}");
    }
    let (_, answer) = server
        .get("probe/actors/job/a/runs?status=completed&limit=1")
        .await;
    assert_eq!(answer["items"].as_array().unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_start_steer_and_fork_a_run() {
    let mock = Mock::echo().await;
    let (server, _dir) = serve(&mock);
    let cli = |arguments: &[&str]| server.cli(arguments).unwrap();
    assert_eq!(
        cli(&[
            "run",
            "probe/job/a",
            "script",
            r#"{"ops": [{"bump": "c"}]}"#
        ]),
        "[1]"
    );
    let failed = server
        .cli(&[
            "run",
            "probe/job/a",
            "script",
            r#"{"ops": [{"fail": {"permanent": true}}]}"#,
        ])
        .unwrap_err();
    assert!(failed.contains("ended as failed: scripted"), "{failed}");

    let run = cli(&[
        "run",
        "--detach",
        "probe/job/a",
        "script",
        r#"{"ops": [{"signal": "go"}]}"#,
    ]);
    assert!(cli(&["runs", "pause", &run]).ends_with("is paused"));
    assert!(cli(&["runs", "list", "probe/job/a", "--active"]).contains(&run[6..]));
    let fork = &cli(&["runs", "fork", &run, "--at", "0"]);
    cli(&["runs", "cancel", fork]);
    let error = server.cli(&["runs", "wait", fork]).unwrap_err();
    assert!(error.contains("cancelled"));
    let silent = server.command(&["runs", "text", fork]).output().unwrap();
    assert!(silent.stdout.is_empty());
    assert!(
        String::from_utf8(silent.stderr)
            .unwrap()
            .contains("no live text")
    );
    let unknown = server
        .cli(&["run", "probe/job/a", "script", "--limit", "summary=1"])
        .unwrap_err();
    assert!(
        unknown.contains("can lower `max_duration`, `max_tool_calls`"),
        "{unknown}"
    );
    let error = server
        .cli(&["runs", "signal", &run, "go", "@/dev/null"])
        .unwrap_err();
    assert!(error.contains("/dev/null is empty"));
    cli(&["runs", "signal", &run, "go", "5"]);
    cli(&["runs", "resume", &run]);
    assert!(
        cli(&["runs", "log", &run, "--follow"])
            .lines()
            .last()
            .unwrap()
            .contains("run.ended")
    );
    assert_eq!(
        serde_json::from_str::<Value>(&cli(&["runs", "show", &run, "--json"])).unwrap()["output"],
        json!([5])
    );

    cli(&["topics", "follow", "probe/news", "peer/ear", "hear"]);
    assert!(cli(&["topics", "followers", "probe/news"]).contains("ear"));
    assert_eq!(
        cli(&["topics", "emit", "probe/news", r#"{"text": "hi"}"#]),
        "Emitted as number 1"
    );
    eventually("the follower hears", async || {
        server.get("probe/actors/peer/ear").await.1["fields"]["heard"] == json!(["hi"])
    })
    .await;
}
