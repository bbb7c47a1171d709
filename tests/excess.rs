//! Clients that send too much, or too slowly.

use futures_util::future::{join_all, select_all, try_join_all};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::http_api::serve;
use crate::runs::{info, run, script};
use crate::support::*;

const CALL: &str = "probe/actors/counter/a/call/increment";

/// Opens a connection, and sends a call's request line and first headers, followed by `rest`.
async fn begin(server: &Client, rest: &str) -> TcpStream {
    let mut socket = TcpStream::connect(&server.url[7..]).await.unwrap();
    let head = format!(
        "POST /v1/apps/{CALL} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {TOKEN}\r\n{rest}"
    );
    socket.write_all(head.as_bytes()).await.unwrap();
    socket
}

async fn status(socket: &mut (impl AsyncReadExt + Unpin)) -> String {
    let mut line = [0; 12];
    socket.read_exact(&mut line).await.unwrap();
    String::from_utf8_lossy(&line[9..]).into()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_head_or_a_body_without_end_is_refused_in_bounded_memory() {
    let (server, _dir) = serve("", &["--limit", "message_size=64KiB"]);
    assert_eq!(
        status(&mut begin(&server, "Content-Length: 9000000000000\r\n\r\n").await).await,
        "413"
    );
    let before = server.peak_mib();
    let line = "x".repeat(0x4000);
    for (start, piece, refusal) in [
        (
            "Transfer-Encoding: chunked\r\n\r\n",
            format!("4000\r\n{line}\r\n"),
            "413",
        ),
        ("Long: ", line, "431"),
    ] {
        let flood = async |_| {
            let (mut answer, mut request) = begin(&server, start).await.into_split();
            let send = async {
                for _ in 0..4096 {
                    request.write_all(piece.as_bytes()).await?;
                }
                std::io::Result::Ok(())
            };
            let (status, sent) = tokio::join!(status(&mut answer), send);
            assert!(status == refusal && sent.is_err(), "{status}, {sent:?}");
        };
        join_all((0..50).map(flood)).await;
    }
    assert!(
        server.peak_mib() < before + 64,
        "from {before} to {} MiB",
        server.peak_mib()
    );
    assert_eq!(server.post(CALL, "").await, (200, json!(1)));
}

#[tokio::test(flavor = "multi_thread")]
async fn large_values_do_not_stay_in_memory() {
    let (server, _dir) = serve("", &["--cache-mib", "1"]);
    server.post(CALL, "").await;
    let before = server.peak_mib();
    for number in 0..125 {
        let path = format!("probe/actors/store/{number}/call/fill");
        assert_eq!(
            server
                .post(&path, json!({"count": 4, "size": 1 << 20}))
                .await,
            (200, json!(1 << 20))
        );
    }
    assert!(
        server.peak_mib() < before + 250,
        "from {before} to {} MiB",
        server.peak_mib()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn stalled_clients_hold_up_no_other_and_take_only_the_memory_of_what_they_sent() {
    let (server, _dir) = serve("", &[]);
    server.post(CALL, "").await;
    let before = server.peak_mib();
    let mut stalled = Vec::new();
    for rest in ["Half: ", "Content-Length: 8000000\r\n\r\n{"].repeat(200) {
        stalled.push(begin(&server, rest).await);
    }
    assert_eq!(server.post(CALL, "").await, (200, json!(2)));
    assert!(
        server.peak_mib() < before + 64,
        "from {before} to {} MiB",
        server.peak_mib()
    );

    stalled[0].write_all(b"done\r\n\r\n").await.unwrap();
    assert_eq!(status(&mut stalled[0]).await, "200");
    drop(stalled);
    assert_eq!(server.post(CALL, "").await, (200, json!(4)));
}

#[tokio::test(flavor = "multi_thread")]
async fn bodies_beyond_the_room_for_all_are_refused_until_others_end() {
    let (server, _dir) = serve("", &[]);
    let body = format!("{{{}}}", " ".repeat(7_999_998));
    let mut unfinished = Vec::new();
    let fitting = (1 << 30) / body.len();
    for _ in 0..fitting + 8 {
        let mut socket = begin(&server, "Content-Length: 8000001\r\n\r\n").await;
        // A refusal closes the connection.
        let _ = socket.write_all(body.as_bytes()).await;
        unfinished.push(socket);
    }
    let (first_answer, ..) =
        select_all(unfinished.iter_mut().map(|socket| Box::pin(status(socket)))).await;
    assert_eq!(first_answer, "429");

    drop(unfinished);
    eventually("there is room", async || {
        server
            .try_post(CALL, &body)
            .await
            .is_ok_and(|answer| answer.0 == 200)
    })
    .await;
}

#[tokio::test]
async fn each_size_is_refused_by_the_name_of_its_limit() {
    let limits = [
        "name_size=64",
        "fact_size=1KiB",
        "export_size=1KiB",
        "json_depth=20",
    ];
    let (server, _dir) = serve("", &limits.map(|limit| ["--limit", limit]).concat());
    let long = "x".repeat(2000);
    let deep = "[".repeat(100_000);
    server
        .ok(
            "POST",
            "probe/actors/store/a/call/fill",
            json!({"count": 3, "size": 1000}),
        )
        .await;
    for (method, path, body, limit) in [
        (
            "POST",
            &*format!("actors/counter/{long}/call/get"),
            String::new(),
            "name_size",
        ),
        (
            "POST",
            "actors/book/a/call/append",
            json!({"facts": [["noted", long]]}).to_string(),
            "fact_size",
        ),
        ("GET", "actors/store/a/export", String::new(), "export_size"),
        ("POST", "actors/store/b/import", long.clone(), "export_size"),
        (
            "POST",
            "actors/shape/a/call/echo",
            format!("{deep}{}", deep.replace('[', "]")),
            "json_depth",
        ),
    ] {
        let (status, problem) =
            Client::answer(server.request(method, &format!("probe/{path}")).body(body))
                .await
                .unwrap();
        assert!((400..500).contains(&status), "{problem}");
        assert!(
            problem["detail"].as_str().unwrap().contains(limit),
            "{problem}"
        );
    }
}

#[tokio::test]
async fn a_body_that_stalls_is_refused_after_half_a_minute() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    for (seconds, rest, expected) in [(29, "}", "200"), (31, "", "400")] {
        let mut socket = begin(&client, "Content-Length: 2\r\nExpect: 100-continue\r\n\r\n").await;
        socket
            .read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()])
            .await
            .unwrap();
        socket.write_all(b"{").await.unwrap();
        runtime.advance(seconds * SECOND).await;
        socket.write_all(rest.as_bytes()).await.unwrap();
        assert_eq!(status(&mut socket).await, expected);
    }
}

#[tokio::test]
async fn a_component_over_its_limit_is_refused() {
    let runtime = TestRuntime::start_with(builder().limit("component_size", "1KiB"))
        .await
        .unwrap();
    let error = runtime.deploy(probe("")).await.unwrap_err();
    assert_error(&error, "limit_exceeded", &["component_size"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_fixed_count_is_refused_with_its_figure() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let send = async |method: &str, path: &str, body: &Value| {
        Client::answer(
            client
                .request(method, &format!("probe/{path}"))
                .body(body.to_string()),
        )
        .await
        .unwrap()
    };
    let role = json!({"capabilities": ["app.read"]});
    let secret = json!({"value": "long enough"});
    let built_in = runtime.app("probe").roles().await.unwrap().len();
    for (list, body, room) in [("roles", &role, 256 - built_in), ("secrets", &secret, 256)] {
        for number in 0..room {
            assert_eq!(
                send("PUT", &format!("{list}/n{number}"), body).await.0 / 100,
                2,
                "{list} {number}"
            );
        }
    }
    let follower = json!({"class": "peer", "name": "a", "method": "hear"});
    let paused = Vec::from_iter((0..200).map(|number| format!("job/{number}{}", "x".repeat(400))));
    for (method, path, body, figure) in [
        ("PUT", "roles/more", role, "256"),
        ("PUT", "secrets/more", secret, "256"),
        (
            "PUT",
            "secrets/n0",
            json!({"value": "x".repeat(16385)}),
            "16 KiB",
        ),
        (
            "POST",
            "tokens",
            json!({"principal": "ann", "grants": vec![json!({"role": "viewer"}); 65]}),
            "64",
        ),
        (
            "POST",
            "topics/news/followers",
            json!({"followers": vec![follower; 10_001]}),
            "10000",
        ),
        ("PATCH", "settings", json!({"paused": paused}), "64 KiB"),
    ] {
        let (status, problem) = send(method, path, &body).await;
        assert!((400..500).contains(&status), "{problem}");
        assert!(
            problem["detail"].as_str().unwrap().contains(figure),
            "{problem}"
        );
    }

    let nodes = String::from_iter((0..256).map(|number| format!("nodes.n{number}.gate = '?'\n")));
    let flow = probe(&format!(
        "[flows.f]\nclass = 'agent'\nnodes.out.output = '1'\n{nodes}"
    ));
    let error = runtime.deploy(flow).await.unwrap_err();
    assert_error(&error, "invalid_manifest", &["256 nodes"]);
    let id = script(
        &runtime,
        json!([{"wait": {"signals": vec!["a"; 100_001], "all": true}}]),
    )
    .await;
    let error = info(&runtime, &id).await.error.unwrap();
    assert_error(&error, "invalid_request", &["100000 conditions"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn signals_that_a_run_does_not_take_are_refused_beyond_their_room() {
    let runtime = start("").await;
    let run = run(&runtime, &script(&runtime, json!([{"signal": "go"}])).await);
    for _ in 0..20 {
        try_join_all((0..500).map(|_| run.signal("other", ())))
            .await
            .unwrap();
    }
    let error = run.signal("other", ()).await.unwrap_err();
    assert_error(&error, "overloaded", &["10000 signals"]);
}

#[tokio::test]
async fn an_imported_actor_is_held_to_the_limits_of_its_class() {
    let first = start("").await;
    first
        .probe("store", "long-key")
        .ok("put", json!({"entries": {"k".repeat(100): 1}}))
        .await;
    first
        .probe("store", "long-value")
        .ok("fill", json!({"count": 1, "size": 2000}))
        .await;
    let second = start_with(
        builder()
            .limit("key_size", "99")
            .limit("value_size", "1KiB"),
        probe(""),
    )
    .await;
    for (name, limit) in [("long-key", "key_size"), ("long-value", "value_size")] {
        let file = first.probe("store", name).export().await.unwrap();
        let copy = second.probe("store", name);
        let error = copy.import(&file).await.unwrap_err();
        assert_error(&error, "limit_exceeded", &[limit]);
        assert_eq!(copy.info().await.unwrap_err().code(), "not_found");
    }
}
