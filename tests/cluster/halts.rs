//! A halt and a deletion reach cells on every node.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn halt_holds_on_every_node_and_deletion_reaches_the_topics_and_runs_of_other_nodes() {
    let cluster = Cluster::start(2, "", &["--lease", "30s"]).await;
    let [first, second] = &cluster.nodes[..] else {
        unreachable!()
    };
    let actors: Vec<_> = (0..12)
        .map(|name| format!("probe/actors/swarm/{name}"))
        .collect();
    first
        .ok("PUT", "probe/settings/halted/swarm", Value::Null)
        .await;
    for actor in &actors {
        second
            .ok("POST", &format!("{actor}/send/visit"), Value::Null)
            .await;
        assert_eq!(
            second.post(&format!("{actor}/call/visit"), "").await.1["code"],
            "halted"
        );
        assert_eq!(first.get(actor).await.1["inbox"], 1);
    }
    second
        .ok("DELETE", "probe/settings/halted/swarm", Value::Null)
        .await;
    for actor in &actors {
        eventually("its message is handled", async || {
            first.get(actor).await.1["fields"]["visits"] == 1
        })
        .await;
    }

    for (name, actor) in actors.iter().enumerate().take(6) {
        let followers =
            json!({"followers": [{"class": "swarm", "name": name.to_string(), "method": "visit"}]});
        first
            .ok("POST", "probe/topics/news/followers", followers)
            .await;
        let run = first
            .ok("POST", &format!("{actor}/runs/linger"), Value::Null)
            .await;
        second.ok("DELETE", actor, Value::Null).await;
        let (_, answer) = first
            .get(&format!("probe/runs/{}", run["id"].as_str().unwrap()))
            .await;
        assert_eq!(answer["status"], "cancelled");
        assert_eq!(first.get(actor).await.0, 404);
    }
    assert_eq!(first.get("probe/topics/news").await.1["followers"], 0);
}
