//! Messages: calls of a method that nobody waits for.
//!
//! A sender builds an [`OutgoingMessage`]. [`Inboxes`] puts it in the receiver's `queue`, unless
//! its id marks it as a repeat. From there either the actor's own turns take it (`drain`), or a run
//! does (`run`). A message that fails too often becomes a [`DeadLetter`].
//!
//! - A message: `message` is its stored form, `outgoing` builds it, and `message_ids` finds
//!   repeats. `formats` pins the stored bytes.
//! - Handling: `batch` reads messages for a run, `storms` detects messages that multiply, and
//!   `dead_letters` lists, redrives and discards the failed ones. `erasure` removes those of an
//!   erased sender.

mod batch;
mod dead_letters;
mod drain;
mod erasure;
#[cfg(test)]
mod formats;
mod message;
mod message_ids;
mod outgoing;
mod queue;
mod run;
mod storms;

use std::sync::{Arc, OnceLock, Weak};

pub use self::batch::{Delivery, Received, peek};
pub use self::dead_letters::DeadLetter;
pub use self::drain::drain;
pub use self::erasure::forget_senders;
pub use self::message::Mail;
use self::message::Message;
pub use self::message_ids::{Arrival, is_receipt_from};
use self::message_ids::{MessageId, id_reused};
pub use self::outgoing::{AcceptMessage, OutgoingMessage, SendOptions, send};
use self::queue::{Counters, Entry};
pub use self::queue::{counters, erase};
pub use self::run::{InboxReport, Runner, SettleMessages, unsettled};
use self::storms::Storms;
use super::index;
use super::lookup::{class_of, log, retry_of};
use crate::app::Apps;
use crate::cell::{Cells, Turn};
use crate::{Error, ErrorKind, Limit, Result};

/// The inboxes of all actors. None of its methods runs guest code.
pub struct Inboxes {
    cells: Arc<Cells>,
    apps: Arc<Apps>,
    storms: Storms,
    runner: OnceLock<Weak<dyn Runner>>,
}

impl Inboxes {
    pub fn new(cells: Arc<Cells>, apps: Arc<Apps>) -> Self {
        Self {
            cells,
            apps,
            storms: Storms::default(),
            runner: OnceLock::new(),
        }
    }

    /// Puts a message in the inbox of the turn's actor, unless its sender has used its id before.
    pub async fn enqueue(&self, turn: &mut Turn, message: Message) -> Result<Arrival> {
        let id = MessageId::of(&message);
        let arrival = match &id {
            Some(id) => id.check(turn).await?,
            None => Arrival::New,
        };
        if arrival == Arrival::Duplicate {
            return Ok(arrival);
        }
        self.check_capacity(turn).await?;
        if let Some(id) = &id {
            id.remember(turn, arrival).await?;
        }
        index::register(turn).await?;
        if arrival == Arrival::IdReused {
            let error = id_reused(&message);
            let line = format!("message `{}` is a dead letter: {error}", message.method);
            log(&self.apps, turn.id(), line);
            queue::push_dead(turn, message, error).await?;
        } else {
            queue::push(turn, message).await?;
        }
        Ok(arrival)
    }

    async fn check_capacity(&self, turn: &Turn) -> Result<()> {
        let class = class_of(&self.apps, turn.id());
        let limits = match &class {
            Ok(class) => class.limits(),
            Err(_) => &self.apps.host_config().limits,
        };
        let Counters { queued, dead, .. } = counters(turn).await?;
        if queued + dead >= limits.get(Limit::QueuedMessages) {
            let what = format_args!("the messages and dead letters of {}", turn.id());
            return Err(limits.exceeded_as(ErrorKind::Overloaded, Limit::QueuedMessages, what));
        }
        Ok(())
    }

    /// Counts a failure of the message under its actor's retry policy, and logs the outcome.
    async fn reject(&self, turn: &mut Turn, entry: Entry, error: Error) -> Result<()> {
        let retry = retry_of(&self.apps, turn.id());
        let line = entry.reject(turn, error, &retry).await?;
        log(&self.apps, turn.id(), line);
        Ok(())
    }
}
