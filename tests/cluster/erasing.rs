//! An erasure reaches the cells and the memory of every node.

use super::*;
use crate::erasing::search::{assert_has, assert_lacks};

async fn backup(node: &Client) -> Vec<u8> {
    let request = node.http.get(format!("{}/v1/backup", node.url));
    let response = request.bearer_auth(TOKEN).send().await.unwrap();
    response.bytes().await.unwrap().into()
}

#[tokio::test(flavor = "multi_thread")]
async fn actors_are_erased_and_their_app_is_deleted_on_every_node() {
    let mut cluster = Cluster::new(&["--lease", "30s"]);
    // The deletion empties the cache of this app's code, which other tests share.
    let cache = cluster.dir.path().join("cache");
    let example = built("examples/pipeline");
    cluster.nodes = (0..2)
        .map(|number| Server::spawn(cluster.command(number).env("TORPOR_CODE_CACHE", &cache)))
        .collect();
    cluster.balance().await;
    let [first, second] = &cluster.nodes[..] else {
        unreachable!()
    };
    let deploy = || {
        let deploy = ["deploy", "--no-build", example.to_str().unwrap()];
        tokio::task::block_in_place(|| first.cli(&deploy)).unwrap();
    };
    let start = async |node: &Client, name: &str| {
        let path = format!("pipeline/actors/worker/{name}/runs/steps");
        let run = node.ok("POST", &path, json!({"steps": 2})).await;
        let run = format!("pipeline/runs/{}", run["id"].as_str().unwrap());
        output(node, &run).await;
        run
    };
    deploy();
    let names = ["Zq7Xv9Kw", "Rt5Uc2Mh", "Lb8Ne3Ws"];
    let mut runs = Vec::new();
    for name in names.repeat(3) {
        runs.push(start(second, name).await);
    }
    assert_has(&backup(first).await, &names);

    for (node, name) in [first, second].into_iter().zip(names) {
        let erase = format!("pipeline/actors/worker/{name}/erase");
        node.ok("POST", &erase, Value::Null).await;
    }
    second
        .ok("POST", &format!("{}/erase", runs[2]), Value::Null)
        .await;
    assert_lacks(&backup(second).await, &names[..2]);
    for node in [first, second] {
        let (_, left) = node.get("pipeline/runs").await;
        assert_eq!(left["items"].as_array().unwrap().len(), 2);
    }

    second.ok("DELETE", "pipeline", Value::Null).await;
    assert_lacks(&backup(first).await, &names);
    for node in [first, second] {
        assert_eq!(node.get("pipeline").await.0, 404);
        assert_eq!(
            node.get("pipeline/audit/check").await.1["fault"],
            Value::Null
        );
    }
    deploy();
    for node in [first, second] {
        start(node, names[2]).await;
    }
    let (_, left) = first.get("pipeline/runs").await;
    assert_eq!(left["items"].as_array().unwrap().len(), 2);
}
