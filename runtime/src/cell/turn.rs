//! One transaction of one cell.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use tokio::sync::OwnedMutexGuard;

use super::CellId;
use super::commit::{AfterCommit, Commit, LatestCommit};
use super::due::Wakeups;
use super::gaps::Gaps;
use super::gate::{Durable, Gate};
use super::view::{Generations, View};
use super::{Cell, Cells, Work};
use crate::store::keys::{self, Index, Table};
use crate::store::record::Record;
use crate::store::{Activity, Batch, Pass, Scan, Tenure, Writes, record};
use crate::{Error, Result, Timestamp};
use futures_util::FutureExt;

/// What a buffered write takes beyond its key and value, roughly.
const WRITE_OVERHEAD_BYTES: usize = 16;
/// Of a table with more rows, the rest go as due work.
const ERASED_AT_ONCE: usize = 1000;

/// What a cell keeps from one turn to the next.
pub struct Loaded {
    gate: Arc<Gate>,
    generations: Generations,
    latest_commit: LatestCommit,
    memo: Option<Memo>,
    stopwatch: Option<Stopwatch>,
}

/// What the taker of a turn expects of the cell. A wrong guess costs one read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expect {
    Stored,
    New,
}

impl Loaded {
    async fn read(cells: &Cells, id: &CellId, pass: &Pass, expect: Expect) -> Result<Self> {
        let is_new = expect == Expect::New && {
            let rows = Scan::prefix(&keys::cell(id.shard(), id.as_bytes()));
            cells
                .store
                .scan(rows.limit(1).keys_only())
                .await?
                .is_empty()
        };
        let generations = if is_new {
            Generations::new()
        } else {
            cells.view(id).await?.generations
        };
        Ok(Self {
            gate: Arc::new(Gate::new(pass.tenure.clone(), is_new)),
            generations,
            latest_commit: LatestCommit::default(),
            memo: None,
            stopwatch: None,
        })
    }
}

struct Stopwatch {
    /// By the monotonic clock.
    started_at: Duration,
    /// What it showed then.
    initial: Duration,
}

type Memo = Box<dyn Any + Send + Sync>;

/// Holds a cell's lock and buffers its writes. Dropped without a commit, it changes nothing.
pub struct Turn {
    view: View,
    bytes: usize,
    pub(super) wakeups: Wakeups,
    pub(super) messages_sent: u64,
    lock: OwnedMutexGuard<Option<Loaded>>,
    life: Life,
    after_commit: Vec<AfterCommit>,
    /// What the turn before this one left for it.
    memo: Option<Memo>,
    pass: Pass,
    cells: Arc<Cells>,
}

/// A cell from one load until it is reset. State cached from its turns holds for that life alone.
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
        let pass = cells
            .leases()
            .enter(cell.id.shard(), Activity::Turn)
            .ok_or_else(Error::moved)?;
        let loaded = match lock.take().filter(|loaded| !loaded.gate.is_broken()) {
            Some(loaded) => loaded,
            None => {
                Loaded::read(&cells, &cell.id, &pass, expect)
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
            pass,
            cells,
        })
    }

    pub fn now(&self) -> Timestamp {
        self.cells.clock.now()
    }

    /// Starts the cell's stopwatch at `initial`. It runs by the monotonic clock, for as long as this [`Life`] is held.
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
        Some(
            stopwatch.initial
                + self
                    .cells
                    .clock
                    .monotonic()
                    .saturating_sub(stopwatch.started_at),
        )
    }

    pub fn tenure(&self) -> &Tenure {
        &self.pass.tenure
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
        self.write(
            keys::index(self.id().shard(), index, key),
            record.map(record::encode),
        );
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
        self.bytes -= self.view.writes.insert(key, value).as_ref().map_or(0, size);
    }

    /// Empties a table at a fixed cost: it moves to a new generation, and the old rows go as due work.
    pub async fn clear(&mut self, table: Table) -> Result<()> {
        if self.first(table, Scan::all().keys_only()).await?.is_none() {
            return Ok(());
        }
        let generation = self.view.generations.entry(table as u8).or_default();
        *generation = generation.saturating_add(1);
        self.save_generations();
        self.set_due(&Work::Purge, Some(Timestamp::AT_ONCE)).await
    }

    /// Removes every row and all due work. Index entries are the caller's to remove, and the outbox must be empty.
    pub async fn erase(&mut self) -> Result<()> {
        for (work, _) in self.scan(Table::Due, Scan::all()).await? {
            self.set_due(&record::decode(&work)?, None).await?;
        }
        let cell = keys::cell(self.id().shard(), self.id().as_bytes());
        let mut rest = Scan::prefix(&cell)
            .after(&self.key(Table::Head as u8, b""))
            .limit(ERASED_AT_ONCE)
            .max_bytes(4 << 20)
            .keys_only();
        loop {
            let rows = self.scan_raw(rest.clone()).await?;
            let bytes = rows.iter().map(|(_, value)| value.len()).sum();
            let unfinished = rows
                .last()
                .filter(|_| rest.is_filled_by(rows.len(), bytes))
                .map(|(key, _)| key[cell.len()]);
            rows.into_iter().for_each(|(key, _)| self.write(key, None));
            let Some(table) = unfinished else { break };
            *self.view.generations.entry(table).or_default() += 1;
            self.save_generations();
            rest = rest.starting_at(&keys::table(
                self.id().shard(),
                self.id().as_bytes(),
                table + 1,
            ));
        }
        self.set_due(
            &Work::Purge,
            (!self.generations.is_empty()).then(|| self.now()),
        )
        .await
    }

    /// Deletes some rows of past generations.
    pub(super) async fn purge(&mut self) -> Result<()> {
        for (table, generation) in self.generations.clone() {
            let prefix = keys::table(self.id().shard(), self.id().as_bytes(), table);
            let past = Scan::all()
                .before(&generation.to_be_bytes())
                .limit(1000)
                .max_bytes(16 << 20)
                .keys_only();
            let rows = self.scan_raw(past.under(&prefix)).await?;
            if !rows.is_empty() {
                rows.into_iter().for_each(|(key, _)| self.write(key, None));
                return Ok(());
            }
            if self
                .scan_raw(Scan::prefix(&prefix).limit(1).keys_only())
                .await?
                .is_empty()
            {
                self.view.generations.remove(&table);
                self.save_generations();
            }
        }
        self.set_due(&Work::Purge, None).await
    }

    /// Commits a write that changes nothing, to learn whether the store takes any.
    pub(super) async fn probe(mut self) -> Result<()> {
        self.save_generations();
        self.commit().await
    }

    fn save_generations(&mut self) {
        let head = Some(&self.generations)
            .filter(|generations| !generations.is_empty())
            .map(record::encode);
        self.write(self.key(Table::Head as u8, b""), head);
    }

    /// Has something done only once the turn's writes are durable. It holds up all commits, so it must not block.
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
        if let Some(loaded) = &*self.lock {
            self.view.generations.clone_from(&loaded.generations);
        }
    }

    /// Submits the writes and lets the next turn start, without waiting for the disk.
    ///
    /// What is returned covers the earlier turns too, so a turn that only read waits for what it saw.
    pub async fn submit(self) -> Result<Durable> {
        self.submit_with(None, || ()).await
    }

    /// As [`Turn::submit`], and calls `submitted` after the submission but before the next turn.
    pub async fn submit_then(self, submitted: impl FnOnce()) -> Result<Durable> {
        self.submit_with(None, submitted).await
    }

    /// As [`Turn::submit`], and spares the next turn reading and decoding something again. No later turn gets it.
    pub async fn submit_leaving(self, memo: Memo) -> Result<Durable> {
        self.submit_with(Some(memo), || ()).await
    }

    async fn submit_with(
        mut self,
        memo: Option<Memo>,
        submitted: impl FnOnce(),
    ) -> Result<Durable> {
        let Life { cell, gate } = self.life;
        let Some(loaded) = &mut *self.lock else {
            return Err(Error::stopping());
        };
        if !self.view.writes.is_empty() {
            let committer = &self.cells.committer;
            let room = committer.reserve(self.bytes).await?;
            loaded.generations = self.view.generations;
            let batch = Batch {
                shard: cell.id.shard(),
                epoch: self.pass.tenure.epoch,
                writes: self.view.writes,
            };
            let number = gate.submit(&batch.writes);
            let commit = Commit {
                batch,
                number,
                gate: gate.clone(),
                wakeups: self.wakeups,
                room,
                cell,
                after_commit: self.after_commit,
                is_cells_first: number == 1 && gate.is_new(),
                _pass: self.pass.clone(),
            };
            let max_bytes = self.cells.store.max_joined_bytes();
            if let Some(queued) = loaded.latest_commit.add(commit, max_bytes) {
                gate.enqueue(queued, committer);
            }
        }
        loaded.memo = memo;
        submitted();
        Ok(gate.barrier())
    }

    /// Submits the writes, and waits until they are durable.
    pub async fn commit(self) -> Result<()> {
        self.submit().await?.wait().await
    }
}
