//! Agents on the real binary.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn kill_9_in_mid_conversation_repeats_and_charges_no_finished_call_again() {
    let seen = AtomicUsize::new(0);
    let provider =
        model::start(
            move |asked| match (seen.fetch_add(1, Ordering::SeqCst), asked.turns) {
                (2, _) => asked.stall(&says("never finished")),
                (_, 0) => asked.answer(&calls(&[("add", json!({"a": 2, "b": 3}))])),
                (_, 1) => asked.answer(&calls(&[("remember", json!({"note": asked.results[0]}))])),
                _ => asked.answer(&says(format!("It is {}.", asked.results[0]))),
            },
        )
        .await;
    let dir = tempfile::tempdir().unwrap();
    let app = built("examples/assistant");
    let var = format!("model_url={}", provider.url);
    let serve = || Server::start(dir.path(), &["--app", app.to_str().unwrap(), "--var", &var]);
    let server = serve();
    let started = server
        .post(
            "assistant/actors/assistant/a/runs/chat",
            json!({"prompt": "2 + 3?"}),
        )
        .await
        .1;
    provider.wait_for(3).await;
    drop(server);

    let server = serve();
    let ended = server
        .get(&format!(
            "assistant/runs/{}?wait=60s",
            started["id"].as_str().unwrap()
        ))
        .await
        .1;
    assert_eq!(
        json!([
            ended["output"],
            ended["usage"]["model_calls"],
            ended["usage"]["tool_calls"],
            ended["usage"]["tokens_out"]
        ]),
        // The call that was cut off is taken to be as long as the others.
        json!(["It is 5.", 4, 2, 160])
    );
    let listed: Vec<_> = provider
        .requests()
        .iter()
        .map(|request| ModelRequest::of(request).turns)
        .collect();
    assert_eq!(listed, [0, 1, 2, 2]);
    let (_, answer) = server
        .post("assistant/actors/assistant/a/call/notes", "")
        .await;
    assert_eq!(answer, json!(["5"]));
    let first = &provider.requests()[0];
    assert_eq!(first.uri().path(), "/chat/completions");
    assert_eq!(first.headers().get("authorization"), None);
    assert_eq!(body(&provider, 0)["stream"], json!(true));
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_and_routes_lower_limits_approve_and_share_pools() {
    let provider = model::start(follow_prompt).await;
    let dir = tempfile::tempdir().unwrap();
    let more = "quotas = ['daily']\n\
        [quotas.daily]\n\
        period = '1d'\n\
        tokens_out = 5000\n\
        [pools.gpu]\n\
        slots = 1";
    let server = Server::start(
        &dir.path().join("data"),
        &[
            "--app",
            &probe_dir(dir.path(), &manifest(&provider, "", more)),
        ],
    );
    let cli = |arguments: &[&str]| server.cli(arguments).unwrap();
    let chat = json!({"prompt": json!([["add", {"a": 1, "b": 1}]]).to_string()}).to_string();
    let stopped = server.cli(&[
        "run",
        "probe/agent/a",
        "chat",
        &chat,
        "--limit",
        "max_tool_calls=0",
        "--limit",
        "max_cost_usd=0.5",
    ]);
    assert!(stopped.unwrap_err().contains("`max_tool_calls` limit of 0"));
    let (http_status, _) = server
        .post("probe/actors/agent/a/runs/chat?max_cost_usd=lots", &chat)
        .await;
    assert_eq!(http_status, 400);
    assert_eq!(
        cli(&[
            "runs",
            "text",
            &cli(&["run", "-d", "probe/agent/a", "chat", &chat])
        ]),
        r#"["2"]"#
    );
    assert!(cli(&["quotas", "probe"]).contains("tokens_out"));

    let asking = cli(&["run", "-d", "probe/agent/a", "ask-leave"]);
    eventually("it asks", async || {
        cli(&["approvals", "list", "probe"]).contains("May I?")
    })
    .await;
    let id = server.get("probe/approvals").await.1["items"][0]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    cli(&[
        "approvals",
        "reject",
        &format!("probe/{id}"),
        "-m",
        "not today",
    ]);
    assert!(cli(&["runs", "wait", &asking]).contains("not today"));

    let (status, slot) = server.post("probe/pools/gpu/slots", "").await;
    let refused = server
        .request("POST", "probe/pools/gpu/slots")
        .send()
        .await
        .unwrap();
    assert_eq!(status, 201);
    assert_eq!(refused.status().as_u16(), 429);
    assert!(refused.headers().contains_key("retry-after"));
    let release = server.request(
        "DELETE",
        &format!("probe/pools/gpu/slots/{}", slot["id"].as_str().unwrap()),
    );
    assert_eq!(Client::answer(release).await.unwrap().0, 204);
    cli(&[
        "pools",
        "report",
        "probe/gpu",
        "unhealthy",
        "--utilisation",
        "0.75",
    ]);
    assert!(cli(&["pools", "list", "probe"]).contains("0.75"));
}
