//! An installation with a row in every table and all kinds of work waiting, and how that work is
//! brought to its end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::TryStreamExt;
use torpor_runtime::Status;

use super::*;
use crate::runs::{count_of, info, launch, run, script};

const MANIFEST: &str = r#"
vars.url = "http://example.test"
models.main = { provider = "openai", url = "{vars.url}/v1", model = "m", prices = { input = 1, output = 10 } }
secrets.key.hosts = ["{vars.url}"]
notifications.reviewers = { url = "{vars.url}/notify", secret = "key" }
pools.gpu.slots = 2
quotas.daily = { per = "actor", period = "1d", tool_calls = 100, tokens_out = 50000 }
topics.wide.push_up_to = 1
triggers.errand = { egress = ["{vars.url}"], retry = { attempts = 1 } }
schedules.hourly = { cron = "30 * * * *", start = "job/script", payload = { ops = [] } }
subscriptions.news = { topic = "news", start = "job/script", with = { ops = "[]" } }
evaluators.length = { start = "agent/grade", of = ["job/script"] }

[actors]
job.egress = ["{vars.url}"]
peer.retry = { delay = "1m" }
bell.retry = { attempts = 1 }
agent = { models = ["main"], quotas = ["daily"], secrets = ["key"], egress = ["{vars.url}"], require_approval = ["own-loop"] }

[flows.payout]
class = "agent"
nodes.twice = { step = "double", with = { n = "input.n" } }
nodes.review = { gate = "Is it right?", after = ["twice"] }
nodes.out = { output = "nodes.twice", after = ["review"] }
"#;

/// The world outside, which stalls or refuses some requests until it has recovered.
pub struct Outside {
    mock: Mock,
    has_recovered: Arc<AtomicBool>,
}

impl Outside {
    pub async fn start() -> Self {
        let has_recovered = Arc::new(AtomicBool::new(false));
        let recovered = has_recovered.clone();
        let mock = Mock::start(move |request| match request.uri().path() {
            "/v1/chat/completions" => match model::ModelRequest::of(request) {
                asked if asked.prompt == "hold" => asked.stall(&model::says("at last")),
                asked => model::follow_prompt(&asked),
            },
            "/notify" if !recovered.load(Ordering::SeqCst) => Reply::Status(500),
            path => Reply::Text(path.into()),
        });
        Self {
            mock: mock.await,
            has_recovered,
        }
    }

    pub fn builder(&self) -> Builder {
        builder()
            .master_key(MASTER_KEY)
            .var("url", &self.mock.url)
            .limit("queued_messages", "4")
    }
}

async fn post(client: &Client, path: &str, body: Value) -> Value {
    client.ok("POST", &format!("probe/{path}"), body).await
}

async fn items(client: &Client, path: &str) -> Vec<Value> {
    serde_json::from_value(
        client
            .ok("GET", &format!("probe/{path}"), Value::Null)
            .await["items"]
            .take(),
    )
    .unwrap()
}

async fn keyed_increment(client: &Client) -> Value {
    let request = client
        .request("POST", "probe/actors/counter/a/call/increment")
        .header("idempotency-key", "k");
    Client::answer(request).await.unwrap().1
}

async fn actors(runtime: &TestRuntime, client: &Client) {
    keyed_increment(client).await;
    let posted = json!([["posted", {"account": "ann", "amount": 5}], ["noted", {"é": [1.5]}]]);
    for (call, arguments) in [
        ("store/a/call/put", json!({"entries": {"old": 1}})),
        ("store/a/call/start-over", json!({"key": "first"})),
        (
            "store/a/call/put",
            json!({"entries": {"k": {"deep": [null]}}}),
        ),
        ("bell/later/call/arm", json!({"ms": 60_000})),
        ("bell/cracked/call/arm", json!({"ms": 0, "failures": 9})),
        (
            "peer/a/call/tell",
            json!({"to": "b", "texts": ["later"], "delay_ms": 60_000, "id": "m"}),
        ),
        (
            "peer/a/call/tell",
            json!({"to": "b", "texts": ["fatal", "now"]}),
        ),
        ("peer/c/call/follow", json!({"topic": "news", "on": true})),
        ("clerk/a/send/letter", json!({})),
        ("book/a/call/append", json!({"facts": posted})),
        ("book/a/call/file", json!({"bytes": 10})),
        ("book/a/call/post-later", json!({"delays_ms": [60_000]})),
        (
            "book/a/call/enqueue",
            json!({"trigger": "errand", "input": {"needs": "never"}}),
        ),
    ] {
        post(client, &format!("actors/{call}"), arguments).await;
    }
    // Full inboxes, so that the topic is left with an outbox, a backlog and a cursor.
    for name in 0..6 {
        post(
            client,
            &format!("actors/peer/full-{name}/call/follow"),
            json!({"topic": "wide", "on": true}),
        )
        .await;
        for _ in 0..4 {
            post(
                client,
                &format!("actors/peer/full-{name}/send/hear"),
                json!({"text": "poison"}),
            )
            .await;
        }
    }
    let followers = (0..260)
        .map(|name| json!({"class": "peer", "name": format!("many-{name}"), "method": "hear"}));
    post(
        client,
        "topics/wide/followers",
        json!({"followers": Value::from_iter(followers)}),
    )
    .await;
    for topic in ["wide", "news"] {
        post(
            client,
            &format!("topics/{topic}/emit"),
            json!({"text": topic}),
        )
        .await;
    }
    runtime.settle().await;
}

/// A run that is paused at work, resumed, and cut off by a crash once it is leased again.
async fn spinning_run(runtime: &TestRuntime) -> String {
    let id = launch(runtime, json!([{"spin": {"checks": true}}])).await;
    eventually("it is at work", async || {
        info(runtime, &id).await.status == Status::Running
    })
    .await;
    run(runtime, &id).pause().await.unwrap();
    runtime.settle().await;
    runtime.crash_after(2);
    // The crash may come before its answer.
    drop(run(runtime, &id).resume().await);
    eventually("it has crashed", async || runtime.has_crashed()).await;
    id
}

/// Runs that wait for a retry, and runs that an operator has changed.
async fn steered_runs(runtime: &TestRuntime, client: &Client, url: &str) {
    script(runtime, json!([{"fail": {"permanent": false}}])).await;
    script(
        runtime,
        json!([{"get_with": {"url": format!("{url}/notify"), "attempts": 3}}]),
    )
    .await;
    let id = script(runtime, json!([{"step": "s"}, {"signal": "go"}])).await;
    let note = json!({"seq": info(runtime, &id).await.last_seq + 1, "kind": "seen", "payload": 1});
    for (action, body) in [
        ("log", note),
        ("migrate", json!({"version": 1})),
        ("fork", Value::Null),
    ] {
        post(client, &format!("runs/{id}/{action}"), body).await;
    }
    post(client, "actors/agent/a/runs/ask-leave", json!({})).await;
    runtime.settle().await;
    post(
        client,
        &format!(
            "approvals/{}/reject",
            items(client, "approvals").await[0]["id"].as_str().unwrap()
        ),
        Value::Null,
    )
    .await;
}

async fn runs(runtime: &TestRuntime, client: &Client, url: &str) {
    let script = async |ops: Value| {
        post(client, "actors/job/a/runs/script", json!({"ops": ops})).await["id"].take()
    };
    let go = json!({"signal": "go"});
    script(json!([{"step": "s"}, {"get": format!("{url}/page")}, {"bump": "b"}, {"tell": "told"}]))
        .await;
    script(json!([{"fail": {"permanent": true}}])).await;
    let first =
        script(json!(["entropy", {"large": 300_000}, go, "entropy", {"signal": "early"}])).await;
    post(
        client,
        &format!("runs/{}/signals/early", first.as_str().unwrap()),
        json!(7),
    )
    .await;
    script(json!([{"spawn": [{"sleep": 60_000}]}, {"spawn": []}, "join_all", {"join": first}]))
        .await;
    script(json!([{"join": first}])).await;
    script(json!([{"ask": [[go], 600_000]}])).await;
    let calls = json!([["add", {"a": 1, "b": 2}], ["note", {"text": "n"}]]).to_string();
    for (handler, input) in [
        (
            "chat?job_id=job-1&on_behalf_of=ann",
            json!({"prompt": calls, "with": {"lingers": true}}),
        ),
        ("chat", json!({"prompt": calls})),
        ("own-loop", json!({"prompt": calls})),
        ("ask-leave", json!({})),
        ("payout", json!({"n": 21})),
        ("occupy", json!({})),
    ] {
        post(client, &format!("actors/agent/a/runs/{handler}"), input).await;
    }
    runtime.settle().await;
    post(client, "pools/gpu/slots", json!({"lifetime": "5m"})).await;
    post(client, "actors/agent/a/runs/occupy", json!({})).await;
    client
        .ok(
            "PATCH",
            "probe/settings",
            json!({"paused": ["job/held"], "budget_ceiling_usd": 100}),
        )
        .await;
    post(
        client,
        "actors/job/held/runs/script",
        json!({"ops": [{"step": "released"}]}),
    )
    .await;
    runtime.app("probe").kill("job/killed", true).await.unwrap();
    client
        .post("probe/actors/job/killed/runs/script", json!({"ops": []}))
        .await;
    runtime.settle().await;
}

async fn answers(client: &Client) -> Value {
    let of_app = "actors?limit=1000 runs versions settings secrets tokens roles approvals pools \
        sources incidents evaluations audit run-events costs?by=model stats dead-letters \
        dead-intents topics/wide topics/wide/followers jobs/job-1 actors/agent/a/quotas \
        actors/book/a/projections/accounts/rows";
    let mut paths: Vec<_> = of_app.split(' ').map(String::from).collect();
    let actors = items(client, "actors?limit=1000").await;
    for actor in actors
        .iter()
        .filter(|actor| !actor["name"].as_str().unwrap().starts_with("many-"))
    {
        let actor = format!(
            "actors/{}/{}",
            actor["class"].as_str().unwrap(),
            actor["name"].as_str().unwrap()
        );
        paths.extend(
            ["", "/storage", "/events", "/intents", "/dead-letters"]
                .map(|part| format!("{actor}{part}")),
        );
    }
    for run in items(client, "runs").await {
        let ended = if run["ended_at"].is_null() {
            ""
        } else {
            "/report"
        };
        let nodes = if run["handler"] == "payout" {
            "/nodes"
        } else {
            ""
        };
        let parts = [
            "",
            "/log",
            "/evaluations",
            "/incidents",
            "/scores",
            nodes,
            ended,
        ];
        paths.extend(parts.map(|part| format!("runs/{}{part}", run["id"].as_str().unwrap())));
    }
    let mut answers = json!({});
    for path in paths.iter().map(|path| format!("probe/{path}")) {
        answers[&path] = client.ok("GET", &path, Value::Null).await;
        answers[&path].as_object_mut().unwrap().remove("resident");
    }
    answers
}

/// Leaves the scene in `data`, and its copies in `stored`. The copy of the folder is as a crash
/// would leave it.
pub async fn set(outside: &Outside, data: &Path, stored: &Path) -> Value {
    let mut runtime = TestRuntime::start_in(outside.builder(), data)
        .await
        .unwrap();
    for bundle in [probe(""), probe(MANIFEST)] {
        std::fs::write(stored.join("pack"), bundle.pack()).unwrap();
        runtime.deploy(bundle).await.unwrap();
    }
    let client = Client::of(&runtime).await;
    client
        .ok(
            "PUT",
            "probe/secrets/key",
            json!({"value": "whsec_c3RvcmVkLXNlY3JldA=="}),
        )
        .await;
    client
        .cli(&["roles", "set", "probe/reader", "actors.read"])
        .unwrap();
    let token = client
        .cli(&["tokens", "create", "probe/ann", "--role", "reader"])
        .unwrap();
    actors(&runtime, &client).await;
    let spinning = spinning_run(&runtime).await;
    runtime.restart().await.unwrap();
    eventually("it is taken up", async || {
        count_of(&runtime, &spinning, "run.lease_lost").await == 1
    })
    .await;
    run(&runtime, &spinning).cancel().await.unwrap();

    let client = Client::of(&runtime).await;
    let url = &outside.mock.url;
    steered_runs(&runtime, &client, url).await;
    runs(&runtime, &client, url).await;
    let answers = json!({"token": token, "at first": answers(&client).await});
    std::fs::write(
        stored.join("actor"),
        runtime.probe("store", "a").export().await.unwrap(),
    )
    .unwrap();

    let asked = outside.mock.requests().len();
    post(
        &client,
        "actors/book/busy/call/enqueue",
        json!({"trigger": "errand", "input": {"heeds": true, "waits": true}}),
    )
    .await;
    post(
        &client,
        "actors/agent/busy/runs/chat",
        json!({"prompt": "hold"}),
    )
    .await;
    outside.mock.wait_for(asked + 1).await;
    std::fs::write(
        stored.join("backup"),
        runtime
            .backup()
            .try_collect::<Vec<_>>()
            .await
            .unwrap()
            .concat(),
    )
    .unwrap();
    outcome(Command::new("cp").arg("-r").arg(data).arg(stored)).unwrap();
    runtime.shutdown(Duration::ZERO).await.unwrap();
    answers
}

/// Lets all waiting work finish, and returns its results.
pub async fn finish(
    runtime: &TestRuntime,
    client: &Client,
    outside: &Outside,
    token: &Value,
    stored: &Path,
) -> Value {
    let runs = items(client, "runs").await;
    post(client, "actors/book/busy/intents/1/cancel", Value::Null).await;
    outside.has_recovered.store(true, Ordering::SeqCst);
    outside.mock.release();
    runtime.advance(10 * SECOND).await;
    assert!(
        outside
            .mock
            .requests()
            .iter()
            .any(|request| request.headers().contains_key("webhook-signature"))
    );
    for name in 0..6 {
        post(
            client,
            &format!("actors/peer/full-{name}/call/heal"),
            Value::Null,
        )
        .await;
    }
    for approval in items(client, "approvals").await {
        post(
            client,
            &format!("approvals/{}/approve", approval["id"].as_str().unwrap()),
            Value::Null,
        )
        .await;
    }
    client
        .ok("PATCH", "probe/settings", json!({"paused": []}))
        .await;
    for run in &runs {
        client
            .post(
                &format!("probe/runs/{}/signals/go", run["id"].as_str().unwrap()),
                "null",
            )
            .await;
    }
    runtime.advance(HOUR).await;
    assert_eq!(items(client, "runs?active=true").await, Vec::<Value>::new());
    assert_eq!(
        runtime.app("probe").check_audit().await.unwrap().fault,
        None
    );

    let read = client
        .http
        .get(format!("{}/v1/apps/probe/actors", client.url))
        .bearer_auth(token.as_str().unwrap());
    assert_eq!(Client::answer(read).await.unwrap().0, 200);
    assert_eq!(keyed_increment(client).await, json!(1));
    post(
        client,
        "actors/agent/spy/call/leak",
        json!({"url": outside.mock.url, "secret": "key"}),
    )
    .await;
    assert_eq!(
        outside.mock.requests().pop().unwrap().headers()["authorization"],
        "Bearer whsec_c3RvcmVkLXNlY3JldA=="
    );
    runtime
        .probe("store", "imported")
        .import(&std::fs::read(stored.join("actor")).unwrap())
        .await
        .unwrap();
    runtime
        .deploy(Bundle::read(stored.join("pack")).unwrap())
        .await
        .unwrap();

    let mut ending =
        json!({"scheduled": items(client, "runs?principal=schedule:hourly").await.len()});
    for id in runs.iter().map(|run| run["id"].as_str().unwrap()) {
        let run = client
            .ok("GET", &format!("probe/runs/{id}"), Value::Null)
            .await;
        ending[id] =
            json!({"status": run["status"], "output": run["output"], "cost": run["cost_usd"]});
    }
    for summary in runtime
        .app("probe")
        .actors(None, &Paging::default().limit(1000))
        .await
        .unwrap()
        .items
    {
        let actor = runtime.probe(&summary.class, &summary.name);
        ending[format!("{}/{}", summary.class, summary.name)] =
            json!([actor.fields().await, actor.kinds().await]);
    }
    ending
}
