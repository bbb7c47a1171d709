//! Tokens, roles and the capability that each route needs.

use super::*;

const PUBLIC: [&str; 7] = [
    "/",
    "/dashboard/{file}",
    "/healthz",
    "/livez",
    "/openapi.json",
    "/readyz",
    "/v1/apps/{app}/webhooks/{id}",
];

fn serve() -> (Server, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let probe = probe_dir(
        dir.path(),
        "mcp.tools = ['job/script', 'counter/increment']",
    );
    let counter = built("examples/counter");
    (
        Server::start(
            &dir.path().join("data"),
            &["--app", &probe, "--app", counter.to_str().unwrap()],
        ),
        dir,
    )
}

async fn ask(server: &Server, token: &str, method: &str, path: &str, body: Value) -> (u16, Value) {
    let path = if path.starts_with('/') {
        path.into()
    } else {
        format!("/v1/apps/{path}")
    };
    let request = server
        .http
        .request(method.parse().unwrap(), format!("{}{path}", server.url))
        .body(body.to_string());
    let accept = if path.ends_with("mcp") {
        "application/json, text/event-stream"
    } else {
        "*/*"
    };
    let request = request.header("accept", accept);
    Client::answer(
        request
            .header("content-type", "application/json")
            .bearer_auth(token),
    )
    .await
    .unwrap()
}

fn token(server: &Server, principal: &str, role: &str) -> String {
    server
        .cli(&["tokens", "create", principal, "--role", role])
        .unwrap()
}

#[tokio::test]
async fn every_route_needs_its_capability_and_only_in_its_own_app() {
    let (server, _dir) = serve();
    let description = ask(&server, "", "GET", "/openapi.json", json!(null))
        .await
        .1;
    let stranger = token(&server, "counter/stranger", "admin");
    let all = torpor_runtime::Capability::ALL;
    server.cli(&["roles", "set", "probe/lacking"]).unwrap();
    let lacking = token(&server, "probe/lacking", "lacking");
    let mut routes = 0;
    for (template, operations) in description["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let needs = operation["x-capability"].as_str().unwrap();
            let method = method.to_uppercase();
            assert_eq!(
                ["public", "signature"].contains(&needs),
                PUBLIC.contains(&&**template),
                "{template} needs {needs}"
            );
            if PUBLIC.contains(&&**template) {
                continue;
            }
            let path = template
                .replace("{app}", "probe")
                .replace("{run}", &"0".repeat(32))
                .replace(['{', '}'], "");
            let status = async |token: &str| ask(&server, token, &method, &path, json!({})).await.0;
            assert_eq!(status("").await, 401, "{method} {path}");
            assert!(
                needs == "any-token" || !path.contains("probe") || status(&stranger).await == 403,
                "{method} {path}"
            );
            let others: Vec<_> = all
                .iter()
                .filter(|capability| json!(capability) != needs)
                .collect();
            let (http_status, _) = ask(
                &server,
                TOKEN,
                "PUT",
                "probe/roles/lacking",
                json!({"capabilities": others}),
            )
            .await;
            assert_eq!(http_status, 204);
            assert_eq!(
                status(&lacking).await,
                if path == "/v1/me" { 200 } else { 403 },
                "{method} {path} without {needs}"
            );
            routes += 1;
        }
    }
    assert!(routes > 100, "{routes}");
    let apps = ask(&server, &stranger, "GET", "/v1/apps", json!(null))
        .await
        .1;
    assert_eq!(apps["items"].as_array().unwrap().len(), 1);
    assert_eq!(apps["items"][0]["name"], "counter");
}

#[tokio::test]
async fn a_grant_holds_for_its_class_and_handler_by_every_way_in() {
    let (server, _dir) = serve();
    let caller = token(&server, "probe/shop", "caller:agent/ask-leave");
    let reviewer = token(&server, "probe/desk", "reviewer:agent");
    let other = server
        .post(
            "probe/actors/job/a/runs/script?wait=30s",
            json!({"ops": []}),
        )
        .await
        .1["id"]
        .as_str()
        .unwrap()
        .to_owned();
    let (status, own) = ask(
        &server,
        &caller,
        "POST",
        "probe/actors/agent/a/runs/ask-leave",
        json!({}),
    )
    .await;
    assert_eq!((status, &own["principal"]), (202, &json!("shop")));
    let own = format!("probe/runs/{}", own["id"].as_str().unwrap());
    for (method, path, expected) in [
        ("GET", own.clone(), 200),
        ("POST", format!("{own}/cancel"), 403),
        ("GET", format!("probe/runs/{other}"), 403),
        ("POST", "probe/actors/agent/a/runs/again".into(), 403),
        ("POST", "probe/actors/agent/a/call/note".into(), 403),
        ("GET", "probe/world".into(), 403),
    ] {
        assert_eq!(
            ask(&server, &caller, method, &path, json!({})).await.0,
            expected,
            "{path}"
        );
    }
    let (_, body) = ask(&server, &caller, "GET", "probe/runs", json!(null)).await;
    assert_eq!(body["items"].as_array().unwrap().len(), 1);
    for tool in ["job_script", "counter_increment"] {
        let call = json!({
            "jsonrpc": "2.0",
            "id": 1,
            "method": "tools/call",
            "params": {"name": tool, "arguments": {"ops": []}},
        });
        let answer = ask(&server, &caller, "POST", "probe/mcp", call).await.1;
        assert!(
            answer["result"]["content"][0]["text"]
                .as_str()
                .unwrap()
                .contains("lacks the capability"),
            "{answer}"
        );
    }

    eventually("it asks", async || {
        server.get(&own).await.1["approval"].is_string()
    })
    .await;
    let approve = format!(
        "probe/approvals/{}/approve",
        server.get(&own).await.1["approval"].as_str().unwrap()
    );
    for (token, expected) in [
        (&caller, 403),
        (&token(&server, "probe/ops", "operator"), 403),
        (&reviewer, 200),
        (&reviewer, 409),
    ] {
        assert_eq!(
            ask(&server, token, "POST", &approve, json!({"comment": "yes"}))
                .await
                .0,
            expected
        );
    }
    assert_eq!(
        server.get(&format!("{own}?wait=30s")).await.1["output"],
        json!({"approved": true, "by": "desk", "comment": "yes"})
    );
    let export = server.cli(&["audit", "export", "probe"]).unwrap();
    assert_eq!(
        export
            .matches(r#""principal":"shop","action":"access","outcome":"denied""#)
            .count(),
        8
    );
}

#[tokio::test]
async fn a_token_is_stored_hashed_and_stops_when_it_expires_or_is_revoked() {
    let (server, dir) = serve();
    let revoked = token(&server, "probe/a", "viewer");
    let brief = server
        .cli(&[
            "tokens",
            "create",
            "probe/b",
            "--role",
            "viewer",
            "--lifetime",
            "1ms",
        ])
        .unwrap();
    let status = async |token: &str| {
        ask(&server, token, "GET", "probe/settings", json!(null))
            .await
            .0
    };
    eventually("it expires", async || status(&brief).await == 401).await;
    assert_eq!(status(&revoked).await, 200);
    assert_eq!(status(&revoked[..revoked.len() - 1]).await, 401);
    let backup = dir.path().join("backup");
    server.cli(&["backup", backup.to_str().unwrap()]).unwrap();
    let stored = String::from_utf8_lossy(&std::fs::read(backup).unwrap()).into_owned();
    assert!(stored.contains("token.create") && !stored.contains(&revoked[20..]));
    for listed in server.get("probe/tokens").await.1["items"]
        .as_array()
        .unwrap()
    {
        server
            .cli(&[
                "tokens",
                "revoke",
                &format!("probe/{}", listed["id"].as_str().unwrap()),
            ])
            .unwrap();
    }
    assert_eq!(status(&revoked).await, 401);
    let error = server
        .cli(&["tokens", "create", "probe/a", "--role", "boss"])
        .unwrap_err();
    assert!(error.contains("`reviewer`"));
    let error = server
        .cli(&["tokens", "create", "probe/schedule:x", "--role", "viewer"])
        .unwrap_err();
    assert!(error.contains("the runtime's"));
}
