//! Any node takes any request, and work crosses nodes. A request that is sent to each of three
//! nodes must be forwarded by two of them.

use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::Message;

use super::*;

/// A lease that is long enough not to lapse on a busy machine.
const LONG_LEASE: &[&str] = &["--lease", "30s"];

#[tokio::test(flavor = "multi_thread")]
async fn calls_runs_tails_and_sockets_work_through_every_node() {
    let cluster = Cluster::start(3, "", LONG_LEASE).await;
    let nodes = &cluster.nodes;
    let mut sockets = Vec::new();
    for (number, node) in nodes.iter().enumerate() {
        let next = &nodes[(number + 1) % 3];
        let counter = "probe/actors/counter/a%2F%5C%20%C3%A9";
        assert_eq!(
            node.ok("POST", &format!("{counter}/call/increment"), Value::Null)
                .await,
            number + 1
        );
        assert_eq!(next.get(counter).await.1["fields"]["count"], number + 1);
        let keyed = node
            .request("POST", "probe/actors/counter/b/call/increment")
            .header("idempotency-key", "k");
        assert_eq!(Client::answer(keyed).await.unwrap(), (200, json!(1)));
        let (status, problem) = node
            .post("probe/actors/store/a/call/step", json!({"padding": "x"}))
            .await;
        assert_eq!(status, 400);
        assert_eq!(problem["code"], "invalid_arguments");
        assert_eq!(
            node.post(SCRIPT, json!({"ops": 1})).await.1["field"],
            "/ops"
        );

        let url = node
            .cli(&["actors", "ticket", "probe/hall/h"])
            .unwrap()
            .replace(&node.url[7..], &next.url[7..]);
        sockets.push(
            tokio_tungstenite::connect_async(format!("{url}&name={number}"))
                .await
                .unwrap()
                .0,
        );
    }
    sockets[0]
        .send(Message::text(json!({"all": "hello"}).to_string()))
        .await
        .unwrap();
    for socket in &mut sockets {
        assert_eq!(
            socket.next().await.unwrap().unwrap(),
            Message::text("hello")
        );
    }

    let run = launch(
        &nodes[0],
        json!([{"signal": "go"}, {"signal": "go"}, {"signal": "go"}]),
    )
    .await;
    let tails = join_all(nodes.iter().map(|node| {
        node.request("GET", &format!("{run}/log?follow=true"))
            .send()
    }))
    .await;
    for (number, node) in nodes.iter().enumerate() {
        node.ok("POST", &format!("{run}/signals/go"), json!(number))
            .await;
    }
    for (node, tail) in nodes.iter().zip(tails) {
        assert_eq!(output(node, &run).await, json!([0, 1, 2]));
        assert!(tail.unwrap().text().await.unwrap().contains("run.ended"));
    }
    let listed = nodes[1].cli(&["cluster"]).unwrap();
    assert!(
        nodes.iter().all(|node| listed.contains(&node.url)),
        "{listed}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn messages_calls_children_asks_and_topics_cross_nodes() {
    let cluster = Cluster::start(3, "", LONG_LEASE).await;
    let node = &cluster.nodes[0];
    let names = (0..12).map(|name| name.to_string()).collect::<Vec<_>>();
    let peer = |name: &str, method: &str| format!("probe/actors/peer/{name}/call/{method}");
    assert_eq!(
        node.ok("POST", &peer("0", "relay"), json!({"path": names[1..]}))
            .await,
        json!(names)
    );
    let (_, cycle) = node
        .post(
            &peer("0", "relay"),
            json!({"path": ([&names[1..], &names[..1]].concat())}),
        )
        .await;
    assert_eq!(cycle["code"], "call_cycle");

    let texts: Vec<_> = (0..40).map(|number| number.to_string()).collect();
    for name in &names {
        node.ok(
            "POST",
            &peer("teller", "tell"),
            json!({"to": name, "texts": texts}),
        )
        .await;
    }
    let followers: Vec<_> = names
        .iter()
        .map(|name| json!({"class": "peer", "name": format!("f{name}"), "method": "hear"}))
        .collect();
    cluster.nodes[1]
        .ok(
            "POST",
            "probe/topics/news/followers",
            json!({"followers": followers}),
        )
        .await;

    let child = json!({"spawn": [{"ask": [[{"bump": "tally"}], 600_000]}]});
    let ops = [
        vec![child; 12],
        vec![
            json!("join_all"),
            json!({"emit": ["news", "a"]}),
            json!({"emit": ["news", "b"]}),
        ],
    ];
    let run = launch(&cluster.nodes[2], json!(ops.concat())).await;
    let replies = output(node, &run).await[12].take();
    let mut counts: Vec<_> = replies
        .as_array()
        .unwrap()
        .iter()
        .map(|reply| reply[0][1][0].as_u64().unwrap())
        .collect();
    counts.sort();
    assert_eq!(counts, Vec::from_iter(1..=12));

    for name in &names {
        for (name, expected) in [
            (name.clone(), json!(texts)),
            (format!("f{name}"), json!(["a", "b"])),
        ] {
            let heard = async || {
                node.get(&format!("probe/actors/peer/{name}")).await.1["fields"]["heard"].take()
            };
            eventually("all is heard, once and in order", async || {
                heard().await == expected
            })
            .await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_one_node_has_acknowledged_holds_on_every_node() {
    let outside = Mock::echo().await;
    let manifest = |greeting: usize| {
        format!(
            "[vars]\n\
             greeting = '{greeting}'\n\
             [secrets.key]\n\
             hosts = ['{0}']\n\
             [actors.agent]\n\
             secrets = ['key']\n\
             egress = ['{0}']",
            outside.url
        )
    };
    let cluster = Cluster::start(3, &manifest(9), LONG_LEASE).await;
    // Enough actors and runs for each node to own some.
    let everywhere = || cluster.nodes.iter().cycle().zip(0..15);
    let counters: Vec<_> = (0..15).map(|name| format!("counter/{name}")).collect();
    for (node, name) in everywhere() {
        node.ok(
            "POST",
            &format!("probe/actors/counter/{name}/call/increment"),
            Value::Null,
        )
        .await;
    }
    for (round, node) in cluster.nodes.iter().enumerate() {
        cluster.deploy(round, &manifest(round));
        node.ok(
            "PUT",
            "probe/secrets/key",
            json!({"value": format!("secret-number-{round}")}),
        )
        .await;
        node.ok("PATCH", "probe/settings", json!({"kill_switch": ["job"]}))
            .await;
        for (other, name) in everywhere() {
            assert_eq!(
                other.post(SCRIPT, json!({"ops": []})).await.1["code"],
                "kill_switch_active"
            );
            let whoami = other
                .ok(
                    "POST",
                    &format!("probe/actors/peer/{name}/call/whoami"),
                    Value::Null,
                )
                .await;
            assert_eq!(whoami[5], round.to_string());
            let leak = json!({"url": outside.url, "secret": "key"});
            other
                .ok(
                    "POST",
                    &format!("probe/actors/agent/{name}/call/leak"),
                    leak,
                )
                .await;
            let sent = outside.requests().pop().unwrap();
            assert_eq!(
                sent.headers()["authorization"],
                format!("Bearer secret-number-{round}")
            );
        }
        node.ok(
            "PATCH",
            "probe/settings",
            json!({"kill_switch": [], "isolated": counters}),
        )
        .await;
        for (other, name) in everywhere() {
            let refused = other
                .post(&format!("probe/actors/counter/{name}/call/get"), "")
                .await
                .1;
            assert_eq!(refused["code"], "actor_isolated");
        }
        node.ok("PATCH", "probe/settings", json!({"isolated": []}))
            .await;

        let made = node
            .cli(&[
                "tokens",
                "create",
                "probe/reader",
                "--role",
                "viewer",
                "--json",
            ])
            .unwrap();
        let made: Value = serde_json::from_str(&made).unwrap();
        let statuses = async |method: &str, path: &str| {
            let mut statuses = Vec::new();
            for other in &cluster.nodes {
                let request = other.http.request(
                    method.parse().unwrap(),
                    format!("{}/v1/apps/probe/{path}", other.url),
                );
                statuses.push(
                    Client::answer(request.bearer_auth(made["token"].as_str().unwrap()))
                        .await
                        .unwrap()
                        .0,
                );
            }
            statuses
        };
        assert_eq!(statuses("GET", "actors/agent/0").await, [200; 3]);
        assert_eq!(statuses("DELETE", "actors/agent/0").await, [403; 3]);
        node.ok(
            "DELETE",
            &format!("probe/tokens/{}", made["id"].as_str().unwrap()),
            Value::Null,
        )
        .await;
        assert_eq!(statuses("GET", "actors/agent/0").await, [401; 3]);
    }
    for node in &cluster.nodes {
        let check = node.ok("GET", "probe/audit/check", Value::Null).await;
        assert!(check["fault"].is_null(), "{check}");
        assert!(check["to"].as_u64() > Some(60), "{check}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_maximum_a_pool_and_a_budget_bind_all_nodes_together() {
    let provider = model::start(|asked| {
        asked.stall(&model::ModelReply {
            tokens_out: 400,
            ..model::says("done")
        })
    })
    .await;
    let manifest = crate::agents::manifest(
        &provider,
        "",
        "limits = { max_tokens_out = 1000 }\n[pools.gpu]\nslots = 2",
    );
    let cluster = Cluster::start(3, &manifest, LONG_LEASE).await;
    let nodes = &cluster.nodes;
    nodes[0]
        .ok("PATCH", "probe/settings", json!({"max_parallel_runs": 7}))
        .await;
    let starts = join_all(
        (0..30).map(|number| nodes[number % 3].post("probe/actors/agent/a/runs/occupy", "{}")),
    )
    .await;
    let admitted: Vec<_> = starts
        .iter()
        .filter_map(|(_, run)| run["id"].as_str())
        .collect();
    assert_eq!(admitted.len(), 7);
    assert_eq!(
        starts.iter().filter(|(status, _)| *status == 429).count(),
        23
    );
    let load = async |expected: [u64; 2]| {
        eventually("the pool has that load", async || {
            let pool = nodes[1].get("probe/pools").await.1["items"][0].take();
            json!([pool["in_flight"], pool["waiting"]]) == json!(expected)
        })
        .await;
    };
    load([2, 5]).await;
    for id in admitted {
        nodes[2]
            .ok("POST", &format!("probe/runs/{id}/signals/go"), Value::Null)
            .await;
    }
    load([0, 0]).await;

    nodes[0]
        .ok(
            "PATCH",
            "probe/settings",
            json!({"max_parallel_runs": null}),
        )
        .await;
    let input = json!({"rounds": [vec!["ask"; 10]], "with": {"max_tokens": 400}});
    let root = nodes[0]
        .ok("POST", "probe/actors/agent/a/runs/delegate", input)
        .await;
    eventually("eight are refused", async || {
        nodes[1].get("probe/runs?status=failed").await.1["items"]
            .as_array()
            .unwrap()
            .len()
            == 8
    })
    .await;
    provider.release();
    let answers = output(
        &nodes[2],
        &format!("probe/runs/{}", root["id"].as_str().unwrap()),
    )
    .await;
    assert_eq!(answers.to_string().matches("true").count(), 2);
    assert_eq!(provider.requests().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_node_can_speak_as_one() {
    let cluster = Cluster::start(1, "", LONG_LEASE).await;
    let node = &cluster.nodes[0];
    for path in [
        "cluster/requests",
        "cluster/poke",
        "apps/probe/actors/counter/a/call/increment",
    ] {
        let request = || node.http.post(format!("{}/v1/{path}", node.url));
        for request in [request(), request().header("torpor-node", "A".repeat(120))] {
            assert_eq!(Client::answer(request).await.unwrap().0, 401, "{path}");
        }
    }
    assert_eq!(
        node.post("probe/actors/counter/a/call/get", "").await,
        (200, json!(0))
    );
}
