//! What runs, and the turns of other nodes, ask of an actor and wait for.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::call::Message;
use super::{Actors, Delivery, dead_alarms};
use crate::cell::{CellId, Receipt};
use crate::store::record::{self, Record};
use crate::{Error, Result};

/// Nodes of different releases exchange it by position: add variants at the end.
#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    /// With the actors whose turns wait for it, the first of them first.
    Call(Box<Message>, Vec<CellId>),
    ReleaseEffect(String),
    Settle(Vec<Delivery>, Option<Error>),
    /// Puts the actor's alarm in the index of dead ones, if it is dead.
    IndexDeadAlarm,
}

impl Record for Request {}

impl Actors {
    /// Lets the answer to a run's call expire, now that the run has recorded it.
    pub async fn release_effect(&self, actor: &CellId, id: &str) -> Result<()> {
        self.cells
            .ask(actor, record::encode(&Request::ReleaseEffect(id.into())))
            .await
    }

    /// Acknowledges messages, or rejects them with `error`.
    pub async fn settle_messages(
        &self,
        actor: &CellId,
        deliveries: &[Delivery],
        error: Option<Error>,
    ) -> Result<()> {
        self.cells
            .ask(
                actor,
                record::encode(&Request::Settle(deliveries.into(), error)),
            )
            .await
    }

    pub(super) async fn answer_request(
        self: &Arc<Self>,
        actor: CellId,
        request: &[u8],
    ) -> Result<Bytes> {
        let turn = match record::decode(request)? {
            Request::Call(message, callers) => {
                return self
                    .take_call(actor, *message, callers)
                    .await
                    .map(|json| record::encode(&json));
            }
            Request::ReleaseEffect(id) => {
                let mut turn = self.cells.turn(&actor).await?;
                turn.release_receipt(Receipt::Effect, &id, Bytes::new())
                    .await
                    .map(|()| turn)?
            }
            Request::Settle(deliveries, error) => {
                let mut turn = self.cells.turn(&actor).await?;
                self.settle_in(&mut turn, &deliveries, error)
                    .await
                    .map(|()| turn)?
            }
            Request::IndexDeadAlarm => {
                let mut turn = self.cells.turn(&actor).await?;
                if dead_alarms::read(&turn).await?.is_some() {
                    dead_alarms::add_to_index(&mut turn);
                }
                turn
            }
        };
        turn.commit().await.map(|()| record::encode(&()))
    }
}
