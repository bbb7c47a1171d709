//! The pump finds the cells that have due work, and starts or wakes their drivers.
//!
//! Commits tell the pump of work that is due at once. It finds other work at the head of each
//! shard's index. It never waits for a driver: if an app already uses its share of the drivers, its
//! work goes to that app's [backlog](super::backlog).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::backlog::Backlogs;
use super::due_index::DueEntries;
use super::{CellId, Cells, driver};
use crate::base::shares::{Permit, SharedPool};
use crate::store::Shard;
use crate::{Result, Timestamp};

/// Tests have few drivers, so that the simulation runs out of them.
pub const MAX_DRIVERS: usize = if cfg!(test) { 16 } else { 4096 };
/// The pause, in real time, before due work is retried after a fault of the host. It is short in
/// tests, because the simulation injects such faults all the time.
pub const FAULT_PAUSE: Duration = Duration::from_millis(if cfg!(test) { 3 } else { 1000 });

pub struct Pump {
    state: Mutex<State>,
    changed: Notify,
    /// A permit for each driver.
    pub room: SharedPool,
    pub backlogs: Backlogs,
}

struct State {
    /// Cells that have been given work that is due at once.
    woken: Vec<CellId>,
    /// By shard. Each index entry before this time is halted, is in a backlog, or is of a cell that
    /// is woken or has a driver.
    unseen_from: Vec<Option<Timestamp>>,
    is_reading: bool,
    drivers: HashMap<CellId, Driver>,
}

struct Driver {
    wake: Arc<Notify>,
    /// Set when there may be work that the driver has not seen; it cannot retire then.
    woken: bool,
}

/// What the pump has to look at in one round.
struct Round {
    cells: Vec<CellId>,
    /// The shards that are due, each with the time from which to read its index.
    shards: Vec<(Shard, Timestamp)>,
    /// When the next of the other shards is due.
    next: Option<Timestamp>,
}

impl Default for Pump {
    fn default() -> Self {
        let state = State {
            woken: Vec::new(),
            unseen_from: vec![None; Shard::COUNT],
            is_reading: false,
            drivers: HashMap::new(),
        };
        Self {
            state: Mutex::new(state),
            changed: Notify::new(),
            room: SharedPool::new(MAX_DRIVERS),
            backlogs: Backlogs::default(),
        }
    }
}

impl Pump {
    /// Notes that the cell has work that is due at once.
    pub fn wake(&self, cell: &CellId) {
        self.state.lock().woken.push(cell.clone());
        self.changed.notify_one();
    }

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
        if state.is_reading
            || !state.woken.is_empty()
            || !state.drivers.is_empty()
            || !self.backlogs.is_empty()
        {
            Some(now)
        } else {
            state.unseen_from.iter().flatten().min().copied()
        }
    }

    pub fn has_driver(&self, cell: &CellId) -> bool {
        self.state.lock().drivers.contains_key(cell)
    }

    pub fn has_driver_where(&self, test: impl Fn(&CellId) -> bool) -> bool {
        self.state.lock().drivers.keys().any(test)
    }

    /// Ends a cell's driver, unless the driver was woken since its last call of this. Returns
    /// whether it has ended.
    pub fn retire(&self, cell: &CellId) -> bool {
        let mut state = self.state.lock();
        let woken = state
            .drivers
            .get_mut(cell)
            .is_some_and(|driver| std::mem::take(&mut driver.woken));
        if !woken {
            state.drivers.remove(cell);
        }
        !woken
    }

    fn begin_round(&self, now: Timestamp) -> Round {
        let mut state = self.state.lock();
        let cells = std::mem::take(&mut state.woken);
        let shards: Vec<_> = Shard::all()
            .zip(&mut state.unseen_from)
            .filter_map(|(shard, from)| Some((shard, from.take_if(|from| *from <= now)?)))
            .collect();
        state.is_reading = !cells.is_empty() || !shards.is_empty();
        Round {
            cells,
            shards,
            next: state.unseen_from.iter().flatten().min().copied(),
        }
    }
}

impl State {
    /// Returns false if the cell has no driver.
    fn wake_driver(&mut self, cell: &CellId) -> bool {
        let Some(driver) = self.drivers.get_mut(cell) else {
            return false;
        };
        driver.woken = true;
        driver.wake.notify_one();
        true
    }
}

pub async fn run(cells: Arc<Cells>) {
    let pump = &cells.pump;
    loop {
        let now = cells.clock.now();
        let round = pump.begin_round(now);
        if round.cells.is_empty() && round.shards.is_empty() {
            let next = round.next;
            tokio::select! {
                () = pump.changed.notified() => {}
                () = cells.clock.sleep_until(next.unwrap_or(now)), if next.is_some() => {}
            }
        }
        for cell in round.cells {
            drive(&cells, cell, Timestamp::AT_ONCE);
        }
        // Shards that this node has lost are skipped. If it regains one, it reads that index from
        // its start.
        for (shard, from) in round.shards {
            if cells.leases().epoch(shard).is_none() {
                continue;
            }
            if let Err(error) = read_shard(&cells, shard, from).await {
                tracing::error!("cannot read due work: {error}");
                pump.wake_at(shard, from);
                tokio::time::sleep(FAULT_PAUSE).await;
            }
        }
        tokio::task::consume_budget().await;
    }
}

async fn read_shard(cells: &Arc<Cells>, shard: Shard, from: Timestamp) -> Result<()> {
    let mut entries = DueEntries::since(cells, shard, from);
    while let Some((cell, at)) = entries.next().await? {
        drive(cells, cell, at);
    }
    Ok(())
}

/// Wakes or starts the driver of a cell that has work at `at`. If no driver is free, the cell goes
/// to its app's backlog.
fn drive(cells: &Arc<Cells>, cell: CellId, at: Timestamp) {
    let pump = &cells.pump;
    if pump.state.lock().wake_driver(&cell) {
        return;
    }
    match pump.room.try_take(cell.app(), 1) {
        Some(room) => start_driver(cells, cell, room),
        None => pump.backlogs.add(cells, &cell, at),
    }
}

/// Starts the cell's driver, or wakes it if one has started meanwhile.
pub fn start_driver(cells: &Arc<Cells>, cell: CellId, room: Permit) {
    let wake = Arc::new(Notify::new());
    {
        let mut state = cells.pump.state.lock();
        if state.wake_driver(&cell) {
            return;
        }
        let driver = Driver {
            wake: wake.clone(),
            woken: false,
        };
        state.drivers.insert(cell.clone(), driver);
    }
    let owner = cells.clone();
    cells.tasks.spawn(async move {
        driver::run(owner, cell, wake, room).await;
        Ok(())
    });
}
