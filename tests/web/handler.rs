//! What a handler gets, what it can reach, and what comes of its failures.

use super::*;

#[tokio::test]
async fn stock_component_is_served_and_its_misuses_end_as_errors() {
    let (runtime, visitor) = serve(stock("stock", "")).await;
    assert_eq!(visitor.text("/a?b").await, (200, "stock /a?b".into()));
    for (path, logged) in [
        ("/silent", "returned without a response"),
        ("/error", "DnsTimeout"),
        ("/switch", "hand the request over"),
    ] {
        assert_eq!(visitor.status(path).await, 500, "{path}");
        assert!(has_logged(&runtime, "stock", logged).await, "{path}");
    }
    assert!(is_cut_off(&visitor, "/unfinished").await);
    assert_eq!(visitor.status("/").await, 200);
}

async fn is_cut_off(visitor: &Visitor, path: &str) -> bool {
    match visitor.request("GET", path).send().await {
        Ok(response) => response.text().await.is_err(),
        Err(_) => true,
    }
}

#[tokio::test]
async fn handler_can_be_another_component_than_the_actors() {
    let manifest = "[web]\ncomponent = 'web.wasm'";
    let bundle = probe(manifest).component("web.wasm", component("tests/guests/stock"));
    let (runtime, visitor) = serve(bundle).await;
    assert_eq!(visitor.text("/").await, (200, "stock /".into()));

    let without_handler = probe("[web]\ncomponent = 'build/app.wasm'");
    let error = runtime.deploy(without_handler).await.unwrap_err();
    assert_error(&error, "invalid_manifest", &["does not export", ":2"]);
}

#[tokio::test]
async fn handler_calls_sends_and_emits_durably() {
    let (runtime, visitor) = serve(site("")).await;
    let room = runtime.actor("site", "room", "a");
    assert_eq!(visitor.json("/rooms/a/call").await, 1);
    assert_eq!(room.fields().await["count"], 1);
    room.ok("follow", json!({})).await;
    runtime.settle().await;
    visitor.json("/rooms/a/send").await;
    visitor.json("/news").await;
    runtime.settle().await;
    assert_eq!(room.fields().await["count"], 3);

    let metrics = runtime.metrics();
    let counted = r#"torpor_web_requests_total{app="site",status="2xx"} 3"#;
    assert!(metrics.contains(counted), "{metrics}");
}

#[tokio::test]
async fn user_steers_own_runs_and_approvals_and_finds_no_others() {
    let (runtime, visitor) = serve(site("")).await;
    let ann = visitor.signed_in("ann").await;
    let bob = visitor.signed_in("bob").await;
    assert_eq!(ann.json("/about").await["user"]["id"], "guest:ann");
    let forged = visitor.with("authorization", "Bearer a.b.c");
    assert_eq!(forged.status("/about").await, 401);

    let id = ann.json("/rooms/a/listen?key").await;
    assert_eq!(ann.json("/rooms/a/listen?key").await, id);
    let bobs = bob.json("/rooms/a/listen?key").await;
    assert_ne!(bobs, id);
    let run = format!("/runs/{}", id.as_str().unwrap());
    for action in ["signal?no", "cancel", "wait", "feed"] {
        let path = format!("{run}/{action}");
        let statuses = tokio::join!(bob.status(&path), visitor.status(&path));
        assert_eq!(statuses, (404, 404), "{action}");
    }
    ann.json(&format!("{run}/signal?yes")).await;
    let ended = ann.json(&format!("{run}/wait")).await;
    assert_eq!(ended, json!(["completed", "yes"]));
    let run = format!("/runs/{}", bobs.as_str().unwrap());
    bob.json(&format!("{run}/cancel")).await;
    assert_eq!(bob.json(&format!("{run}/wait")).await[0], "cancelled");

    let id = ann.json("/rooms/a/confirm").await;
    runtime.settle().await;
    assert_eq!(bob.json("/approvals").await, json!([]));
    let approvals = ann.json("/approvals").await;
    assert_eq!(approvals[0]["subject"], "tea");
    let approval = format!("/approvals/{}", approvals[0]["id"].as_str().unwrap());
    assert_eq!(bob.status(&approval).await, 404);
    ann.json(&approval).await;
    let wait = format!("/runs/{}/wait", id.as_str().unwrap());
    assert_eq!(ann.json(&wait).await, json!(["completed", true]));
}

#[tokio::test]
async fn visitors_without_a_user_share_keys_only_if_the_manifest_says_so() {
    let (runtime, visitor) = serve(site("")).await;
    assert_eq!(visitor.status("/rooms/a/listen?key").await, 403);
    assert!(has_logged(&runtime, "site", "anonymous_keys = true").await);

    let allowed = site("[web]\nanonymous_keys = true");
    runtime.deploy(allowed).await.unwrap();
    let id = visitor.json("/rooms/a/listen?key").await;
    let elsewhere = visitor.with("x-forwarded-for", "192.0.2.1");
    assert_eq!(elsewhere.json("/rooms/a/listen?key").await, id);
}

#[tokio::test]
async fn bodies_stream_both_ways_at_once() {
    let (_runtime, visitor) = serve(site("")).await;
    let mut echo = Raw::begin(&visitor, "POST /echo", CHUNKED).await;
    for word in ["first", "second"] {
        echo.send_chunk(word).await;
        echo.read_until(word).await;
    }
    echo.send_chunk("").await;
    echo.read_until("\r\n0\r\n\r\n").await;

    let upload = visitor.request("POST", "/length").body(vec![7; 3 << 20]);
    assert_eq!(Client::answer(upload).await.unwrap(), (200, json!(3 << 20)));
}

#[tokio::test]
async fn failure_is_logged_and_never_shown_or_taken_for_a_whole_response() {
    let (runtime, visitor) = serve(site("[web]\nlimits = { cpu = '200ms' }")).await;
    let (status, problem) = visitor.text("/panic").await;
    assert_eq!(status, 500);
    assert!(problem.contains("trap") && !problem.contains("secret"));
    assert!(has_logged(&runtime, "site", "a secret of the app").await);
    assert!(is_cut_off(&visitor, "/half").await);
    assert_eq!(visitor.status("/spin").await, 504);
    assert!(has_logged(&runtime, "site", "`cpu` limit").await);
    assert_eq!(visitor.json("/served").await, 1);
}

#[tokio::test]
async fn handler_has_its_own_grants_and_none_of_a_class() {
    let outside = Mock::echo().await;
    let egress = format!("egress = ['{}']", outside.url);
    let path = format!("/fetch?{}/hello", outside.url);
    let (runtime, visitor) = serve(site(&format!("[actors.room]\n{egress}"))).await;
    assert_eq!(visitor.status(&path).await, 500);
    assert!(has_logged(&runtime, "site", "[web]").await);
    assert_eq!(outside.connections(), 0);

    let granted = site(&format!("[web]\n{egress}"));
    runtime.deploy(granted).await.unwrap();
    assert_eq!(visitor.text(&path).await, (200, "/hello".into()));
}

/// On one thread, an instance is idle again before its client has the response.
#[tokio::test]
async fn instance_is_reused_only_as_the_manifest_allows() {
    let (runtime, visitor) = serve(site("")).await;
    let ann = visitor.signed_in("ann").await;
    let bob = visitor.signed_in("bob").await;
    let elsewhere = visitor.with("x-forwarded-for", "192.0.2.1");
    let with_session = visitor.with("cookie", "session=1");
    for (reuse, expected) in [
        ("user", [1, 1, 2, 1, 1, 1, 2]),
        ("never", [1; 7]),
        ("always", [1, 2, 3, 4, 5, 6, 7]),
    ] {
        let manifest = format!("[web]\nreuse_instances = '{reuse}'");
        runtime.deploy(site(&manifest)).await.unwrap();
        let mut served = Vec::new();
        for client in [
            &ann,
            &bob,
            &ann,
            &visitor,
            &elsewhere,
            &with_session,
            &visitor,
        ] {
            served.push(client.json("/served").await);
        }
        assert_eq!(served, expected, "{reuse}");
    }
}

#[tokio::test]
async fn halt_of_the_app_stops_its_handler() {
    let (runtime, visitor) = serve(site("")).await;
    let app = runtime.app("site");
    app.halt("*").await.unwrap();
    let (status, problem) = visitor.text("/served").await;
    assert!(status == 503 && problem.contains("halted"), "{problem}");
    app.unhalt("*").await.unwrap();
    assert_eq!(visitor.json("/served").await, 1);
}
