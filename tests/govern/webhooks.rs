//! What GitHub and Slack send, and what they need in answer.

use super::sources::{SECRET, signed};
use super::*;

async fn serve(scheme: &str) -> (TestRuntime, Client) {
    let table = format!(
        "[webhooks.in]\nscheme = '{scheme}'\nsecret = 'hook'\nstart = 'job/script'\nwith.ops = '[]'"
    );
    let runtime = start_with(builder().secret("probe", "hook", SECRET), probe(&table)).await;
    let client = Client::of(&runtime).await;
    (runtime, client)
}

async fn deliver(client: &Client, headers: http::HeaderMap, body: &'static str) -> (u16, String) {
    let request = client
        .http
        .post(format!("{}/v1/apps/probe/webhooks/in", client.url));
    let response = request.headers(headers).body(body).send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

async fn from_github(client: &Client, id: &str, event: &str, body: &'static str) -> (u16, String) {
    let mut headers = signed("github", id, 0, body);
    headers.insert("x-github-event", event.parse().unwrap());
    deliver(client, headers, body).await
}

#[tokio::test(flavor = "multi_thread")]
async fn github_body_makes_one_run_under_any_id() {
    let (runtime, client) = serve("github").await;
    let first = from_github(&client, "1", "push", r#"{"after": "a"}"#).await;
    assert_eq!(first.0, 200);
    assert_eq!(
        from_github(&client, "2", "push", r#"{"after": "a"}"#).await,
        first
    );
    assert_eq!(
        from_github(&client, "3", "release", r#"{"after": "a"}"#).await,
        first
    );
    // An old body that was replayed under a future delivery's id does not block that delivery.
    assert_ne!(
        from_github(&client, "2", "push", r#"{"after": "b"}"#).await,
        first
    );
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn github_ping_is_answered_and_starts_nothing() {
    let (runtime, client) = serve("github").await;
    let ping =
        r#"{"zen": "Keep it logically awesome.", "hook_id": 7, "hook": {"type": "Repository"}}"#;
    for event in ["ping", "push"] {
        assert_eq!(
            from_github(&client, "1", event, ping).await,
            (200, r#"{"ping":"ping"}"#.into())
        );
    }
    assert_eq!(
        deliver(&client, signed("github", "1", 0, "{}"), ping)
            .await
            .0,
        401
    );
    assert!(list(&runtime, RunFilter::default()).await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn slack_command_and_interaction_start_a_run_and_get_an_empty_body() {
    let (runtime, client) = serve("slack").await;
    let now = runtime.now().unix_ms() / 1000;
    let command = "command=%2Fweather&text=94070&trigger_id=1.2.3";
    let interaction =
        "payload=%7B%22type%22%3A%22view_submission%22%2C%22trigger_id%22%3A%224.5.6%22%7D";
    for body in [command, interaction, command] {
        assert_eq!(
            deliver(&client, signed("slack", "", now, body), body).await,
            (200, String::new())
        );
    }
    let mut unsigned = http::HeaderMap::new();
    unsigned.insert(
        "content-type",
        "application/x-www-form-urlencoded".parse().unwrap(),
    );
    assert_eq!(
        deliver(&client, unsigned.clone(), "ssl_check=1&token=x")
            .await
            .0,
        200
    );
    assert_eq!(deliver(&client, unsigned, command).await.0, 401);
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 2);
}
