//! Three nodes under load, through a kill, a freeze, a rolling restart and a crash of the database.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use futures_util::future::join_all;
use rustix::process::Signal;
use torpor_runtime::Timestamp;

use super::*;

const COUNTERS: usize = 12;
const CLIENTS: usize = 6;
const SCHEDULE: &str = "[schedules.tick]\n\
    start = 'job/script'\n\
    every = '1s'\n\
    missed = 'all'\n\
    overlap = 'allow'\n\
    payload.ops = [{ bump = 'ticks' }]";

/// A call of a counter, from its first try to its answer.
#[derive(Clone, Debug)]
struct Operation {
    counter: usize,
    increments: bool,
    began: Instant,
    ended: Instant,
    count: u64,
}

/// Whether one counter's operations can be ordered, each between its start and its end, so that
/// they give the recorded answers.
///
/// The answers allow only one order: each increment at its count, and each read after the increment
/// that it saw.
fn is_linearizable(mut history: Vec<Operation>) -> bool {
    history.sort_by_key(|operation| (operation.count, !operation.increments, operation.began));
    let mut count = 0;
    let mut latest_beginning = None;
    history.iter().all(|operation| {
        count += u64::from(operation.increments);
        latest_beginning = latest_beginning.max(Some(operation.began));
        operation.count == count && latest_beginning <= Some(operation.ended)
    })
}

#[test]
fn the_check_finds_a_stale_read_a_lost_increment_and_a_repeated_one() {
    let start = Instant::now();
    let check = |steps: &[(bool, u32, u32, u64)]| {
        let operation = |&(increments, began, ended, count): &(bool, u32, u32, u64)| Operation {
            counter: 0,
            increments,
            began: start + began * SECOND,
            ended: start + ended * SECOND,
            count,
        };
        is_linearizable(steps.iter().map(operation).collect())
    };
    assert!(check(&[(true, 0, 5, 2), (true, 1, 2, 1), (false, 3, 4, 1)]));
    assert!(!check(&[(true, 0, 1, 1), (false, 2, 3, 0)]));
    assert!(!check(&[(true, 0, 1, 1), (true, 2, 3, 1)]));
    assert!(!check(&[(true, 0, 1, 2)]));
}

#[derive(Default)]
struct Load {
    nodes: Mutex<Vec<Client>>,
    history: Mutex<Vec<Operation>>,
    rounds: [AtomicU64; CLIENTS],
    is_over: AtomicBool,
}

impl Load {
    /// Tries one node after another with one key, until one answers.
    async fn post(&self, path: &str, key: &str, body: Value) -> Value {
        let mut answer = Value::Null;
        eventually("a node answers", async || {
            let node = fastrand::choice(self.nodes.lock().unwrap().clone()).unwrap();
            let request = node
                .request("POST", path)
                .header("idempotency-key", key)
                .body(body.to_string());
            let Ok((status, body)) = Client::answer(request.timeout(2 * SECOND)).await else {
                return false;
            };
            assert!(status == 200 || status == 503, "{path}: {body}");
            answer = body;
            status == 200
        })
        .await;
        answer
    }

    fn record(&self, counter: usize, increments: bool, began: Instant, count: &Value) {
        let ended = Instant::now();
        let count = count.as_u64().unwrap();
        self.history.lock().unwrap().push(Operation {
            counter,
            increments,
            began,
            ended,
            count,
        });
    }

    async fn count(&self, counter: usize, increments: bool, key: &str) {
        let began = Instant::now();
        let method = if increments { "increment" } else { "get" };
        let count = self
            .post(
                &format!("probe/actors/counter/{counter}/call/{method}"),
                key,
                Value::Null,
            )
            .await;
        self.record(counter, increments, began, &count);
    }

    async fn client(&self, client: usize) {
        let mut rng = fastrand::Rng::with_seed(client as u64);
        for round in 0.. {
            if self.is_over.load(SeqCst) {
                break;
            }
            let key = format!("{client}-{round}");
            for step in 0..6 {
                self.count(rng.usize(..COUNTERS), rng.bool(), &format!("{key}-{step}"))
                    .await;
            }
            self.post(
                &format!("orders/actors/order/{key}/call/place"),
                &key,
                Value::Null,
            )
            .await;
            let told = json!({"to": format!("ear-{client}"), "texts": [round.to_string()]});
            self.post(&format!("probe/actors/peer/{client}/call/tell"), &key, told)
                .await;
            self.rounds[client].fetch_add(1, SeqCst);
        }
    }

    async fn progress(&self) {
        let goals = self.rounds.each_ref().map(|rounds| rounds.load(SeqCst) + 2);
        for (rounds, goal) in self.rounds.iter().zip(goals) {
            eventually("every client goes on", async || rounds.load(SeqCst) >= goal).await;
        }
    }
}

async fn replace(cluster: &mut Cluster, load: &Load, number: usize) {
    let mut command = cluster.command(number);
    cluster.nodes.insert(
        number,
        tokio::task::spawn_blocking(move || Server::spawn(&mut command))
            .await
            .unwrap(),
    );
    *load.nodes.lock().unwrap() = cluster
        .nodes
        .iter()
        .map(|node| node.client.clone())
        .collect();
    cluster.balance().await;
    load.progress().await;
}

async fn faults(cluster: &mut Cluster, load: &Load) {
    load.progress().await;
    drop(cluster.nodes.remove(0));
    cluster.balance().await;
    load.progress().await;
    replace(cluster, load, 0).await;

    let frozen = cluster.nodes.remove(1);
    frozen.signal(Signal::STOP);
    cluster.balance().await;
    join_all((0..COUNTERS).map(async |counter| {
        load.count(counter, true, &format!("frozen-{counter}"))
            .await
    }))
    .await;
    // These reads reach the frozen node while it still believes that it owns the counters.
    let reads = join_all((0..COUNTERS).map(async |counter| {
        let began = Instant::now();
        if let (200, count) = frozen
            .post(&format!("probe/actors/counter/{counter}/call/get"), "")
            .await
        {
            load.record(counter, false, began, &count);
        }
    }));
    tokio::join!(reads, async {
        cluster_info(&cluster.nodes[0]).await;
        frozen.signal(Signal::CONT);
    });
    cluster.nodes.insert(1, frozen);
    cluster.balance().await;
    load.progress().await;

    for number in 0..3 {
        let mut node = cluster.nodes.remove(number);
        node.terminate();
        assert!(node.exit_status().await.success());
        replace(cluster, load, number).await;
    }

    tokio::task::block_in_place(|| {
        cluster.database.stop();
        cluster.database.resume();
    });
    load.progress().await;
    load.is_over.store(true, SeqCst);
}

/// Reads until a node is there to answer.
async fn read(node: &Client, path: &str) -> Value {
    let mut answer = (0, Value::Null);
    eventually(path, async || {
        answer = node.get(path).await;
        answer.0 != 503
    })
    .await;
    answer.1
}

#[tokio::test(flavor = "multi_thread")]
async fn counters_are_linearizable_and_each_firing_trigger_and_message_counts_once() {
    let provider = Mock::echo().await;
    let arguments = [
        "--lease",
        "2s",
        "--var",
        &format!("provider_url={}", provider.url),
    ];
    let mut cluster = Cluster::start(3, SCHEDULE, &arguments).await;
    let load = Load::default();
    cluster.nodes[1]
        .cli(&["deploy", built("examples/orders").to_str().unwrap()])
        .unwrap();
    *load.nodes.lock().unwrap() = cluster
        .nodes
        .iter()
        .map(|node| node.client.clone())
        .collect();
    tokio::join!(
        join_all((0..CLIENTS).map(|client| load.client(client))),
        faults(&mut cluster, &load)
    );
    cluster.balance().await;
    let node = &cluster.nodes[2];

    for counter in 0..COUNTERS {
        load.count(counter, false, "last").await;
        let mut history = load.history.lock().unwrap().clone();
        history.retain(|operation| operation.counter == counter);
        assert!(history.len() > 10, "{history:#?}");
        assert!(is_linearizable(history.clone()), "{history:#?}");
    }

    let mut keys = HashSet::new();
    for (client, rounds) in load
        .rounds
        .iter()
        .map(|rounds| rounds.load(SeqCst))
        .enumerate()
    {
        let told: Value = (0..rounds).map(|round| round.to_string()).collect();
        let ear = format!("probe/actors/peer/ear-{client}");
        eventually("each is heard once, in order", async || {
            read(node, &ear).await["fields"]["heard"] == told
        })
        .await;
        for order in (0..rounds).map(|round| format!("orders/actors/order/{client}-{round}")) {
            eventually("it is charged", async || {
                read(node, &order).await["intents"] == 0
            })
            .await;
            let facts = read(node, &format!("{order}/events")).await["items"].take();
            let kinds: Vec<_> = facts
                .as_array()
                .unwrap()
                .iter()
                .map(|fact| &fact["kind"])
                .collect();
            assert_eq!(kinds, ["order.placed", "order.charged"], "{order}");
            assert!(keys.insert(facts[1]["payload"]["key"].as_str().unwrap().to_owned()));
        }
    }
    let requests = provider.requests();
    assert_eq!(
        keys,
        requests
            .iter()
            .map(|request| request.headers()["idempotency-key"]
                .to_str()
                .unwrap()
                .into())
            .collect()
    );

    // The schedule goes on, so only the firings up to now are looked at.
    let mut firings = Vec::new();
    for run in read(node, "probe/runs?limit=1000").await["items"]
        .as_array()
        .unwrap()
    {
        let id = run["id"].as_str().unwrap();
        let why = read(node, &format!("probe/why/{id}")).await;
        let at: Timestamp = serde_json::from_value(why["items"][1]["detail"].clone()).unwrap();
        firings.push((
            at.unix_ms(),
            output(node, &format!("probe/runs/{id}")).await[0]
                .as_u64()
                .unwrap(),
        ));
    }
    firings.sort();
    let settled = &firings[..firings.len() - 3];
    assert!(settled.len() > 3, "{firings:?}");
    assert!(
        settled.windows(2).all(|pair| pair[1].0 == pair[0].0 + 1000),
        "{firings:?}"
    );
    assert_eq!(
        firings
            .iter()
            .map(|(_, count)| count)
            .collect::<HashSet<_>>()
            .len(),
        firings.len()
    );
    assert_eq!(read(node, "probe/audit/check").await["fault"], Value::Null);
}
