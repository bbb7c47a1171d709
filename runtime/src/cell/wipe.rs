//! Removing a whole cell, or all cells of an app, whatever tables and indexes they use.
//!
//! Each step can be repeated, so an erasure that was cut off simply starts again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{CellId, Cells, Kind, Request, Route, Turn, View, Work};
use crate::store::keys::{self, Index, Table};
use crate::store::{Scan, Shard, record};
use crate::{Error, ErrorKind, Result, Timestamp};

const ROWS_PER_TURN: usize = 1000;
const SHARDS_AT_ONCE: usize = 16;
/// How long, in real time, to wait for a delivery or a driver that makes no progress.
const PATIENCE: Duration = Duration::from_secs(20);
const POLL_PAUSE: Duration = Duration::from_millis(3);

pub(super) fn routes(cells: &Arc<Cells>) -> [Route; 3] {
    [
        Route::new::<WipeCell, _>(cells),
        Route::new::<WipeShard, _>(cells),
        Route::new::<DeleteRows, _>(cells),
    ]
}

/// An erasure that another node has taken over, and finished, must remove nothing newer.
fn check_fenced(cells: &Cells, cell: &CellId) -> Result<()> {
    if cells.tasks.is_draining() {
        return Err(Error::stopping());
    }
    if !cells.fences.closes(cell) {
        return Err(ErrorKind::Unavailable.error("this is not being erased any more"));
    }
    Ok(())
}

impl Turn {
    /// Drops the mail that waits for its receiver, and with `is_impatient` all other mail but the
    /// governor's. Returns whether any delivery is still under way.
    async fn drop_waiting_mail(&mut self, is_impatient: bool) -> Result<bool> {
        if self.delayed().await? > 0 {
            self.drop_delayed().await?;
        }
        let mut is_delivering = false;
        for (work, at) in self.scan(Table::Due, Scan::all()).await? {
            let work = record::decode(&work)?;
            let Work::Deliver(to) = &work else {
                continue;
            };
            let is_waiting = record::decode::<Timestamp>(&at)? != Timestamp::AT_ONCE;
            if is_waiting || (is_impatient && to.kind() != Kind::Governor) {
                self.drop_unsent(to).await?;
                // Only the driver clears this work, which proves that no page is on its way.
                self.due_at_once(&work).await?;
            }
            is_delivering = true;
        }
        Ok(is_delivering)
    }

    /// Deletes some rows of all tables but `kept`. Returns whether it found any. It leaves the due
    /// work to the caller.
    pub async fn delete_rows_except(&mut self, kept: &[Table]) -> Result<bool> {
        let cell = keys::cell(self.id().shard(), self.id().as_bytes());
        let mut rest = Scan::prefix(&cell).limit(ROWS_PER_TURN).keys_only();
        loop {
            let rows = self.scan_raw(rest.clone()).await?;
            let is_kept = |key: &[u8]| {
                let mut tables = kept.iter().chain(&[Table::Head, Table::Due]);
                tables.any(|table| *table as u8 == key[cell.len()])
            };
            let mut has_deleted = false;
            for (key, _) in rows.iter().filter(|(key, _)| !is_kept(key)) {
                self.write(key.clone(), None);
                has_deleted = true;
            }
            match rows.last() {
                Some((last, _)) if !has_deleted => {
                    let past_table = [&last[..=cell.len()], &[u8::MAX; 5]].concat();
                    rest = rest.starting_at(&past_table);
                }
                _ => return Ok(has_deleted),
            }
        }
    }
}

impl Cells {
    /// Call this before each attempt at an erasure.
    pub async fn note_erasure(&self) -> Result<()> {
        let store = self.store.clone();
        tokio::task::spawn_blocking(move || store.note_erasure()).await?
    }

    /// Waits until no mail of the cell is unsent or on its way. Mail that cannot be delivered at
    /// once is dropped. The cell must be on this node.
    pub async fn empty_outbox(self: &Arc<Self>, cell: &CellId) -> Result<()> {
        let began = Instant::now();
        loop {
            if self.tasks.is_draining() {
                return Err(Error::stopping());
            }
            // An app that is being deleted delivers nothing.
            self.fences.check(&CellId::of_app(cell.app()))?;
            let mut turn = self.turn_behind_fence(cell).await?;
            let is_delivering = turn.drop_waiting_mail(began.elapsed() > PATIENCE).await?;
            turn.commit().await?;
            if !is_delivering {
                return Ok(());
            }
            tokio::time::sleep(POLL_PAUSE).await;
        }
    }

    /// Waits until the cell does not have that due work.
    pub async fn until_done(&self, cell: &CellId, work: &Work) -> Result<()> {
        let is_done = |view: View| async move { Ok(view.due(work).await?.is_none().then_some(())) };
        self.until(cell, is_done).await
    }

    /// Removes all rows, due work and index entries of an actor behind a fence, or of an account.
    pub async fn wipe_cell(self: &Arc<Self>, cell: &CellId) -> Result<()> {
        self.ask(self, cell, WipeCell).await
    }

    /// Deletes rows of one cell by their whole keys, as a [`Survey`](super::Survey) finds them.
    pub async fn delete_rows(self: &Arc<Self>, cell: &CellId, keys: Vec<Bytes>) -> Result<()> {
        self.ask(self, cell, DeleteRows(keys)).await
    }

    /// Removes all that an app behind a fence has stored, but for the rows and the due work of its
    /// governor.
    pub async fn wipe_app(self: &Arc<Self>, app: &str) -> Result<()> {
        let wipe = |cell: CellId| async move { self.ask(self, &cell, WipeShard).await };
        stream::iter(CellId::one_in_each_shard(app))
            .map(wipe)
            .buffer_unordered(SHARDS_AT_ONCE)
            .try_collect()
            .await
    }

    /// Deletes the keys in `range` that pass `test`, in turns of `writer`.
    async fn delete_keys(
        self: &Arc<Self>,
        writer: &CellId,
        range: Scan,
        test: impl Fn(&[u8]) -> bool,
    ) -> Result<()> {
        let mut rest = range.limit(ROWS_PER_TURN).keys_only();
        loop {
            let rows = self.store.scan(rest.clone()).await?;
            if rows.iter().any(|(key, _)| test(key)) {
                let mut turn = self.turn_behind_fence(writer).await?;
                check_fenced(self, writer)?;
                for (key, _) in rows.iter().filter(|(key, _)| test(key)) {
                    turn.write(key.clone(), None);
                }
                turn.commit().await?;
            }
            let Some((last, _)) = rows.get(ROWS_PER_TURN - 1) else {
                return Ok(());
            };
            rest = rest.after(last);
        }
    }

    /// The numbers of the indexes that have entries in the shard.
    async fn indexes_in(&self, shard: Shard) -> Result<Vec<u8>> {
        let all = keys::indexes(shard);
        let mut rest = Scan::prefix(&all).limit(1).keys_only();
        let mut numbers = Vec::new();
        while let Some((key, _)) = self.store.scan(rest.clone()).await?.pop() {
            let number = key.get(all.len()).copied().unwrap_or(u8::MAX);
            numbers.push(number);
            let Some(next) = number.checked_add(1) else {
                break;
            };
            rest = rest.starting_at(&[&all[..], &[next]].concat());
        }
        Ok(numbers)
    }

    /// Removes the index entries that an actor has written.
    async fn unlist_actor(self: &Arc<Self>, actor: &CellId) -> Result<()> {
        // Other cells write these, and remove their entries themselves.
        const OF_OTHERS: [Index; 9] = [
            Index::Apps,
            Index::Runs,
            Index::Unfinished,
            Index::Incidents,
            Index::Causes,
            Index::Blobs,
            Index::References,
            Index::Follows,
            Index::Erasures,
        ];
        let id = actor.as_bytes();
        let names = keys::names(&[actor.app(), actor.class(), actor.name()]);
        for number in self.indexes_in(actor.shard()).await? {
            if OF_OTHERS.iter().any(|index| *index as u8 == number) {
                continue;
            }
            let index = [&keys::indexes(actor.shard())[..], &[number]].concat();
            let range = if is_keyed_by_actor(number) {
                Scan::prefix(id)
            } else {
                Scan::prefix(&keys::names(&[actor.app()]))
            };
            let is_its_own = |key: &[u8]| {
                let key = &key[index.len()..];
                key.starts_with(&names) || key.windows(id.len()).any(|part| part == id)
            };
            self.delete_keys(actor, range.under(&index), is_its_own)
                .await?;
        }
        Ok(())
    }

    /// Waits until the app's cells in the shard have stopped working and writing, and makes each
    /// forget what it keeps in memory. The fence keeps them from starting again.
    async fn quiesce(&self, shard: Shard, app: &str) -> Result<()> {
        let is_wiped = |cell: &CellId| {
            cell.shard() == shard && cell.app() == app && cell.kind() != Kind::Governor
        };
        let began = Instant::now();
        while self.pump.has_driver_where(is_wiped) && began.elapsed() < PATIENCE {
            tokio::time::sleep(POLL_PAUSE).await;
        }
        for id in self.live.ids_where(is_wiped) {
            let cell = self.cell(&id);
            let mut state = cell.state.lock().await;
            if let Some(loaded) = state.take() {
                // A commit that has failed is over too.
                let _ = loaded.gate.barrier().wait().await;
                let deleted = ErrorKind::NotFound.error("the app was deleted");
                loaded.gate.fail(&deleted);
            }
        }
        Ok(())
    }
}

/// Whether the keys of that index begin with an actor's cell, and not with an app's name.
fn is_keyed_by_actor(number: u8) -> bool {
    number == Index::Claims as u8 || number == Index::DeadIntents as u8
}

/// See [`Cells::wipe_cell`].
#[derive(Clone, Serialize, Deserialize)]
struct WipeCell;

impl Request for WipeCell {
    const NAME: &'static str = "cell.wipe";
    type Service = Arc<Cells>;
    type Reply = ();

    async fn answer(self, cells: &Arc<Cells>, cell: &CellId) -> Result<()> {
        let is_actor = cell.kind() == Kind::Actor;
        if is_actor {
            check_fenced(cells, cell)?;
        }
        cells.empty_outbox(cell).await?;
        let mut turn = cells.turn_behind_fence(cell).await?;
        if is_actor {
            check_fenced(cells, cell)?;
        }
        turn.erase().await?;
        turn.commit().await?;
        if is_actor {
            cells.unlist_actor(cell).await?;
        }
        cells.until_done(cell, &Work::Purge).await
    }
}

/// See [`Cells::delete_rows`].
#[derive(Clone, Serialize, Deserialize)]
struct DeleteRows(Vec<Bytes>);

impl Request for DeleteRows {
    const NAME: &'static str = "cell.delete-rows";
    type Service = Arc<Cells>;
    type Reply = ();

    async fn answer(self, cells: &Arc<Cells>, cell: &CellId) -> Result<()> {
        let mut turn = cells.turn_behind_fence(cell).await?;
        for key in self.0 {
            turn.write(key, None);
        }
        turn.commit().await
    }
}

/// Does [`Cells::wipe_app`] for the shard of the cell that is asked. That cell stores nothing. Its
/// turns delete other cells' rows, which is safe because none of those can take a turn.
#[derive(Clone, Serialize, Deserialize)]
struct WipeShard;

impl Request for WipeShard {
    const NAME: &'static str = "cell.wipe-shard";
    type Service = Arc<Cells>;
    type Reply = ();

    async fn answer(self, cells: &Arc<Cells>, writer: &CellId) -> Result<()> {
        check_fenced(cells, writer)?;
        let shard = writer.shard();
        let app = writer.app();
        cells.quiesce(shard, app).await?;

        let is_wiped = |timed: &[u8]| {
            let cell = keys::split_timed(timed).and_then(|(_, cell)| CellId::decode(cell));
            cell.is_ok_and(|cell| cell.app() == app && cell.kind() != Kind::Governor)
        };
        let due = keys::due(shard);
        cells
            .delete_keys(writer, Scan::prefix(&due), |key| {
                is_wiped(&key[due.len()..])
            })
            .await?;

        for number in cells.indexes_in(shard).await? {
            let index = [&keys::indexes(shard)[..], &[number]].concat();
            let range = match number {
                _ if number == Index::Erasures as u8 => continue,
                _ if number == Index::Apps as u8 => {
                    Scan::prefix(app.as_bytes()).before(&keys::names(&[app]))
                }
                _ if number == Index::Unfinished as u8 => Scan::all(),
                _ if is_keyed_by_actor(number) => Scan::prefix(&Kind::Actor.prefix(app)),
                _ => Scan::prefix(&keys::names(&[app])),
            };
            let is_of_app =
                |key: &[u8]| number != Index::Unfinished as u8 || is_wiped(&key[index.len()..]);
            cells
                .delete_keys(writer, range.under(&index), is_of_app)
                .await?;
        }

        let kinds: Vec<Kind> = Kind::in_shard(shard, app).collect();
        for kind in kinds {
            if kind != Kind::Governor {
                let rows = Scan::prefix(&keys::cell(shard, &kind.prefix(app)));
                cells.delete_keys(writer, rows, |_| true).await?;
            }
        }
        cells.app_uses.reset(app, shard);
        Ok(())
    }
}
