//! The one mechanism under all state: a cell has one writer and one key range, and changes by
//! turns.
//!
//! A turn yields one atomic batch of rows, due work and messages. Nothing here knows of
//! WebAssembly.
//!
//! - A cell: `id` names it, `lock` orders its turns, and `loaded` is what it keeps between them.
//!   `behaviour` is the trait for each kind of cell.
//! - A turn: `view` reads and `turn` writes. `erase` empties tables, `gaps` lets scans skip deleted
//!   rows, and `receipts` recognises repeats.
//! - Disk use: `footprint` is a cell's, and `disk_use` an app's. `recorder` keeps both up to date
//!   from what a turn `overwrites`.
//! - Going back: `history` is an actor's undo log, which `recorder` writes, `rewind` reads, and
//!   `expiry` trims.
//! - Committing: `commit` joins a cell's turns, `cork` holds them back, and `committer` syncs them.
//!   `gate` holds output until then, and `watch` waits for a commit.
//! - Due work: `due` stores it, and `due_index` reads it by time. The `pump` gives each cell a
//!   `driver`, or puts it in a `backlog`. `halts` stops it, and `tasks` drains it at shutdown.
//! - Between cells: `outbox` and `delivery` carry mail, and `requests` what a cell waits for.
//! - Erasing: a `fence` closes cells, `survey` finds rows in them all, and `wipe` removes them.
//! - Between nodes: `ownership` follows the leases, and `refresh` updates each node's caches.
//! - Tests: `tests`, `queue_tests`, and `formats`, which pins the stored bytes.

mod backlog;
mod behaviour;
mod commit;
mod committer;
mod cork;
mod delivery;
mod disk_use;
mod driver;
mod due;
mod due_index;
mod erase;
mod expiry;
mod fence;
mod footprint;
#[cfg(test)]
mod formats;
mod gaps;
mod gate;
mod halts;
mod history;
mod id;
mod loaded;
mod lock;
mod outbox;
mod overwrites;
mod ownership;
mod pump;
#[cfg(test)]
mod queue_tests;
mod receipts;
mod recorder;
mod refresh;
mod requests;
mod rewind;
mod survey;
mod tasks;
#[cfg(test)]
mod tests;
mod turn;
mod view;
mod watch;
mod wipe;

use std::sync::{Arc, OnceLock, Weak};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

pub use self::behaviour::Behaviour;
use self::committer::Committer;
pub use self::cork::Cork;
#[cfg(test)]
pub use self::delivery::TakeMail;
use self::disk_use::AppUses;
pub use self::disk_use::{DiskUse, over_quota};
pub use self::due::Work;
pub use self::fence::Fences;
pub use self::gate::Durable;
use self::halts::Halts;
pub use self::halts::WHOLE_APP;
pub use self::history::{EPOCH_LENGTH, HISTORY_TABLES, HistoryPolicy, Mark};
pub use self::id::{CellId, Kind};
use self::loaded::Expect;
pub use self::lock::QueuedCaller;
use self::lock::{Cell, LiveCells};
pub use self::pump::FAULT_PAUSE;
use self::pump::Pump;
pub use self::receipts::Receipt;
#[cfg(any(test, feature = "__fuzz"))]
pub use self::requests::PeerRequest;
pub use self::requests::{Peers, Request, Route};
pub use self::rewind::{Moment, PastRow, Rewind};
pub use self::survey::{FoundKey, Survey};
pub use self::tasks::Tasks;
pub use self::turn::{Life, Turn};
pub use self::view::View;
use crate::base::clock::Clock;
use crate::store::keys::{self, Index};
use crate::store::{Row, Scan, Shard, Store};
use crate::{Error, Result, Timestamp};

/// The cells of one runtime.
pub struct Cells {
    store: Arc<dyn Store>,
    pub clock: Clock,
    pub tasks: Tasks,
    pub halts: Halts,
    pub fences: Fences,
    started_at: Timestamp,
    app_uses: AppUses,
    committer: Committer,
    pump: Arc<Pump>,
    /// The calls of [`Behaviour::take_over`] that are under way.
    takeovers: tokio_util::task::TaskTracker,
    live: LiveCells,
    behaviours: OnceLock<Vec<(Kind, Weak<dyn Behaviour>)>>,
    routes: OnceLock<Vec<Route>>,
    /// The other nodes of the cluster. Not set on the embedded store.
    pub peers: OnceLock<Arc<dyn Peers>>,
    /// Keeps a second close from unlocking the store while the first still writes.
    closing: Mutex<()>,
}

impl Cells {
    pub fn new(store: Arc<dyn Store>, clock: Clock) -> Result<Arc<Self>> {
        let pump = Arc::new(Pump::default());
        let committer = Committer::start(store.clone(), pump.clone())?;
        Ok(Arc::new(Self {
            store,
            started_at: clock.now(),
            app_uses: AppUses::default(),
            clock,
            tasks: Tasks::default(),
            halts: Halts::default(),
            fences: Fences::default(),
            committer,
            pump,
            takeovers: Default::default(),
            live: LiveCells::default(),
            behaviours: OnceLock::new(),
            routes: OnceLock::new(),
            peers: OnceLock::new(),
            closing: Mutex::default(),
        }))
    }

    /// Starts doing due work, delivering mail and answering requests. The behaviours are refreshed
    /// in this order.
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
        routes.extend(wipe::routes(self));
        routes.extend(self.all_behaviours().flat_map(Behaviour::routes));
        self.routes.get_or_init(|| routes);
        self.tasks.spawn_service(pump::run(self.clone()));
        self.tasks.spawn_service(self.clone().follow_leases());
    }

    fn behaviour(&self, kind: Kind) -> Result<Arc<dyn Behaviour>> {
        let mut all = self.behaviours.get().into_iter().flatten();
        all.find(|(own, _)| *own == kind)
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
        self.live.get_or_insert(id)
    }

    /// Waits, first come first served, for the next turn of a cell. Fails with [`Error::moved`] if
    /// another node owns the cell, and as unavailable if the cell is being erased.
    pub async fn turn(self: &Arc<Self>, id: &CellId) -> Result<Turn> {
        let cell = self.cell(id);
        loop {
            let lock = cell.state.clone().lock_owned().await;
            self.fences.check(id)?;
            let turn = Turn::begin(self.clone(), cell.clone(), lock, Expect::Stored).await?;
            if !turn.is_restoring() {
                return Ok(turn);
            }
            self.continue_restore(turn).await?;
        }
    }

    /// Spends a turn on the restore that the cell must finish before anything else.
    fn continue_restore(&self, mut turn: Turn) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let behaviour = self.behaviour(turn.id().kind())?;
            behaviour.continue_restore(&mut turn).await?;
            turn.commit().await
        })
    }

    /// As [`Cells::turn`], for a cell that probably has nothing stored. If one read confirms that,
    /// its turns read nothing more from the store until its first commit.
    pub async fn first_turn(self: &Arc<Self>, id: &CellId) -> Result<Turn> {
        let cell = self.cell(id);
        let lock = cell.state.clone().lock_owned().await;
        self.fences.check(id)?;
        Turn::begin(self.clone(), cell, lock, Expect::New).await
    }

    /// The next turn of a cell, if it can start at once.
    pub async fn try_turn(self: &Arc<Self>, id: &CellId) -> Result<Option<Turn>> {
        let cell = self.cell(id);
        let Ok(lock) = cell.state.clone().try_lock_owned() else {
            return Ok(None);
        };
        self.fences.check(id)?;
        let turn = Turn::begin(self.clone(), cell, lock, Expect::Stored).await?;
        Ok((!turn.is_restoring()).then_some(turn))
    }

    /// Reads what is durable of a cell, without waiting for its turn.
    pub async fn view(&self, id: &CellId) -> Result<View> {
        View::durable(self.store.clone(), id.clone()).await
    }

    /// The error of the last commit, if that failed.
    pub fn health(&self) -> Result<()> {
        self.committer.health()
    }

    /// Reads an index across all shards.
    pub async fn index(&self, index: Index, scan: Scan) -> Result<Vec<Row>> {
        let shards: Vec<_> = Shard::all().collect();
        self.index_in(&shards, index, scan).await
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

    /// When the next work is due. Returns the current time while any work is being done or
    /// committed.
    pub fn next_due(&self) -> Option<Timestamp> {
        let now = self.clock.now();
        let commits = self.committer.submitted();
        let is_settled = self.leases().is_settled() && self.takeovers.is_empty();
        let next = if is_settled && self.committer.is_idle() {
            self.pump.next_due(now)
        } else {
            Some(now)
        };
        // A turn that was submitted meanwhile may have made work due.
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
}
