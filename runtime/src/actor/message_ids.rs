//! Recognising a repeated message by its id. An id belongs to its sender, so two senders can use the same one.

use super::fingerprint;
use super::inbox::{Message, Sender};
use crate::cell::{Receipt, Turn, View};
use crate::{Error, ErrorKind, Result};

/// What an actor makes of a message that comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    New,
    /// The same sender has sent the same id and body before, so it is dropped.
    Duplicate,
    /// The same sender has used the id for another body, so it is a dead letter.
    IdReused,
}

/// The keys under which an actor remembers a message. No name holds a zero byte, so none can pass for another.
pub struct MessageId {
    /// The id alone, under which release 0.1.0 remembered a message from any sender.
    bare: String,
    /// With the sender. Its receipt holds the fingerprint of the first body.
    scoped: String,
    fingerprint: [u8; 32],
}

impl MessageId {
    pub fn of(message: &Message) -> Option<Self> {
        let id = message.id.as_ref()?;
        let sender = match &message.sender {
            // Anyone outside can give any name, so the principal is what tells them apart.
            Sender::Outside(name) => {
                let principal = message
                    .provenance
                    .as_ref()
                    .map_or("", |provenance| &provenance.principal);
                format!("outside\0{principal}\0{name}")
            }
            Sender::Actor(actor) => format!("actor\0{actor}"),
            Sender::Topic(name, _) => format!("topic\0{name}"),
        };
        let fingerprint = fingerprint(&message.method, &message.arguments);
        Some(Self {
            bare: id.clone(),
            scoped: format!("{sender}\0{id}"),
            fingerprint,
        })
    }

    /// The key for a body that came second, so that a repeat of it makes no further dead letter.
    fn with_body(&self) -> String {
        format!("{}\0{}", self.scoped, hex::encode(self.fingerprint))
    }

    pub async fn check(&self, view: &View) -> Result<Arrival> {
        Ok(
            match view
                .receipt::<[u8; 32]>(Receipt::Message, &self.scoped)
                .await?
            {
                Some(first) if first == self.fingerprint => Arrival::Duplicate,
                Some(_)
                    if view
                        .receipt::<()>(Receipt::Message, &self.with_body())
                        .await?
                        .is_some() =>
                {
                    Arrival::Duplicate
                }
                Some(_) => Arrival::IdReused,
                None if view
                    .receipt::<()>(Receipt::Message, &self.bare)
                    .await?
                    .is_some() =>
                {
                    Arrival::Duplicate
                }
                None => Arrival::New,
            },
        )
    }

    pub async fn remember(&self, turn: &mut Turn, arrival: Arrival) -> Result<()> {
        match arrival {
            Arrival::New => {
                turn.keep_receipt(Receipt::Message, &self.scoped, &self.fingerprint)
                    .await
            }
            Arrival::IdReused => {
                turn.keep_receipt(Receipt::Message, &self.with_body(), &())
                    .await
            }
            Arrival::Duplicate => Ok(()),
        }
    }
}

/// The error of a dead letter whose id its sender had used before.
pub fn id_reused(message: &Message) -> Error {
    let id = message.id.as_deref().unwrap_or_default();
    ErrorKind::IdempotencyMismatch.error(format!(
        "its sender used the id {id:?} for another message within 24 hours; give each message an id of its own, and \
         redrive this one if it should be handled too"
    ))
}
