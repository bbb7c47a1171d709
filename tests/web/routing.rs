//! Host names, proxies, CORS and the listener.

use super::*;

#[tokio::test]
async fn request_goes_to_the_only_app_with_routes_or_else_by_its_host() {
    let (runtime, visitor) = serve(site("[web]\nhosts = ['Shop.Example.com']")).await;
    runtime.deploy(probe("")).await.unwrap();
    assert_eq!(visitor.json("/about").await["app"], "site");

    runtime.deploy(stock("stock", "")).await.unwrap();
    for (host, status, part) in [
        ("shop.example.com", 200, "site"),
        ("SHOP.example.com.:8080", 200, "site"),
        ("site.localhost:1", 200, "site"),
        ("stock.localhost", 200, "stock /about"),
        ("probe.localhost", 404, "no app has this host name"),
        ("www.shop.example.com", 404, "no app has this host name"),
        ("stock.localhost@shop.example.com", 400, "Host"),
    ] {
        let answer = visitor.with("host", host).text("/about").await;
        assert!(answer.0 == status && answer.1.contains(part), "{answer:?}");
    }
}

#[tokio::test]
async fn app_cannot_take_anothers_host_name_by_deployment_or_rollback() {
    let claim = |host: &str| format!("[web]\nhosts = ['{host}']");
    let (runtime, visitor) = serve(site(&claim("shop.example.com"))).await;
    for host in ["SHOP.example.com.", "site.localhost", "later.localhost"] {
        let error = runtime.deploy(stock("stock", &claim(host))).await;
        assert_error(&error.unwrap_err(), "conflict", &["belongs to another app"]);
    }

    runtime.deploy(site("")).await.unwrap();
    let successor = stock("stock", &claim("shop.example.com"));
    runtime.deploy(successor).await.unwrap();
    let error = runtime.app("site").roll_back(None).await.unwrap_err();
    assert_error(&error, "conflict", &["shop.example.com"]);
    let at_shop = visitor.with("host", "shop.example.com");
    assert_eq!(at_shop.text("/").await, (200, "stock /".into()));
}

#[tokio::test]
async fn mistakes_in_the_table_are_refused_with_their_line() {
    let runtime = start("").await;
    for (line, part) in [
        ("hosts = ['https://example.com']", "not a host name"),
        ("hosts = ['*.example.com']", "not a host name"),
        ("max_body = '1GiB'", "http_body_size"),
        ("rate_limit = { per_user = '0/s' }", "not a rate"),
        ("cors = { origins = ['example.com'] }", "not an origin"),
        ("cors = { origins = ['*'], credentials = true }", "any site"),
        ("fallback = 'index.html'", "`static`"),
        ("static = 'public'", "not uploaded"),
        ("models = []", "unknown field"),
    ] {
        let refused = runtime.deploy(site(&format!("[web]\n{line}"))).await;
        let error = refused.unwrap_err();
        assert!(error.message().contains(part), "{error}");
        assert!(error.message().contains("torpor.toml:2"), "{error}");
    }
    let error = runtime.deploy(probe("[web]")).await.unwrap_err();
    assert_error(&error, "invalid_manifest", &["nothing to serve"]);
}

#[tokio::test]
async fn forwarding_headers_are_believed_only_from_a_trusted_proxy() {
    let (runtime, through_proxy) = serve(site("")).await;
    let direct = Visitor::of(&runtime, WebOptions::default()).await;
    for (visitor, address, url) in [
        (through_proxy, "192.0.2.2", "https://site/about?a"),
        (direct, "127.0.0.1", "http://site/about?a"),
    ] {
        let visitor = visitor
            .with("host", "site")
            .with("x-forwarded-for", "192.0.2.1, 192.0.2.2, 127.0.0.9")
            .with("x-real-ip", "192.0.2.1")
            .with("x-forwarded-proto", "https");
        let about = visitor.json("/about?a").await;
        assert_eq!(about["address"], address);
        assert_eq!(about["url"], url);
        assert!(!about["headers"].as_str().unwrap().contains("192.0.2.1"));
    }
}

#[tokio::test]
async fn other_sites_can_read_only_what_is_declared() {
    const ALLOWED: &str = "access-control-allow-origin";
    let friend = "https://friend.example";
    let (runtime, visitor) = serve(site("")).await;
    let from_friend = visitor.with("origin", friend);
    assert_eq!(header(&from_friend.get("/about").await, ALLOWED), None);

    let manifest = format!("[web]\ncors = {{ origins = ['{friend}/'], credentials = true }}");
    runtime.deploy(site(&manifest)).await.unwrap();
    let preflight = from_friend
        .request("OPTIONS", "/about")
        .header("access-control-request-method", "PUT")
        .header("access-control-request-headers", "authorization");
    let preflight = preflight.send().await.unwrap();
    assert_eq!(preflight.status(), 204);
    for (name, value) in [
        (ALLOWED, friend),
        ("access-control-allow-methods", "PUT"),
        ("access-control-allow-headers", "authorization"),
        ("access-control-allow-credentials", "true"),
    ] {
        assert_eq!(header(&preflight, name), Some(value));
    }
    // The page must be able to see that its token is refused.
    let refused = from_friend.with("authorization", "Bearer x").get("/").await;
    assert_eq!(refused.status(), 401);
    assert_eq!(header(&refused, ALLOWED), Some(friend));
    let from_stranger = visitor.with("origin", "https://friend.example.org");
    assert_eq!(header(&from_stranger.get("/about").await, ALLOWED), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn server_keeps_the_two_origins_apart_traces_requests_and_drains_them() {
    let collector = Mock::echo().await;
    let dir = tempfile::tempdir().unwrap();
    let app = built("tests/guests/site");
    let arguments = ["--web-listen", "127.0.0.1:0", "--grace", "60s", "--app"];
    let mut command = Server::command(dir.path(), &arguments);
    command.arg(app);
    let mut server = Server::spawn(command.env("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url));
    let visitor = server.visitor();
    for path in ["/", "/healthz", "/v1/apps", "/dashboard/index.html"] {
        assert_eq!(visitor.text(path).await, (404, String::new()));
    }
    assert_eq!(Visitor::new(&server.url).status("/about").await, 401);
    assert_eq!(server.get("site").await.1["web"]["handler"], true);
    assert_eq!(visitor.json("/rooms/a/call").await, 1);

    let mut echo = Raw::begin(&visitor, "POST /echo", CHUNKED).await;
    assert_eq!(echo.status().await, 200);
    server.terminate();
    eventually("it stops accepting", async || {
        TcpStream::connect(visitor.address()).await.is_err()
    })
    .await;
    echo.send_chunk("late").await;
    echo.send_chunk("").await;
    echo.read_until("late\r\n0\r\n\r\n").await;
    assert!(server.exit_status().await.success());

    let mut exported = String::new();
    for request in collector.requests() {
        exported += &String::from_utf8_lossy(request.body());
    }
    assert!(exported.contains("/rooms/a/call") && exported.contains("turn room/increment"));
}
