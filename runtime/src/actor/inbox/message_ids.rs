//! Recognising a repeated message by its id. An id belongs to its sender, so two senders can use
//! the same one.

use super::message::{Message, Sender};
use crate::actor::fingerprint;
use crate::cell::{CellId, Receipt, Turn, View};
use crate::{Error, ErrorKind, Result};

/// How an arriving message relates to those that the actor has had before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Arrival {
    New,
    /// The same sender has sent the same id and body before, so it is dropped.
    Duplicate,
    /// The same sender has used the id for another body, so it is a dead letter.
    IdReused,
}

/// The receipt keys under which an actor remembers a message. Their parts are joined by zero bytes,
/// which no name holds, so two different ids never give the same key.
pub struct MessageId {
    /// The id alone, under which release 0.1.0 remembered a message from any sender.
    bare: String,
    /// The sender and the id. Its receipt holds the fingerprint of the first body.
    scoped: String,
    fingerprint: [u8; 32],
}

impl MessageId {
    pub fn of(message: &Message) -> Option<Self> {
        let id = message.id.as_ref()?;
        let sender = match &message.sender {
            // A client can give any name, so its principal is what tells it from other clients.
            Sender::Outside(name) => format!("outside\0{}\0{name}", message.principal()),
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

    /// The key for a second body under the same id, so that a repeat of that body makes no further
    /// dead letter.
    fn with_body(&self) -> String {
        format!("{}\0{}", self.scoped, hex::encode(self.fingerprint))
    }

    pub async fn check(&self, view: &View) -> Result<Arrival> {
        let first_body = view
            .receipt::<[u8; 32]>(Receipt::Message, &self.scoped)
            .await?;
        Ok(match first_body {
            Some(first) if first == self.fingerprint => Arrival::Duplicate,
            Some(_) if has_receipt(view, &self.with_body()).await? => Arrival::Duplicate,
            Some(_) => Arrival::IdReused,
            None if has_receipt(view, &self.bare).await? => Arrival::Duplicate,
            None => Arrival::New,
        })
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

/// Whether the receipt with this key is of a message from `actor`.
pub fn is_receipt_from(key: &str, actor: &CellId) -> bool {
    key.starts_with(&format!("actor\0{actor}\0"))
}

async fn has_receipt(view: &View, key: &str) -> Result<bool> {
    Ok(view.receipt::<()>(Receipt::Message, key).await?.is_some())
}

/// The error of a dead letter whose id its sender had used before.
pub fn id_reused(message: &Message) -> Error {
    let id = message.id.as_deref().unwrap_or_default();
    ErrorKind::IdempotencyMismatch.error(format!(
        "its sender used the id {id:?} for another message within 24 hours; give each message an \
         id of its own, and redrive this one if it should be handled too"
    ))
}
