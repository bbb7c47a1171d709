//! Actors: cells whose turns run guest code. This folder knows runs only as a [`Runner`].
//!
//! [`Actors`] runs the turns (`turn`), and [`ActorTurn`] is what a guest's imports reach during one
//! (`scope`). A turn is caused by a `call`, a message in the `inbox`, the `alarm`, a `socket`, or
//! the commit of a `trigger` or a `stream`. It may append to the actor's `ledger`, and to its
//! `conversations`, as a run may too.
//!
//! - Calls: `messaging` is the import that calls and sends. `chains` bounds the chains of blocking
//!   calls, `call_graph` refuses cycles, and `idempotency` checks repeated requests.
//! - Turns: `storage` and `sql` are the imports for its data, `residents` caches idle instances,
//!   and `lookup` finds an actor's class. `wakes` detects an actor that keeps waking itself.
//! - Operators: `admin` inspects and deletes the actors that `index` lists, `transfer` exports and
//!   imports one, and `audit` records those actions. `revocation` tells sockets and streams that
//!   their client has lost access. `restore` takes actors back in time, and `disk` has quotas.

mod admin;
pub mod alarm;
mod audit;
mod call;
mod call_graph;
mod chains;
pub mod conversations;
mod disk;
mod idempotency;
pub mod inbox;
pub mod index;
mod ledger;
mod lookup;
mod messaging;
mod residents;
pub mod restore;
mod revocation;
mod scope;
mod socket;
pub mod sql;
mod storage;
pub mod stream;
mod transfer;
mod trigger;
mod turn;
mod wakes;

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};

pub use self::admin::{ActorInfo, ActorSummary, StorageEntry};
pub use self::alarm::{AlarmInfo, DeadAlarm};
use self::call_graph::CallGraph;
use self::chains::Chains;
pub use self::disk::{DiskUsage, check_quotas};
pub use self::idempotency::{fingerprint, key_reused};
pub use self::inbox::{
    Arrival, DeadLetter, Delivery, InboxReport, OutgoingMessage, Received, Runner, SendOptions,
    peek, unsettled,
};
use self::inbox::{Inboxes, Mail};
use self::ledger::Ledgers;
pub use self::ledger::{Fact, FactFilter, ProjectionRow, ProjectionState, ProjectionStatus};
use self::residents::Residents;
pub use self::revocation::Revocation;
pub use self::scope::{ActorTurn, ModelCaller};
use self::socket::Sockets;
pub use self::socket::{Connection, Frame, SocketInfo};
pub use self::sql::{SqlQuery, SqlRows, SqlValue};
use self::stream::Streams;
pub use self::stream::{LiveStream, StreamClient};
pub use self::transfer::Pending;
use self::trigger::Intents;
pub use self::trigger::{
    Acquire, Commit, IntentInfo, IntentStatus, Mode, Native, ScheduledEvent, Trigger, Triggers,
};
pub use self::turn::checked_result;
use self::wakes::Wakes;
use crate::Result;
use crate::app::Apps;
use crate::base::shares::SharedPool;
use crate::cell::{Behaviour, CellId, Cells, HistoryPolicy, Route, Turn, Work};
use crate::sandbox::{Isolation, Sandbox};
use crate::store::{Shard, record};

/// The longest chain of blocking calls, the first turn included.
const MAX_CALL_DEPTH: u32 = 16;
/// The most chains of blocking calls that can be under way at once.
const MAX_CHAINS: u32 = 512;
/// The most memory that the waiting calls of all actors may take together.
const MAX_QUEUED_BYTES: usize = 1 << 30;

/// Runs the turns of all actors on this node, and holds the services that those turns use.
pub struct Actors {
    pub cells: Arc<Cells>,
    pub apps: Arc<Apps>,
    pub residents: Residents,
    pub inboxes: Arc<Inboxes>,
    pub ledgers: Arc<Ledgers>,
    pub intents: Intents,
    pub triggers: Triggers,
    pub streams: Streams,
    pub sockets: Sockets,
    sandbox: Arc<Sandbox>,
    chains: Chains,
    /// One permit for each byte of the calls that wait, on any actor.
    queued_bytes: SharedPool,
    call_graph: Arc<CallGraph>,
    wakes: Wakes,
}

impl Actors {
    /// How many instances the pool needs so that no callee ever waits for one.
    pub fn instances_needed(slots: u32) -> u32 {
        let chains = slots.min(MAX_CHAINS);
        // Each chain may also have an instance for reducers, and one for a commit.
        slots.max(chains * MAX_CALL_DEPTH) + chains * 2
    }

    pub fn new(
        cells: Arc<Cells>,
        apps: Arc<Apps>,
        sandbox: Arc<Sandbox>,
        slots: u32,
        triggers: Triggers,
    ) -> Self {
        Self {
            residents: Residents::new(slots as usize, sandbox.clone(), cells.clock.clone()),
            inboxes: Arc::new(Inboxes::new(cells.clone(), apps.clone())),
            ledgers: Arc::new(Ledgers::new(cells.clone(), apps.clone(), sandbox.clone())),
            intents: Intents::new(cells.clone(), apps.clone()),
            // Streams have slots of their own, as many as triggers have.
            streams: Streams::new(triggers.slot_count()),
            triggers,
            sockets: Sockets::default(),
            chains: Chains::new(slots.min(MAX_CHAINS) as usize),
            queued_bytes: SharedPool::new(MAX_QUEUED_BYTES),
            call_graph: Arc::default(),
            wakes: Wakes::default(),
            cells,
            apps,
            sandbox,
        }
    }

    pub fn isolation(&self) -> &Isolation {
        &self.sandbox.egress.isolation
    }
}

impl Behaviour for Actors {
    fn routes(self: Arc<Self>) -> Vec<Route> {
        let mut routes = vec![
            Route::new::<disk::CountCell, _>(&self),
            Route::new::<call::RemoteCall, _>(&self),
            Route::new::<call::ReleaseEffect, _>(&self),
            Route::new::<conversations::Update, _>(&self),
            Route::new::<inbox::AcceptMessage, _>(&self),
            Route::new::<inbox::SettleMessages, _>(&self.inboxes),
            Route::new::<alarm::IndexDeadAlarm, _>(&self),
        ];
        routes.extend(restore::routes(&self));
        routes
    }

    fn history_policy(&self, actor: &CellId) -> Option<HistoryPolicy> {
        Some(restore::policy_of(&self.apps, actor))
    }

    fn continue_restore<'a>(self: Arc<Self>, turn: &'a mut Turn) -> BoxFuture<'a, Result<()>> {
        async move { restore::advance(&self, turn).await }.boxed()
    }

    fn take_over(self: Arc<Self>, shards: Vec<Shard>) -> BoxFuture<'static, Result<()>> {
        async move {
            trigger::reclaim(&self.cells, &self.triggers, &shards).await?;
            alarm::backfill_dead_index(&self, &shards).await?;
            disk::count_earlier_cells(&self, &shards).await
        }
        .boxed()
    }

    /// Idle instances can stay: an instance is never reused once its cell has been reloaded.
    fn give_up(&self, shards: &BTreeSet<Shard>) {
        let has_moved = |actor: &CellId| shards.contains(&actor.shard());
        self.sockets.close_moved(has_moved);
        self.streams.cancel_where(has_moved);
    }

    fn on_due(self: Arc<Self>, actor: CellId, work: Work) -> BoxFuture<'static, Result<()>> {
        async move {
            match work {
                Work::Alarm => alarm::fire(&self, &actor).await,
                Work::Inbox => inbox::drain(&self, &actor).await,
                Work::Intents => trigger::dispatch(&self, &actor, None).await,
                Work::Sweep => conversations::sweep(&self.cells, &actor).await,
                Work::History => restore::expire(&self, &actor).boxed().await,
                Work::Restore => restore::resume(&self, &actor).boxed().await,
                Work::Rebuild(kind) => {
                    let (turn, _chain) = self.begin_turn(&actor).await?;
                    ledger::continue_rebuild(&self.ledgers, turn, &kind).await
                }
                other => Err(record::damaged(format_args!(
                    "an actor has the due work {other:?}"
                ))),
            }
        }
        .boxed()
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        from: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            match record::decode(&body)? {
                Mail::Message(message) => {
                    self.isolation().defer(turn.id())?;
                    self.inboxes.enqueue(turn, message).await?;
                    Ok(())
                }
                Mail::InboxReport(report) => self.inboxes.apply_report(turn, report).await,
                Mail::AnswerEnded { conversation } => {
                    let runner = self.inboxes.runner()?;
                    runner.end_answer(turn, &conversation, from).await
                }
            }
        }
        .boxed()
    }
}
