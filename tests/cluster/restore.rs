//! Restores, copies and an app's disk quota reach actors on every node.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn class_is_restored_and_the_apps_quota_holds_across_nodes() {
    let quota = component("tests/guests/probe").len() + 1_500_000;
    let limit = format!("app_disk={quota}");
    let cluster = Cluster::start(2, "", &["--lease", "30s", "--limit", &limit]).await;
    let [first, second] = &cluster.nodes[..] else {
        unreachable!()
    };
    let path = |name: usize, rest: &str| format!("probe/actors/store/{name}/{rest}");
    let fill = |size: usize| json!({"count": 1, "size": size});
    for name in 0..12 {
        first
            .ok("POST", &path(name, "call/fill"), fill(100_000))
            .await;
    }
    cluster.deploy(1, "# the bad version");
    for name in 0..12 {
        let key = json!({"key": "spoiled"});
        second.ok("POST", &path(name, "call/start-over"), key).await;
    }
    let point = json!({"before_version": 2});
    let done = first.ok("POST", "probe/classes/store/restore", point).await;
    assert_eq!(done["restored"], 12);
    for name in 0..2 {
        let copy = json!({"name": (12 + name).to_string()});
        second.ok("POST", &path(name, "copy"), copy).await;
    }
    for name in 0..14 {
        let keys = first.ok("POST", &path(name, "call/list"), json!({})).await;
        assert_eq!(keys, json!(["0"]));
    }

    // Reading the use also brings that node's copy of it up to date.
    for node in [first, second] {
        let data_bytes = node.get("probe/disk").await.1["data_bytes"].as_u64();
        let room = quota as u64 - data_bytes.unwrap();
        assert!((90_000..100_000).contains(&room), "{room}");
    }
    for name in 0..12 {
        let (status, problem) = first.post(&path(name, "call/fill"), fill(200_000)).await;
        assert_eq!(
            (status, &problem["code"]),
            (507, &json!("disk_quota_exceeded"))
        );
    }
}
