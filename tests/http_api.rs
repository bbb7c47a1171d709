//! The HTTP API: names in paths, bodies, error documents and authentication.

use crate::support::*;

pub fn serve(manifest: &str, arguments: &[&str]) -> (Server, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(dir.path(), manifest);
    (
        Server::start(
            &dir.path().join("data"),
            &[&["--app", &app], arguments].concat(),
        ),
        dir,
    )
}

#[tokio::test]
async fn names_with_slashes_are_the_same_actors_over_http_and_from_a_guest() {
    let (server, _dir) = serve("", &[]);
    let names = [
        ("u1", "u1"),
        ("u1/a", "u1%2Fa"),
        ("u1/b", "u1%2fb"),
        ("u1%2Fa é", "u1%252Fa%20%C3%A9"),
    ];
    for (name, encoded) in names {
        let answer = server
            .post(
                &format!("probe/actors/counter/{encoded}/call/increment"),
                "",
            )
            .await;
        assert_eq!(answer, (200, json!(1)));
        assert_eq!(
            server
                .post("probe/actors/peer/p/call/bump", json!({"counter": name}))
                .await,
            (200, json!(2))
        );
    }
    let (_, first) = server.get("probe/actors?class=counter&limit=3").await;
    let (_, second) = server
        .get(&format!(
            "probe/actors?class=counter&limit=3&cursor={}",
            first["next"].as_str().unwrap()
        ))
        .await;
    let listed: Vec<_> = [&first, &second]
        .iter()
        .flat_map(|page| page["items"].as_array().unwrap())
        .map(|actor| &actor["name"])
        .collect();
    assert_eq!(json!(listed), json!(["u1", "u1%2Fa é", "u1/a", "u1/b"]));
    assert_eq!(second["next"], Value::Null);
}

#[tokio::test]
async fn method_without_arguments_takes_no_body_null_or_an_empty_object() {
    let (server, _dir) = serve("", &[]);
    for body in ["", "null", "{}", "\u{feff} {}\r\n"] {
        let request = server
            .request("POST", "probe/actors/counter/a/call/increment")
            .header("Idempotency-Key", "k")
            .body(body);
        assert_eq!(Client::answer(request).await.unwrap(), (200, json!(1)));
    }
}

#[tokio::test]
async fn every_refusal_is_a_problem_document() {
    let (server, _dir) = serve("", &["--limit", "message_size=1KiB"]);
    let large = json!({"value": "x".repeat(1024)}).to_string();
    for (method, path, body, status, code) in [
        (
            "POST",
            "nope/actors/counter/a/call/get",
            "",
            404,
            "not_found",
        ),
        (
            "POST",
            "probe/actors/counter/a/b/call/get",
            "",
            404,
            "not_found",
        ),
        ("GET", "probe/actors/counter/unused", "", 404, "not_found"),
        (
            "GET",
            "probe/actors/counter/a/call/get",
            "",
            405,
            "method_not_allowed",
        ),
        (
            "POST",
            "probe/actors/counter/a%00/call/get",
            "",
            400,
            "invalid_request",
        ),
        (
            "POST",
            "probe/actors/counter/%ff/call/get",
            "",
            400,
            "invalid_request",
        ),
        (
            "POST",
            "probe/actors/counter/a/call/get",
            "{",
            400,
            "invalid_request",
        ),
        (
            "POST",
            "probe/actors/counter/a/call/get",
            "{\"x\":1}",
            400,
            "invalid_arguments",
        ),
        (
            "POST",
            "probe/actors/counter/a/send/get?delay=soon",
            "",
            400,
            "invalid_request",
        ),
        ("POST", "probe/mcp", "{}", 400, "invalid_request"),
        ("GET", "probe/actors?limit=-1", "", 400, "invalid_request"),
        ("GET", "probe/actors?cursor=!", "", 400, "invalid_request"),
        (
            "POST",
            "probe/versions",
            "{\"manifest\":\"\",\"components\":{}}",
            400,
            "invalid_component",
        ),
        (
            "POST",
            "probe/actors/shape/a/call/echo",
            &large,
            413,
            "limit_exceeded",
        ),
        (
            "POST",
            "probe/actors/store/a/call/spoil",
            "{\"how\":\"error\"}",
            422,
            "spoiled",
        ),
        (
            "POST",
            "probe/actors/store/a/call/spoil",
            "{\"how\":\"panic\"}",
            500,
            "trap",
        ),
    ] {
        let response = server
            .request(method, path)
            .body(body.to_owned())
            .send()
            .await
            .unwrap();
        assert_eq!(
            response.headers()["content-type"],
            "application/problem+json",
            "{path}"
        );
        let sent = response.status().as_u16();
        let problem = serde_json::from_slice::<Value>(&response.bytes().await.unwrap()).unwrap();
        assert_eq!(sent, status, "{problem}");
        assert_eq!(problem["status"], json!(status), "{problem}");
        assert_eq!(problem["code"], json!(code), "{problem}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn full_queue_answers_429_with_retry_after_and_a_hang_up_cancels_nothing() {
    let mock = Mock::start(|_| Reply::Hold).await;
    let (server, _dir) = serve(
        &format!("[actors.peer]\negress = ['{}']", mock.url),
        &["--limit", "waiting_calls=1"],
    );
    let relay = json!({"path": [], "pause": mock.url});
    tokio::select! {
        _ = server.post("probe/actors/peer/a/call/relay", relay) => unreachable!(),
        () = mock.wait_for(1) => {}
    }
    let hear = || {
        server
            .request("POST", "probe/actors/peer/a/call/hear")
            .body("{\"text\":\"x\"}")
            .send()
    };
    let refused = tokio::select! { first = hear() => first, second = hear() => second }.unwrap();
    assert_eq!(refused.status(), 429);
    assert_eq!(refused.headers()["retry-after"], "1");
    mock.release();
    eventually("the queued call runs", async || {
        server.get("probe/actors/peer/a").await.1["fields"]["heard"] == json!(["x"])
    })
    .await;
}

#[tokio::test]
async fn serve_always_wants_a_token_and_writes_one_for_its_owner_alone() {
    use std::os::unix::fs::PermissionsExt;
    let data = tempfile::tempdir().unwrap();
    let server = Server::spawn(Server::command(data.path(), &[]).env_remove("TORPOR_ADMIN_TOKEN"));
    let path = data.path().join("admin-token");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let token = std::fs::read_to_string(path).unwrap();
    for (route, given, status) in [
        ("healthz", None, 200),
        ("v1/apps", None, 401),
        ("nope", None, 401),
        ("v1/apps", Some("wrong"), 401),
        ("v1/apps", Some(token.trim()), 200),
    ] {
        let mut request = server.http.get(format!("{}/{route}", server.url));
        if let Some(token) = given {
            request = request.bearer_auth(token);
        }
        assert_eq!(
            request.send().await.unwrap().status(),
            status,
            "{route} with {given:?}"
        );
    }
}

#[tokio::test]
async fn dev_needs_no_token_so_it_keeps_to_loopback_and_refuses_other_sites() {
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(dir.path(), "");
    let dev = |listen| {
        torpor(&[
            "dev",
            &app,
            "--slots",
            "4",
            "--data",
            dir.path().join("data").to_str().unwrap(),
            "--listen",
            listen,
        ])
    };
    let exposed = dev("0.0.0.0:0").output().unwrap();
    assert!(!exposed.status.success());
    assert!(String::from_utf8_lossy(&exposed.stderr).contains("without a token"));

    let server = Server::spawn(&mut dev("127.0.0.1:0"));
    for (header, value, status) in [
        ("origin", &*server.url, 200),
        ("host", "localhost:1", 200),
        ("host", "localhost.example.test", 403),
        ("origin", "http://example.test", 403),
        ("origin", "null", 403),
    ] {
        let request = server
            .http
            .post(format!(
                "{}/v1/apps/probe/actors/counter/a/call/get",
                server.url
            ))
            .header(header, value);
        assert_eq!(
            request.send().await.unwrap().status(),
            status,
            "{header}: {value}"
        );
    }
}

#[test]
fn every_error_code_is_documented() {
    let page = std::fs::read_to_string(root().join("docs/errors.md")).unwrap();
    for kind in ErrorKind::ALL {
        assert!(
            page.contains(&format!("| `{}` | {} |", kind.code(), kind.http_status())),
            "{}",
            kind.code()
        );
    }
}
