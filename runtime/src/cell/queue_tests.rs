//! Scans of a table from which much has been deleted, on each store: what they find, and how much
//! work that takes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;

use super::*;
use crate::store::contract::Backend;
use crate::store::keys::Table;
use crate::store::overlay::WRITES_TAKEN;
use crate::store::{Batch, Copied, Leases};

/// Counts what the scans of a store pass over: rows, and the keys that were deleted between them.
struct Metered {
    store: Arc<dyn Store>,
    deleted: Mutex<BTreeSet<Bytes>>,
    passed: AtomicUsize,
}

impl Store for Metered {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>> {
        self.store.get(key)
    }

    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>> {
        Box::pin(async move {
            let rows = self.store.scan(scan.clone()).await?;
            let covered = match rows.last() {
                Some((last, _)) if scan.is_filled_by_rows(&rows) => scan.stop_at(last),
                _ => scan,
            };
            let deleted = self
                .deleted
                .lock()
                .range::<[u8], _>(covered.bounds())
                .count();
            self.passed
                .fetch_add(rows.len() + deleted, Ordering::SeqCst);
            Ok(rows)
        })
    }

    fn commit(&self, group: &[&Batch]) -> Result<Vec<Shard>> {
        let deletes = group
            .iter()
            .flat_map(|batch| &batch.writes)
            .filter(|(_, value)| value.is_none());
        self.deleted
            .lock()
            .extend(deletes.map(|(key, _)| key.clone()));
        self.store.commit(group)
    }

    fn copy(self: Arc<Self>) -> BoxStream<'static, Result<Copied>> {
        self.store.clone().copy()
    }

    fn leases(&self) -> &Leases {
        self.store.leases()
    }

    fn close(&self) -> Result<()> {
        self.store.close()
    }
}

/// One cell, which stays in memory as a resident actor's does.
struct Fixture {
    cells: Arc<Cells>,
    cell: Arc<Cell>,
    store: Arc<Metered>,
}

fn key(number: usize) -> Bytes {
    format!("{number:06}").into()
}

impl Fixture {
    async fn open(backend: &Backend) -> Self {
        let store = Arc::new(Metered {
            store: backend.open().await,
            deleted: Mutex::default(),
            passed: 0.into(),
        });
        let cells =
            Cells::new(store.clone(), Clock::manual(Timestamp::from_unix_ms(1000))).unwrap();
        let cell = cells.cell(&CellId::new(Kind::Actor, "app", "class", "queue"));
        Self { cells, cell, store }
    }

    /// The cell's rows are below any memtable, so that deleting them leaves a trace.
    async fn with_rows(backend: &Backend, count: usize) -> Self {
        let fixture = Self::open(backend).await;
        let mut turn = fixture.turn().await;
        (0..count).for_each(|number| turn.put(Table::Storage, &key(number), "job".into()));
        turn.commit().await.unwrap();
        fixture.cells.close().unwrap();
        Self::open(backend).await
    }

    async fn turn(&self) -> Turn {
        self.cells.turn(&self.cell.id).await.unwrap()
    }

    /// The work since the last call.
    fn take_work(&self) -> usize {
        WRITES_TAKEN.take() + self.store.passed.swap(0, Ordering::SeqCst)
    }
}

async fn list(turn: &Turn, scan: Scan) -> Vec<Bytes> {
    turn.scan(Table::Storage, scan)
        .await
        .unwrap()
        .into_iter()
        .map(|(key, _)| key)
        .collect()
}

#[tokio::test]
async fn reading_the_head_of_a_queue_costs_no_more_after_many_deletes() {
    const DELETED: usize = 20_000;
    for backend in Backend::all() {
        let fixture = Fixture::with_rows(&backend, DELETED + 50).await;
        let mut turn = fixture.turn().await;
        (0..DELETED).for_each(|number| turn.delete(Table::Storage, &key(number)));
        turn.commit().await.unwrap();
        for number in DELETED..DELETED + 50 {
            let mut turn = fixture.turn().await;
            assert_eq!(list(&turn, Scan::all().limit(1)).await, [key(number)]);
            turn.delete(Table::Storage, &key(number));
            turn.put(Table::Storage, &key(number + 50), "job".into());
            turn.commit().await.unwrap();
            // The first read passes over what was deleted, and no later read does.
            let most = if number == DELETED { 5 * DELETED } else { 10 };
            let work = fixture.take_work();
            assert!(work <= most, "{work} steps for row {number}");
        }
    }
}

#[tokio::test]
async fn listing_and_deleting_in_one_turn_is_linear_from_either_end_and_past_a_row_that_stays() {
    const ROWS: usize = 1000;
    for (reverse, staying) in [(false, 0), (true, 0), (false, 1)] {
        for backend in Backend::all() {
            let fixture = Fixture::with_rows(&backend, ROWS).await;
            let mut turn = fixture.turn().await;
            let mut taken = 0;
            while let Some(key) = list(&turn, Scan::all().reversed(reverse).limit(staying + 1))
                .await
                .get(staying)
            {
                turn.delete(Table::Storage, key);
                taken += 1;
            }
            let work = fixture.take_work();
            assert!(
                taken == ROWS - staying && work < 10 * ROWS,
                "{work} steps for {taken} rows"
            );
        }
    }
}

#[tokio::test]
async fn deletes_beyond_the_rows_that_are_asked_for_are_not_read() {
    for backend in Backend::all() {
        let fixture = Fixture::with_rows(&backend, 5000).await;
        let mut turn = fixture.turn().await;
        (1..5000).for_each(|number| turn.delete(Table::Storage, &key(number)));
        assert_eq!(list(&turn, Scan::all().limit(1)).await, [key(0)]);
        let work = fixture.take_work();
        assert!(work < 200, "{work} steps");
    }
}

#[tokio::test]
async fn scans_agree_with_a_map_whether_turns_are_submitted_rolled_back_or_dropped() {
    const KEYS: usize = 600;
    for backend in Backend::all() {
        let fixture = Fixture::with_rows(&backend, KEYS).await;
        let mut random = fastrand::Rng::with_seed(3);
        let mut stored: BTreeMap<Bytes, Bytes> = (0..KEYS)
            .map(|number| (key(number), "job".into()))
            .collect();
        for round in 0..300 {
            let mut turn = fixture.turn().await;
            let mut model = stored.clone();
            for _ in 0..random.usize(1..12) {
                let first = random.usize(..KEYS);
                let most = [2, 20, 150][random.usize(..3)];
                let keys = (first..first + random.usize(1..most)).map(key);
                match random.u8(..20) {
                    0 => {
                        turn.roll_back();
                        model = stored.clone();
                    }
                    1..5 => keys.for_each(|key| {
                        turn.put(Table::Storage, &key, key.clone());
                        model.insert(key.clone(), key);
                    }),
                    5..10 => keys.for_each(|key| {
                        turn.delete(Table::Storage, &key);
                        model.remove(&key);
                    }),
                    _ => {
                        let scan = if random.bool() {
                            Scan::all()
                        } else {
                            Scan::all().starting_at(&key(first))
                        };
                        let scan = if random.bool() {
                            scan
                        } else {
                            scan.before(&key(random.usize(..KEYS)))
                        };
                        let scan = scan.reversed(random.bool()).limit(random.usize(..most));
                        let rows = scan
                            .walk(model.range::<[u8], _>(scan.bounds()))
                            .take(scan.limit);
                        let expected: Vec<Row> = rows
                            .map(|(key, value)| (key.clone(), value.clone()))
                            .collect();
                        let found = turn.scan(Table::Storage, scan.clone()).await.unwrap();
                        assert_eq!(found, expected, "round {round}: {scan:?}");
                    }
                }
            }
            if random.u8(..8) > 0 {
                drop(turn.submit().await.unwrap());
                stored = model;
            }
        }
    }
}
