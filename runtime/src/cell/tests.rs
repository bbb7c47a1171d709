//! The cell mechanism over a store whose commits the test completes by hand.

use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot};

use super::*;
use crate::ErrorKind;
use crate::store::keys::Table;
use crate::store::{Batch, SledStore};

/// A commit that has reached the store: how many batches it has, and the channel that makes it
/// succeed or fail.
struct Held(usize, oneshot::Sender<bool>);

impl Held {
    fn finish(self, succeed: bool) {
        self.1.send(succeed).unwrap();
    }
}

struct HeldStore(SledStore, mpsc::UnboundedSender<Held>);

impl Store for HeldStore {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>> {
        self.0.get(key)
    }

    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>> {
        self.0.scan(scan)
    }

    fn commit(&self, group: &[&Batch]) -> Result<Vec<Shard>> {
        let (finish, verdict) = oneshot::channel();
        let _ = self.1.send(Held(group.len(), finish));
        if verdict.blocking_recv().unwrap_or(true) {
            self.0.commit(group)
        } else {
            Err(ErrorKind::Unavailable.error("refused"))
        }
    }

    fn copy(
        self: Arc<Self>,
    ) -> futures_util::stream::BoxStream<'static, Result<crate::store::Copied>> {
        panic!("these tests take no backups")
    }

    fn leases(&self) -> &crate::store::Leases {
        self.0.leases()
    }

    fn close(&self) -> Result<()> {
        self.0.close()
    }
}

/// Appends each message to its receiver's fields.
struct Collector;

impl Behaviour for Collector {
    fn on_due(self: Arc<Self>, _: CellId, work: Work) -> BoxFuture<'static, Result<()>> {
        panic!("unexpected {work:?}")
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let before = turn.get(Table::Fields, b"").await?.unwrap_or_default();
            turn.put(Table::Fields, b"", [before, body].concat().into());
            Ok(())
        })
    }
}

struct Fixture {
    cells: Arc<Cells>,
    commits: mpsc::UnboundedReceiver<Held>,
    _kept: (Arc<dyn Behaviour>, tempfile::TempDir),
}

impl Fixture {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (held, commits) = mpsc::unbounded_channel();
        let store = HeldStore(SledStore::open(dir.path(), 8 << 20).unwrap(), held);
        let cells = Cells::new(
            Arc::new(store),
            Clock::manual(Timestamp::from_unix_ms(1000)),
        )
        .unwrap();
        let collector: Arc<dyn Behaviour> = Arc::new(Collector);
        cells.start([(Kind::Actor, Arc::downgrade(&collector))]);
        Self {
            cells,
            commits,
            _kept: (collector, dir),
        }
    }

    async fn write(&self, name: &str, value: &'static str) -> Durable {
        let mut turn = self.cells.turn(&id(name)).await.unwrap();
        turn.put(Table::Fields, b"", value.into());
        turn.submit().await.unwrap()
    }

    async fn durable(&self, name: &str) -> Option<Bytes> {
        self.cells
            .view(&id(name))
            .await
            .unwrap()
            .get(Table::Fields, b"")
            .await
            .unwrap()
    }

    async fn next_commit(&mut self) -> Held {
        self.commits.recv().await.unwrap()
    }

    /// Lets all commits through from now on, and waits until no work is due.
    async fn settle(&mut self) {
        self.commits.close();
        while self.commits.recv().await.is_some() {}
        while self
            .cells
            .next_due()
            .is_some_and(|at| at <= self.cells.clock.now())
        {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

fn id(name: &str) -> CellId {
    CellId::new(Kind::Actor, "app", "class", name)
}

#[tokio::test]
async fn output_waits_for_the_commit_but_the_next_turn_does_not() {
    let mut fixture = Fixture::new();
    let mut written = Box::pin(fixture.write("a", "one").await.wait());
    let commit = fixture.next_commit().await;

    let reader = fixture.cells.turn(&id("a")).await.unwrap();
    assert_eq!(
        reader.get(Table::Fields, b"").await.unwrap().unwrap(),
        "one"
    );
    let mut read = Box::pin(reader.submit().await.unwrap().wait());
    assert!((&mut written).now_or_never().is_none() && (&mut read).now_or_never().is_none());
    assert_eq!(fixture.durable("a").await, None);

    commit.finish(true);
    assert_eq!((written.await, read.await), (Ok(()), Ok(())));
    assert_eq!(fixture.durable("a").await.unwrap(), "one");
}

#[tokio::test]
async fn turns_of_many_cells_share_one_commit() {
    let mut fixture = Fixture::new();
    drop(fixture.write("a", "first").await);
    let first = fixture.next_commit().await;
    for name in ["a", "b", "c", "d"] {
        drop(fixture.write(name, "later").await);
    }
    first.finish(true);
    assert_eq!(fixture.next_commit().await.0, 4);
}

#[tokio::test]
async fn turns_of_one_cell_that_wait_for_the_disk_are_one_batch() {
    let mut fixture = Fixture::new();
    drop(fixture.write("a", "one").await);
    let first = fixture.next_commit().await;
    let two = fixture.write("a", "two").await;
    let three = fixture.write("a", "three").await;
    first.finish(true);
    let second = fixture.next_commit().await;
    assert_eq!(second.0, 1);
    assert_eq!(fixture.durable("a").await.unwrap(), "one");
    second.finish(true);
    assert_eq!((two.wait().await, three.wait().await), (Ok(()), Ok(())));
    assert_eq!(fixture.durable("a").await.unwrap(), "three");
}

#[tokio::test]
async fn corked_work_commits_when_it_waits_and_not_before() {
    let mut fixture = Fixture::new();
    let cells = fixture.cells.clone();
    let life = cells.first_turn(&id("a")).await.unwrap().life().clone();
    let work = async {
        for value in ["one", "two"] {
            let mut turn = cells.turn(&id("a")).await.unwrap();
            turn.put(Table::Fields, b"", value.into());
            drop(turn.submit().await.unwrap());
        }
        life.barrier().wait().await
    };
    // Only one commit is let through, so the wait ends only if both turns are in it.
    let commit_once = async { fixture.next_commit().await.finish(true) };
    let (result, ()) = tokio::join!(cells.corked(&life, None, work), commit_once);
    assert_eq!(result, Ok(()));
    assert_eq!(fixture.durable("a").await.unwrap(), "two");
}

#[tokio::test]
async fn first_turn_finds_what_a_cell_has_after_all_and_its_deletes_take_effect() {
    let mut fixture = Fixture::new();
    fixture.settle().await;
    let mut turn = fixture.cells.first_turn(&id("a")).await.unwrap();
    turn.put(Table::Fields, b"", "one".into());
    turn.delete(Table::Storage, b"absent");
    let life = turn.life().clone();
    turn.commit().await.unwrap();
    let turn = fixture.cells.turn(&id("a")).await.unwrap();
    assert_eq!(
        turn.scan(Table::Fields, Scan::all()).await.unwrap().len(),
        1
    );
    drop((turn, life));
    while fixture.cells.live.count() > 0 {
        tokio::task::yield_now().await;
    }

    let mut turn = fixture.cells.first_turn(&id("a")).await.unwrap();
    assert_eq!(turn.get(Table::Fields, b"").await.unwrap().unwrap(), "one");
    turn.delete(Table::Fields, b"");
    turn.commit().await.unwrap();
    assert_eq!(fixture.durable("a").await, None);
}

#[tokio::test]
async fn failed_commit_drops_later_batches_and_resets_the_cell() {
    let mut fixture = Fixture::new();
    let first = fixture.write("a", "one").await;
    let commit = fixture.next_commit().await;
    let second = fixture.write("a", "two").await;
    let other = fixture.write("b", "unrelated").await;
    let life = fixture.cells.turn(&id("a")).await.unwrap().life().clone();
    commit.finish(false);
    fixture.settle().await;

    assert!(
        first.wait().await.is_err() && second.wait().await.is_err() && other.wait().await.is_ok()
    );
    let turn = fixture.cells.turn(&id("a")).await.unwrap();
    assert_eq!(turn.get(Table::Fields, b"").await.unwrap(), None);
    assert!(*turn.life() != life);
}

#[tokio::test]
async fn messages_delivered_twice_are_accepted_once_in_order() {
    let mut fixture = Fixture::new();
    let mut turn = fixture.cells.turn(&id("a")).await.unwrap();
    for body in ["1", "2", "3"] {
        turn.send(&id("b"), body.into()).await.unwrap();
    }
    drop(turn.submit().await.unwrap());
    // The send and the receiver's turn succeed; the sender's acknowledgement is lost.
    for succeed in [true, true, false] {
        fixture.next_commit().await.finish(succeed);
    }
    fixture.settle().await;
    assert_eq!(fixture.durable("b").await.unwrap(), "123");
    assert_eq!(
        fixture
            .cells
            .view(&id("a"))
            .await
            .unwrap()
            .unsent()
            .await
            .unwrap(),
        0
    );
}

#[tokio::test]
async fn one_turn_reaches_more_receivers_than_a_driver_runs_at_once() {
    let mut fixture = Fixture::new();
    let mut turn = fixture.cells.turn(&id("a")).await.unwrap();
    for n in 0..500 {
        turn.send(&id(&n.to_string()), "x".into()).await.unwrap();
    }
    drop(turn.submit().await.unwrap());
    fixture.settle().await;
    for n in 0..500 {
        assert_eq!(fixture.durable(&n.to_string()).await.unwrap(), "x");
    }
}

#[tokio::test]
async fn cleared_and_expired_rows_leave_nothing_in_the_store_or_in_memory() {
    let mut fixture = Fixture::new();
    let mut turn = fixture.cells.turn(&id("a")).await.unwrap();
    (0..2500_u32).for_each(|n| turn.put(Table::Storage, &n.to_be_bytes(), "x".into()));
    turn.keep_receipt(Receipt::Call, "key", &()).await.unwrap();
    drop(turn.submit().await.unwrap());
    let mut turn = fixture.cells.turn(&id("a")).await.unwrap();
    turn.clear(Table::Storage).await.unwrap();
    assert_eq!(turn.scan(Table::Storage, Scan::all()).await.unwrap(), []);
    drop(turn.submit().await.unwrap());

    fixture
        .cells
        .clock
        .advance_to(fixture.cells.clock.now() + Duration::from_secs(25 * 3600));
    fixture.settle().await;
    assert_eq!(fixture.cells.store.scan(Scan::all()).await.unwrap(), []);
    while fixture.cells.live.count() > 0 {
        tokio::task::yield_now().await;
    }
}
