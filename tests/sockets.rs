//! WebSockets and their tickets.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use futures_util::{FutureExt, SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::{self, Message};
use torpor_runtime::{Connection, Frame};

use crate::support::*;

async fn say(socket: &Connection, order: Value) -> Result<(), Error> {
    socket.send(Frame::Text(order.to_string().into())).await
}

/// The frames that have already arrived, up to the first close.
fn heard(socket: &Connection) -> Vec<Frame> {
    let mut frames = Vec::new();
    while let Some(frame) = socket.receive().now_or_never() {
        if matches!(frames.last(), Some(Frame::Close(..))) {
            break;
        }
        frames.push(frame);
    }
    frames
}

fn texts(texts: &[&str]) -> Vec<Frame> {
    texts
        .iter()
        .map(|text| Frame::Text((*text).into()))
        .collect()
}

#[tokio::test]
async fn sockets_keep_their_tags_and_attachments_while_the_actor_is_evicted_or_redeployed() {
    let runtime = start("").await;
    let hall = runtime.probe("hall", "h");
    let ann = hall
        .connect(json!({"name": "ann", "tag": "red"}))
        .await
        .unwrap();
    let bob = hall.connect(json!({"name": "bob"})).await.unwrap();
    let error = hall
        .connect(json!({"name": "intruder"}))
        .await
        .err()
        .unwrap();
    assert_eq!(error.code(), "unwelcome");
    runtime.advance(HOUR).await;
    assert_eq!(runtime.resident_actors(), 0);
    assert_eq!(hall.sockets().await.unwrap().len(), 2);
    runtime.deploy(probe("[vars]\nversion = 2")).await.unwrap();

    for order in [
        json!({"all": "everyone"}),
        json!({"tag": ["red", "reds"]}),
        json!("whoami"),
    ] {
        say(&bob, order).await.unwrap();
    }
    assert_eq!(heard(&ann), texts(&["everyone", "reds"]));
    assert_eq!(heard(&bob), texts(&["everyone", r#"["bob",null]"#]));
    ann.send(Frame::Binary(vec![0, 255].into())).await.unwrap();
    assert_eq!(heard(&ann), [Frame::Binary(vec![0, 255].into())]);

    say(&ann, json!("leave")).await.unwrap();
    assert_eq!(
        heard(&ann),
        [
            Frame::Text("bye".into()),
            Frame::Close(4001, "as you wish".into())
        ]
    );
    drop(ann);
    eventually("its close is handled", async || {
        hall.fields().await["closed"] == json!([["ann", 4001]])
    })
    .await;
    hall.delete().await.unwrap();
    assert!(matches!(bob.receive().await, Frame::Close(1001, _)));
}

#[tokio::test]
async fn turn_that_fails_sends_and_changes_nothing_and_closes_only_its_socket() {
    let runtime = start("").await;
    let hall = runtime.probe("hall", "h");
    let ann = hall.connect(json!({"name": "ann"})).await.unwrap();
    let bob = hall.connect(json!({"name": "bob"})).await.unwrap();
    let error = say(&ann, json!({"regret": "oops"})).await.unwrap_err();
    assert_eq!(error.code(), "regret");
    assert_eq!(
        heard(&ann),
        [Frame::Close(1011, "regret: never mind".into())]
    );
    assert!(heard(&bob).is_empty());
    drop(ann);
    eventually("its close is handled", async || {
        hall.fields().await["closed"] == json!([["ann", 1011]])
    })
    .await;
}

#[tokio::test]
async fn slow_client_is_closed_without_delaying_the_others() {
    let runtime = start("[actors.hall]\nlimits = { frame_buffer = '10KB', sockets = 2 }").await;
    let hall = runtime.probe("hall", "h");
    let connect = async || hall.connect(json!({"name": "x"})).await;
    let slow = connect().await.unwrap();
    let quick = connect().await.unwrap();
    let error = connect().await.err().unwrap();
    assert_error(&error, "overloaded", &["`sockets` limit"]);
    for _ in 0..5 {
        hall.ok("shout", json!({"bytes": 4000})).await;
        assert_eq!(heard(&quick).len(), 1);
    }
    assert!(matches!(heard(&slow)[..], [Frame::Close(1013, _)]));
}

#[tokio::test]
async fn ticket_is_for_one_actor_and_a_short_time_and_vouches_for_its_claims() {
    let mut runtime = start("").await;
    let ticket = runtime
        .probe("hall", "h")
        .ticket(60 * SECOND, json!({"user": 7}))
        .unwrap()
        .ticket;
    runtime.restart().await.unwrap();
    let hall = runtime.probe("hall", "h");
    let socket = hall
        .with_ticket(&ticket)
        .unwrap()
        .connect(json!({"name": "ann"}))
        .await
        .unwrap();
    say(&socket, json!("whoami")).await.unwrap();
    assert_eq!(heard(&socket), texts(&[r#"["ann",{"user":7}]"#]));

    let altered = format!("{}A{}", &ticket[..60], &ticket[61..]);
    assert!(runtime.probe("hall", "other").with_ticket(&ticket).is_err());
    assert!(hall.with_ticket(&altered).is_err());
    runtime.advance(60 * SECOND).await;
    assert_eq!(
        hall.with_ticket(&ticket).err().unwrap().kind(),
        ErrorKind::Unauthorized
    );
}

#[tokio::test]
async fn claims_of_a_ticket_keep_every_digit() {
    let runtime = start("").await;
    let claims = r#"{"user":18446744073709551623}"#;
    let client = Client::of(&runtime).await;
    let (_, made) = client
        .post(
            "probe/actors/hall/h/tickets",
            format!(r#"{{"claims":{claims}}}"#),
        )
        .await;
    let hall = runtime.probe("hall", "h");
    let holder = hall.with_ticket(made["ticket"].as_str().unwrap()).unwrap();
    let _socket = holder.connect(json!({"name": "ann"})).await.unwrap();
    assert_eq!(hall.sockets().await.unwrap()[0].claims.get(), claims);
}

#[tokio::test(flavor = "multi_thread")]
async fn outside_client_chats_across_an_eviction_and_a_redeploy_and_closes_cleanly() {
    let dir = tempfile::tempdir().unwrap();
    let app = built("examples/chat");
    let server = Server::start(
        dir.path(),
        &["--app", app.to_str().unwrap(), "--idle-timeout", "20ms"],
    );
    let url = server
        .cli(&["actors", "ticket", "chat/room/lobby"])
        .unwrap();
    let mut client = peer("socket_client.py");
    let mut client = client
        .arg(format!("{url}&name=ann"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = client.stdin.take().unwrap();
    let mut output = BufReader::new(client.stdout.take().unwrap()).lines();
    let mut chat = |text: &str| {
        writeln!(input, "{text}").unwrap();
        assert_eq!(
            output.next().unwrap().unwrap(),
            json!({"name": "ann", "text": text}).to_string()
        );
    };
    chat("hello");
    eventually("it is evicted", async || {
        server.get("chat/actors/room/lobby").await.1["resident"] == false
    })
    .await;
    chat("<b>still here</b>");
    let version = server.get("chat/versions").await.1["items"][0].clone();
    let (_, answer) = server
        .post(
            "chat/versions",
            json!({"manifest": "", "components": version["components"]}),
        )
        .await;
    assert_eq!(answer["version"], 2);
    chat("and here");

    // The class has no close handler.
    drop(input);
    assert_eq!(output.next().unwrap().unwrap(), "1000");
    assert!(client.wait().unwrap().success());
    eventually("it is gone", async || {
        server.get("chat/actors/room/lobby").await.1["sockets"] == 0
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn server_wants_a_ticket_answers_pings_itself_bounds_messages_and_says_when_it_stops() {
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(
        dir.path(),
        "[actors.hall]\nlimits = { frame_buffer = 1000 }",
    );
    let mut server = Server::start(
        &dir.path().join("data"),
        &["--app", &app, "--idle-timeout", "20ms"],
    );
    let url = server.cli(&["actors", "ticket", "probe/hall/h"]).unwrap() + "&name=ann";
    for (url, status) in [
        (url.replace("ticket=", "other="), 401),
        (url.replace("/h/", "/other/"), 401),
        (url.replace("/socket", "/sockets"), 401),
        (url.replace("ann", "intruder"), 422),
    ] {
        let refused = tokio_tungstenite::connect_async(&url).await.unwrap_err();
        assert!(
            matches!(&refused, tungstenite::Error::Http(answer) if answer.status() == status),
            "{url}: {refused}"
        );
    }
    let connect = async || tokio_tungstenite::connect_async(&url).await.unwrap().0;
    let mut idle = connect().await;
    let mut greedy = connect().await;
    let resident = async || server.get("probe/actors/hall/h").await.1["resident"] == true;
    eventually("it is evicted", async || !resident().await).await;
    idle.send(Message::Ping("p".into())).await.unwrap();
    assert_eq!(
        idle.next().await.unwrap().unwrap(),
        Message::Pong("p".into())
    );
    assert!(!resident().await);

    let code = |message| {
        if let Some(Ok(Message::Close(Some(close)))) = message {
            u16::from(close.code)
        } else {
            0
        }
    };
    greedy.send(Message::binary(vec![0; 1001])).await.unwrap();
    assert_eq!(code(greedy.next().await), 1009);
    server.terminate();
    assert_eq!(code(idle.next().await), 1001);
    assert!(server.exit_status().await.success());
}
