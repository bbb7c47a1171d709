//! Handing a request over to a socket or a feed.

use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::connect_async;
use tokio_tungstenite::tungstenite::{self, Message};

use super::*;

const NO_REUSE: &str = "[web]\nreuse_instances = 'never'";

async fn no_instance_is_left(runtime: &TestRuntime) {
    let none = r#"torpor_instances{kind="web"} 0"#;
    eventually("the handler has gone", async || {
        runtime.metrics().contains(none)
    })
    .await;
}

#[tokio::test]
async fn socket_gets_the_users_claims_holds_no_instance_and_ends_with_the_token() {
    let (runtime, visitor) = serve(site(NO_REUSE)).await;
    let ann = visitor.signed_in("ann").await;
    let handshake = ann.handshake("/rooms/a/socket?glad");
    let (mut socket, response) = connect_async(handshake).await.unwrap();
    assert_eq!(response.headers().get_all("set-cookie").iter().count(), 2);
    assert!(!response.headers().contains_key("torpor-handover"));
    let greeting = socket.next().await.unwrap().unwrap();
    assert_eq!(greeting, Message::text(r#"glad "ann""#));
    no_instance_is_left(&runtime).await;
    socket.send(Message::text("hi")).await.unwrap();
    assert_eq!(socket.next().await.unwrap().unwrap(), Message::text("hi"));
    assert_eq!(ann.status("/rooms/a/socket?glad").await, 400);
    let refused = connect_async(ann.handshake("/rooms/a/socket?rude")).await;
    let Err(tungstenite::Error::Http(refusal)) = refused else {
        panic!("the open handler was ignored");
    };
    assert_eq!(refusal.status(), 422);

    runtime.jump(31 * 24 * HOUR);
    let Message::Close(Some(close)) = socket.next().await.unwrap().unwrap() else {
        panic!("the socket outlives its token");
    };
    assert_eq!(u16::from(close.code), 1008);
}

#[tokio::test]
async fn feed_holds_no_instance_and_ends_with_its_run_or_its_token() {
    let (runtime, visitor) = serve(site(NO_REUSE)).await;
    let ann = visitor.signed_in("ann").await;
    let open = async |key: &str| {
        let id = ann.json(&format!("/rooms/a/listen?{key}")).await;
        let run = format!("/runs/{}", id.as_str().unwrap());
        let feed = ann.get(&format!("{run}/feed")).await;
        (run, feed)
    };
    let (run, feed) = open("first").await;
    assert!(
        header(&feed, "content-type")
            .unwrap()
            .starts_with("text/event-stream")
    );
    assert_eq!(header(&feed, "set-cookie"), Some("a=1"));
    no_instance_is_left(&runtime).await;
    ann.json(&format!("{run}/signal?yes")).await;
    let events = feed.text().await.unwrap();
    assert!(events.contains(r#""type":"finish""#), "{events}");

    let (_, feed) = open("second").await;
    runtime.jump(31 * 24 * HOUR);
    assert!(feed.text().await.is_err());
}

#[tokio::test]
async fn header_that_the_request_did_not_prepare_is_no_handover() {
    let (_runtime, visitor) = serve(site("")).await;
    let response = visitor.get("/relay?00112233445566778899aabbccddeeff").await;
    assert_eq!(header(&response, "torpor-handover"), None);
    assert_eq!(response.text().await.unwrap(), "relayed");

    let about = visitor.with("torpor-handover", "x").json("/about").await;
    assert!(!about["headers"].as_str().unwrap().contains("handover"));
}
