//! One transaction of one cell.

use std::any::Any;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use serde::Serialize;
use tokio::sync::OwnedMutexGuard;

use super::commit::{AfterCommit, Commit, UnsettledGate};
use super::disk_use::{DiskUse, Growth};
use super::due::Wakeups;
use super::footprint::Footprint;
use super::gaps::Gaps;
use super::gate::{Durable, Gate};
use super::history::{HistoryPolicy, Removal};
use super::loaded::{Expect, Loaded, Memo, Stopwatch};
use super::view::View;
use super::{Cell, Cells};
use crate::store::keys::{self, Index, Table};
use crate::store::record::Record;
use crate::store::{Activity, Batch, ShardGuard, Tenure, Writes, record};
use crate::{Error, Result, Timestamp};

/// What a buffered write takes beyond its key and value, roughly.
const WRITE_OVERHEAD_BYTES: usize = 16;

/// Holds a cell's lock and buffers its writes. Dropped without a commit, it changes nothing.
pub struct Turn {
    pub(super) view: View,
    bytes: usize,
    pub(super) wakeups: Wakeups,
    pub(super) messages_sent: u64,
    pub(super) lock: OwnedMutexGuard<Option<Loaded>>,
    life: Life,
    after_commit: Vec<AfterCommit>,
    /// What the previous turn gave to [`Turn::submit_leaving`].
    memo: Option<Memo>,
    shard_guard: ShardGuard,
    pub(super) cells: Arc<Cells>,
    /// The footprint, if the turn has changed it other than by writing rows.
    pub(super) new_footprint: Option<Box<Footprint>>,
    /// The footprint before this turn, of a cell that has none stored.
    pub(super) counted_footprint: OnceLock<Box<Footprint>>,
    pub(super) history_policy: Option<HistoryPolicy>,
    pub(super) removal: Removal,
}

/// What a turn hands to the committer.
#[derive(Default)]
pub(super) struct TurnBatch {
    pub writes: Writes,
    pub bytes: usize,
    pub wakeups: Wakeups,
    pub after_commit: Vec<AfterCommit>,
}

/// One period of a cell in memory: from its load until a failed commit or a lost lease resets it.
/// State that is cached from its turns is valid only while the life is the same.
#[derive(Clone)]
pub struct Life {
    cell: Arc<Cell>,
    pub(super) gate: Arc<Gate>,
}

impl PartialEq for Life {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.gate, &other.gate)
    }
}

impl Life {
    /// Completes when all of the cell's turns so far are durable.
    pub fn barrier(&self) -> Durable {
        self.gate.barrier()
    }
}

impl std::ops::Deref for Turn {
    type Target = View;

    fn deref(&self) -> &View {
        &self.view
    }
}

impl Turn {
    pub(super) async fn begin(
        cells: Arc<Cells>,
        cell: Arc<Cell>,
        mut lock: OwnedMutexGuard<Option<Loaded>>,
        expect: Expect,
    ) -> Result<Self> {
        let shard_guard = cells
            .leases()
            .enter(cell.id.shard(), Activity::Turn)
            .ok_or_else(Error::moved)?;
        let loaded = match lock.take().filter(|loaded| !loaded.gate.is_broken()) {
            Some(loaded) => loaded,
            None => {
                Loaded::read(&cells, &cell.id, &shard_guard, expect)
                    .boxed()
                    .await?
            }
        };
        let Loaded {
            gate,
            generations,
            memo,
            ..
        } = lock.insert(loaded);
        gate.with_gaps(Gaps::roll_back);
        let view = View {
            id: cell.id.clone(),
            store: cells.store.clone(),
            generations: generations.clone(),
            gate: Some(gate.clone()),
            writes: Writes::new(),
            read_fault: Default::default(),
        };
        let life = Life {
            cell,
            gate: gate.clone(),
        };
        let memo = memo.take();
        Ok(Self {
            view,
            bytes: 0,
            wakeups: Wakeups::default(),
            messages_sent: 0,
            lock,
            life,
            after_commit: Vec::new(),
            memo,
            shard_guard,
            cells,
            new_footprint: None,
            counted_footprint: OnceLock::new(),
            history_policy: None,
            removal: Removal::Nothing,
        })
    }

    pub fn now(&self) -> Timestamp {
        self.cells.clock.now()
    }

    /// Starts the cell's stopwatch at `initial`. It runs by the monotonic clock, for as long as
    /// this [`Life`] is held.
    pub fn start_stopwatch(&mut self, initial: Duration) {
        let started_at = self.cells.clock.monotonic();
        if let Some(loaded) = &mut *self.lock {
            loaded.stopwatch = Some(Stopwatch {
                started_at,
                initial,
            });
        }
    }

    /// What the stopwatch shows, if it has been started.
    pub fn stopwatch(&self) -> Option<Duration> {
        let stopwatch = self.lock.as_ref()?.stopwatch.as_ref()?;
        let now = self.cells.clock.monotonic();
        Some(stopwatch.initial + now.saturating_sub(stopwatch.started_at))
    }

    pub fn tenure(&self) -> &Tenure {
        &self.shard_guard.tenure
    }

    pub fn life(&self) -> &Life {
        &self.life
    }

    /// What the cell's last turn gave to [`Turn::submit_leaving`].
    pub fn take_memo<T: Any>(&mut self) -> Option<Box<T>> {
        self.memo.take()?.downcast().ok()
    }

    /// The size of what the turn has written, as it will be committed.
    pub fn written_bytes(&self) -> usize {
        self.bytes
    }

    /// How much writing a value of that length would add to [`Turn::written_bytes`].
    pub fn growth(&self, table: Table, key: &[u8], value_bytes: usize) -> usize {
        let key = self.key(table as u8, key);
        match self.view.writes.get(&key) {
            Some(written) => value_bytes.saturating_sub(written.as_ref().map_or(0, Bytes::len)),
            None => key.len() + WRITE_OVERHEAD_BYTES + value_bytes,
        }
    }

    pub fn put(&mut self, table: Table, key: &[u8], value: Bytes) {
        self.write(self.key(table as u8, key), Some(value));
    }

    pub fn put_record<T: Record + Serialize>(&mut self, table: Table, key: &[u8], record: &T) {
        self.put(table, key, record::encode(record));
    }

    pub fn put_json<T: Serialize>(&mut self, table: Table, key: &[u8], record: &T) {
        self.put(table, key, record::encode_json(record));
    }

    pub fn delete(&mut self, table: Table, key: &[u8]) {
        self.write(self.key(table as u8, key), None);
    }

    /// Writes or removes an index entry. The key must be one that no other cell writes.
    pub fn set_index<T: Record + Serialize>(
        &mut self,
        index: Index,
        key: &[u8],
        record: Option<&T>,
    ) {
        let key = keys::index(self.id().shard(), index, key);
        self.write(key, record.map(record::encode));
    }

    pub(super) fn write(&mut self, key: Bytes, value: Option<Bytes>) {
        if keys::is_row(&key) {
            self.life.gate.with_gaps(|gaps| {
                if value.is_some() {
                    gaps.note_put(&key)
                } else {
                    gaps.note_delete(&key)
                }
            });
        }
        let key_bytes = key.len() + WRITE_OVERHEAD_BYTES;
        let size = |value: &Option<Bytes>| key_bytes + value.as_ref().map_or(0, Bytes::len);
        self.bytes += size(&value);
        if let Some(replaced) = self.view.writes.insert(key, value) {
            self.bytes -= size(&replaced);
        }
    }

    /// Calls `action` once the turn's writes are durable. It runs on the committer's thread, so it
    /// must not block.
    pub fn after_commit(&mut self, action: impl FnOnce() + Send + Sync + 'static) {
        self.after_commit.push(Box::new(action));
    }

    /// Forgets all that the turn has written, and keeps the lock.
    pub fn roll_back(&mut self) {
        self.view.writes.clear();
        self.life.gate.with_gaps(Gaps::roll_back);
        self.after_commit.clear();
        self.bytes = 0;
        self.wakeups = Wakeups::default();
        self.messages_sent = 0;
        self.new_footprint = None;
        self.removal = Removal::Nothing;
        if let Some(loaded) = &*self.lock {
            self.view.generations.clone_from(&loaded.generations);
        }
    }

    /// Submits the writes and lets the next turn start, without waiting for the disk.
    ///
    /// The returned [`Durable`] covers the earlier turns too, so a turn that only read can wait
    /// until the writes that it saw are durable.
    pub async fn submit(self) -> Result<Durable> {
        self.submit_with(None, || ()).await
    }

    /// As [`Turn::submit`], and calls `submitted` after the submission but before the next turn.
    pub async fn submit_then(self, submitted: impl FnOnce()) -> Result<Durable> {
        self.submit_with(None, submitted).await
    }

    /// As [`Turn::submit`], and leaves `memo` for the next turn only, which then need not read and
    /// decode that row.
    pub async fn submit_leaving(self, memo: Memo) -> Result<Durable> {
        self.submit_with(Some(memo), || ()).await
    }

    async fn submit_with(
        mut self,
        memo: Option<Memo>,
        submitted: impl FnOnce(),
    ) -> Result<Durable> {
        let changes = self.changes();
        let mut footprint = None;
        let mut recent = None;
        let makes_history = changes.makes_history();
        if !changes.is_empty() || self.new_footprint.is_some() {
            let recorded = Box::pin(self.record_changes(changes)).await?;
            footprint = recorded.footprint;
            recent = Some(recorded.recent);
        }
        if !self.view.writes.is_empty() {
            let batch = TurnBatch {
                writes: std::mem::take(&mut self.view.writes),
                bytes: self.bytes,
                wakeups: self.wakeups,
                after_commit: std::mem::take(&mut self.after_commit),
            };
            self.enqueue(batch, footprint).await?;
        }
        let Some(loaded) = &mut *self.lock else {
            return Err(Error::stopping());
        };
        if let Some(recent) = recent {
            loaded.recent = recent;
        }
        if loaded.generations != self.view.generations {
            loaded.generations = self.view.generations;
            // A generation's number can be used again.
            loaded.recent = Default::default();
        }
        if makes_history {
            loaded.last_write_at = Some(self.cells.clock.now());
        }
        loaded.memo = memo;
        submitted();
        Ok(self.life.gate.barrier())
    }

    /// Hands a batch to the committer. `footprint` is the one that it writes, if any.
    pub(super) async fn enqueue(
        &mut self,
        batch: TurnBatch,
        footprint: Option<Footprint>,
    ) -> Result<()> {
        let epoch = self.shard_guard.tenure.epoch;
        let stored = self.stored_footprint();
        let before = stored.map_or(DiskUse::default(), Footprint::disk_use);
        let after = footprint.as_ref().map_or(before, Footprint::disk_use);
        let mut growth = None;
        if after != before {
            let app = Box::pin(self.cells.app_use_for(&self.view.id, epoch)).await?;
            growth = Some(Growth { app, before, after });
        }
        let committer = &self.cells.committer;
        let room = committer.reserve(batch.bytes).await?;

        let Life { cell, gate } = &self.life;
        let Some(loaded) = &mut *self.lock else {
            return Err(Error::stopping());
        };
        if let Some(footprint) = footprint {
            loaded.footprint = (!footprint.is_empty()).then(|| Box::new(footprint));
        }
        let number = gate.submit(&batch.writes);
        let commit = Commit {
            batch: Batch {
                shard: cell.id.shard(),
                epoch,
                writes: batch.writes,
            },
            number,
            gate: UnsettledGate::new(gate.clone()),
            wakeups: batch.wakeups,
            growth,
            room,
            cell: cell.clone(),
            after_commit: batch.after_commit,
            is_cells_first: number == 1 && gate.is_new(),
            _shard_guard: self.shard_guard.clone(),
        };
        let max_bytes = self.cells.store.max_joined_bytes();
        if let Some(queued) = loaded.latest_commit.add(commit, max_bytes) {
            gate.enqueue(queued, committer);
        }
        Ok(())
    }

    /// Submits the writes, and waits until they are durable.
    pub async fn commit(self) -> Result<()> {
        self.submit().await?.wait().await
    }
}
