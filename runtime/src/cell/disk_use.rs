//! What each app takes on disk: the sum of its cells' [footprints](super::footprint).
//!
//! Each shard has one index entry for each app. The committer rewrites it in the batch that changes
//! a footprint, so it needs no cell of its own and is right after a crash. A node knows the entries
//! of its own shards at all times, and reads those of other nodes once a second.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::{CellId, Cells};
use crate::store::keys::{self, Index};
use crate::store::record::Record;
use crate::store::{Batch, Epoch, Scan, Shard, record};
use crate::{Error, ErrorKind, Limit, Limits, Result};

/// How old the figures of other nodes' shards can be when a quota is checked.
const MAX_AGE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskUse {
    /// The rows that quotas count.
    pub data_bytes: u64,
    /// The old values that are kept for going back.
    pub history_bytes: u64,
}

impl Record for DiskUse {}

impl DiskUse {
    /// This use, after a part of it has changed from `before` to `after`.
    fn replace(self, before: Self, after: Self) -> Self {
        let data_bytes = self.data_bytes + after.data_bytes;
        let history_bytes = self.history_bytes + after.history_bytes;
        Self {
            data_bytes: data_bytes.saturating_sub(before.data_bytes),
            history_bytes: history_bytes.saturating_sub(before.history_bytes),
        }
    }
}

/// This node's copy of each app's use.
#[derive(Default)]
pub struct AppUses(RwLock<HashMap<String, Arc<AppUse>>>);

pub struct AppUse {
    app: String,
    shards: Mutex<Vec<ShardUse>>,
    // The sums of `shards`. Every turn that writes reads them, so they need no lock.
    data_bytes: AtomicU64,
    history_bytes: AtomicU64,
    is_loaded: AtomicBool,
    /// When the index was last read. Held while it is being read.
    read_at: tokio::sync::Mutex<Option<Instant>>,
}

#[derive(Clone, Copy, Default)]
struct ShardUse {
    /// The tenure in which this node read the entry. For as long as that lasts, only this node's
    /// committer changes the entry, and reading the index leaves this copy alone.
    epoch: Option<Epoch>,
    used: DiskUse,
}

/// What a commit changes in its cell's use.
pub struct Growth {
    pub app: Arc<AppUse>,
    pub before: DiskUse,
    pub after: DiskUse,
}

impl Growth {
    /// Adds the growth to the app's use, and the shard's new entry to the batch.
    pub fn apply(&self, batch: &mut Batch) {
        if let Some(used) = self.app.replace(batch, self.before, self.after) {
            let number = (batch.shard.index() as u16).to_be_bytes();
            let key = [&keys::names(&[&self.app.app])[..], &number].concat();
            let entry = (used != DiskUse::default()).then(|| record::encode(&used));
            let key = keys::index(batch.shard, Index::DiskUse, &key);
            batch.writes.insert(key, entry);
        }
    }

    /// Takes the growth back after the batch has failed.
    pub fn revert(&self, batch: &Batch) {
        self.app.replace(batch, self.after, self.before);
    }
}

impl AppUses {
    /// Notes that the app's cells in the shard have been removed, with their entry in the index.
    pub fn reset(&self, app: &str, shard: Shard) {
        let app = self.of(app);
        let mut shards = app.shards.lock();
        app.set(&mut shards[shard.index()], DiskUse::default());
    }

    fn of(&self, app: &str) -> Arc<AppUse> {
        if let Some(known) = self.0.read().get(app) {
            return known.clone();
        }
        let mut apps = self.0.write();
        // Forgets the apps that were deleted, or never deployed.
        apps.retain(|_, app| Arc::strong_count(app) > 1 || app.total() != DiskUse::default());
        let new_app = || {
            Arc::new(AppUse {
                app: app.into(),
                shards: Mutex::new(vec![ShardUse::default(); Shard::COUNT]),
                data_bytes: AtomicU64::new(0),
                history_bytes: AtomicU64::new(0),
                is_loaded: AtomicBool::new(false),
                read_at: Default::default(),
            })
        };
        apps.entry(app.into()).or_insert_with(new_app).clone()
    }
}

impl AppUse {
    fn total(&self) -> DiskUse {
        DiskUse {
            data_bytes: self.data_bytes.load(Ordering::SeqCst),
            history_bytes: self.history_bytes.load(Ordering::SeqCst),
        }
    }

    /// The caller holds the lock of `shards`.
    fn set(&self, shard: &mut ShardUse, used: DiskUse) {
        let total = self.total().replace(shard.used, used);
        shard.used = used;
        self.data_bytes.store(total.data_bytes, Ordering::SeqCst);
        self.history_bytes
            .store(total.history_bytes, Ordering::SeqCst);
    }

    /// Returns the shard's new use, or `None` if the batch's tenure is over.
    fn replace(&self, batch: &Batch, before: DiskUse, after: DiskUse) -> Option<DiskUse> {
        let mut shards = self.shards.lock();
        let shard = &mut shards[batch.shard.index()];
        if shard.epoch != Some(batch.epoch) {
            return None;
        }
        let used = shard.used.replace(before, after);
        self.set(shard, used);
        Some(used)
    }

    fn is_current(&self, shard: Shard, epoch: Epoch) -> bool {
        self.shards.lock()[shard.index()].epoch == Some(epoch)
    }

    /// Reads the index. The caller holds the lock of `read_at`, and passes its content.
    async fn read(&self, cells: &Cells, read_at: &mut Option<Instant>) -> Result<()> {
        let epochs: Vec<_> = Shard::all()
            .map(|shard| cells.leases().epoch(shard))
            .collect();
        let of_app = Scan::prefix(&keys::names(&[&self.app]));
        let mut stored = HashMap::new();
        for (key, entry) in cells.index(Index::DiskUse, of_app).await? {
            if let Some(number) = key.last_chunk() {
                let used: DiskUse = record::decode(&entry)?;
                stored.insert(usize::from(u16::from_be_bytes(*number)), used);
            }
        }
        let mut shards = self.shards.lock();
        for (number, (shard, epoch)) in shards.iter_mut().zip(epochs).enumerate() {
            if epoch.is_none() || shard.epoch != epoch {
                shard.epoch = epoch;
                self.set(shard, stored.get(&number).copied().unwrap_or_default());
            }
        }
        *read_at = Some(Instant::now());
        self.is_loaded.store(true, Ordering::SeqCst);
        Ok(())
    }
}

impl Cells {
    /// What the app takes on disk now.
    pub async fn exact_app_use(&self, app: &str) -> Result<DiskUse> {
        let app = self.app_uses.of(app);
        let mut read_at = app.read_at.lock().await;
        app.read(self, &mut read_at).await?;
        Ok(app.total())
    }

    /// What the app takes on disk. In a cluster, other nodes' part can be a second old.
    pub async fn app_use(&self, app: &str) -> Result<DiskUse> {
        let app = self.app_uses.of(app);
        if !app.is_loaded.load(Ordering::SeqCst) {
            let mut read_at = app.read_at.lock().await;
            if read_at.is_none() {
                Box::pin(app.read(self, &mut read_at)).await?;
            }
        } else if self.peers.get().is_some()
            && let Ok(mut read_at) = app.read_at.try_lock()
            && read_at.is_none_or(|at| at.elapsed() > MAX_AGE)
        {
            Box::pin(app.read(self, &mut read_at)).await?;
        }
        Ok(app.total())
    }

    /// Fails if `bytes` more would take the app over its quota.
    pub async fn check_app_quota(&self, app: &str, bytes: u64, limits: &Limits) -> Result<()> {
        let used = self.app_use(app).await?.data_bytes;
        if used + bytes > limits.get(Limit::AppDisk) {
            let what = format_args!("app `{app}`");
            return Err(over_quota(Limit::AppDisk, limits, what, used));
        }
        Ok(())
    }

    /// The use of the cell's app, made ready for commits to the cell's shard in this tenure.
    pub(super) async fn app_use_for(&self, cell: &CellId, epoch: Epoch) -> Result<Arc<AppUse>> {
        let app = self.app_uses.of(cell.app());
        if !app.is_current(cell.shard(), epoch) {
            let mut read_at = app.read_at.lock().await;
            if !app.is_current(cell.shard(), epoch) {
                app.read(self, &mut read_at).await?;
            }
        }
        if app.is_current(cell.shard(), epoch) {
            Ok(app)
        } else {
            Err(Error::lease_lost())
        }
    }
}

/// The error for a write that the quota `limit` refuses. `what` has stored `used` bytes.
pub fn over_quota(limit: Limit, limits: &Limits, what: impl std::fmt::Display, used: u64) -> Error {
    let quota = limits.describe(limit);
    let name = limit.name();
    ErrorKind::DiskQuotaExceeded.error(format!(
        "{what} stores {used} bytes, and this would take it over {quota}; delete data, or raise \
         the quota with `--limit {name}=...` and in the class's `limits`"
    ))
}
