//! Messages on their way to an inbox.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Arrival;
use super::message::{Mail, Message, Sender};
use crate::actor::lookup::class_of;
use crate::actor::{Actors, fingerprint, index, key_reused};
use crate::app::Deployment;
use crate::base::clock::whole_ms;
use crate::base::text;
use crate::cell::{CellId, Receipt, Request, Turn};
use crate::sandbox::bindings::Address;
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
    /// Gives the message an id. For 24 hours the receiver drops a repeat from the same sender, and
    /// makes another message with that id a dead letter.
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

    /// With `false`, the message waits for the run that drains the inbox, and neither wakes nor
    /// starts it.
    pub fn notify(self, notify: bool) -> Self {
        Self {
            notify: Some(notify),
            ..self
        }
    }
}

/// A message that has been validated, and has yet to be sent.
#[derive(Clone, Serialize, Deserialize)]
pub struct OutgoingMessage {
    to: CellId,
    message: Message,
    delay: Duration,
}

impl OutgoingMessage {
    pub fn new(
        deployment: &Deployment,
        class: &str,
        name: &str,
        method: &str,
        arguments: &str,
        options: SendOptions,
    ) -> Result<Self> {
        let (to, class) = deployment.actor(class, name)?;
        class.check_message(method)?;
        let SendOptions {
            id,
            delay_ms,
            sender,
            notify,
        } = options;
        if let Some(id) = &id {
            text::check_name(id, "the message's id", class.limits())?;
        }
        if let Some(sender) = &sender {
            text::check_name(sender, "the sender", class.limits())?;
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
        let mut outgoing = Self::new(
            deployment,
            &to.class_name,
            &to.name,
            method,
            arguments,
            options,
        )?;
        outgoing.message.sender = Sender::Actor(from.clone());
        Ok(outgoing)
    }

    /// The mail by which a topic's message reaches a follower.
    pub fn from_topic(
        topic: &str,
        seq: u64,
        method: String,
        payload: &str,
        provenance: &Provenance,
    ) -> Bytes {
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

/// Durably accepts a message from outside. A delayed message's id is checked once it is due.
pub async fn send(
    actors: &Arc<Actors>,
    outgoing: OutgoingMessage,
    idempotency_key: Option<String>,
) -> Result<Arrival> {
    let tasks = &actors.cells.tasks;
    let actors = actors.clone();
    let work = async move {
        let to = outgoing.to.clone();
        let request = AcceptMessage {
            outgoing,
            idempotency_key,
        };
        actors.cells.ask(&*actors, &to, request).await
    };
    tasks.serve(work).await
}

/// Asks an actor to accept a message from outside.
#[derive(Clone, Serialize, Deserialize)]
pub struct AcceptMessage {
    outgoing: OutgoingMessage,
    idempotency_key: Option<String>,
}

impl Request for AcceptMessage {
    const NAME: &'static str = "actor.accept-message";
    type Service = Actors;
    type Reply = Arrival;

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<Arrival> {
        let Self {
            outgoing,
            idempotency_key,
        } = self;
        let class = class_of(&actors.apps, actor)?;
        if let Some(key) = &idempotency_key {
            text::check_name(key, "the idempotency key", class.limits())?;
        }
        actors.isolation().check(actor)?;
        let queued = actors.join_queue(actor, outgoing.bytes(), class.limits())?;
        let mut turn = actors.cells.turn(actor).await?;
        drop(queued);
        if let Some(key) = idempotency_key {
            let message = &outgoing.message;
            let key = Receipt::owned_key(message.principal(), &key);
            let fingerprint = fingerprint(&message.method, &message.arguments);
            if let Some(earlier) = turn.receipt::<[u8; 32]>(Receipt::Send, &key).await? {
                turn.commit().await?;
                if earlier != fingerprint {
                    return Err(key_reused());
                }
                return Ok(Arrival::Duplicate);
            }
            turn.keep_receipt(Receipt::Send, &key, &fingerprint).await?;
        }
        let arrival = if outgoing.delay.is_zero() {
            actors.inboxes.enqueue(&mut turn, outgoing.message).await?
        } else {
            // A delayed message waits in the receiver's own outbox.
            index::register(&mut turn).await?;
            outgoing.post(&mut turn, class.limits()).await?;
            Arrival::New
        };
        turn.commit().await?;
        Ok(arrival)
    }
}
