//! A node and its database: starting on it, losing it, and moving to and from it.

use std::os::unix::fs::{MetadataExt, PermissionsExt};

use super::relay::Relay;
use super::*;

const INCREMENT: &str = "probe/actors/counter/a/call/increment";

#[tokio::test(flavor = "multi_thread")]
async fn nodes_that_start_at_once_make_one_schema_and_a_wrong_one_is_refused_with_the_remedy() {
    let mut cluster = Cluster::new(&["--app", built("examples/counter").to_str().unwrap()]);
    let starts: Vec<_> = (0..3)
        .map(|number| cluster.command(number))
        .map(|mut command| std::thread::spawn(move || Server::spawn(&mut command)))
        .collect();
    cluster.nodes = starts
        .into_iter()
        .map(|start| start.join().unwrap())
        .collect();
    cluster.balance().await;
    for (number, node) in cluster.nodes.iter().enumerate() {
        let answer = node
            .ok(
                "POST",
                "counter/actors/counter/a/call/increment",
                Value::Null,
            )
            .await;
        assert_eq!(answer, number + 1);
        assert_eq!(node.get("counter").await.1["version"], 1);
    }

    let store = |change: &str| cluster.database.url.replace("/postgres", change);
    cluster
        .database
        .execute("CREATE SCHEMA later; CREATE TABLE later.torpor_version AS SELECT 99 AS version")
        .await;
    for (variable, value, part) in [
        (
            "TORPOR_MASTER_KEY",
            String::new(),
            "set TORPOR_MASTER_KEY to the same",
        ),
        (
            "TORPOR_MASTER_KEY",
            "ab".repeat(32),
            "another master key; set TORPOR_MASTER_KEY",
        ),
        (
            "TORPOR_STORE",
            store("/postgres?schema=later"),
            "version 99",
        ),
        (
            "TORPOR_STORE",
            store("/absent"),
            "\"absent\" does not exist",
        ),
        (
            "TORPOR_STORE",
            store("/postgres?schema=a\"b"),
            "`schema` must be",
        ),
        (
            "TORPOR_STORE",
            "mysql://host/database".into(),
            "write it as postgres://",
        ),
    ] {
        let refusal = outcome(cluster.command(3).env(variable, value)).unwrap_err();
        assert!(refusal.contains(part), "{refusal}");
    }
    let nodes = cluster_info(&cluster.nodes[0]).await;
    assert_eq!(nodes["nodes"].as_array().unwrap().len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn tls_is_used_and_verified_as_the_url_says() {
    let cluster = Cluster::new(&[]);
    let start = |query: &str| {
        let mut command = cluster.command(0);
        command.env("TORPOR_STORE", format!("{}?{query}", cluster.database.url));
        command
    };
    assert!(
        outcome(&mut start("sslmode=require"))
            .unwrap_err()
            .contains("TLS")
    );

    let certificate = || rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let own = certificate();
    let other = certificate();
    let data = cluster.database.data();
    for (name, text) in [
        ("server.crt", own.cert.pem()),
        ("server.key", own.signing_key.serialize_pem()),
        ("other.crt", other.cert.pem()),
        ("pg_hba.conf", "hostssl all all 127.0.0.1/32 trust".into()),
        ("postgresql.auto.conf", "ssl = on".into()),
    ] {
        std::fs::write(data.join(name), text).unwrap();
        std::fs::set_permissions(data.join(name), std::fs::Permissions::from_mode(0o600)).unwrap();
        std::os::unix::fs::chown(data.join(name), Some(data.metadata().unwrap().uid()), None)
            .unwrap();
    }
    cluster.database.stop();
    cluster.database.resume();
    let trusting = |name: &str| {
        format!(
            "sslmode=verify-full&sslrootcert={}",
            data.join(name).display()
        )
    };
    for (query, part) in [
        ("sslmode=disable".into(), "no encryption"),
        (trusting("other.crt"), "certificate"),
    ] {
        let refusal = outcome(&mut start(&query)).unwrap_err();
        assert!(refusal.contains(part), "{refusal}");
    }
    for query in [String::new(), trusting("server.crt")] {
        assert_eq!(
            cluster_info(&Server::spawn(&mut start(&query))).await["nodes"][0]["shards"],
            256
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn while_the_database_is_away_requests_get_503_and_afterwards_all_resumes() {
    let outside = Mock::start(|_| Reply::Hold).await;
    let cluster = Cluster::start(
        2,
        &crate::runs::manifest_for(&outside, ""),
        &["--lease", "3s"],
    )
    .await;
    let node = &cluster.nodes[0];
    node.ok("POST", INCREMENT, Value::Null).await;
    let run = launch(
        node,
        json!([{"get": outside.url}, {"sleep": 50}, {"bump": "a"}]),
    )
    .await;
    outside.wait_for(1).await;
    node.ok("POST", "probe/actors/bell/a/call/arm", json!({"ms": 1500}))
        .await;

    cluster.database.stop();
    outside.release();
    // First while the leases last, and then after they have lapsed.
    for _ in 0..2 {
        for node in &cluster.nodes {
            for request in [
                node.request("POST", INCREMENT),
                node.request("POST", SCRIPT).body(r#"{"ops": []}"#),
            ] {
                let answer = request.send().await.unwrap();
                assert_eq!(answer.status().as_u16(), 503);
                assert!(answer.headers().contains_key("retry-after"));
            }
            let probe = async |path| {
                node.http
                    .get(format!("{}/{path}", node.url))
                    .send()
                    .await
                    .unwrap()
                    .status()
            };
            eventually("it is not ready", async || probe("readyz").await == 503).await;
            assert_eq!(probe("livez").await, 200);
        }
        eventually("the lease lapses", async || {
            node.get("probe").await.0 == 503
        })
        .await;
    }

    cluster.database.resume();
    assert_eq!(output(node, &run).await, json!(["{}", null, 2]));
    eventually("the alarm fires", async || {
        node.get("probe/actors/bell/a").await.1["fields"]["rings"] == 1
    })
    .await;
    cluster.balance().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_whose_answer_is_lost_takes_effect_once_and_one_that_comes_late_not_at_all() {
    let mut cluster = Cluster::new(&["--lease", "30s"]);
    let relay = Relay::to(&cluster.database).await;
    cluster.nodes.push(Server::spawn(
        cluster.command(0).env("TORPOR_STORE", &relay.url),
    ));
    cluster.deploy(0, "");
    let node = &cluster.nodes[0];
    let put = async |value: &str| {
        let request = node
            .request("POST", "probe/actors/store/a/call/put")
            .header("idempotency-key", value);
        Client::answer(request.body(json!({"entries": {"k": value}}).to_string()))
            .await
            .unwrap()
            .0
    };
    let stored = async |node: &Client| {
        let value = node
            .ok(
                "POST",
                "probe/actors/store/a/call/get",
                json!({"keys": ["k"]}),
            )
            .await;
        json!([
            value[0],
            node.get("probe/actors/store/a").await.1["fields"]["writes"]
        ])
    };

    let caught = relay.catch("answer is lost");
    let (status, ()) = tokio::join!(put("answer is lost"), async {
        caught.await.unwrap().deliver().await
    });
    assert_eq!(status, 503);
    assert_eq!(stored(node).await, json!(["answer is lost", 1]));
    assert_eq!(put("answer is lost").await, 200);
    assert_eq!(stored(node).await, json!(["answer is lost", 1]));

    let caught = relay.catch("comes late");
    let (status, mut late) = tokio::join!(put("comes late"), async {
        let mut late = caught.await.unwrap();
        late.cut_off_node();
        late
    });
    assert_eq!((status, put("overtakes").await), (503, 200));
    late.deliver().await;
    // A new process has no cache, so it shows what the database holds.
    cluster.nodes.clear();
    assert_eq!(
        stored(&Server::spawn(&mut cluster.command(0))).await,
        json!(["overtakes", 2])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_moves_an_installation_from_sled_to_postgresql_and_back() {
    let cluster = Cluster::new(&[]);
    let path = |name: &str| cluster.dir.path().join(name).to_str().unwrap().to_owned();
    let serve =
        |number, store: &str| Server::spawn(cluster.command(number).env("TORPOR_STORE", store));
    let restore = |number: usize, store: &str| {
        outcome(&mut torpor(&[
            "restore",
            &path("backup"),
            "--data",
            &path(&number.to_string()),
            "--store",
            store,
        ]))
    };
    let mut server = serve(0, "");
    server
        .cli(&["deploy", &probe_dir(cluster.dir.path(), "")])
        .unwrap();
    let run = launch(&server, json!([{"signal": "go"}, {"signal": "go"}])).await;
    let key = "k".repeat(2048);
    server
        .ok(
            "POST",
            "probe/actors/store/a/call/put",
            json!({"entries": {&key: 7}}),
        )
        .await;

    for (number, store) in [(1, &*cluster.database.url), (2, "")] {
        assert_eq!(server.ok("POST", INCREMENT, Value::Null).await, number);
        server.cli(&["backup", &path("backup")]).unwrap();
        if number == 2 {
            assert!(
                restore(3, &cluster.database.url)
                    .unwrap_err()
                    .contains("a node is using")
            );
        }
        restore(number, store).unwrap();
        server = serve(number, store);
        let answer = server
            .ok(
                "POST",
                "probe/actors/store/a/call/get",
                json!({"keys": [key]}),
            )
            .await;
        assert_eq!(answer, json!([7]));
        server
            .ok("POST", &format!("{run}/signals/go"), json!(number))
            .await;
    }
    assert_eq!(output(&server, &run).await, json!([1, 2]));
    let check = server.get("probe/audit/check").await.1;
    assert!(check["fault"].is_null(), "{check}");
    assert!(check["to"].as_u64() > Some(0), "{check}");
}
