//! The one mechanism under all state: a cell has one writer and one key range, and changes by turns.
//!
//! A turn yields one atomic batch of rows, due work and messages. Nothing here knows of WebAssembly.

mod committer;
mod driver;
mod due;
mod gate;
mod id;
mod outbox;
mod pump;
mod receipts;
mod tasks;
#[cfg(test)]
mod tests;
mod turn;
mod view;

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use self::committer::Committer;
pub use self::due::Work;
pub use self::gate::Durable;
pub use self::id::{CellId, Kind};
pub use self::pump::FAULT_PAUSE;
use self::pump::Pump;
pub use self::receipts::Receipt;
pub use self::tasks::Tasks;
pub use self::turn::{Life, Turn};
pub use self::view::View;
use crate::clock::Clock;
use crate::store::keys::{self, Index};
use crate::store::{Row, Scan, Shard, Store, record};
use crate::{Error, Result, Timestamp};

/// What one kind of cell does with its due work and its mail.
pub trait Behaviour: Send + Sync + 'static {
    /// Does `work`, and returns once a turn that moves or clears it is durable.
    ///
    /// The call may be stale, so check under the cell's lock. After an error it is made again.
    fn on_due(self: Arc<Self>, cell: CellId, work: Work) -> BoxFuture<'static, Result<()>> {
        unexpected(&cell, format_args!("the due work {work:?}"))
    }

    /// Takes a message into the turn's cell, running no guest code.
    ///
    /// On an error it must have written nothing; the message stays with its sender, and comes again.
    fn accept<'a>(self: Arc<Self>, turn: &'a mut Turn, _from: &'a CellId, _body: Bytes) -> BoxFuture<'a, Result<()>> {
        unexpected(turn.id(), "mail")
    }

    /// Answers what another cell asks of this one and waits for, in turns that it takes itself.
    fn answer(self: Arc<Self>, cell: CellId, _request: Bytes) -> BoxFuture<'static, Result<Bytes>> {
        unexpected(&cell, "a request")
    }
}

fn unexpected<T: Send + 'static>(cell: &CellId, what: impl std::fmt::Display) -> BoxFuture<'static, Result<T>> {
    Box::pin(std::future::ready(Err(record::damaged(format_args!("a cell of the kind {:?} has {what}", cell.kind())))))
}

/// The cells of one runtime.
pub struct Cells {
    store: Arc<dyn Store>,
    pub clock: Clock,
    pub tasks: Tasks,
    committer: Committer,
    pump: Arc<Pump>,
    /// Only cells that someone holds: a cell removes its entry when it is dropped.
    live: Arc<Live>,
    behaviours: OnceLock<HashMap<Kind, Weak<dyn Behaviour>>>,
}

type Live = Mutex<HashMap<CellId, Weak<Cell>>>;

/// The lock of one cell. There is never more than one for an id, and it outlives its pending writes.
pub struct Cell {
    id: CellId,
    state: Arc<tokio::sync::Mutex<Option<turn::Loaded>>>,
    waiting: AtomicU64,
    /// Notified each time that some of its turns have become durable.
    committed: tokio::sync::Notify,
    live: Arc<Live>,
}

impl Cells {
    pub fn new(store: Arc<dyn Store>, clock: Clock) -> Result<Arc<Self>> {
        let pump = Arc::new(Pump::new(&store.owned_shards()));
        let committer = Committer::start(store.clone(), pump.clone())?;
        let (tasks, live, behaviours) = Default::default();
        Ok(Arc::new(Self { store, clock, tasks, committer, pump, live, behaviours }))
    }

    /// Starts doing due work, delivering mail and answering requests.
    pub fn start(self: &Arc<Self>, behaviours: impl IntoIterator<Item = (Kind, Weak<dyn Behaviour>)>) {
        self.behaviours.get_or_init(|| behaviours.into_iter().collect());
        self.tasks.spawn_service(pump::run(self.clone()));
    }

    fn behaviour(&self, kind: Kind) -> Result<Arc<dyn Behaviour>> {
        self.behaviours.get().and_then(|all| all.get(&kind)?.upgrade()).ok_or_else(Error::stopping)
    }

    pub fn cell(&self, id: &CellId) -> Arc<Cell> {
        let mut live = self.live.lock();
        live.get(id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let cell = Cell {
                id: id.clone(),
                state: Arc::default(),
                waiting: 0.into(),
                committed: Default::default(),
                live: self.live.clone(),
            };
            let cell = Arc::new(cell);
            live.insert(id.clone(), Arc::downgrade(&cell));
            cell
        })
    }

    /// Waits, first come first served, for the next turn of a cell.
    pub async fn turn(self: &Arc<Self>, id: &CellId) -> Result<Turn> {
        let cell = self.cell(id);
        let lock = cell.state.clone().lock_owned().await;
        Turn::begin(self.clone(), cell, lock).await
    }

    /// The next turn of a cell, if it can start at once.
    pub async fn try_turn(self: &Arc<Self>, id: &CellId) -> Result<Option<Turn>> {
        let cell = self.cell(id);
        let Ok(lock) = cell.state.clone().try_lock_owned() else { return Ok(None) };
        Turn::begin(self.clone(), cell, lock).await.map(Some)
    }

    /// Has a cell's [`Behaviour::answer`] do something, and waits for that.
    pub async fn ask(&self, id: &CellId, request: Bytes) -> Result<Bytes> {
        self.behaviour(id.kind())?.answer(id.clone(), request).await
    }

    /// Reads what is durable of a cell, without waiting for its turn.
    pub async fn view(&self, id: &CellId) -> Result<View> {
        View::durable(self.store.clone(), id.clone()).await
    }

    /// Reads what is durable of a cell, and again after each commit, until `read` finds something.
    pub async fn until<T, F>(&self, id: &CellId, read: impl Fn(View) -> F) -> Result<T>
    where
        F: Future<Output = Result<Option<T>>>,
    {
        let cell = self.cell(id);
        loop {
            let committed = cell.committed.notified();
            if let Some(found) = read(self.view(id).await?).await? {
                return Ok(found);
            }
            tokio::select! {
                () = committed => {}
                () = self.tasks.draining() => return Err(Error::stopping()),
            }
        }
    }

    /// As [`Cells::until`], to race with other work: a drain or a failed read never ends it, so that work can finish.
    pub async fn watch<T, F>(&self, id: &CellId, read: impl Fn(View) -> F)
    where
        F: Future<Output = Result<Option<T>>>,
    {
        if self.until(id, read).await.is_err() {
            std::future::pending::<()>().await;
        }
    }

    /// Keeps commits from the disk until what is returned is dropped.
    pub async fn hold_commits(&self) -> impl Drop + Send + use<> {
        self.committer.valve.clone().lock_owned().await
    }

    /// The error of the last commit, if that failed.
    pub fn health(&self) -> Result<()> {
        self.committer.health()
    }

    /// Reads an index across all shards.
    pub async fn index(&self, index: Index, mut scan: Scan) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        for shard in Shard::all() {
            let prefix = keys::index(shard, index, b"");
            rows.extend(view::strip(self.store.scan(scan.clone().under(&prefix)).await?, prefix.len()));
            if rows.len() > scan.limit {
                rows.sort_unstable_by(|a: &Row, b| if scan.reverse { b.0.cmp(&a.0) } else { a.0.cmp(&b.0) });
                let (first_cut, _) = rows.split_off(scan.limit).swap_remove(0);
                scan = scan.stop_at(&first_cut);
            }
        }
        rows.sort_unstable();
        Ok(scan.walk(rows.into_iter()).collect())
    }

    /// See [`Store::copy`].
    pub fn copy(&self) -> futures_util::stream::BoxStream<'static, Result<crate::store::Writes>> {
        self.store.clone().copy()
    }

    /// When the next work is due; the present while any is being done or committed.
    pub fn next_due(&self) -> Option<Timestamp> {
        let now = self.clock.now();
        let commits = self.committer.submitted();
        let next = if self.committer.is_idle() { self.pump.next_due(now) } else { Some(now) };
        if self.committer.submitted() == commits { next } else { Some(now) }
    }

    /// Commits what has been submitted, and closes the store. Blocks.
    pub fn close(&self) -> Result<()> {
        self.tasks.abort();
        self.committer.stop();
        self.store.close()
    }

    #[cfg(test)]
    fn live_cells(&self) -> usize {
        self.live.lock().len()
    }
}

impl Cell {
    /// Counts one more caller as waiting on this cell, unless there are `max` already.
    pub fn join_queue(self: Arc<Self>, max: u64) -> Option<Place> {
        let ahead = self.waiting.fetch_add(1, Ordering::Relaxed);
        // The first in the queue is having its turn, and so is not waiting.
        Some(Place(self)).filter(|_| ahead <= max)
    }
}

impl Drop for Cell {
    fn drop(&mut self) {
        let mut live = self.live.lock();
        if live.get(&self.id).is_some_and(|cell| cell.strong_count() == 0) {
            live.remove(&self.id);
        }
    }
}

/// A caller's place among those waiting on a cell, given up on drop.
pub struct Place(Arc<Cell>);

impl Drop for Place {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Ordering::Relaxed);
    }
}
