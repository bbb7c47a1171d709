//! Runs, jobs and streams belong to a principal, and a grant can be for one actor.

use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::Message;

use super::*;
use crate::support::token_client::TokenClient;

const SOURCE: &str = "[subscriptions.jobs]\n\
    topic = 'jobs'\n\
    start = 'job/script'\n\
    actor = 'payload.name'\n\
    with.ops = '[]'";

async fn ids(holder: &TokenClient, path: &str, member: &str) -> Vec<String> {
    let (status, page) = holder.get(path).await;
    assert_eq!(status, 200, "{path}");
    page["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item[member].as_str().unwrap().to_owned())
        .collect()
}

async fn mcp(holder: &TokenClient, method: &str, params: Value) -> Value {
    let request = holder
        .request("POST", "mcp")
        .header("content-type", "application/json")
        .header("accept", "application/json, text/event-stream")
        .body(json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string());
    Client::answer(request).await.unwrap().1["result"].take()
}

#[tokio::test(flavor = "multi_thread")]
async fn caller_reaches_only_its_own_runs_by_every_route() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let ann = TokenClient::new(&client, "ann", "caller").await;
    let bob = TokenClient::new(&client, "bob", "caller").await;
    let waiting = ann.launch("job_id=job-1", waits()).await;
    let asking = ann.post("actors/agent/a/runs/ask-leave", json!({})).await["id"]
        .as_str()
        .unwrap()
        .to_owned();
    let ended = ann
        .launch(
            "wait=30s",
            json!([{"large": 20_000}, {"spawn": []}, "join_all"]),
        )
        .await;
    let digest = ann.get(&format!("runs/{ended}")).await.1["artifact"]["digest"]
        .as_str()
        .unwrap()
        .to_owned();
    let own = bob.launch("", waits()).await;
    runtime.settle().await;

    // Each route that needs a capability on runs refuses Bob, or shows him nothing of Ann's.
    let description = Client::answer(client.http.get(format!("{}/openapi.json", client.url)))
        .await
        .unwrap()
        .1;
    let mut tried = 0;
    for (template, operations) in description["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let needs = operation["x-capability"].as_str().unwrap();
            if !["runs.read", "runs.signal", "jobs.read"].contains(&needs) {
                continue;
            }
            let path = template.strip_prefix("/v1/apps/{app}/").unwrap();
            let path = path
                .replace("{run}", &waiting)
                .replace("{signal}", "go")
                .replace("{class}/{name}", "job/a");
            let path = path
                .replace("artifacts/{id}", &format!("artifacts/{digest}"))
                .replace("{id}", "job-1");
            let (status, answer) = bob.ask(&method.to_uppercase(), &path, json!({})).await;
            let expected = match &*path {
                "runs" | "actors/job/a/runs" | "approvals" => 200,
                "jobs/job-1" => 404,
                _ => 403,
            };
            assert_eq!(status, expected, "{method} {path}: {answer}");
            tried += 1;
        }
    }
    assert!(tried > 20, "{tried}");
    for path in ["runs", "actors/job/a/runs", "runs?active=true"] {
        assert_eq!(ids(&bob, path, "id").await, [own.as_str()], "{path}");
    }
    for path in [
        "runs?principal=ann",
        "runs?job_id=job-1",
        &format!("runs?parent={ended}"),
        "approvals",
    ] {
        assert!(ids(&bob, path, "id").await.is_empty(), "{path}");
    }

    assert_eq!(ids(&ann, "approvals", "run").await, [asking]);
    let children = ids(&ann, &format!("runs?parent={ended}"), "id").await;
    for path in [
        format!("runs/{}/log", children[0]),
        format!("artifacts/{digest}"),
        "jobs/job-1".into(),
    ] {
        assert_eq!(ann.get(&path).await.0, 200, "{path}");
    }
    let stored = app(&runtime)
        .put_artifact("for anyone who knows its digest")
        .await
        .unwrap();
    assert_eq!(bob.get(&format!("artifacts/{stored}")).await.0, 200);
    ann.post(&format!("runs/{waiting}/signals/go"), json!("ann's"))
        .await;
    assert_eq!(output(&runtime, &waiting).await, json!(["ann's"]));
    let visible = ids(
        &TokenClient::new(&client, "vic", "viewer").await,
        "runs",
        "id",
    )
    .await;
    assert_eq!(visible.len(), 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn run_that_a_sockets_turn_starts_belongs_to_whoever_opened_the_socket_or_made_its_ticket() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let ann = TokenClient::new(&client, "ann", "caller").await;
    let bob = TokenClient::new(&client, "bob", "caller").await;
    for query in [
        String::new(),
        format!("&ticket={}", ann.ticket("hall/h", Value::Null).await),
    ] {
        let mut socket = ann
            .connect(&format!("actors/hall/h/socket?name=ann{query}"))
            .await
            .unwrap();
        socket
            .send(Message::text(json!("start").to_string()))
            .await
            .unwrap();
        let run = format!("runs/{}", socket.next().await.unwrap().unwrap());
        runtime.settle().await;
        assert_eq!(ann.get(&run).await.1["principal"], "ann");
        assert_eq!(bob.get(&run).await.0, 403);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn job_id_finds_the_callers_own_run_or_the_one_that_an_operator_put_in_its_place() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let ann = TokenClient::new(&client, "ann", "caller").await;
    let bob = TokenClient::new(&client, "bob", "caller").await;
    let first = ann.launch("job_id=1&summary=for-ann", waits()).await;
    runtime.advance(SECOND).await;
    bob.launch("job_id=1&summary=for-bob", waits()).await;
    runtime.advance(SECOND).await;
    let restarted = run(&runtime, &first)
        .restart(torpor_runtime::Code::Same)
        .await
        .unwrap();
    signal(&runtime, &restarted.id, "go", Value::Null).await;

    for (holder, request, status) in [
        (&ann, "for-ann", "succeeded"),
        (&bob, "for-bob", "in_progress"),
    ] {
        let job = holder.get("jobs/1").await.1;
        assert_eq!(job["request"], json!(request));
        assert_eq!(job["status"], json!(status));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn apps_own_role_can_be_held_to_its_holders_runs() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let define = [
        "roles",
        "set",
        "probe/owner",
        "runs.start",
        "runs.read",
        "runs.manage",
        "--own-runs",
    ];
    tokio::task::block_in_place(|| client.cli(&define)).unwrap();
    let ann = TokenClient::new(&client, "ann", "owner").await;
    let own = ann.launch("", waits()).await;
    let other = script(&runtime, waits()).await;
    for (run, action, status) in [
        (&other, "fork", 403),
        (&other, "cancel", 403),
        (&own, "fork", 202),
        (&own, "cancel", 200),
    ] {
        assert_eq!(
            ann.ask("POST", &format!("runs/{run}/{action}"), json!({}))
                .await
                .0,
            status,
            "{action}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn waking_an_inbox_run_tells_a_caller_nothing_that_it_holds() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    runtime
        .probe("clerk", "a")
        .send("letter", json!({}), SendOptions::default())
        .await
        .unwrap();
    runtime.settle().await;
    let woken = TokenClient::new(&client, "ann", "caller")
        .await
        .post("actors/clerk/a/wake", Value::Null)
        .await;
    assert_eq!(woken["principal"], "actor:clerk/a");
    assert_eq!(woken.get("output"), None);
    let answer = client
        .ok("POST", "probe/actors/clerk/a/wake", Value::Null)
        .await;
    assert!(answer.get("output").is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn grant_for_one_actor_holds_for_that_actor_by_every_way_in() {
    let runtime = start(&format!(
        "mcp.tools = ['job/script', 'job/start', 'counter/increment']\n{SOURCE}"
    ))
    .await;
    let client = Client::of(&runtime).await;
    let ann = TokenClient::new(&client, "ann", "operator:job@ann@example.com/1").await;
    let other = script(&runtime, waits()).await;
    let input = json!({"ops": []});
    for (name, is_granted) in [("ann@example.com/1", true), ("a", false)] {
        let actor = format!("actors/job/{}", name.replace('/', "%2F"));
        for (method, path, body) in [
            ("POST", format!("{actor}/runs/script"), input.clone()),
            ("POST", format!("{actor}/call/start"), input.clone()),
            ("POST", format!("{actor}/send/start"), input.clone()),
            ("POST", format!("{actor}/tickets"), json!({})),
            ("GET", format!("{actor}/storage"), json!({})),
            ("POST", "sources/jobs/fire".into(), json!({"name": name})),
        ] {
            let (status, answer) = ann.ask(method, &path, body).await;
            if is_granted {
                assert!(status < 300, "{path} for {name}: {answer}");
            } else {
                assert_eq!(status, 403, "{path} for {name}: {answer}");
            }
        }
        for tool in ["job_script", "job_start"] {
            let result = mcp(
                &ann,
                "tools/call",
                json!({"name": tool, "arguments": {"actor": name, "ops": []}}),
            )
            .await;
            assert_eq!(result["isError"], !is_granted, "{result}");
        }
    }
    runtime.settle().await;
    let listed = mcp(&ann, "tools/list", json!({})).await;
    assert_eq!(listed["tools"].as_array().unwrap().len(), 2);
    assert_eq!(ids(&ann, "runs", "name").await, ["ann@example.com/1"; 6]);
    for path in [
        "actors?class=job",
        "actors/counter/ann@example.com%2F1",
        &format!("runs/{other}"),
    ] {
        assert_eq!(ann.get(path).await.0, 403, "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn grant_that_names_no_handler_or_class_is_refused() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let create = |grant: &str| {
        tokio::task::block_in_place(|| {
            client.cli(&["tokens", "create", "probe/ann", "--role", grant])
        })
    };
    for (grant, part) in [
        (
            "caller:counter/ann",
            "For one actor, write `caller:counter@ann`",
        ),
        (
            "caller:counter/Ann",
            "For one actor, write `caller:counter@Ann`",
        ),
        ("caller:customer", "has no class `customer`"),
        ("caller@ann", "needs its `class`"),
        ("caller:counter@", "is empty"),
    ] {
        let refusal = create(grant).unwrap_err();
        assert!(refusal.contains(part), "{grant}: {refusal}");
    }
    for grant in [
        "caller:counter/increment@ann",
        "caller:job/script",
        "caller:clerk/letter@ann",
    ] {
        create(grant).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn grant_for_a_message_to_an_inbox_needs_its_actor() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let arguments = [
        "tokens",
        "create",
        "probe/ann",
        "--role",
        "caller:clerk/ann",
    ];
    let refusal = tokio::task::block_in_place(|| client.cli(&arguments)).unwrap_err();
    for form in ["`caller:clerk@ann`", "`caller:clerk/ann@ACTOR`"] {
        assert!(refusal.contains(form), "{refusal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn stream_is_found_only_by_its_ticket_by_equal_claims_of_one_issuer_and_by_that_issuer() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let ann = TokenClient::new(&client, "ann", "caller").await;
    let bob = TokenClient::new(&client, "bob", "caller").await;
    let operator = TokenClient::new(&client, "ops", "operator").await;
    for (claims, is_shared) in [(Value::Null, false), (json!({"user": 7}), true)] {
        let ticket = ann.ticket("book/b", claims.clone()).await;
        let id = ann
            .post(
                &format!("actors/book/b/streams/echo?ticket={ticket}"),
                json!({}),
            )
            .await["id"]
            .take();
        for (holder, ticket, finds) in [
            (&ann, Some(ticket.clone()), true),
            (
                &ann,
                Some(ann.ticket("book/b", claims.clone()).await),
                is_shared,
            ),
            (
                &bob,
                Some(bob.ticket("book/b", claims.clone()).await),
                false,
            ),
            (&ann, None, true),
            (&bob, None, false),
            (&operator, None, true),
        ] {
            let query = ticket
                .map(|ticket| format!("?ticket={ticket}"))
                .unwrap_or_default();
            let attached = holder
                .request("GET", &format!("actors/book/b/streams/{id}{query}"))
                .send()
                .await
                .unwrap();
            let sent = holder
                .ask(
                    "POST",
                    &format!("actors/book/b/streams/{id}/frames{query}"),
                    json!(1),
                )
                .await;
            assert_eq!(
                (attached.status().as_u16(), sent.0),
                if finds { (200, 202) } else { (404, 404) }
            );
        }
    }
}
