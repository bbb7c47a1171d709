//! The clients' requests, and the checks of their results.

use std::collections::HashMap;
use std::time::Duration;

use serde_json::{Value, json};

use super::world::World;
use crate::cell::{CellId, FAULT_PAUSE, Kind};
use crate::store::keys::Table;
use crate::{
    App, ErrorKind, FactFilter, IntentStatus, Paging, Result, RunFilter, RunInfo, StartOptions,
    Status, Usd,
};

pub const CLIENTS: usize = 4;
const STEPS: usize = 5;
const TOOL_CALL_NANOS: u64 = 1_000_000_000;

pub const MANIFEST: &str = r#"
[triggers.charge]
native = true

[pools.gpu]
slots = 1

[quotas.calls]
period = "30d"
tool_calls = 1000

[tools.remote]
native = true
pool = "gpu"
cost_usd = 1
timeout = "1d"

[actors.agent]
quotas = ["calls"]
tools = ["remote"]

[flows.remote-calls]
class = "agent"
nodes = { one.tool = "remote", two.flow = "child", out.output = "[nodes.one, nodes.two]" }

[flows.child]
class = "agent"
nodes = { one.tool = "remote", out.output = "nodes.one" }
"#;

/// The requests of one client that the runtime has acknowledged.
#[derive(Default)]
pub struct Acknowledged {
    counts: Vec<u64>,
    told: Vec<String>,
    charges: Vec<String>,
    scripts: Vec<String>,
    flows: Vec<String>,
    /// The runs that the client tried to cancel, each with whether the cancel came in time.
    raced: Vec<(String, bool)>,
}

/// Tries the nodes in turn until one carries out the request.
pub async fn retry<T>(world: &World, request: impl AsyncFn(App) -> Result<T>) -> T {
    for node in fastrand::usize(..2).. {
        match request(world.app(node)).await {
            Ok(answer) => return answer,
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::Unavailable | ErrorKind::MaxParallelRunsExceeded
                ) => {}
            Err(error) => panic!("a request failed with {error}"),
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    unreachable!()
}

/// Calls a method of `actor`, which is `CLASS/NAME`, under an idempotency key until it answers.
pub async fn call(world: &World, actor: &str, method: &str, key: &str, arguments: Value) -> Value {
    let (class, name) = actor.split_once('/').unwrap();
    retry(world, async |app| {
        app.actor(class, name)
            .idempotency_key(key)
            .call(method, &arguments)
            .await
    })
    .await
}

/// An actor's fields, as the disk has them.
pub async fn durable(world: &World, class: &str, name: &str) -> Value {
    let cell = CellId::new(Kind::Actor, "probe", class, name);
    let view = world.outside.durable.view(&cell).await.unwrap();
    match view.get(Table::Fields, b"").await.unwrap() {
        Some(fields) => serde_json::from_slice(&fields).unwrap(),
        None => Value::Null,
    }
}

/// Starts a run. Its budget is exactly what a flow needs, so a leaked reservation fails the flow.
async fn start(world: &World, class: &str, handler: &str, key: &str, input: Value) -> String {
    let options = || StartOptions::default().max_cost_usd(Usd::from_nanos(2 * TOOL_CALL_NANOS));
    let start = async |app: App| {
        app.actor(class, "a")
            .idempotency_key(key)
            .start_with(handler, &input, options())
            .await
    };
    retry(world, start).await.id().into()
}

pub async fn client(world: &World, client: usize, mut rng: fastrand::Rng) -> Acknowledged {
    let mut acknowledged = Acknowledged::default();
    let own_peer = format!("peer/{client}");
    for step in 0..STEPS {
        let key = format!("{client}-{step}");
        match rng.u8(..12) {
            0..2 => {
                let answer = call(world, "counter/shared", "increment", &key, Value::Null).await;
                let count = answer.as_u64().unwrap();
                assert!(
                    durable(world, "counter", "shared").await["count"].as_u64() >= Some(count),
                    "an answer preceded its commit"
                );
                acknowledged.counts.push(count);
            }
            2..4 => {
                let texts: Vec<_> = (0..rng.usize(1..4))
                    .map(|text| format!("{key}-{text}"))
                    .collect();
                let arguments = json!({"to": "ear", "texts": texts});
                call(world, &own_peer, "tell", &key, arguments).await;
                acknowledged.told.extend(texts);
            }
            4..7 => {
                let intent = json!({"trigger": "charge", "input": key});
                call(world, "book/a", "enqueue", &key, intent).await;
                acknowledged.charges.push(key);
            }
            7..9 => {
                let child = json!({"spawn": [{"bump": key}, {"tell": format!("run {key}")}]});
                let ops = json!([
                    {"step": "s"},
                    {"bump": key},
                    child,
                    {"sleep": 500},
                    {"signal": "go"},
                    "join_all",
                ]);
                let id = start(world, "job", "script", &key, json!({"ops": ops})).await;
                retry(world, async |app| {
                    app.run(&id).idempotency_key(&key).signal("go", &key).await
                })
                .await;
                acknowledged.scripts.push(id);
            }
            9 => {
                let id = start(world, "agent", "remote-calls", &key, json!({})).await;
                acknowledged.flows.push(id);
            }
            10 => {
                let ops = json!([{"step": "s"}, {"sleep": rng.u64(..2) * 500}, {"step": "t"}]);
                let id = start(world, "job", "script", &key, json!({"ops": ops})).await;
                tokio::time::sleep(Duration::from_millis(rng.u64(..8))).await;
                let cancel = async |app: App| match app.run(&id).cancel().await {
                    // The run has ended, perhaps through an earlier attempt whose answer was lost.
                    Err(error) if error.kind() == ErrorKind::Conflict => Ok(false),
                    cancelled => cancelled.map(|_| true),
                };
                let is_cancelled = retry(world, cancel).await;
                acknowledged.raced.push((id, is_cancelled));
            }
            _ => {
                for settings in [
                    json!({"paused": ["job"], "max_parallel_runs": 3}),
                    json!({"paused": [], "max_parallel_runs": null}),
                ] {
                    retry(world, async |app| app.change_settings(&settings).await).await;
                    tokio::time::sleep(Duration::from_millis(rng.u64(..10))).await;
                }
            }
        }
    }
    acknowledged
}

/// What [`unfinished`] returns once all work has finished.
pub fn nothing_unfinished() -> Value {
    json!({"runs": [], "intents": [], "admissions and slots": [0, 0, 0, 0], "inbox": 0})
}

/// The work that is still under way or held.
pub async fn unfinished(world: &World) -> Value {
    retry(world, async |app| {
        let spending = app.spending().await?;
        let all = Paging::default();
        let ear = app.actor("peer", "ear").info().await.ok();
        let pool = app.pools().await?.remove(0);
        let counts = [
            spending.active_runs,
            spending.held_runs,
            pool.in_flight,
            pool.waiting,
        ];
        Ok(json!({
            "runs": app.runs(&RunFilter::default().active(), &all).await?.items,
            "intents": app.actor("book", "a").intents(&all).await?.items,
            "admissions and slots": counts,
            "inbox": ear.map_or(0, |ear| ear.inbox),
        }))
    })
    .await
}

/// Checks that no run is leased and no intent is claimed while all nodes are idle. A shard's new
/// owner must resume that work without waiting for the lease or claim to expire.
pub async fn check_nothing_is_orphaned(world: &World) {
    let mark = world.idle_mark();
    let app = world.app(0);
    let all = Paging::default();
    let runs = app.runs(&RunFilter::default().active(), &all).await;
    let intents = app.actor("book", "a").intents(&all).await;
    let (Ok(runs), Ok(intents)) = (runs, intents) else {
        return;
    };
    let leased = runs.items.iter().find(|run| run.status == Status::Running);
    let claimed = intents
        .items
        .iter()
        .find(|intent| intent.status == IntentStatus::Claimed);
    let looks_orphaned = mark.is_some() && (leased.is_some() || claimed.is_some());
    if looks_orphaned && !world.outside.faults.fails_reads() {
        // A worker whose commit has failed looks idle while it pauses, and then queues its run
        // again. It may begin that pause only during the first of these, and on a busy machine late.
        for _ in 0..2 {
            tokio::time::sleep(2 * FAULT_PAUSE).await;
        }
        assert!(
            mark != world.idle_mark(),
            "work is left to its time-out: {leased:?}, {claimed:?}"
        );
    }
}

/// Waits until the faults have stopped and all work has finished, then checks the results.
pub async fn check(world: &World, clients: Vec<Acknowledged>) {
    let nothing = nothing_unfinished();
    while world.outside.faults.is_enabled() || unfinished(world).await != nothing {
        world.idle().await;
    }
    world.idle().await;
    world.outside.assert_no_violations();

    check_calls(world, &clients).await;
    check_messages(world, &clients).await;
    check_triggers(world, &clients).await;
    check_effects(world, &clients).await;
    check_run_ends(world, &clients).await;
    check_spending(world, &clients).await;
}

/// One of the lists in [`Acknowledged`], over all clients, sorted.
fn of_all(clients: &[Acknowledged], list: fn(&Acknowledged) -> &Vec<String>) -> Vec<String> {
    sorted(clients.iter().flat_map(list).cloned())
}

/// The texts that the listening actor has received and that start with `prefix`, in order.
async fn heard(world: &World, prefix: &str) -> Vec<String> {
    let heard = durable(world, "peer", "ear").await["heard"].take();
    let mut texts: Vec<String> = serde_json::from_value(heard).unwrap_or_default();
    texts.retain(|text| text.starts_with(prefix));
    texts
}

async fn check_calls(world: &World, clients: &[Acknowledged]) {
    let counts = sorted(clients.iter().flat_map(|client| client.counts.clone()));
    let stored = durable(world, "counter", "shared").await["count"]
        .as_u64()
        .unwrap_or(0);
    assert_eq!(
        counts,
        Vec::from_iter(1..=stored),
        "a call was lost or repeated"
    );
}

async fn check_messages(world: &World, clients: &[Acknowledged]) {
    for (client, acknowledged) in clients.iter().enumerate() {
        assert_eq!(
            heard(world, &format!("{client}-")).await,
            acknowledged.told,
            "a message was lost, repeated or overtaken"
        );
    }
}

async fn check_triggers(world: &World, clients: &[Acknowledged]) {
    let all = Paging::default().limit(1000);
    let book = world.app(0).actor("book", "a");
    let facts = book
        .facts(&FactFilter::default().kind("charged"), &all)
        .await
        .unwrap()
        .items;
    let charged: Vec<(String, u64)> = sorted(
        facts
            .iter()
            .map(|fact| serde_json::from_str(fact.payload.get()).unwrap()),
    );
    assert_eq!(
        sorted(charged.iter().map(|(input, _)| input.clone())),
        of_all(clients, |client| &client.charges),
        "a trigger did not commit once"
    );
    assert_eq!(
        charged,
        sorted(world.outside.claims.lock().clone()),
        "an attempt committed after it had lost its claim"
    );
}

async fn check_effects(world: &World, clients: &[Acknowledged]) {
    let app = world.app(0);
    for id in &of_all(clients, |client| &client.scripts) {
        let output: Value = app.run(id).output().await.unwrap();
        let key = output[4].as_str().unwrap();
        assert_eq!(output[1], 1, "an effect was repeated");
        assert_eq!(output[5], json!([[2, null]]), "an effect was repeated");
        assert_eq!(
            heard(world, &format!("run {key}")).await.len(),
            1,
            "an effect was repeated"
        );
        assert_eq!(
            durable(world, "counter", key).await["count"],
            2,
            "an effect was repeated"
        );
    }
}

/// Checks that each run ended once, with the status that its client expects.
async fn check_run_ends(world: &World, clients: &[Acknowledged]) {
    let app = world.app(0);
    let all = Paging::default().limit(1000);
    let scripts = of_all(clients, |client| &client.scripts);
    let flows = of_all(clients, |client| &client.flows);
    let runs = app.runs(&RunFilter::default(), &all).await.unwrap().items;
    let raced: HashMap<_, _> = clients
        .iter()
        .flat_map(|client| client.raced.clone())
        .collect();
    let has_ended_rightly = |run: &RunInfo| match (run.status, raced.get(&run.id)) {
        (Status::Completed, cancelled) => cancelled != Some(&true),
        (status, cancelled) => status == Status::Cancelled && cancelled.is_some(),
    };
    let expected = 2 * (scripts.len() + flows.len()) + raced.len();
    assert!(
        runs.len() == expected && runs.iter().all(has_ended_rightly),
        "{runs:#?}"
    );
    let audit = app.audit(0, &all).await.unwrap().items;
    for run in &runs {
        let ends = audit.iter().filter(|entry| {
            entry.get().contains("run.end")
                && entry.get().contains(&format!(r#""run":"{}""#, run.id))
        });
        let log = app.run(&run.id).log(0, &all).await.unwrap().items;
        assert_eq!(ends.count(), 1, "a run did not end once");
        assert_eq!(
            log.iter().filter(|entry| entry.kind == "run.ended").count(),
            1,
            "a run did not end once"
        );
    }
    assert_eq!(app.check_audit().await.unwrap().fault, None);
}

async fn check_spending(world: &World, clients: &[Acknowledged]) {
    let app = world.app(0);
    let calls = 2 * of_all(clients, |client| &client.flows).len() as u64;
    let spent = app.spending().await.unwrap().spent_usd;
    let quota = app.quotas().await.unwrap().remove(0);
    assert_eq!(
        spent.nanos(),
        calls * TOOL_CALL_NANOS,
        "the accounts do not balance"
    );
    assert_eq!(quota.used, calls, "the accounts do not balance");
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}
