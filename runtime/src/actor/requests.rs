//! What runs, and the turns of other nodes, ask of an actor and wait for.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::call::Message;
use super::{Actors, Delivery, dead_alarms};
use crate::cell::{CellId, Receipt, Request};
use crate::{Error, Result};

/// A call from another node. The reply is its result as JSON.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct TakeCall {
    pub message: Message,
    /// The actors whose turns wait for it, the outermost first.
    pub callers: Vec<CellId>,
}

impl Request for TakeCall {
    const NAME: &'static str = "actor.call";
    type Service = Arc<Actors>;
    type Reply = String;

    async fn answer(self, actors: &Arc<Actors>, actor: &CellId) -> Result<String> {
        actors
            .take_call(actor.clone(), self.message, self.callers)
            .await
    }
}

/// Lets the stored result of a run's call expire.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ReleaseEffect {
    id: String,
}

impl Request for ReleaseEffect {
    const NAME: &'static str = "actor.release-effect";
    type Service = Actors;
    type Reply = ();

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<()> {
        let mut turn = actors.cells.turn(actor).await?;
        turn.release_receipt(Receipt::Effect, &self.id, Bytes::new())
            .await?;
        turn.commit().await
    }
}

/// Acknowledges messages of the inbox, or rejects them with an error.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SettleMessages {
    deliveries: Vec<Delivery>,
    error: Option<Error>,
}

impl Request for SettleMessages {
    const NAME: &'static str = "actor.settle-messages";
    type Service = Actors;
    type Reply = ();

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<()> {
        let mut turn = actors.cells.turn(actor).await?;
        actors
            .settle_in(&mut turn, &self.deliveries, self.error)
            .await?;
        turn.commit().await
    }
}

/// Puts the actor's alarm in the index of dead ones, if it is dead.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct IndexDeadAlarm;

impl Request for IndexDeadAlarm {
    const NAME: &'static str = "actor.index-dead-alarm";
    type Service = Actors;
    type Reply = ();

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<()> {
        let mut turn = actors.cells.turn(actor).await?;
        if dead_alarms::read(&turn).await?.is_some() {
            dead_alarms::add_to_index(&mut turn);
        }
        turn.commit().await
    }
}

impl Actors {
    /// Lets the answer to a run's call expire, now that the run has recorded it.
    pub async fn release_effect(&self, actor: &CellId, id: &str) -> Result<()> {
        self.cells
            .ask(self, actor, ReleaseEffect { id: id.into() })
            .await
    }

    /// Acknowledges messages, or rejects them with `error`.
    pub async fn settle_messages(
        &self,
        actor: &CellId,
        deliveries: &[Delivery],
        error: Option<Error>,
    ) -> Result<()> {
        let deliveries = deliveries.into();
        self.cells
            .ask(self, actor, SettleMessages { deliveries, error })
            .await
    }
}
