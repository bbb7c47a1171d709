//! The rows in sled, and the checkpoints that put them there.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

use super::cleaner::Cleaner;
use super::engine::{Engine, sled_error};
use super::packed::block::Block;
use super::packed::{Packed, RowReader};
use crate::store::{Writes, record};
use crate::{Error, Result};

/// The number of the last record of the commit log that sled holds.
const CHECKPOINT: &[u8] = b"checkpoint";
const CLEANING_BYTES: RangeInclusive<i64> = (8 << 20)..=(64 << 20);

pub struct Database {
    pub rows: Packed,
    pub engine: Engine,
    cleaner: Mutex<Cleaner>,
    /// Whether a write has failed. The engine must then be abandoned before it is dropped.
    failed: AtomicBool,
}

impl Drop for Database {
    fn drop(&mut self) {
        if self.failed.load(Ordering::SeqCst) {
            self.engine.abandon();
        }
    }
}

impl Database {
    pub fn open(store: &Path, cache_bytes: u64) -> Result<Self> {
        // sled's own cache serves checkpoints, large values, and the misses of the block cache.
        let sled_cache_bytes = cache_bytes / 4;
        let block_cache_bytes = (cache_bytes - sled_cache_bytes) as usize;
        let engine = Engine::open(&store.join("sled"), sled_cache_bytes)?;
        let cleaner = Cleaner::new(&engine, CLEANING_BYTES)?.into();
        let rows = Packed::open(&engine, store.join("values"), block_cache_bytes)?;
        Ok(Self {
            rows,
            engine,
            cleaner,
            failed: false.into(),
        })
    }

    /// The number of the last log record that is durably here.
    pub fn last_checkpoint(&self) -> Result<u64> {
        self.engine
            .db
            .get(CHECKPOINT)
            .map_err(sled_error)?
            .map_or(Ok(0), |bytes| record::decode(&bytes))
    }

    /// Durably stores the writes of the log up to record `seq`.
    ///
    /// The writes need not be atomic: until the marker is synced, recovery applies them all again.
    pub fn checkpoint(&self, writes: &Writes, seq: u64) -> Result<()> {
        self.record_failure(self.write(writes, seq))
    }

    /// The first checkpoint after opening, when an earlier one of these writes may have been cut
    /// off.
    pub fn catch_up(&self, writes: &Writes, seq: u64) -> Result<()> {
        self.record_failure(self.rows.undo_partial_write(writes))?;
        self.checkpoint(writes, seq)
    }

    /// Lets sled reuse the space of its garbage, if that is due. Call this before a checkpoint that
    /// nobody waits for.
    pub fn clean(&self) -> Result<()> {
        self.engine.unsettle()?;
        self.record_failure(self.cleaner.lock().run_if_due())
    }

    fn record_failure(&self, written: Result<()>) -> Result<()> {
        written.inspect_err(|_| self.failed.store(true, Ordering::SeqCst))
    }

    fn write(&self, writes: &Writes, seq: u64) -> Result<()> {
        self.engine.unsettle()?;
        self.rows.write(writes)?;
        self.rows.large.sync()?;
        self.engine.sync()?;
        self.engine
            .default_tree()
            .put(CHECKPOINT, &record::encode(&seq))?;
        self.engine.settle()
    }
}

impl RowReader for Database {
    type Error = Error;

    fn block(&self, position: &[u8]) -> Result<Arc<Block>> {
        self.rows.block(position)
    }

    fn large_value(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.rows.large_value(key)
    }
}
