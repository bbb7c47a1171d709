//! Apps' own routes, on a node that owns only some of what they reach.

use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::Message;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn any_node_serves_a_handler_and_its_handovers() {
    let mut cluster = Cluster::new(&["--web-listen", "127.0.0.1:0"]);
    cluster.nodes = (0..2)
        .map(|number| Server::spawn(&mut cluster.command(number)))
        .collect();
    cluster.balance().await;
    let app = built("tests/guests/site");
    let deploy = ["deploy", "--no-build", app.to_str().unwrap()];
    tokio::task::block_in_place(|| cluster.nodes[0].cli(&deploy)).unwrap();

    // Each cell is used through both nodes, so once through a node that does not own it.
    let mut visitors = Vec::new();
    for node in &cluster.nodes {
        visitors.push(node.visitor().signed_in("ann").await);
    }
    let listening = visitors[0].json("/rooms/a/listen?first").await;
    let listening = format!("/runs/{}", listening.as_str().unwrap());
    let mut feeds = Vec::new();
    for (number, ann) in visitors.iter().enumerate() {
        assert_eq!(ann.json("/rooms/a/call").await, number + 1);
        ann.json("/rooms/b/send").await;
        ann.json("/news").await;
        ann.json(&format!("{listening}/signal-other")).await;
        feeds.push(ann.get(&format!("{listening}/feed")).await);

        let handshake = ann.handshake("/rooms/a/socket?glad");
        let (mut socket, response) = tokio_tungstenite::connect_async(handshake).await.unwrap();
        assert!(response.headers().contains_key("set-cookie"));
        socket.send(Message::text("hi")).await.unwrap();
        for expected in [r#"glad "ann""#, "hi"] {
            let heard = socket.next().await.unwrap().unwrap();
            assert_eq!(heard, Message::text(expected));
        }
    }
    eventually("both messages arrive", async || {
        cluster.nodes[0].get("site/actors/room/b").await.1["fields"]["count"] == 2
    })
    .await;
    assert_eq!(
        cluster.nodes[0].get("site/topics/news").await.1["last_seq"],
        2
    );

    for ann in &visitors {
        let (status, text) = ann.text(&format!("{listening}/cancel")).await;
        // The second may find that the run has ended, which only its owner can tell.
        assert!(status == 200 || status == 409, "{text}");
    }
    for feed in feeds {
        assert!(feed.text().await.unwrap().contains("[DONE]"));
    }
}
