//! Resource pools. Each pool is a cell that grants its slots in the order in which they were asked
//! for.
//!
//! A run asks for a slot by mail, through [`holds`], and waits in the pool's queue. A caller from
//! outside gets a slot at once or not at all, and for a limited time.

#[cfg(test)]
mod formats;
pub mod holds;
mod pool;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, try_join_all};
use serde::{Deserialize, Serialize};

pub use self::pool::{PoolHealth, holders};
use self::pool::{PoolMail, PoolState, pool_cell};
use crate::app::Apps;
use crate::base::text;
use crate::cell::{Behaviour, CellId, Cells, Request, Route, Turn, Work};
use crate::store::keys::{self, Table};
use crate::store::record;
use crate::{ErrorKind, Result, Timestamp};

/// How many slots one turn grants, and how many expired slots it takes back.
const SLOTS_PER_TURN: usize = 256;
const MAX_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// Given a pool's turn, a run's id and its claim, returns the run's cell and the mail that tells it
/// that the claim is granted.
pub type GrantMail = fn(&Turn, &str, &str) -> Result<(CellId, Bytes)>;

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
    /// When its health was last reported.
    pub reported_at: Option<Timestamp>,
}

/// A slot that a caller from outside holds.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct PoolSlot {
    /// The id by which it is given back.
    pub id: String,
    /// When it is taken back, unless it has been given back by then.
    pub expires_at: Timestamp,
}

pub struct Pools {
    cells: Arc<Cells>,
    apps: Arc<Apps>,
    grant_mail: GrantMail,
}

impl Pools {
    pub fn new(cells: Arc<Cells>, apps: Arc<Apps>, grant_mail: GrantMail) -> Self {
        Self {
            cells,
            apps,
            grant_mail,
        }
    }

    /// The cell of a pool of the current version, and how many slots the pool has.
    fn find(&self, app: &str, name: &str) -> Result<(CellId, u32)> {
        let deployment = self.apps.current(app)?;
        let slots = deployment.find(&deployment.registry.pools, "pool", name)?;
        Ok((pool_cell(app, name), *slots))
    }

    /// Grants the free slots, stores the state and sets the timer. Every turn ends with this.
    async fn grant_and_save(&self, turn: &mut Turn, mut state: PoolState) -> Result<()> {
        let slots = match self.find(turn.id().app(), turn.id().name()) {
            Ok((_, slots)) => slots,
            // A pool that is no longer deployed serves earlier versions' runs one at a time.
            Err(_) => 1,
        };
        let most = state.free_slots(slots).min(SLOTS_PER_TURN);
        let granted = state.grant_next(turn, most).await?;
        for (run, claim) in &granted {
            let (to, mail) = (self.grant_mail)(turn, run, claim)?;
            turn.send(&to, mail).await?;
        }
        state.save(turn);
        if granted.len() == SLOTS_PER_TURN {
            turn.set_due(&Work::Timer, Some(turn.now())).await
        } else {
            turn.due_with_first(&Work::Timer, Table::PoolExpiry).await
        }
    }

    /// Takes back expired slots, and grants what is free.
    async fn sweep(&self, pool: &CellId) -> Result<()> {
        let mut turn = self.cells.turn(pool).await?;
        let mut state = PoolState::read(&turn).await?;
        let expired = turn.elapsed().limit(SLOTS_PER_TURN);
        for (key, _) in turn.scan(Table::PoolExpiry, expired).await? {
            let (_, claim_key) = keys::split_timed(&key)?;
            state.release(&mut turn, claim_key).await?;
        }
        self.grant_and_save(&mut turn, state).await?;
        turn.commit().await
    }

    /// Makes each of an app's pools grant the slots that a new version has added.
    pub async fn resize(&self, app: &str) -> Result<()> {
        for pool in self.list(app).await? {
            if pool.waiting > 0 {
                self.cells
                    .ask(self, &pool_cell(app, &pool.name), Resize)
                    .await?;
            }
        }
        Ok(())
    }

    pub async fn info(&self, app: &str, name: &str) -> Result<PoolInfo> {
        let (pool, slots) = self.find(app, name)?;
        let state = PoolState::read(&self.cells.view(&pool).await?).await?;
        Ok(PoolInfo {
            name: name.into(),
            slots,
            in_flight: state.in_flight(),
            waiting: state.waiting(),
            health: state.health(),
            reported_at: state.reported_at(),
        })
    }

    pub async fn list(&self, app: &str) -> Result<Vec<PoolInfo>> {
        let deployment = self.apps.current(app)?;
        let names = deployment.registry.pools.keys();
        try_join_all(names.map(|name| self.info(app, name))).await
    }

    /// Records what an outside system says of a pool's health.
    pub async fn report(&self, app: &str, name: &str, health: PoolHealth) -> Result<PoolInfo> {
        if let Some(utilisation) = health.utilisation
            && !(0.0..=1.0).contains(&utilisation)
        {
            return Err(ErrorKind::InvalidRequest.error("a utilisation is from 0 to 1"));
        }
        let (pool, _) = self.find(app, name)?;
        let mut turn = self.cells.turn(&pool).await?;
        let mut state = PoolState::read(&turn).await?;
        state.set_health(health, turn.now());
        self.grant_and_save(&mut turn, state).await?;
        turn.commit().await?;
        self.info(app, name).await
    }

    /// Takes a slot for a caller from outside, who never waits and never overtakes a waiting run.
    pub async fn try_acquire(&self, app: &str, name: &str, lifetime: Duration) -> Result<PoolSlot> {
        if lifetime > MAX_LIFETIME {
            return Err(ErrorKind::InvalidRequest.error("a slot can be held for 7 days"));
        }
        let (pool, slots) = self.find(app, name)?;
        let mut turn = self.cells.turn(&pool).await?;
        let mut state = PoolState::read(&turn).await?;
        let refusal = |problem: &str| {
            ErrorKind::Overloaded.error(format!("the pool `{name}` {problem}; try again"))
        };
        if !state.health().healthy {
            return Err(refusal("is reported unhealthy"));
        }
        if state.in_flight() + state.waiting() >= u64::from(slots) {
            return Err(refusal("has no free slot"));
        }
        let slot = PoolSlot {
            id: text::random_id(),
            expires_at: turn.now() + lifetime,
        };
        state.hold_until(&mut turn, &outside_key(&slot.id), slot.expires_at);
        self.grant_and_save(&mut turn, state).await?;
        turn.commit().await?;
        Ok(slot)
    }

    /// Gives back a slot that a caller from outside holds.
    pub async fn release(&self, app: &str, name: &str, id: &str) -> Result<()> {
        let (pool, _) = self.find(app, name)?;
        let mut turn = self.cells.turn(&pool).await?;
        let mut state = PoolState::read(&turn).await?;
        if !state.release(&mut turn, &outside_key(id)).await? {
            return Err(ErrorKind::NotFound.error(format!(
                "the pool `{name}` has no such slot; it may have expired"
            )));
        }
        self.grant_and_save(&mut turn, state).await?;
        turn.commit().await
    }
}

/// The key of an outside caller's claim, which names no run.
fn outside_key(slot_id: &str) -> Vec<u8> {
    keys::names(&["", slot_id])
}

/// Makes a pool grant the slots that a new version has added.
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
        async move {
            let mut state = PoolState::read(turn).await?;
            match record::decode(&body)? {
                PoolMail::Acquire(claim) => state.enqueue(turn, keys::names(&[run.name(), &claim])),
                PoolMail::Release(claim) => {
                    state
                        .release(turn, &keys::names(&[run.name(), &claim]))
                        .await?;
                }
            }
            self.grant_and_save(turn, state).await
        }
        .boxed()
    }
}
