//! The contract of [`Store`]. Each test runs on every kind of store.

#[cfg(feature = "postgres")]
#[allow(dead_code, reason = "the integration tests use the rest")]
#[path = "../../../tests/support/database.rs"]
mod database;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::keys::Index;
use super::*;

type Model = BTreeMap<Bytes, Bytes>;

/// Where a test keeps a store, so that it can open the store again.
pub enum Backend {
    Sled(tempfile::TempDir),
    #[cfg(feature = "postgres")]
    Postgres(database::Database, tempfile::TempDir),
}

impl Backend {
    pub fn all() -> Vec<Self> {
        vec![
            Self::Sled(tempfile::tempdir().unwrap()),
            #[cfg(feature = "postgres")]
            Self::Postgres(database::Database::start(), tempfile::tempdir().unwrap()),
        ]
    }

    /// The store, with all of its shards.
    pub async fn open(&self) -> Arc<dyn Store> {
        let store: Arc<dyn Store> = match self {
            Self::Sled(dir) => Arc::new(SledStore::open(dir.path(), 8 << 20).unwrap()),
            #[cfg(feature = "postgres")]
            Self::Postgres(database, dir) => Arc::new(
                PostgresStore::open(&database.url, dir.path(), 1 << 20)
                    .await
                    .unwrap(),
            ),
        };
        if let Some(registry) = store.clone().registry() {
            let all = Shard::all()
                .zip(registry.roster().await.unwrap().shards)
                .map(|(shard, (_, epoch))| (shard, epoch));
            store
                .leases()
                .hold_forever(registry.transfer(all.collect(), true).await.unwrap());
        }
        store
    }
}

fn batch(
    store: &dyn Store,
    shard: Shard,
    writes: impl IntoIterator<Item = (Bytes, Option<Bytes>)>,
) -> Batch {
    Batch {
        shard,
        epoch: store.leases().epoch(shard).unwrap(),
        writes: writes.into_iter().collect(),
    }
}

fn apply<'a>(model: &mut Model, writes: impl IntoIterator<Item = (&'a Bytes, &'a Option<Bytes>)>) {
    for (key, value) in writes {
        match value {
            Some(value) => model.insert(key.clone(), value.clone()),
            None => model.remove(key),
        };
    }
}

fn expected(model: &Model, scan: &Scan) -> Vec<Row> {
    let mut rows = Vec::new();
    let mut bytes = 0;
    for (key, value) in scan.walk(model.range::<[u8], _>(scan.bounds())) {
        if rows.len() < scan.limit && bytes < scan.max_bytes {
            bytes += value.len();
            rows.push((key.clone(), value.clone()));
        }
    }
    rows
}

const SHARDS: [Shard; 3] = [Shard(0), Shard(7), Shard(255)];

/// Some are longer than an entry of PostgreSQL's index can be, and differ only at their ends.
fn suffix(rng: &mut fastrand::Rng) -> Vec<u8> {
    let stem = vec![b'k'; [0, 0, 0, 1985, 2048][rng.usize(..5)]];
    [
        stem,
        (0..rng.usize(..3))
            .map(|_| [0, 1, 97, 255][rng.usize(..4)])
            .collect(),
    ]
    .concat()
}

fn key(rng: &mut fastrand::Rng, shard: Shard) -> Bytes {
    match rng.u8(..3) {
        0 => keys::index(shard, Index::Runs, &suffix(rng)),
        cell => keys::row(shard, &[b'a', cell, 0, 0, 0], 33, 0, &suffix(rng)),
    }
}

#[tokio::test]
async fn store_agrees_with_a_map_across_checkpoints_and_reopening() {
    for backend in Backend::all() {
        let mut store = backend.open().await;
        let mut model = Model::new();
        let rng = &mut fastrand::Rng::with_seed(7);
        for round in 0..600 {
            let mut group = Vec::new();
            for _ in 0..rng.usize(1..4) {
                let shard = SHARDS[rng.usize(..3)];
                let count = rng.usize(1..5);
                let write = |_| {
                    // The cells of the first shard stay small enough to be cached whole.
                    let size = [0, 10, 30_000][rng.usize(..if shard == SHARDS[0] { 2 } else { 3 })];
                    (
                        key(rng, shard),
                        (rng.u8(..3) > 0).then(|| vec![rng.u8(..); size].into()),
                    )
                };
                group.push(batch(&*store, shard, (0..count).map(write)));
            }
            apply(&mut model, group.iter().flat_map(|batch| &batch.writes));
            assert_eq!(
                store.commit(&group.iter().collect::<Vec<_>>()),
                Ok(Vec::new())
            );
            if round % 250 == 249 {
                store.close().unwrap();
                store = backend.open().await;
            }

            let shard = SHARDS[rng.usize(..3)];
            let probe = key(rng, shard);
            assert_eq!(
                store.get(&probe).await.unwrap(),
                model.get(&probe).cloned(),
                "round {round}"
            );
            let range = match rng.u8(..3) {
                0 => Scan::all(),
                1 => Scan::prefix(&probe[..probe.len().min(8)]),
                _ => Scan::all().after(&probe).before(&key(rng, shard)),
            };
            let scan = range
                .reversed(rng.bool())
                .limit(rng.usize(..30))
                .max_bytes(rng.usize(1..200_000));
            assert!(
                store.scan(scan.clone()).await.unwrap() == expected(&model, &scan),
                "round {round}: {scan:?}"
            );
        }
    }
}

#[tokio::test]
async fn index_reads_as_one_list_of_the_shards_that_are_asked_for() {
    for backend in Backend::all() {
        let store = backend.open().await;
        let mut model = Model::new();
        let rng = &mut fastrand::Rng::with_seed(8);
        for (number, shard) in SHARDS.into_iter().cycle().take(60).enumerate() {
            let name = Bytes::from([suffix(rng), vec![number as u8]].concat());
            let entries = [Index::Actors, Index::Runs, Index::Unfinished]
                .map(|index| keys::index(shard, index, &name));
            store
                .commit(&[&batch(
                    &*store,
                    shard,
                    entries.map(|key| (key, Some("x".into()))),
                )])
                .unwrap();
            if shard != SHARDS[0] {
                model.insert(name, "x".into());
            }
        }
        for _ in 0..50 {
            let scan = Scan::all()
                .starting_at(&suffix(rng))
                .reversed(rng.bool())
                .limit(rng.usize(1..50));
            let found = store
                .scan_index(&SHARDS[1..], Index::Runs, scan.clone())
                .await
                .unwrap();
            assert!(found == expected(&model, &scan), "{scan:?}");
        }
    }
}

#[tokio::test]
async fn copy_is_of_one_moment_while_commits_go_on() {
    for backend in Backend::all() {
        let store = backend.open().await;
        let write_all = |round: u8| {
            let rows = |shard| (0..30_u8).map(move |row| keys::index(shard, Index::Runs, &[row]));
            let value = Bytes::from(vec![round; 100_000]);
            let group = SHARDS.map(|shard| {
                batch(
                    &*store,
                    shard,
                    rows(shard).map(|key| (key, Some(value.clone()))),
                )
            });
            store.commit(&group.each_ref()).unwrap();
        };
        write_all(0);
        let mut copy = store.clone().copy();
        let mut copied = Model::new();
        let mut pages = 0;
        while let Some(Copied { writes, .. }) = copy.try_next().await.unwrap() {
            apply(&mut copied, &writes);
            pages += 1;
            if pages < 3 {
                write_all(pages);
            }
        }
        let rounds: std::collections::BTreeSet<_> = copied.values().map(|value| value[0]).collect();
        assert!(
            pages > 1 && (copied.len(), rounds.len()) == (90, 1),
            "{pages} pages hold {rounds:?}"
        );
    }
}

#[tokio::test]
async fn mark_keeps_its_first_value_and_a_closed_store_takes_nothing() {
    for backend in Backend::all() {
        let store = backend.open().await;
        for (value, replace, kept) in [("a", false, "a"), ("b", false, "a"), ("c", true, "c")] {
            assert_eq!(
                store
                    .clone()
                    .mark(keys::MASTER_KEY_MARK, value.into(), replace)
                    .await
                    .unwrap(),
                kept
            );
        }
        let late = batch(&*store, Shard(0), [(keys::MASTER_KEY_MARK.into(), None)]);
        store.close().unwrap();
        assert!(store.commit(&[&late]).is_err());
        assert_eq!(
            backend
                .open()
                .await
                .get(keys::MASTER_KEY_MARK)
                .await
                .unwrap()
                .unwrap(),
            "c"
        );
    }
}

#[cfg(feature = "postgres")]
#[tokio::test]
async fn shared_store_refuses_the_batches_of_an_epoch_that_is_over_and_forgets_its_cache() {
    let database = database::Database::start();
    let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let successor = PostgresStore::open(&database.url, dirs[0].path(), 1 << 20)
        .await
        .unwrap();
    let [_, dir] = dirs;
    let backend = Backend::Postgres(database, dir);
    let store = backend.open().await;
    let [kept, lost, _] = SHARDS;
    let row = |shard| keys::row(shard, b"a\0\0\0", 33, 0, b"");
    let write = |store: &dyn Store, shard, value: &'static str| {
        batch(store, shard, [(row(shard), Some(value.into()))])
    };
    store.commit(&[&write(&*store, lost, "old")]).unwrap();
    assert_eq!(store.get(&row(lost)).await.unwrap().unwrap(), "old");

    let epoch = store.leases().epoch(lost).unwrap();
    successor
        .leases()
        .hold_forever(successor.transfer(vec![(lost, epoch)], true).await.unwrap());
    assert_eq!(
        successor.transfer(vec![(lost, epoch)], true).await.unwrap(),
        []
    );
    successor
        .commit(&[&write(&successor, lost, "new")])
        .unwrap();
    assert_eq!(
        store.commit(&[
            &write(&*store, lost, "stale"),
            &write(&*store, kept, "fine")
        ]),
        Ok(vec![lost])
    );
    assert_eq!(store.get(&row(lost)).await.unwrap().unwrap(), "new");
    assert_eq!(successor.get(&row(kept)).await.unwrap().unwrap(), "fine");
}
