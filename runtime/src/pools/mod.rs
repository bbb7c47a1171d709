//! Resource pools: a cell for each, which grants its slots in the order in which they were asked for.

#[cfg(test)]
mod formats;
pub mod holds;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use serde::{Deserialize, Serialize};

pub use self::holds::holders;
use self::holds::{PoolClaim as Claim, PoolMail, grant, pool_cell};
use crate::app::Apps;
use crate::base::text;
use crate::cell::{Behaviour, CellId, Cells, Request, Route, Turn, View, Work};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::{ErrorKind, Result, Timestamp};

const GRANTS_PER_TURN: usize = 256;
const MAX_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// What an outside system says of a pool.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PoolHealth {
    /// A pool that is not grants nothing.
    pub healthy: bool,
    /// How busy it is, from 0 to 1.
    pub utilisation: Option<f64>,
}

/// The state of a pool.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct PoolInfo {
    /// Its name.
    pub name: String,
    /// How many slots it has.
    pub slots: u32,
    /// How many are held.
    pub in_flight: u64,
    /// How many claims wait for one.
    pub waiting: u64,
    /// As it was last reported; healthy before that.
    #[serde(flatten)]
    pub health: PoolHealth,
    /// When that was.
    pub reported_at: Option<Timestamp>,
}

/// A slot that a caller from outside holds.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct PoolSlot {
    /// The id by which it is given back.
    pub id: String,
    /// When it is taken back, if it has not been given.
    pub expires_at: Timestamp,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    in_flight: u64,
    waiting: u64,
    last_place: u64,
    report: Option<(PoolHealth, Timestamp)>,
}

impl Record for State {}

pub struct Pools {
    pub cells: Arc<Cells>,
    pub apps: Arc<Apps>,
}

impl PoolHealth {
    /// A report.
    pub fn new(healthy: bool, utilisation: Option<f64>) -> Self {
        Self {
            healthy,
            utilisation,
        }
    }
}

impl State {
    async fn read(view: &View) -> Result<Self> {
        Ok(view
            .record(Table::PoolState, b"")
            .await?
            .unwrap_or_default())
    }

    fn is_healthy(&self) -> bool {
        self.report
            .as_ref()
            .is_none_or(|(health, _)| health.healthy)
    }

    /// Says whether there was such a claim.
    async fn release(&mut self, turn: &mut Turn, key: &[u8]) -> Result<bool> {
        match turn.record(Table::PoolClaims, key).await? {
            None => return Ok(false),
            Some(Claim::Waiting(place)) => {
                turn.delete(Table::PoolQueue, &keys::numbered(b"", place));
                self.waiting -= 1;
            }
            Some(Claim::Held(expiry)) => {
                expiry
                    .into_iter()
                    .for_each(|at| turn.delete(Table::PoolExpiry, &keys::timed(at, key)));
                self.in_flight -= 1;
            }
        }
        turn.delete(Table::PoolClaims, key);
        Ok(true)
    }
}

impl Pools {
    fn find(&self, app: &str, pool: &str) -> Result<(CellId, u32)> {
        let deployment = self.apps.current(app)?;
        deployment
            .find(&deployment.registry.pools, "pool", pool)
            .map(|slots| (pool_cell(app, pool), *slots))
    }

    /// Grants what it can, and stores the state. A pool that is no longer deployed serves earlier versions' runs one at a time.
    async fn serve(&self, turn: &mut Turn, mut state: State) -> Result<()> {
        let slots = self
            .find(turn.id().app(), turn.id().name())
            .map_or(1, |(_, slots)| slots);
        let free = if state.is_healthy() {
            u64::from(slots).saturating_sub(state.in_flight) as usize
        } else {
            0
        };
        let next = if free > 0 && state.waiting > 0 {
            turn.scan(
                Table::PoolQueue,
                Scan::all().limit(free.min(GRANTS_PER_TURN)),
            )
            .await?
        } else {
            Vec::new()
        };
        for (place, key) in &next {
            turn.delete(Table::PoolQueue, place);
            turn.put_record(Table::PoolClaims, key, &Claim::Held(None));
            state.waiting = state.waiting - 1;
            state.in_flight = state.in_flight + 1;
            let key = String::from_utf8_lossy(key);
            let (run, claim) = key
                .trim_end_matches('\0')
                .split_once('\0')
                .unwrap_or_default();
            grant(turn, run, claim.into()).await?;
        }
        turn.put_record(Table::PoolState, b"", &state);
        if next.len() == GRANTS_PER_TURN {
            turn.set_due(&Work::Timer, Some(turn.now())).await
        } else {
            turn.due_with_first(&Work::Timer, Table::PoolExpiry).await
        }
    }

    async fn sweep(&self, pool: &CellId) -> Result<()> {
        let mut turn = self.cells.turn(pool).await?;
        let mut state = State::read(&turn).await?;
        for (key, _) in turn
            .scan(Table::PoolExpiry, turn.elapsed().limit(GRANTS_PER_TURN))
            .await?
        {
            state.release(&mut turn, keys::split_timed(&key)?.1).await?;
        }
        self.serve(&mut turn, state).await?;
        turn.commit().await
    }

    /// Has each pool of an app use the slots that a new version gives it.
    pub async fn resize(&self, app: &str) -> Result<()> {
        for pool in self.list(app).await?.iter().filter(|pool| pool.waiting > 0) {
            self.cells
                .ask(self, &pool_cell(app, &pool.name), Resize)
                .await?;
        }
        Ok(())
    }

    pub async fn info(&self, app: &str, name: &str) -> Result<PoolInfo> {
        let (pool, slots) = self.find(app, name)?;
        let State {
            in_flight,
            waiting,
            report,
            ..
        } = State::read(&self.cells.view(&pool).await?).await?;
        let (health, reported_at) = report
            .map_or((PoolHealth::new(true, None), None), |(health, at)| {
                (health, Some(at))
            });
        Ok(PoolInfo {
            name: name.into(),
            slots,
            in_flight,
            waiting,
            health,
            reported_at,
        })
    }

    pub async fn list(&self, app: &str) -> Result<Vec<PoolInfo>> {
        futures_util::future::try_join_all(
            self.apps
                .current(app)?
                .registry
                .pools
                .keys()
                .map(|name| self.info(app, name)),
        )
        .await
    }

    pub async fn report(&self, app: &str, name: &str, health: PoolHealth) -> Result<PoolInfo> {
        if health
            .utilisation
            .is_some_and(|part| !(0.0..=1.0).contains(&part))
        {
            return Err(ErrorKind::InvalidRequest.error("a utilisation is from 0 to 1"));
        }
        let mut turn = self.cells.turn(&self.find(app, name)?.0).await?;
        let state = State {
            report: Some((health, turn.now())),
            ..State::read(&turn).await?
        };
        self.serve(&mut turn, state).await?;
        turn.commit().await?;
        self.info(app, name).await
    }

    /// It never waits, and never goes ahead of a run that does.
    pub async fn try_acquire(&self, app: &str, name: &str, lifetime: Duration) -> Result<PoolSlot> {
        if lifetime > MAX_LIFETIME {
            return Err(ErrorKind::InvalidRequest.error("a slot can be held for 7 days"));
        }
        let (pool, slots) = self.find(app, name)?;
        let mut turn = self.cells.turn(&pool).await?;
        let mut state = State::read(&turn).await?;
        if !state.is_healthy() || state.in_flight + state.waiting >= slots.into() {
            let fault = if state.is_healthy() {
                "has no free slot"
            } else {
                "is reported unhealthy"
            };
            return Err(
                ErrorKind::Overloaded.error(format!("the pool `{name}` {fault}; try again"))
            );
        }
        let slot = PoolSlot {
            id: text::random_id(),
            expires_at: turn.now() + lifetime,
        };
        let key = keys::names(&["", &slot.id]);
        turn.put_record(Table::PoolClaims, &key, &Claim::Held(Some(slot.expires_at)));
        turn.put(
            Table::PoolExpiry,
            &keys::timed(slot.expires_at, &key),
            Bytes::new(),
        );
        state.in_flight += 1;
        self.serve(&mut turn, state).await?;
        turn.commit().await.map(|()| slot)
    }

    pub async fn release(&self, app: &str, name: &str, id: &str) -> Result<()> {
        let mut turn = self.cells.turn(&self.find(app, name)?.0).await?;
        let mut state = State::read(&turn).await?;
        if !state.release(&mut turn, &keys::names(&["", id])).await? {
            return Err(ErrorKind::NotFound.error(format!(
                "the pool `{name}` has no such slot; it may have expired"
            )));
        }
        self.serve(&mut turn, state).await?;
        turn.commit().await
    }
}

/// Has a pool grant the slots that a new version gives it.
#[derive(Clone, Serialize, Deserialize)]
struct Resize;

impl Request for Resize {
    const NAME: &'static str = "pool.resize";
    type Service = Pools;
    type Reply = ();

    async fn answer(self, pools: &Pools, pool: &CellId) -> Result<()> {
        pools.sweep(pool).await
    }
}

impl Behaviour for Pools {
    fn routes(self: Arc<Self>) -> Vec<Route> {
        vec![Route::new::<Resize, _>(&self)]
    }

    fn on_due(self: Arc<Self>, pool: CellId, _: Work) -> BoxFuture<'static, Result<()>> {
        async move { self.sweep(&pool).await }.boxed()
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        run: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let mut state = State::read(turn).await?;
            match record::decode(&body)? {
                PoolMail::Release(claim) => drop(
                    state
                        .release(turn, &keys::names(&[run.name(), &claim]))
                        .await?,
                ),
                PoolMail::Acquire(claim) => {
                    let key = keys::names(&[run.name(), &claim]);
                    state.last_place = state.last_place + 1;
                    state.waiting = state.waiting + 1;
                    turn.put_record(Table::PoolClaims, &key, &Claim::Waiting(state.last_place));
                    turn.put(
                        Table::PoolQueue,
                        &keys::numbered(b"", state.last_place),
                        key.into(),
                    );
                }
            }
            self.serve(turn, state).await
        })
    }
}
