//! The store of a test runtime: a real one, whose commits a test can stall or cut off.

use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;

use crate::cell::{CellId, Cells};
use crate::store::keys::{self, Index, Table};
use crate::store::{Batch, Copied, Leases, Registry, Row, Scan, Shard, Store};
use crate::{Error, Result};

pub struct TestStore {
    inner: Arc<dyn Store>,
    /// Nothing is committed while a test holds this.
    stall: Arc<tokio::sync::Mutex<()>>,
    crash_point: Mutex<CrashPoint>,
    /// The cells whose work a crash aborts.
    cells: OnceLock<Weak<Cells>>,
}

#[derive(Clone, Copy, PartialEq)]
enum CrashPoint {
    None,
    /// The crash comes once this many more entries of run logs are committed.
    After(u64),
    Passed,
}

impl TestStore {
    pub fn new(inner: Arc<dyn Store>) -> Self {
        Self {
            inner,
            stall: Arc::default(),
            crash_point: Mutex::new(CrashPoint::None),
            cells: OnceLock::new(),
        }
    }

    /// Sets the cells whose work a crash aborts.
    pub fn abort_on_crash(&self, cells: &Arc<Cells>) {
        self.cells.get_or_init(|| Arc::downgrade(cells));
    }

    /// Stalls all commits until the guard is dropped.
    pub async fn hold_commits(&self) -> tokio::sync::OwnedMutexGuard<()> {
        self.stall.clone().lock_owned().await
    }

    pub fn crash_after(&self, entries: u64) {
        *self.crash_point.lock() = CrashPoint::After(entries);
    }

    /// How many of the group's batches are written before the crash. `None` if no crash comes
    /// within the group or came before it.
    fn batches_before_crash(&self, group: &[&Batch]) -> Option<usize> {
        let mut point = self.crash_point.lock();
        let mut entries_left = match *point {
            CrashPoint::None => return None,
            CrashPoint::After(entries) => entries,
            CrashPoint::Passed => return Some(0),
        };
        for (index, batch) in group.iter().enumerate() {
            let entries = log_entries(batch);
            if entries > 0 && entries >= entries_left {
                *point = CrashPoint::Passed;
                return Some(if entries_left == 0 { index } else { index + 1 });
            }
            entries_left -= entries;
        }
        *point = CrashPoint::After(entries_left);
        None
    }
}

/// How many entries a batch adds to a run's log.
fn log_entries(batch: &Batch) -> u64 {
    let cell_starts_at = keys::cell(batch.shard, b"").len();
    let is_entry = |key: &Bytes| {
        keys::is_row(key)
            && CellId::decode(&key[cell_starts_at..]).is_ok_and(|cell| {
                key.starts_with(&keys::table(
                    batch.shard,
                    cell.as_bytes(),
                    Table::RunLog as u8,
                ))
            })
    };
    let entries = batch
        .writes
        .iter()
        .filter(|(key, value)| value.is_some() && is_entry(key));
    entries.count() as u64
}

impl Store for TestStore {
    fn commit(&self, group: &[&Batch]) -> Result<Vec<Shard>> {
        drop(self.stall.blocking_lock());
        let Some(written) = self.batches_before_crash(group) else {
            return self.inner.commit(group);
        };
        if let Some(cells) = self.cells.get().and_then(Weak::upgrade) {
            cells.tasks.abort();
        }
        if written > 0 {
            self.inner.commit(&group[..written])?;
        }
        Err(Error::stopping())
    }

    /// While a crash is set up, each turn is a batch of its own, so that the crash can follow any
    /// turn.
    fn max_joined_bytes(&self) -> usize {
        match *self.crash_point.lock() {
            CrashPoint::None => self.inner.max_joined_bytes(),
            _ => 0,
        }
    }

    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>> {
        self.inner.get(key)
    }

    fn contains<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<bool>> {
        self.inner.contains(key)
    }

    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>> {
        self.inner.scan(scan)
    }

    fn scan_index<'a>(
        &'a self,
        shards: &'a [Shard],
        index: Index,
        scan: Scan,
    ) -> BoxFuture<'a, Result<Vec<Row>>> {
        self.inner.scan_index(shards, index, scan)
    }

    fn repair(&self) -> Option<Result<()>> {
        self.inner.repair()
    }

    fn mark(
        self: Arc<Self>,
        key: &'static [u8],
        value: Bytes,
        replace: bool,
    ) -> BoxFuture<'static, Result<Bytes>> {
        self.inner.clone().mark(key, value, replace)
    }

    fn copy(self: Arc<Self>) -> BoxStream<'static, Result<Copied>> {
        self.inner.clone().copy()
    }

    fn is_remote(&self) -> bool {
        self.inner.is_remote()
    }

    fn note_erasure(&self) -> Result<()> {
        self.inner.note_erasure()
    }

    fn leases(&self) -> &Leases {
        self.inner.leases()
    }

    fn registry(self: Arc<Self>) -> Option<Arc<dyn Registry>> {
        self.inner.clone().registry()
    }

    fn close(&self) -> Result<()> {
        self.inner.close()
    }
}
