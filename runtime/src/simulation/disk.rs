//! A shared store in memory, whose commits are late, fail, or succeed without saying so.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use futures_util::stream::BoxStream;
use parking_lot::Mutex;

use super::faults::FaultInjector;
use crate::store::{Batch, Copied, Epoch, Leases, Row, Scan, Shard, Store};
use crate::{Error, ErrorKind, Result};

/// The rows that have been synced, which all nodes share.
#[derive(Default)]
pub struct Disk {
    rows: BTreeMap<Bytes, Bytes>,
    epochs: BTreeMap<Shard, Epoch>,
    pub commits: u64,
}

impl Disk {
    /// Ends the shard's epoch, and returns the next.
    pub fn fence(&mut self, shard: Shard) -> Epoch {
        *self
            .epochs
            .entry(shard)
            .and_modify(|epoch| *epoch += 1)
            .or_insert(1)
    }
}

/// One node's connection to the [`Disk`].
pub struct Mount {
    disk: Arc<Mutex<Disk>>,
    faults: Arc<FaultInjector>,
    leases: Leases,
    has_crashed: AtomicBool,
}

fn fault() -> Error {
    ErrorKind::Unavailable.error("a simulated fault")
}

impl Mount {
    pub fn new(disk: &Arc<Mutex<Disk>>, faults: &Arc<FaultInjector>) -> Arc<Self> {
        Arc::new(Self {
            disk: disk.clone(),
            faults: faults.clone(),
            leases: Leases::default(),
            has_crashed: false.into(),
        })
    }

    /// Fails every later read and commit, and lets the node's leases lapse.
    pub fn crash(&self) {
        self.has_crashed.store(true, SeqCst);
        self.leases.lapse();
    }

    async fn read<T>(&self, read: impl FnOnce(&BTreeMap<Bytes, Bytes>) -> T) -> Result<T> {
        let found = read(&self.disk.lock().rows);
        if self.faults.one_in(8) {
            tokio::task::yield_now().await;
        }
        if self.has_crashed.load(SeqCst) || (self.faults.fails_reads() && self.faults.one_in(1000))
        {
            Err(fault())
        } else {
            Ok(found)
        }
    }
}

impl Store for Mount {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>> {
        self.read(|rows| rows.get(key).cloned()).boxed()
    }

    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>> {
        self.read(move |rows| {
            let mut found = Vec::new();
            let mut bytes = 0;
            for (key, value) in scan.walk(rows.range::<[u8], _>(scan.bounds())) {
                if scan.is_filled_by(found.len(), bytes) {
                    break;
                }
                bytes += value.len();
                found.push((key.clone(), value.clone()));
            }
            found
        })
        .boxed()
    }

    /// As on PostgreSQL, a failed commit ends the leases on its shards.
    fn commit(&self, group: &[&Batch]) -> Result<Vec<Shard>> {
        if self.faults.one_in(3) {
            std::thread::sleep(Duration::from_micros(self.faults.below(3000).into()));
        }
        let mut disk = self.disk.lock();
        let fails = self.faults.one_in(20);
        let mut refused = Vec::new();
        let is_synced = !(self.has_crashed.load(SeqCst) || (fails && self.faults.one_in(2)));
        disk.commits += 1;
        for Batch {
            shard,
            epoch,
            writes,
        } in group
        {
            let is_current = disk.epochs.get(shard) == Some(epoch);
            if is_synced && is_current {
                for (key, value) in writes {
                    match value {
                        Some(value) => disk.rows.insert(key.clone(), value.clone()),
                        None => disk.rows.remove(key),
                    };
                }
            }
            if fails || !is_current {
                self.leases.give_up(*shard, *epoch);
                refused.push(*shard);
            }
        }
        if fails || !is_synced {
            Err(fault())
        } else {
            Ok(refused)
        }
    }

    fn mark(
        self: Arc<Self>,
        _: &'static [u8],
        value: Bytes,
        _: bool,
    ) -> BoxFuture<'static, Result<Bytes>> {
        std::future::ready(Ok(value)).boxed()
    }

    fn copy(self: Arc<Self>) -> BoxStream<'static, Result<Copied>> {
        panic!("the simulation takes no backups")
    }

    fn leases(&self) -> &Leases {
        &self.leases
    }

    fn close(&self) -> Result<()> {
        Ok(())
    }
}
