//! The memtables, and reads through them to the checkpointed rows below.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{FutureExt, ready};
use parking_lot::{
    MappedRwLockReadGuard, MappedRwLockWriteGuard, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard,
};

use super::copy::Tap;
use super::database::Database;
use super::packed::{BlockCache, RowReader};
use super::read_threads::ReadThreads;
use crate::store::keys::Index;
use crate::store::overlay::{self, Layer};
use crate::store::{Batch, Row, Scan, Shard, Writes, scan_index_by_shard};
use crate::{Error, Result};

/// How long closing waits for reads from the disk. After a failed write, one can be stuck in sled.
const DISK_READ_TIMEOUT: Duration = Duration::from_secs(5);

/// The layers of the store, which readers share with the committer and the checkpoint.
pub struct SharedLayers {
    /// `None` once the store is closed. This lock is never held during I/O.
    layers: RwLock<Option<Layers>>,
    /// Each read from the disk holds this shared, so that closing can wait for them all.
    disk_reads: RwLock<()>,
    read_threads: ReadThreads,
}

/// A key's value is in the first of `active`, `frozen` and `database` that has the key.
pub struct Layers {
    /// The commits since the last checkpoint began. Only the committer changes it.
    pub active: Writes,
    /// The commits that the running checkpoint is writing to the database.
    pub frozen: Arc<Writes>,
    /// An error while the database is being opened again, after a failed write.
    pub database: Result<Arc<Database>>,
    /// One for each copy of the store that is being made.
    pub taps: Vec<Weak<Mutex<Tap>>>,
}

/// Reads the memtables, and below them an `R`.
pub struct Reader<'a, R> {
    shared: &'a SharedLayers,
    below: fn(&Arc<Database>) -> Arc<R>,
}

impl SharedLayers {
    pub fn new(database: Database, read_threads: ReadThreads) -> Self {
        let layers = Layers {
            active: Writes::new(),
            frozen: Arc::default(),
            database: Ok(Arc::new(database)),
            taps: Vec::new(),
        };
        Self {
            layers: RwLock::new(Some(layers)),
            disk_reads: RwLock::default(),
            read_threads,
        }
    }

    pub fn read(&self) -> Result<MappedRwLockReadGuard<'_, Layers>> {
        RwLockReadGuard::try_map(self.layers.read(), Option::as_ref).map_err(|_| Error::stopping())
    }

    pub fn write(&self) -> Result<MappedRwLockWriteGuard<'_, Layers>> {
        RwLockWriteGuard::try_map(self.layers.write(), Option::as_mut)
            .map_err(|_| Error::stopping())
    }

    /// Makes later reads fail, and waits for those that are using the disk.
    pub fn close(&self) -> Option<Layers> {
        let layers = self.layers.write().take();
        drop(self.disk_reads.try_write_for(DISK_READ_TIMEOUT));
        layers
    }

    /// A reader that never blocks. It holds only the cache, so it is never the one to drop sled.
    pub fn in_memory(&self) -> Reader<'_, BlockCache> {
        Reader {
            shared: self,
            below: |database| database.rows.cache().clone(),
        }
    }

    /// Runs `read` on a thread that may block, with a reader that can use the disk.
    pub async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(Reader<'_, Database>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.clone();
        let job = move || {
            let _reading = shared.disk_reads.read();
            read(Reader {
                shared: &shared,
                below: Arc::clone,
            })
        };
        self.read_threads.run(job).await
    }

    /// Shows a committed group to readers, all at once.
    pub fn apply(&self, group: &[&Batch]) -> Result<()> {
        let writes = || group.iter().flat_map(|batch| &batch.writes);
        let (frozen, cache) = {
            let layers = self.read()?;
            let database = layers.database.as_ref().map_err(Error::clone)?;
            (layers.frozen.clone(), database.rows.cache().clone())
        };
        // Queues write their rows and soon delete them. Tombstones for those would slow each read
        // of a queue's head, so a delete leaves none if the lower layers are known to lack its key.
        // A running checkpoint changes only keys of `frozen`, so the answer stays true.
        let is_absent_below = |key: &Bytes| match frozen.get(key) {
            Some(value) => value.is_none(),
            None => matches!(cache.contains(key), Ok(false)),
        };
        let needs_entry: Vec<bool> = writes()
            .map(|(key, value)| value.is_some() || !is_absent_below(key))
            .collect();

        let mut layers = self.write()?;
        layers.taps.retain(|tap| tap.strong_count() > 0);
        for tap in layers.taps.iter().filter_map(Weak::upgrade) {
            let mut tap = tap.lock();
            for (key, value) in writes() {
                tap.record(key, value);
            }
        }
        for ((key, value), needs_entry) in writes().zip(needs_entry) {
            if needs_entry {
                layers.active.insert(key.clone(), value.clone());
            } else {
                layers.active.remove(key);
            }
        }
        Ok(())
    }
}

impl<R: RowReader> Reader<'_, R> {
    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, R::Error> {
        self.look_up(key, Option::clone, |rows| rows.get(key))
    }

    pub fn contains(&self, key: &[u8]) -> Result<bool, R::Error> {
        self.look_up(key, Option::is_some, |rows| rows.contains(key))
    }

    pub fn scan(&self, scan: &Scan) -> Result<Vec<Row>, R::Error> {
        finish(overlay::read(scan, |max_deletes| {
            ready(self.try_scan(scan, max_deletes))
        }))
    }

    pub fn scan_index(
        &self,
        shards: &[Shard],
        index: Index,
        scan: Scan,
    ) -> Result<Vec<Row>, R::Error> {
        finish(scan_index_by_shard(shards, index, scan, |scan| {
            ready(self.scan(&scan))
        }))
    }

    fn rows_below(&self, layers: &Layers) -> Result<Arc<R>> {
        let database = layers.database.as_ref().map_err(Error::clone)?;
        Ok((self.below)(database))
    }

    fn look_up<T>(
        &self,
        key: &[u8],
        if_in_memtable: impl FnOnce(&Option<Bytes>) -> T,
        otherwise: impl FnOnce(&R) -> Result<T, R::Error>,
    ) -> Result<T, R::Error> {
        let layers = self.shared.read()?;
        if let Some(value) = layers.active.get(key).or_else(|| layers.frozen.get(key)) {
            return Ok(if_in_memtable(value));
        }
        let rows = self.rows_below(&layers)?;
        drop(layers);
        otherwise(&rows)
    }

    fn try_scan(&self, scan: &Scan, max_deletes: usize) -> Result<overlay::Attempt, R::Error> {
        let layers = self.shared.read()?;
        let active = Layer::of(&layers.active, scan, max_deletes, |value| value);
        let frozen = layers.frozen.clone();
        let rows = self.rows_below(&layers)?;
        drop(layers);

        let scan_rows = |scan: Scan| ready(rows.scan(&scan).map(Some));
        let scan_frozen = |scan: Scan| {
            Layer::of(&frozen, &scan, max_deletes, |value| value).over(scan, scan_rows)
        };
        finish(active.over(scan.clone(), scan_frozen))
    }
}

/// Runs scanning code that is async for the sake of other stores. Here it never has to wait.
fn finish<T>(future: impl Future<Output = T>) -> T {
    future
        .now_or_never()
        .expect("it awaits only futures that are ready")
}
