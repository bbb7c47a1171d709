//! What the clients ask for, and what must have come of it.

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
const ERRAND_NANOS: u64 = 1_000_000_000;

pub const MANIFEST: &str = r#"
[triggers.charge]
native = true

[pools.gpu]
slots = 1

[quotas.calls]
period = "30d"
tool_calls = 1000

[tools.errand]
native = true
pool = "gpu"
cost_usd = 1
timeout = "1d"

[actors.agent]
quotas = ["calls"]
tools = ["errand"]

[flows.errands]
class = "agent"
nodes = { one.tool = "errand", two.flow = "child", out.output = "[nodes.one, nodes.two]" }

[flows.child]
class = "agent"
nodes = { one.tool = "errand", out.output = "nodes.one" }
"#;

/// What one client has had acknowledged.
#[derive(Default)]
pub struct Done {
    counts: Vec<u64>,
    told: Vec<String>,
    charges: Vec<String>,
    scripts: Vec<String>,
    flows: Vec<String>,
    /// Runs that it tried to cancel, and whether that was in time.
    raced: Vec<(String, bool)>,
}

/// Tries the nodes in turn until one has done it.
pub async fn insist<T>(world: &World, request: impl AsyncFn(App) -> Result<T>) -> T {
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

pub async fn call(
    world: &World,
    (class, name): (&str, &str),
    method: &str,
    key: &str,
    arguments: Value,
) -> Value {
    insist(world, async |app| {
        app.actor(class, name)
            .idempotency_key(key)
            .call(method, &arguments)
            .await
    })
    .await
}

/// An actor's fields, as the disk has them.
pub async fn durable(world: &World, class: &str, name: &str) -> Value {
    let view = world
        .outside
        .durable
        .view(&CellId::new(Kind::Actor, "probe", class, name))
        .await
        .unwrap();
    view.get(Table::Fields, b"")
        .await
        .unwrap()
        .map_or(Value::Null, |fields| {
            serde_json::from_slice(&fields).unwrap()
        })
}

/// Starts a run. Its budget is just what a flow needs, so a share that leaks fails that.
async fn start(world: &World, class: &str, handler: &str, key: &str, input: Value) -> String {
    let options = || StartOptions::default().max_cost_usd(Usd::from_nanos(2 * ERRAND_NANOS));
    let start = async |app: App| {
        app.actor(class, "a")
            .idempotency_key(key)
            .start_with(handler, &input, options())
            .await
    };
    insist(world, start).await.id().into()
}

pub async fn client(world: &World, client: usize, mut rng: fastrand::Rng) -> Done {
    let mut done = Done::default();
    let own = client.to_string();
    for step in 0..STEPS {
        let key = format!("{client}-{step}");
        match rng.u8(..12) {
            0..2 => {
                let count = call(world, ("counter", "shared"), "increment", &key, Value::Null)
                    .await
                    .as_u64()
                    .unwrap();
                assert!(
                    durable(world, "counter", "shared").await["count"].as_u64() >= Some(count),
                    "an answer preceded its commit"
                );
                done.counts.push(count);
            }
            2..4 => {
                let texts: Vec<_> = (0..rng.usize(1..4))
                    .map(|text| format!("{key}-{text}"))
                    .collect();
                call(
                    world,
                    ("peer", &own),
                    "tell",
                    &key,
                    json!({"to": "ear", "texts": texts}),
                )
                .await;
                done.told.extend(texts);
            }
            4..7 => {
                call(
                    world,
                    ("book", "a"),
                    "enqueue",
                    &key,
                    json!({"trigger": "charge", "input": key}),
                )
                .await;
                done.charges.push(key);
            }
            7..9 => {
                let child = json!({"spawn": [{"bump": key}, {"tell": format!("run {key}")}]});
                let ops = json!([{"step": "s"}, {"bump": key}, child, {"sleep": 500}, {"signal": "go"}, "join_all"]);
                let id = start(world, "job", "script", &key, json!({"ops": ops})).await;
                insist(world, async |app| {
                    app.run(&id).idempotency_key(&key).signal("go", &key).await
                })
                .await;
                done.scripts.push(id);
            }
            9 => done
                .flows
                .push(start(world, "agent", "errands", &key, json!({})).await),
            10 => {
                let ops = json!([{"step": "s"}, {"sleep": rng.u64(..2) * 500}, {"step": "t"}]);
                let id = start(world, "job", "script", &key, json!({"ops": ops})).await;
                tokio::time::sleep(Duration::from_millis(rng.u64(..8))).await;
                let cancel = async |app: App| match app.run(&id).cancel().await {
                    // It has ended, perhaps by an earlier try whose answer was lost.
                    Err(error) if error.kind() == ErrorKind::Conflict => Ok(false),
                    cancelled => cancelled.map(|_| true),
                };
                let is_cancelled = insist(world, cancel).await;
                done.raced.push((id, is_cancelled));
            }
            _ => {
                for settings in [
                    json!({"paused": ["job"], "max_parallel_runs": 3}),
                    json!({"paused": [], "max_parallel_runs": null}),
                ] {
                    insist(world, async |app| app.change_settings(&settings).await).await;
                    tokio::time::sleep(Duration::from_millis(rng.u64(..10))).await;
                }
            }
        }
    }
    done
}

/// What is still under way, or held.
pub async fn left(world: &World) -> Value {
    insist(world, async |app| {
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
            "places and slots": counts,
            "inbox": ear.map_or(0, |ear| ear.inbox),
        }))
    })
    .await
}

/// While no node is at work, no run is leased and no intent claimed: a shard's new owner does not wait for those to expire.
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
    if !world.outside.dice.fails_reads && mark.is_some() && (leased.is_some() || claimed.is_some())
    {
        // A worker whose commit has failed looks idle while it pauses, and then queues its run again.
        tokio::time::sleep(2 * FAULT_PAUSE).await;
        assert!(
            mark != world.idle_mark(),
            "work is left to its time-out: {leased:?}, {claimed:?}"
        );
    }
}

pub async fn check(world: &World, clients: Vec<Done>) {
    let nothing = json!({"runs": [], "intents": [], "places and slots": [0, 0, 0, 0], "inbox": 0});
    while world
        .outside
        .dice
        .is_on
        .load(std::sync::atomic::Ordering::SeqCst)
        || left(world).await != nothing
    {
        world.idle().await;
    }
    world.idle().await;
    assert_eq!(*world.outside.violations.lock(), [""; 0]);
    let app = world.app(0);
    let all = Paging::default().limit(1000);
    let every = |part: fn(&Done) -> &Vec<String>| sorted(clients.iter().flat_map(part).cloned());

    let counts = sorted(clients.iter().flat_map(|done| done.counts.clone()));
    let stored = durable(world, "counter", "shared").await["count"]
        .as_u64()
        .unwrap_or(0);
    assert_eq!(
        counts,
        Vec::from_iter(1..=stored),
        "a call was lost or repeated"
    );

    let heard: Vec<String> =
        serde_json::from_value(durable(world, "peer", "ear").await["heard"].take())
            .unwrap_or_default();
    let from = |sender: String| {
        heard
            .iter()
            .filter(|text| text.starts_with(&sender))
            .cloned()
            .collect::<Vec<_>>()
    };
    for (client, done) in clients.iter().enumerate() {
        assert_eq!(
            from(format!("{client}-")),
            done.told,
            "a message was lost, repeated or overtaken"
        );
    }

    let facts = app
        .actor("book", "a")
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
        every(|done| &done.charges),
        "a trigger did not commit once"
    );
    assert_eq!(
        charged,
        sorted(world.outside.claims.lock().clone()),
        "an attempt committed after it had lost its claim"
    );

    let scripts = every(|done| &done.scripts);
    let flows = every(|done| &done.flows);
    for id in &scripts {
        let output: Value = app.run(id).output().await.unwrap();
        let key = output[4].as_str().unwrap();
        assert_eq!(
            (&output[1], &output[5], from(format!("run {key}")).len()),
            (&json!(1), &json!([[2, null]]), 1),
            "an effect was repeated"
        );
        assert_eq!(
            durable(world, "counter", key).await["count"],
            2,
            "an effect was repeated"
        );
    }
    let runs = app.runs(&RunFilter::default(), &all).await.unwrap().items;
    let raced: HashMap<_, _> = clients.iter().flat_map(|done| done.raced.clone()).collect();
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
        assert_eq!(
            (
                ends.count(),
                log.iter().filter(|entry| entry.kind == "run.ended").count()
            ),
            (1, 1),
            "a run did not end once"
        );
    }
    assert_eq!(app.check_audit().await.unwrap().fault, None);

    let calls = 2 * flows.len() as u64;
    let spent = app.spending().await.unwrap().spent_usd;
    let quota = app.quotas().await.unwrap().remove(0);
    assert_eq!(
        (spent.nanos(), quota.used),
        (calls * ERRAND_NANOS, calls),
        "the books do not balance"
    );
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}
