//! Live streams: attaching, detaching, resuming and their one commit.

use std::pin::Pin;

use futures_util::{FutureExt, SinkExt, Stream, StreamExt};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use torpor_runtime::{LiveFrame, LiveStream};

use crate::support::*;

type Frames = Pin<Box<dyn Stream<Item = Result<LiveFrame, Error>>>>;

fn attach(live: &LiveStream, seq: u64) -> Frames {
    Box::pin(live.attach(seq).unwrap())
}

async fn next(frames: &mut Frames) -> Value {
    serde_json::from_str(frames.next().await.unwrap().unwrap().data.get()).unwrap()
}

#[tokio::test]
async fn continuing_stream_outlives_a_detach_resumes_and_commits_once() {
    let runtime = start("").await;
    let book = runtime.probe("book", "b");
    let live = book
        .open_stream_json("echo", r#"{"count": 2}"#)
        .await
        .unwrap();
    assert_eq!(next(&mut attach(&live, 0)).await, 1);
    runtime.advance(60 * SECOND).await;
    let live = book.stream(live.id()).await.unwrap();
    live.send_json("\"again\"").await.unwrap();
    let mut frames = attach(&live, 2);
    assert_eq!(
        [next(&mut frames).await, next(&mut frames).await],
        [json!(2), json!("again")]
    );
    assert!(book.kinds().await.is_empty());

    live.send_json("null").await.unwrap();
    assert_eq!(
        next(&mut frames).await,
        json!({"status": "completed", "output": 1, "error": null})
    );
    assert!(frames.next().await.is_none());
    live.cancel();
    runtime.advance(2 * HOUR).await;
    assert_eq!(book.kinds().await, ["stream.completed"]);
    let error = book
        .open_stream_json("echo", r#"{"count": "x"}"#)
        .await
        .err()
        .unwrap();
    assert_error(&error, "invalid_arguments", &["/count"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_way_to_end_has_its_one_commit() {
    let mut runtime = start("").await;
    for ending in [
        "detached",
        "cancelled",
        "failed",
        "deaf",
        "unattached",
        "interrupted",
    ] {
        let live = runtime
            .probe("book", ending)
            .open_stream_json("fleeting", "{}")
            .await
            .unwrap();
        let mut frames = (ending != "unattached").then(|| attach(&live, 0));
        match ending {
            "detached" => frames = None,
            "cancelled" => live.cancel(),
            "failed" => live.send_json("\"panic\"").await.unwrap(),
            "deaf" => {
                live.send_json("\"deaf\"").await.unwrap();
                assert_eq!(next(frames.as_mut().unwrap()).await, "spinning");
                live.cancel();
            }
            "interrupted" => runtime.restart().await.unwrap(),
            _ => {}
        }
        let book = runtime.probe("book", ending);
        eventually(ending, async || {
            runtime.jump(SECOND * u32::from(matches!(ending, "deaf" | "unattached")));
            book.info().await.unwrap().intents == 0
        })
        .await;
        let status = ending
            .replace("deaf", "cancelled")
            .replace("unattached", "detached");
        assert_eq!(book.kinds().await, [format!("stream.{status}")]);
        drop(frames);
    }
}

#[tokio::test]
async fn ticket_finds_only_streams_with_its_own_claims_and_deleting_the_actor_stops_them() {
    let runtime = start("").await;
    let book = runtime.probe("book", "b");
    let holder = |user: &str| {
        book.with_ticket(&book.ticket(HOUR, user).unwrap().ticket)
            .unwrap()
    };
    let live = holder("ann").open_stream_json("echo", "").await.unwrap();
    assert_eq!(
        [holder("ann"), holder("bob"), book.clone()].map(|actor| actor
            .stream(live.id())
            .now_or_never()
            .unwrap()
            .is_ok()),
        [true, false, true]
    );
    book.delete().await.unwrap();
    assert_eq!(next(&mut attach(&live, 0)).await["status"], "unsettled");
}

#[tokio::test]
async fn attached_client_misses_nothing_and_one_that_was_away_is_told_what_it_missed() {
    let runtime = start("[streams.echo]\nlimits = { frame_buffer = 1000 }").await;
    let live = runtime
        .probe("book", "b")
        .open_stream_json("echo", "{}")
        .await
        .unwrap();
    let mut frames = attach(&live, 0);
    let send = async {
        for number in 1..=200 {
            live.send_json(&number.to_string()).await.unwrap();
        }
    };
    let read = async {
        for number in 1..=200 {
            assert_eq!(next(&mut frames).await, number);
            runtime
                .probe("counter", "slow")
                .ok("increment", json!({}))
                .await;
        }
    };
    tokio::join!(send, read);
    assert_error(&live.attach(5).err().unwrap(), "gone", &["attach from 19"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn stream_is_reached_by_events_and_by_websocket_and_a_kill_settles_it() {
    let dir = tempfile::tempdir().unwrap();
    let server = Server::start(
        &dir.path().join("data"),
        &["--app", &probe_dir(dir.path(), "")],
    );
    let at = |rest: &str| format!("probe/actors/book/b/{rest}");
    let events = server
        .request("POST", &at("streams/echo?follow=true"))
        .body(r#"{"count": 1}"#)
        .send()
        .await
        .unwrap();
    for frame in ["\"a\\nb\"", "null"] {
        assert_eq!(server.post(&at("streams/1/frames"), frame).await.0, 202);
    }
    let text = events.text().await.unwrap();
    let frames: Vec<Value> = text
        .lines()
        .filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok())
        .collect();
    assert_eq!(frames[0]["data"]["id"], 1);
    assert_eq!(frames[2]["data"], "a\nb");
    assert_eq!(frames[3]["type"], "end");
    let resume = async |last: &str| {
        server
            .request("GET", &at("streams/1"))
            .header("last-event-id", last)
            .send()
            .await
            .unwrap()
    };
    assert_eq!(
        resume("2")
            .await
            .text()
            .await
            .unwrap()
            .matches("data:")
            .count(),
        1
    );
    assert_eq!(resume("3").await.status(), 204);

    let url = server
        .cli(&["actors", "ticket", "probe/book/b"])
        .unwrap()
        .replace("/socket", "/streams/echo");
    let (mut socket, _) = tokio_tungstenite::connect_async(format!("{url}&input=%7B%7D"))
        .await
        .unwrap();
    socket.send(Message::text("7")).await.unwrap();
    assert_eq!(
        socket.by_ref().skip(1).next().await.unwrap().unwrap(),
        Message::text(r#"{"seq":1,"type":"frame","data":7}"#)
    );
    socket
        .close(Some(CloseFrame {
            code: 4000.into(),
            reason: "".into(),
        }))
        .await
        .unwrap();
    eventually("it is settled", async || {
        server.get("probe/actors/book/b").await.1["intents"] == 0
    })
    .await;

    assert_eq!(
        server.post(&at("streams/echo"), "{}").await,
        (202, json!({"id": 3}))
    );
    drop(server);
    let server = Server::start(&dir.path().join("data"), &[]);
    eventually("it is settled", async || {
        server.get("probe/actors/book/b").await.1["intents"] == 0
    })
    .await;
    let facts = server.get(&at("events")).await.1;
    let kinds: Vec<_> = facts["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|fact| &fact["kind"])
        .collect();
    assert_eq!(
        kinds,
        ["stream.completed", "stream.cancelled", "stream.interrupted"]
    );
}

#[tokio::test]
async fn dictated_line_reaches_the_chat_room() {
    let runtime = crate::examples::example(builder(), "chat").await;
    let room = runtime.actor("chat", "room", "r");
    let listener = room.connect(()).await.unwrap();
    let live = room
        .open_stream_json("dictate", r#"{"name": "ann"}"#)
        .await
        .unwrap();
    for word in ["\"good\"", "\"day.\""] {
        live.send_json(word).await.unwrap();
    }
    assert_eq!(
        listener.receive().await,
        torpor_runtime::Frame::Text(r#"{"name":"ann","text":"good day."}"#.into())
    );
    assert_eq!(room.ok("present", json!({})).await, json!(["guest"]));
}
