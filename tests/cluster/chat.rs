//! A chat whose requests go to each node in turn.

use super::*;
use crate::chat::{Customer, converse};

#[tokio::test(flavor = "multi_thread")]
async fn any_node_queues_shows_and_stops_a_chats_answers() {
    let provider = model::start(converse).await;
    let model_url = format!("model_url={}/v1", provider.url);
    let mut cluster = Cluster::new(&["--web-listen", "127.0.0.1:0"]);
    cluster.nodes = (0..2)
        .map(|number| Server::spawn(&mut cluster.command(number)))
        .collect();
    cluster.balance().await;
    let app = built("tests/guests/concierge");
    let app = app.to_str().unwrap();
    let deploy = ["deploy", "--no-build", app, "--var", &model_url];
    tokio::task::block_in_place(|| cluster.nodes[0].cli(&deploy)).unwrap();

    let ann = Customer::sign_in(&cluster.nodes[0], "/guest", "/chat").await;
    let mut expected = Vec::new();
    // Each request is made once through a node that does not own the actor.
    for (round, [here, there]) in [[0, 1], [1, 0]].into_iter().enumerate() {
        let here = ann.on(&cluster.nodes[here]);
        let there = ann.on(&cluster.nodes[there]);
        here.send(&format!("a{round}"), "slow").await;
        there.send(&format!("b{round}"), "queued").await;
        let answer = there.resume("").await.begun().await;
        here.stop().await;
        expected.push("user: slow".to_owned());
        expected.push(format!("assistant: {}", answer.ended().await.text()));
        expected.push("user: queued".to_owned());
        assert_eq!(there.lines().await, expected);
    }
    assert_eq!(ann.send("c", "hi").await.ended().await.text(), "re: hi");
}
