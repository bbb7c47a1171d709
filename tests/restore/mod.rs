//! Going back in time, and disk quotas.

mod classes;
mod large;
mod one;
mod property;
mod quotas;
mod server;

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use torpor_runtime::{RestorePoint, SqlQuery, Timestamp};

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);

/// All of an actor that goes back in time.
#[derive(Clone, Debug, PartialEq)]
struct State {
    fields: Value,
    storage: BTreeMap<String, Vec<u8>>,
    alarm: Option<Timestamp>,
    /// The rows of its table `t`, if it has that.
    rows: Option<Value>,
}

async fn storage(actor: &Actor) -> BTreeMap<String, Vec<u8>> {
    let mut entries = BTreeMap::new();
    let mut paging = Paging::default().limit(1000);
    loop {
        let page = actor.storage("", &paging).await.unwrap();
        entries.extend(page.items.into_iter().map(|entry| (entry.key, entry.value)));
        match page.next {
            Some(next) => paging = paging.cursor(next),
            None => return entries,
        }
    }
}

async fn state(actor: &Actor) -> State {
    let rows = match actor.sql(SqlQuery::read("SELECT * FROM t")).await {
        Ok(found) => Some(json!(found.rows)),
        Err(error) => {
            assert!(error.message().contains("no such table"), "{error}");
            None
        }
    };
    let alarm = actor.info().await.unwrap().alarm;
    State {
        fields: actor.fields().await,
        storage: storage(actor).await,
        alarm: alarm.and_then(|alarm| alarm.due_at),
        rows,
    }
}

async fn put(actor: &Actor, key: &str, value: impl Into<Value>) {
    let value: Value = value.into();
    actor.ok("put", json!({"entries": {key: value}})).await;
}

async fn get(actor: &Actor, key: &str) -> Value {
    actor.ok("get", json!({"keys": [key]})).await[0].take()
}

async fn fill(actor: &Actor, count: usize, size: usize) {
    actor
        .ok("fill", json!({"count": count, "size": size}))
        .await;
}

async fn write_sql(actor: &Actor, query: &str) {
    actor.sql(SqlQuery::write(query)).await.unwrap();
}

/// A backup, made once all due work is done.
async fn backup(runtime: &TestRuntime) -> Vec<u8> {
    runtime.settle().await;
    let pages = runtime.backup().try_collect::<Vec<_>>().await;
    pages.unwrap().concat()
}

async fn is_stored(runtime: &TestRuntime, text: &str) -> bool {
    let backup = backup(runtime).await;
    backup
        .windows(text.len())
        .any(|window| window == text.as_bytes())
}

/// The entries of the probe's audit chain with that action.
async fn audited(runtime: &TestRuntime, action: &str) -> Vec<Value> {
    let paging = Paging::default().limit(1000);
    let entries = runtime.app("probe").audit(0, &paging).await.unwrap().items;
    let entries = entries
        .iter()
        .map(|entry| serde_json::from_str::<Value>(entry.get()).unwrap());
    entries.filter(|entry| entry["action"] == action).collect()
}

/// The payloads of the actor's facts of that kind.
async fn facts(actor: &Actor, kind: &str) -> Vec<Value> {
    let filter = FactFilter::default().kind(kind);
    let page = actor.facts(&filter, &Paging::default()).await.unwrap();
    let payloads = page.items.iter().map(|fact| fact.payload.get());
    payloads
        .map(|payload| serde_json::from_str(payload).unwrap())
        .collect()
}

/// Starts `work`, lets commits through one at a time until `has_begun`, and crashes before `work`
/// has ended.
async fn crash_during(
    runtime: &mut TestRuntime,
    work: impl Future<Output = Result<(), Error>> + Send + 'static,
    has_begun: impl AsyncFn(&TestRuntime) -> bool,
) {
    let mut stall = runtime.hold_commits().await;
    let work = tokio::spawn(work);
    while !has_begun(runtime).await {
        tokio::time::sleep(Duration::from_millis(2)).await;
        drop(stall);
        stall = runtime.hold_commits().await;
    }
    drop(stall);
    runtime.restart().await.unwrap();
    work.await.unwrap().unwrap_err();
}
