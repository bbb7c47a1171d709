//! The core routes and examples that clients depend on, checked literally against the real binary.

use crate::support::*;

fn has_members(value: &Value, names: &[&str]) -> bool {
    names.iter().all(|name| value.get(name).is_some())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_examples_answer_at_each_of_the_core_routes() {
    let outside = Mock::start(|_| Reply::Text("{}".into())).await;
    let dir = tempfile::tempdir().unwrap();
    let apps = ["counter", "pipeline", "orders"]
        .map(|app| format!("--app={}", built(&format!("examples/{app}")).display()));
    let vars = ["target_url", "provider_url"].map(|name| format!("--var={name}={}", outside.url));
    let server = Server::start(
        dir.path(),
        &Vec::from_iter(apps.iter().chain(&vars).map(String::as_str)),
    );
    let get = async |path: &str| server.ok("GET", path, Value::Null).await;

    let response = server
        .http
        .get(format!("{}/healthz", server.url))
        .send()
        .await
        .unwrap();
    assert_eq!(response.status(), 200);
    for path in ["/metrics", "/openapi.json", "/"] {
        let request = server
            .http
            .get(format!("{}{path}", server.url))
            .bearer_auth(TOKEN);
        assert_eq!(request.send().await.unwrap().status(), 200, "{path}");
    }
    assert_eq!(
        server
            .post("counter/actors/counter/a/call/increment", "")
            .await,
        (200, json!(1))
    );
    let (http_status, _) = server
        .post(
            "counter/actors/counter/a/call/increment-later",
            json!({"ms": 0}),
        )
        .await;
    assert_eq!(http_status, 200);
    eventually("the alarm fires", async || {
        server.post("counter/actors/counter/a/call/get", "").await.1 == 2
    })
    .await;

    assert_eq!(
        server.post("orders/actors/order/a/call/place", "").await.0,
        200
    );
    let events = async || get("orders/actors/order/a/events").await;
    eventually("it is charged", async || {
        events().await["items"][1]["kind"] == "order.charged"
    })
    .await;
    assert!(has_members(&events().await, &["next"]));
    assert!(has_members(
        &events().await["items"][0],
        &["seq", "kind", "payload", "at"]
    ));

    let start = async |handler: &str, input| {
        server
            .post(&format!("pipeline/actors/worker/a/runs/{handler}"), input)
            .await
    };
    for (handler, member) in [
        ("steps", "steps"),
        ("fetch", "count"),
        ("fan-out", "children"),
    ] {
        let (status, run) = start(&format!("{handler}?wait=30s"), json!({member: 2})).await;
        assert_eq!(status, 200, "{run}");
        assert_eq!(run["status"], "completed", "{run}");
        assert_eq!(run["output"], 2, "{run}");
    }
    for (action, status) in [("signals/go", "completed"), ("cancel", "cancelled")] {
        let (started, run) = start("wait", json!({"signal": "go", "timeouts_ms": [600_000]})).await;
        let run = format!("pipeline/runs/{}", run["id"].as_str().unwrap());
        assert_eq!(started, 202);
        assert_eq!(server.post(&format!("{run}/{action}"), "").await.0 / 100, 2);
        let ended = get(&format!("{run}?wait=30s")).await;
        assert_eq!(ended["status"], status, "{ended}");
        assert!(
            has_members(&ended, &["id", "output", "error", "limit_hit"]),
            "{ended}"
        );
        assert_eq!(server.post(&format!("{run}/{action}"), "").await.0, 409);
        assert!(get(&format!("{run}/log")).await["items"][0].is_object());
        assert!(get(&format!("{run}/report")).await.is_object());
    }

    let settings = json!({
        "kill_switch": ["worker"],
        "paused": ["worker"],
        "budget_ceiling_usd": 5,
        "max_parallel_runs": 3,
        "dark_launch": {"steps": 50},
    });
    server
        .ok("PATCH", "pipeline/settings", settings.clone())
        .await;
    let names = Vec::from_iter(settings.as_object().unwrap().keys().map(String::as_str));
    assert!(has_members(&get("pipeline/settings").await, &names));
    assert!(get("pipeline/world").await.is_object());
    assert_eq!(
        start("steps", json!({"steps": 1})).await.1["code"],
        "kill_switch_active"
    );
}
