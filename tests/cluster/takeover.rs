//! Shards moving: to a node that joins, from one that stops, and from one that dies.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use futures_util::future::join_all;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn no_request_fails_while_a_node_joins_and_another_is_stopped() {
    let mut cluster = Cluster::start(2, "", &["--lease", "30s", "--grace", "60s"]).await;
    let node = cluster.nodes[0].client.clone();
    let done = AtomicBool::new(false);
    let rounds = AtomicU64::new(0);
    let load = (0..8).map(async |client| {
        for round in 1.. {
            if done.load(SeqCst) {
                break;
            }
            let at = |class: &str, call: &str| {
                format!("probe/actors/{class}/{client}-{}/{call}", round % 8)
            };
            let counter = format!("{client}-{}", round % 8);
            let count = (round - 1) / 8 * 3;
            assert_eq!(
                node.ok("POST", &at("counter", "call/increment"), Value::Null)
                    .await,
                count + 1
            );
            let answer = node
                .ok(
                    "POST",
                    &at("peer", "call/bump"),
                    json!({"counter": counter}),
                )
                .await;
            assert_eq!(answer, count + 2);
            let run = node
                .ok(
                    "POST",
                    &at("job", "runs/script?wait=60s"),
                    json!({"ops": [{"bump": counter}]}),
                )
                .await;
            assert_eq!(run["output"], json!([count + 3]), "{run}");
            rounds.fetch_add(1, SeqCst);
        }
    });
    let progress = async || {
        let goal = rounds.load(SeqCst) + 24;
        eventually("the load goes on", async || rounds.load(SeqCst) > goal).await;
    };
    let changes = async {
        progress().await;
        let mut joining = cluster.command(2);
        cluster.nodes.push(
            tokio::task::spawn_blocking(move || Server::spawn(&mut joining))
                .await
                .unwrap(),
        );
        cluster.balance().await;
        progress().await;
        let mut leaving = cluster.nodes.remove(1);
        leaving.terminate();
        assert!(leaving.exit_status().await.success());
        cluster.balance().await;
        progress().await;
        done.store(true, SeqCst);
    };
    tokio::join!(join_all(load), changes);
}

#[tokio::test(flavor = "multi_thread")]
async fn fifty_runs_of_a_dead_node_finish_though_the_database_restarts_during_the_takeover() {
    let outside = crate::runs::flaky(0).await;
    let mut cluster = Cluster::start(
        1,
        &crate::runs::manifest_for(&outside, ""),
        &["--lease", "3s"],
    )
    .await;
    let mut runs = Vec::new();
    for number in 0..50 {
        let ops = json!([
            crate::runs::get(&outside, &number.to_string()),
            crate::runs::get(&outside, "hold"),
            {"bump": "ended"},
        ]);
        runs.push(launch(&cluster.nodes[0], ops).await);
    }
    outside.wait_for(100).await;
    cluster.nodes.clear();
    cluster.nodes = (1..3)
        .map(|number| Server::spawn(&mut cluster.command(number)))
        .collect();
    // The takeover has begun once a step that was cut off is made again.
    outside.wait_for(101).await;
    cluster.database.stop();
    outside.release();
    cluster.database.resume();

    let mut counts = Vec::new();
    let node = &cluster.nodes[0];
    for (number, run) in runs.iter().enumerate() {
        let output = output(node, run).await;
        let first = format!("/{number}");
        assert_eq!(output[0], first);
        assert_eq!(
            crate::runs::paths(&outside)
                .iter()
                .filter(|path| **path == first)
                .count(),
            1,
            "{first}"
        );
        counts.push(output[2].as_u64().unwrap());
    }
    counts.sort();
    assert_eq!(counts, Vec::from_iter(1..=50));
    let keys: std::collections::HashSet<_> = outside
        .requests()
        .iter()
        .map(|request| request.headers()["idempotency-key"].clone())
        .collect();
    assert_eq!(keys.len(), 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn alarms_and_triggers_of_a_dead_node_go_on_though_nobody_asks() {
    let outside = Mock::start(|_| Reply::Hold).await;
    let mut cluster = Cluster::start(
        1,
        &format!("[triggers.errand]\negress = ['{}']", outside.url),
        &["--lease", "2s"],
    )
    .await;
    let intent = json!({"trigger": "errand", "input": {"url": outside.url}});
    cluster.nodes[0]
        .ok("POST", "probe/actors/book/a/call/enqueue", intent)
        .await;
    outside.wait_for(1).await;
    cluster.nodes[0]
        .ok("POST", "probe/actors/bell/a/call/arm", json!({"ms": 1000}))
        .await;
    cluster.nodes.clear();

    let successor = Server::spawn(&mut cluster.command(1));
    outside.wait_for(2).await;
    outside.release();
    eventually("the trigger commits", async || {
        successor.get("probe/actors/book/a").await.1["intents"] == 0
    })
    .await;
    let (_, answer) = successor
        .get("probe/actors/book/a/events?kind=errand.done")
        .await;
    assert_eq!(answer["items"].as_array().unwrap().len(), 1);
    eventually("the alarm fires", async || {
        successor.get("probe/actors/bell/a").await.1["fields"]["rings"] == 1
    })
    .await;
}
