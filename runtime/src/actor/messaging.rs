//! The `actors` import, and messages on their way to an inbox.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::inbox::{Message, Sender};
use super::turn::ActorTurn;
use super::{Actors, Arrival, Mail};
use crate::app::Deployment;
use crate::base::clock::whole_ms;
use crate::base::text;
use crate::cell::{CellId, Receipt, Turn};
use crate::sandbox::Guest;
use crate::sandbox::bindings::{Address, Failure, actors};
use crate::store::record;
use crate::telemetry::Provenance;
use crate::{ErrorKind, Limits, Result};

/// How a message is sent.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SendOptions {
    pub(crate) id: Option<String>,
    pub(crate) delay_ms: u64,
    pub(crate) sender: Option<String>,
    pub(crate) notify: Option<bool>,
}

impl SendOptions {
    /// Gives the message an id. For 24 hours the receiver drops a repeat from the same sender, and makes another
    /// message with that id a dead letter.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self {
            id: Some(id.into()),
            ..self
        }
    }

    /// Holds the message back for this long.
    pub fn delay(self, delay: Duration) -> Self {
        Self {
            delay_ms: whole_ms(delay),
            ..self
        }
    }

    /// Names the sender. Order is kept per sender, and all that name none count as one.
    pub fn sender(self, sender: impl Into<String>) -> Self {
        Self {
            sender: Some(sender.into()),
            ..self
        }
    }

    /// With `false`, the message waits for the run that drains the inbox, and neither wakes nor starts it.
    pub fn notify(self, notify: bool) -> Self {
        Self {
            notify: Some(notify),
            ..self
        }
    }
}

/// A message that has been checked.
pub struct OutgoingMessage {
    to: CellId,
    message: Message,
    delay: Duration,
}

impl OutgoingMessage {
    pub fn new(
        deployment: &Deployment,
        to: (&str, &str),
        method: &str,
        arguments: &str,
        options: SendOptions,
    ) -> Result<Self> {
        let (to, class) = deployment.actor(to.0, to.1)?;
        class.check_message(method)?;
        let SendOptions {
            id,
            delay_ms,
            sender,
            notify,
        } = options;
        for (name, what) in [(&id, "the message's id"), (&sender, "the sender")] {
            name.iter()
                .try_for_each(|name| text::check_name(name, what, class.limits()))?;
        }
        let arguments = text::payload(arguments, "the message", class.limits())?;
        let sender = Sender::Outside(sender.unwrap_or_default());
        let notify = notify.unwrap_or(true);
        let message = Message {
            id,
            sender,
            method: method.into(),
            arguments,
            notify,
            provenance: None,
        };
        Ok(Self {
            to,
            message,
            delay: Duration::from_millis(delay_ms),
        })
    }

    /// A message that guest code of the actor `from` sends.
    pub fn from_guest(
        deployment: &Deployment,
        from: &CellId,
        to: &Address,
        method: &str,
        arguments: &str,
        options: &str,
    ) -> Result<Self> {
        let options: SendOptions = text::options(options)?;
        if options.sender.is_some() {
            return Err(ErrorKind::InvalidRequest
                .error("an actor sends under its own name; leave `sender` out"));
        }
        let mut letter = Self::new(
            deployment,
            (&to.class_name, &to.name),
            method,
            arguments,
            options,
        )?;
        letter.message.sender = Sender::Actor(from.clone());
        Ok(letter)
    }

    /// The mail by which a topic's message reaches a follower.
    pub fn from_topic(
        topic: &str,
        seq: u64,
        method: String,
        payload: &str,
        provenance: &Provenance,
    ) -> bytes::Bytes {
        let sender = Sender::Topic(topic.into(), seq);
        let provenance = Some(provenance.clone());
        record::encode(&Mail::Message(Message {
            id: None,
            sender,
            method,
            arguments: payload.into(),
            notify: true,
            provenance,
        }))
    }

    pub fn caused_by(mut self, provenance: Provenance) -> Self {
        self.message.provenance = Some(provenance);
        self
    }

    pub fn bytes(&self) -> usize {
        self.message.arguments.len()
    }

    /// Puts it in the outbox of `turn`.
    pub async fn post(self, turn: &mut Turn, limits: &Limits) -> Result<()> {
        turn.check_outbox(limits).await?;
        turn.send_after(
            self.delay,
            &self.to,
            record::encode(&Mail::Message(self.message)),
        )
        .await
    }
}

impl Actors {
    /// Durably takes a message from outside. The id of a delayed one is checked when it is due.
    pub async fn send(
        self: &Arc<Self>,
        letter: OutgoingMessage,
        key: Option<String>,
    ) -> Result<Arrival> {
        let actors = self.clone();
        let class = self.class_of(&letter.to)?;
        key.iter()
            .try_for_each(|key| text::check_name(key, "the idempotency key", class.limits()))?;
        self.isolation().check(&letter.to)?;
        let place = self.join_queue(&letter.to, letter.bytes(), class.limits())?;
        let work = async move {
            let mut turn = actors.cells.turn(&letter.to).await?;
            drop(place);
            if let Some(key) = key {
                let principal = letter
                    .message
                    .provenance
                    .as_ref()
                    .map_or("", |cause| &cause.principal);
                let key = Receipt::owned_key(principal, &key);
                let fingerprint =
                    super::fingerprint(&letter.message.method, &letter.message.arguments);
                if let Some(earlier) = turn.receipt::<[u8; 32]>(Receipt::Send, &key).await? {
                    turn.commit().await?;
                    return if earlier == fingerprint {
                        Ok(Arrival::Duplicate)
                    } else {
                        Err(super::key_reused())
                    };
                }
                turn.keep_receipt(Receipt::Send, &key, &fingerprint).await?;
            }
            let arrival = if letter.delay.is_zero() {
                actors.enqueue(&mut turn, letter.message).await?
            } else {
                super::admin::register(&mut turn).await?;
                letter
                    .post(&mut turn, class.limits())
                    .await
                    .map(|()| Arrival::New)?
            };
            turn.commit().await.map(|()| arrival)
        };
        self.cells.tasks.serve(work).await
    }
}

impl actors::Host for Guest {
    async fn call(
        &mut self,
        to: Address,
        method: String,
        arguments: String,
    ) -> Result<String, Failure> {
        Ok(ActorTurn::of(self)?.call(&to, &method, &arguments).await?)
    }

    async fn send(
        &mut self,
        to: Address,
        method: String,
        arguments: String,
        options: String,
    ) -> Result<(), Failure> {
        let scope = ActorTurn::or_commit(self)?;
        scope.actors.isolation().check(scope.turn.id())?;
        let deployment = scope.actors.apps.current(scope.turn.id().app())?;
        let letter = OutgoingMessage::from_guest(
            &deployment,
            scope.turn.id(),
            &to,
            &method,
            &arguments,
            &options,
        )?;
        scope.check_room(letter.bytes())?;
        Ok(letter
            .caused_by(scope.provenance())
            .post(&mut scope.turn, scope.class.limits())
            .await?)
    }
}
