//! WebSocket subprotocols.

use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn open_handler_sees_the_offered_subprotocols_and_the_handshake_names_its_choice() {
    let runtime = start("").await;
    let server = Client::of(&runtime).await;
    let url = format!(
        "{}/v1/apps/probe/actors/habits/a/socket?choice=notes.v1",
        server.url.replace("http", "ws")
    );
    let mut request = url.into_client_request().unwrap();
    request
        .headers_mut()
        .insert("authorization", format!("Bearer {TOKEN}").parse().unwrap());
    request.headers_mut().insert(
        "sec-websocket-protocol",
        "notes.v2, notes.v1".parse().unwrap(),
    );

    let (mut socket, response) = tokio_tungstenite::connect_async(request).await.unwrap();
    assert_eq!(response.headers()["sec-websocket-protocol"], "notes.v1");
    assert_eq!(
        socket.next().await.unwrap().unwrap(),
        r#"["notes.v2","notes.v1"]"#.into()
    );
    socket.send("which?".into()).await.unwrap();
    assert_eq!(
        socket.next().await.unwrap().unwrap(),
        r#"["notes.v1",false]"#.into()
    );
    assert_eq!(
        server.get("probe/actors/habits/a/sockets").await.1["items"][0]["protocol"],
        "notes.v1"
    );
}

#[tokio::test]
async fn open_handler_can_choose_no_subprotocol_but_not_one_that_was_not_offered() {
    let runtime = start("").await;
    let habits = runtime.probe("habits", "a");
    let connection = habits.connect_offering((), &["notes.v2"]).await.unwrap();
    assert_eq!(connection.protocol(), None);
    let refusal = habits
        .connect_offering(json!({"choice": "notes.v1"}), &["notes.v2"])
        .await
        .err()
        .unwrap();
    assert_error(
        &refusal,
        "invalid_request",
        &["`notes.v1` is not on offer", "`notes.v2`"],
    );
    let error = habits.connect_offering((), &["a b"]).await.err().unwrap();
    assert_error(&error, "invalid_request", &["HTTP token"]);
}
