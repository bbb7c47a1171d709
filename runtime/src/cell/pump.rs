//! Finds the cells that have due work, by reading the head of each shard's index.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::{CellId, Cells, driver};
use crate::store::{Scan, Shard, keys};
use crate::{Error, Result, Timestamp};

const MAX_DRIVERS: usize = 4096;
const PAGE_ROWS: usize = 256;
/// How long due work rests, in real time, after the host itself failed at it. The simulation fails it all the time.
pub const FAULT_PAUSE: Duration = Duration::from_millis(if cfg!(test) { 3 } else { 1000 });

pub struct Pump {
    state: Mutex<State>,
    changed: Notify,
    room: Arc<Semaphore>,
}

struct State {
    /// By shard. Each index entry before this time belongs to a cell that has a driver.
    unseen_from: Vec<Option<Timestamp>>,
    reading: bool,
    drivers: HashMap<CellId, Driver>,
}

struct Driver {
    wake: Arc<Notify>,
    /// Set when there may be work that the driver has not seen; it cannot retire then.
    woken: bool,
}

impl Default for Pump {
    fn default() -> Self {
        let state =
            Mutex::new(State { unseen_from: vec![None; Shard::COUNT], reading: false, drivers: HashMap::new() });
        Self { state, changed: Notify::new(), room: Arc::new(Semaphore::new(MAX_DRIVERS)) }
    }
}

impl Pump {
    /// Notes that the shard's index has an entry at `at`.
    pub fn wake_at(&self, shard: Shard, at: Timestamp) {
        let mut state = self.state.lock();
        let from = &mut state.unseen_from[shard.index()];
        if from.is_none_or(|from| at < from) {
            *from = Some(at);
            self.changed.notify_one();
        }
    }

    pub fn next_due(&self, now: Timestamp) -> Option<Timestamp> {
        let state = self.state.lock();
        if state.reading || !state.drivers.is_empty() {
            Some(now)
        } else {
            state.unseen_from.iter().flatten().min().copied()
        }
    }

    /// Ends a cell's driver, unless it was woken since it last asked.
    pub fn retire(&self, cell: &CellId) -> bool {
        let mut state = self.state.lock();
        let woken = state.drivers.get_mut(cell).is_some_and(|driver| std::mem::take(&mut driver.woken));
        if !woken {
            state.drivers.remove(cell);
        }
        !woken
    }

    /// Takes the shards that are due, and the time at which the next of the others is.
    fn take_due(&self, now: Timestamp) -> (Vec<(Shard, Timestamp)>, Option<Timestamp>) {
        let mut state = self.state.lock();
        let shards = Shard::all().zip(&mut state.unseen_from);
        let due: Vec<_> =
            shards.filter_map(|(shard, from)| Some((shard, from.take_if(|from| *from <= now)?))).collect();
        state.reading = !due.is_empty();
        (due, state.unseen_from.iter().flatten().min().copied())
    }
}

pub async fn run(cells: Arc<Cells>) {
    let pump = &cells.pump;
    loop {
        let now = cells.clock.now();
        let (due, next) = pump.take_due(now);
        if due.is_empty() {
            tokio::select! {
                () = pump.changed.notified() => {}
                () = cells.clock.sleep_until(next.unwrap_or(now)), if next.is_some() => {}
            }
        }
        // A shard that is taken again is read from its start.
        for (shard, from) in due.into_iter().filter(|(shard, _)| cells.leases().epoch(*shard).is_some()) {
            if let Err(error) = read_shard(&cells, shard, from, now).await {
                tracing::error!("cannot read due work: {error}");
                pump.wake_at(shard, from);
                tokio::time::sleep(FAULT_PAUSE).await;
            }
        }
        tokio::task::consume_budget().await;
    }
}

async fn read_shard(cells: &Arc<Cells>, shard: Shard, from: Timestamp, now: Timestamp) -> Result<()> {
    let prefix = keys::due(shard);
    // Usually one entry is due and the next is not, so the first read is short.
    let mut scan = Scan::all().starting_at(&keys::timed(from, b"")).limit(4).under(&prefix);
    loop {
        let rows = cells.store.scan(scan.clone()).await?;
        for (key, _) in &rows {
            let (at, cell) = keys::split_timed(&key[prefix.len()..])?;
            if at > now {
                cells.pump.wake_at(shard, at);
                return Ok(());
            }
            drive(cells, CellId::decode(cell)?).await?;
        }
        match rows.last().filter(|_| rows.len() == scan.limit) {
            Some((last, _)) => scan = Scan { limit: PAGE_ROWS, ..scan.after(last) },
            None => return Ok(()),
        }
    }
}

/// Wakes the cell's driver, or starts one.
async fn drive(cells: &Arc<Cells>, cell: CellId) -> Result<()> {
    let pump = &cells.pump;
    if let Some(driver) = pump.state.lock().drivers.get_mut(&cell) {
        driver.woken = true;
        driver.wake.notify_one();
        return Ok(());
    }
    let room = pump.room.clone().acquire_owned().await.map_err(|_| Error::stopping())?;
    let wake = Arc::new(Notify::new());
    pump.state.lock().drivers.insert(cell.clone(), Driver { wake: wake.clone(), woken: false });
    let owner = cells.clone();
    cells.tasks.spawn(async move {
        driver::run(owner, cell, wake, room).await;
        Ok(())
    });
    Ok(())
}
