//! Nothing leaves an actor before what it wrote is on disk.

use futures_util::{FutureExt, StreamExt};
use torpor_runtime::{Frame, api};

use crate::support::*;

/// Sleeps long enough for any output that the gate fails to hold to appear. The tests never rely on
/// this sleep for something that should happen.
async fn a_moment() {
    tokio::time::sleep(Duration::from_millis(300)).await;
}

#[tokio::test]
async fn request_and_blocking_call_wait_for_the_actors_earlier_turns() {
    let mock = Mock::echo().await;
    let runtime = start(&format!("[actors.peer]\negress = ['{}']", mock.url)).await;
    for (name, relay) in [
        ("a", json!({"path": [], "pause": mock.url})),
        ("b", json!({"path": ["callee"]})),
    ] {
        let peer = runtime.probe("peer", name);
        let before = (mock.connections(), runtime.resident_actors() + 1);
        let held = runtime.hold_commits().await;
        let write = spawn_call(peer.clone(), "heal", json!({}));
        let reach = spawn_call(peer, "relay", relay);
        a_moment().await;
        assert_eq!(
            (mock.connections(), runtime.resident_actors()),
            before,
            "{name}"
        );
        assert!(!write.is_finished(), "{name}");
        drop(held);
        assert!(write.await.unwrap().is_ok() && reach.await.unwrap().is_ok());
    }
    assert_eq!((mock.connections(), runtime.resident_actors()), (1, 3));
}

#[tokio::test]
async fn frame_on_a_socket_and_the_end_of_a_stream_wait_for_their_commit() {
    let runtime = crate::examples::example(builder(), "chat").await;
    let room = runtime.actor("chat", "room", "r");
    let socket = room.connect(()).await.unwrap();
    let live = room
        .open_stream_json("dictate", r#"{"name": "a"}"#)
        .await
        .unwrap();
    let mut frames = Box::pin(live.attach(0).unwrap());
    let held = runtime.hold_commits().await;
    live.send_json("\"done.\"").await.unwrap();
    assert_eq!(frames.next().await.unwrap().unwrap().kind, "frame");
    a_moment().await;
    assert!(socket.receive().now_or_never().is_none() && frames.next().now_or_never().is_none());
    drop(held);
    assert!(matches!(socket.receive().await, Frame::Text(_)));
    assert_eq!(frames.next().await.unwrap().unwrap().kind, "end");
}

#[tokio::test(flavor = "multi_thread")]
async fn server_stops_while_the_disk_is_stalled_and_acknowledges_nothing_more() {
    let runtime = start("").await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = Client::new(format!("http://{}", listener.local_addr().unwrap()));
    let access = api::Access::token(TOKEN).unwrap();
    let held = runtime.hold_commits().await;
    let stop = eventually("the turn has run", async || runtime.resident_actors() == 1);
    let serve = api::serve((*runtime).clone(), listener, access, stop, SECOND);
    let call = client.try_post("probe/actors/counter/a/call/increment", "");
    let ended = tokio::time::timeout(120 * SECOND, async { tokio::join!(serve, call) }).await;
    drop(held);
    let (stopped, answer) = ended.expect("the server waits for the disk");
    assert_eq!((stopped, answer.unwrap().0), (Ok(()), 503));
}
