//! The one mechanism under all state: a cell has one writer and one key range, and changes by turns.
//!
//! A turn yields one atomic batch of rows, due work and messages. Nothing here knows of WebAssembly.

mod backlog;
mod commit;
mod committer;
mod cork;
mod delivery;
mod driver;
mod due;
mod due_index;
#[cfg(test)]
mod formats;
mod gaps;
mod gate;
mod halts;
mod id;
mod outbox;
mod ownership;
mod pump;
#[cfg(test)]
mod queue_tests;
mod receipts;
mod refresh;
mod requests;
mod tasks;
#[cfg(test)]
mod tests;
mod turn;
mod view;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use self::committer::Committer;
pub use self::cork::Cork;
#[cfg(test)]
pub use self::delivery::TakeMail;
pub use self::due::Work;
pub use self::gate::Durable;
use self::halts::Halts;
pub use self::halts::WHOLE_APP;
pub use self::id::{CellId, Kind};
pub use self::pump::FAULT_PAUSE;
use self::pump::Pump;
pub use self::receipts::Receipt;
#[cfg(any(test, feature = "__fuzz"))]
pub use self::requests::PeerRequest;
pub use self::requests::{Peers, Request, Route};
pub use self::tasks::Tasks;
use self::turn::Expect;
pub use self::turn::{Life, Turn};
pub use self::view::View;
use crate::base::clock::Clock;
use crate::store::keys::{self, Index};
use crate::store::{Row, Scan, Shard, Store, record};
use crate::{Error, Result, Timestamp};

/// How often a cell of another node is read while something is awaited of it: at first, and at the least.
const POLL: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_millis(100);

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
    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _from: &'a CellId,
        _body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        unexpected(turn.id(), "mail")
    }

    /// The requests that other nodes can make of these cells.
    fn routes(self: Arc<Self>) -> Vec<Route> {
        Vec::new()
    }

    /// Takes up what the last owner of these shards left unfinished. After an error it is called again.
    fn take_over(self: Arc<Self>, _shards: Vec<Shard>) -> BoxFuture<'static, Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }

    /// Drops what it has in memory for the cells of these shards.
    fn give_up(&self, _shards: &BTreeSet<Shard>) {}

    /// Reads again what it keeps in memory of one app, or of each.
    fn refresh(self: Arc<Self>, _app: Option<String>) -> BoxFuture<'static, Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }
}

fn unexpected<T: Send + 'static>(
    cell: &CellId,
    what: impl std::fmt::Display,
) -> BoxFuture<'static, Result<T>> {
    Box::pin(std::future::ready(Err(record::damaged(format_args!(
        "a cell of the kind {:?} has {what}",
        cell.kind()
    )))))
}

/// The cells of one runtime.
pub struct Cells {
    store: Arc<dyn Store>,
    pub clock: Clock,
    pub tasks: Tasks,
    pub halts: Halts,
    committer: Committer,
    pump: Arc<Pump>,
    takeovers: tokio_util::task::TaskTracker,
    /// Only cells that someone holds: a cell removes its entry when it is dropped.
    live: Arc<Live>,
    behaviours: OnceLock<Vec<(Kind, Weak<dyn Behaviour>)>>,
    routes: OnceLock<Vec<Route>>,
    /// Not set where this process has the store to itself.
    pub peers: OnceLock<Arc<dyn Peers>>,
    /// Keeps a second close from unlocking the store while the first still writes.
    closing: Mutex<()>,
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
        let pump = Arc::new(Pump::default());
        let committer = Committer::start(store.clone(), pump.clone())?;
        Ok(Arc::new(Self {
            store,
            clock,
            tasks: Tasks::default(),
            halts: Halts::default(),
            committer,
            pump,
            takeovers: Default::default(),
            live: Arc::default(),
            behaviours: OnceLock::new(),
            routes: OnceLock::new(),
            peers: OnceLock::new(),
            closing: Mutex::default(),
        }))
    }

    /// Starts doing due work, delivering mail and answering requests. The behaviours are refreshed in this order.
    pub fn start(
        self: &Arc<Self>,
        behaviours: impl IntoIterator<Item = (Kind, Weak<dyn Behaviour>)>,
    ) {
        self.behaviours
            .get_or_init(|| behaviours.into_iter().collect());
        let mut routes = vec![
            Route::new::<delivery::TakeMail, _>(self),
            Route::new::<delivery::ForgetSender, _>(self),
            Route::new::<refresh::Refresh, _>(self),
        ];
        routes.extend(self.all_behaviours().flat_map(Behaviour::routes));
        self.routes.get_or_init(|| routes);
        self.tasks.spawn_service(pump::run(self.clone()));
        self.tasks.spawn_service(self.clone().follow_leases());
    }

    fn behaviour(&self, kind: Kind) -> Result<Arc<dyn Behaviour>> {
        let found = self
            .behaviours
            .get()
            .and_then(|all| all.iter().find(|(own, _)| *own == kind));
        found
            .and_then(|(_, behaviour)| behaviour.upgrade())
            .ok_or_else(Error::stopping)
    }

    fn all_behaviours(&self) -> std::vec::IntoIter<Arc<dyn Behaviour>> {
        let all = self.behaviours.get().into_iter().flatten();
        all.filter_map(|(_, behaviour)| behaviour.upgrade())
            .collect::<Vec<_>>()
            .into_iter()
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

    /// Waits, first come first served, for the next turn of a cell. It fails as moved unless that is this node's.
    pub async fn turn(self: &Arc<Self>, id: &CellId) -> Result<Turn> {
        let cell = self.cell(id);
        let lock = cell.state.clone().lock_owned().await;
        Turn::begin(self.clone(), cell, lock, Expect::Stored).await
    }

    /// As [`Cells::turn`], for a cell that probably has nothing stored. If one read confirms that, its
    /// turns read nothing more from the store until its first commit.
    pub async fn first_turn(self: &Arc<Self>, id: &CellId) -> Result<Turn> {
        let cell = self.cell(id);
        let lock = cell.state.clone().lock_owned().await;
        Turn::begin(self.clone(), cell, lock, Expect::New).await
    }

    /// The next turn of a cell, if it can start at once.
    pub async fn try_turn(self: &Arc<Self>, id: &CellId) -> Result<Option<Turn>> {
        let cell = self.cell(id);
        let Ok(lock) = cell.state.clone().try_lock_owned() else {
            return Ok(None);
        };
        Turn::begin(self.clone(), cell, lock, Expect::Stored)
            .await
            .map(Some)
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
        let mut pause = *POLL.start();
        loop {
            let committed = cell.committed.notified();
            let changed = self.leases().changed();
            let is_own = self.holds(id);
            if let Some(found) = read(self.view(id).await?).await? {
                return Ok(found);
            }
            tokio::select! {
                () = committed => {}
                () = changed, if self.peers.get().is_some() => {}
                () = async { Box::pin(tokio::time::sleep(pause)).await }, if !is_own => pause = (pause * 3 / 2).min(*POLL.end()),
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

    /// The error of the last commit, if that failed.
    pub fn health(&self) -> Result<()> {
        self.committer.health()
    }

    /// Reads an index across all shards.
    pub async fn index(&self, index: Index, scan: Scan) -> Result<Vec<Row>> {
        self.index_in(&Shard::all().collect::<Vec<_>>(), index, scan)
            .await
    }

    pub async fn index_in(&self, shards: &[Shard], index: Index, scan: Scan) -> Result<Vec<Row>> {
        self.store.scan_index(shards, index, scan).await
    }

    /// The app's next cell of that kind, after `last`, that has durable rows in the shard.
    pub async fn next_stored(
        &self,
        shard: Shard,
        kind: Kind,
        app: &str,
        last: Option<&CellId>,
    ) -> Result<Option<CellId>> {
        let mut scan = Scan::prefix(&kind.prefix(app)).limit(1).keys_only();
        if let Some(last) = last {
            // No table has this number, so it is past all rows of that cell.
            scan = scan.after(&[last.as_bytes(), &[u8::MAX]].concat());
        }
        let prefix = keys::cell(shard, b"");
        let first = self.store.scan(scan.under(&prefix)).await?.pop();
        first
            .map(|(key, _)| CellId::decode(&key[prefix.len()..]))
            .transpose()
    }

    /// See [`Store::copy`].
    pub fn copy(&self) -> futures_util::stream::BoxStream<'static, Result<crate::store::Copied>> {
        self.store.clone().copy()
    }

    /// When the next work is due; the present while any is being done or committed.
    pub fn next_due(&self) -> Option<Timestamp> {
        let now = self.clock.now();
        let commits = self.committer.submitted();
        let is_settled = self.leases().is_settled() && self.takeovers.is_empty();
        let next = if is_settled && self.committer.is_idle() {
            self.pump.next_due(now)
        } else {
            Some(now)
        };
        if self.committer.submitted() == commits {
            next
        } else {
            Some(now)
        }
    }

    /// Commits what has been submitted, and closes the store. Blocks.
    pub fn close(&self) -> Result<()> {
        let _closing = self.closing.lock();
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
        if live
            .get(&self.id)
            .is_some_and(|cell| cell.strong_count() == 0)
        {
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
