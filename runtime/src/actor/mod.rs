//! Actors: cells whose turns are driven by guest code.

mod admin;
mod alarm;
mod audit;
mod call;
mod chains;
mod dead_alarms;
#[cfg(test)]
mod formats;
mod inbox;
mod inbox_run;
mod ledger;
mod message_ids;
mod messaging;
mod requests;
mod residents;
mod revocation;
mod socket;
mod storage;
mod storms;
mod transfer;
mod trigger;
mod turn;
mod waits;
mod wakes;

use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};

pub use self::admin::{ActorInfo, ActorSummary, StorageEntry};
pub use self::alarm::AlarmInfo;
pub use self::call::{fingerprint, key_reused};
pub use self::dead_alarms::DeadAlarm;
pub use self::inbox::DeadLetter;
pub use self::inbox_run::{Delivery, InboxReport, Received, Runner, peek, unsettled};
pub use self::ledger::{Fact, FactFilter, ProjectionRow, ProjectionState, ProjectionStatus};
pub use self::message_ids::Arrival;
pub use self::messaging::{OutgoingMessage, SendOptions};
use self::residents::Residents;
pub use self::revocation::Revocation;
use self::socket::Hub;
pub use self::socket::{Connection, Frame, SocketInfo};
pub use self::transfer::Pending;
pub use self::trigger::{
    Acquire, Commit, IntentInfo, IntentStatus, LiveStream, Mode, Native, ScheduledEvent,
    StreamClient, Trigger, Triggers,
};
pub use self::turn::{ActorTurn, checked_result};
use self::waits::Waits;
use crate::Result;
use crate::app::Apps;
use crate::base::shares::SharedPool;
use crate::cell::{Behaviour, CellId, Cells, Route, Turn, Work};
use crate::sandbox::Sandbox;
use crate::store::record::Record;
use crate::store::{Shard, record};

/// The longest chain of blocking calls, the first turn included.
const MAX_CALL_DEPTH: u32 = 16;
const MAX_CHAINS: u32 = 512;
const MAX_QUEUED_BYTES: usize = 1 << 30;
/// What a waiting call takes beyond its arguments, roughly.
const CALL_OVERHEAD_BYTES: usize = 4096;

/// What other cells send to an actor. Stored by position: add variants at the end.
#[derive(serde::Serialize, serde::Deserialize)]
enum Mail {
    Message(inbox::Message),
    InboxReport(InboxReport),
}

impl Record for Mail {}

pub struct Actors {
    pub cells: Arc<Cells>,
    pub apps: Arc<Apps>,
    pub residents: Residents,
    pub triggers: Triggers,
    pub sockets: Hub,
    sandbox: Arc<Sandbox>,
    chains: chains::Chains,
    /// A unit for each byte of the calls that wait, on any actor.
    queue_room: SharedPool,
    waits: Arc<Waits>,
    wakes: wakes::Wakes,
    storms: storms::Storms,
    runner: OnceLock<Weak<dyn Runner>>,
}

impl Actors {
    /// How many instances the pool needs so that no callee ever waits for one.
    pub fn instances_needed(slots: u32) -> u32 {
        // Each chain may also have an instance for reducers, and one for a commit.
        slots.max(slots.min(MAX_CHAINS) * MAX_CALL_DEPTH) + slots.min(MAX_CHAINS) * 2
    }

    pub fn new(
        cells: Arc<Cells>,
        apps: Arc<Apps>,
        sandbox: Arc<Sandbox>,
        slots: u32,
        triggers: Triggers,
    ) -> Self {
        let residents = Residents::new(slots as usize, sandbox.clone(), cells.clock.clone());
        let chains = chains::Chains::new(slots.min(MAX_CHAINS) as usize);
        let queue_room = SharedPool::new(MAX_QUEUED_BYTES);
        let (sockets, waits, wakes, storms, runner) = Default::default();
        Self {
            cells,
            apps,
            residents,
            triggers,
            sockets,
            sandbox,
            chains,
            queue_room,
            waits,
            wakes,
            storms,
            runner,
        }
    }

    pub fn isolation(&self) -> &crate::sandbox::Isolation {
        &self.sandbox.egress.isolation
    }
}

impl Behaviour for Actors {
    fn routes(self: Arc<Self>) -> Vec<Route> {
        vec![
            Route::new::<requests::TakeCall, _>(&self),
            Route::new::<requests::ReleaseEffect, _>(&self),
            Route::new::<requests::SettleMessages, _>(&self),
            Route::new::<requests::IndexDeadAlarm, _>(&self),
        ]
    }

    fn take_over(self: Arc<Self>, shards: Vec<Shard>) -> BoxFuture<'static, Result<()>> {
        async move {
            self.reclaim_intents(&shards).await?;
            self.index_stored_dead_alarms(&shards).await
        }
        .boxed()
    }

    /// Instances need no such care: none outlives its cell's life.
    fn give_up(&self, shards: &std::collections::BTreeSet<Shard>) {
        self.sockets
            .drop_moved(|actor| shards.contains(&actor.shard()));
        self.stop_streams(|actor| shards.contains(&actor.shard()));
    }

    fn on_due(self: Arc<Self>, actor: CellId, work: Work) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            match work {
                Work::Alarm => self.ring(&actor).await,
                Work::Inbox => self.drain_inbox(&actor).await,
                Work::Intents => self.pump_intents(&actor, None).await,
                Work::Rebuild(kind) => self.go_on_rebuilding(&actor, &kind).await,
                other => Err(record::damaged(format_args!(
                    "an actor has the due work {other:?}"
                ))),
            }
        })
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            match record::decode(&body)? {
                Mail::Message(message) => {
                    self.isolation().defer(turn.id())?;
                    self.enqueue(turn, message).await.map(drop)
                }
                Mail::InboxReport(report) => self.take_report(turn, report).await,
            }
        }
        .boxed()
    }
}
