//! A message as it is sent and stored.

use serde::{Deserialize, Serialize};

use super::InboxReport;
use crate::Timestamp;
use crate::actor::turn::Cause;
use crate::cell::CellId;
use crate::store::keys;
use crate::store::record::Record;
use crate::telemetry::Provenance;

/// What other cells send to an actor. Stored by position: add variants at the end.
#[derive(Serialize, Deserialize)]
pub enum Mail {
    Message(Message),
    InboxReport(InboxReport),
    /// The run that sends this has ended, and was to answer a chat's message in that conversation.
    AnswerEnded {
        conversation: String,
    },
}

impl Record for Mail {}

/// A call of a method that nobody waits for.
#[derive(Clone, Serialize, Deserialize)]
pub struct Message {
    pub id: Option<String>,
    pub sender: Sender,
    pub method: String,
    pub arguments: String,
    /// Whether it wakes or starts the run that drains the inbox.
    pub notify: bool,
    pub provenance: Option<Provenance>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Sender {
    /// A client of the API, with the name that it gave, which may be empty.
    Outside(String),
    Actor(CellId),
    /// A topic's name, and the message's number in that topic.
    Topic(String, u64),
}

/// A message that waits in an inbox.
#[derive(Serialize, Deserialize)]
pub struct Queued {
    pub message: Message,
    pub failures: u32,
    /// [`Timestamp::AT_ONCE`], or the end of its back-off.
    pub ready_at: Timestamp,
}

impl Record for Queued {}

impl Message {
    /// The principal that caused the message, or "" if none is known.
    pub fn principal(&self) -> &str {
        match &self.provenance {
            Some(provenance) => &provenance.principal,
            None => "",
        }
    }
}

impl Sender {
    pub fn name(&self) -> String {
        match self {
            Self::Outside(name) | Self::Topic(name, _) => name.clone(),
            Self::Actor(actor) => actor.to_string(),
        }
    }

    /// The key prefix of this sender's queue. It includes the kind of sender, so that a client
    /// cannot pose as an actor or a topic and hold back their messages.
    pub fn queue(&self) -> Vec<u8> {
        let kind = match self {
            Self::Outside(_) => "",
            Self::Actor(_) => "actor",
            Self::Topic(..) => "topic",
        };
        keys::names(&[kind, &self.name()])
    }
}

impl Queued {
    pub fn new(message: Message) -> Self {
        Self {
            message,
            failures: 0,
            ready_at: Timestamp::AT_ONCE,
        }
    }

    /// The cause of the turn that handles the message next.
    pub fn cause(&self) -> Cause {
        let sender = &self.message.sender;
        let mut cause = Cause {
            sender: Some(sender.name()).filter(|name| !name.is_empty()),
            message_id: self.message.id.clone(),
            attempt: Some(self.failures + 1),
            provenance: self.message.provenance.clone(),
            ..Cause::default()
        };
        match sender {
            Sender::Outside(_) => {}
            Sender::Actor(actor) => cause.caller = Some(actor.clone()),
            Sender::Topic(name, seq) => cause.topic = Some((name.clone(), *seq)),
        }
        cause
    }
}
