//! An actor's inbox: a queue for each sender, and dead letters.
//!
//! Only the first message of each sender is listed as ready. So a message that fails holds back its
//! own sender's later ones, and no others.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::turn::{Cause, Event};
use super::{Actors, admin};
use crate::cell::{CellId, Durable, Receipt, Turn, View, Work};
use crate::retry::Retry;
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Error, ErrorKind, Limit, Page, Paging, Result, Timestamp, text};

/// How many messages are handled before the drain waits for the disk.
const TURNS_PER_DRAIN: usize = 64;

/// A call of a method that nobody waits for.
#[derive(Serialize, Deserialize)]
pub struct Message {
    pub id: Option<String>,
    /// The actor that sent it; `None` from outside.
    pub from: Option<CellId>,
    pub sender: String,
    pub method: String,
    pub arguments: String,
}

#[derive(Serialize, Deserialize)]
struct Queued {
    message: Message,
    failures: u32,
}

#[derive(Serialize, Deserialize)]
struct Dead {
    queued: Queued,
    error: Error,
    at: Timestamp,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Counters {
    last_number: u64,
    pub queued: u64,
    pub dead: u64,
}

/// A message that its actor failed on until the runtime gave up.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DeadLetter {
    /// Its number, by which it is redriven or discarded.
    pub seq: u64,
    /// The id that its sender gave it.
    pub id: Option<String>,
    /// `class/name` for an actor; else the name that was given, if any.
    pub sender: String,
    /// The method that it calls.
    pub method: String,
    /// The arguments, as JSON.
    pub arguments: Box<RawValue>,
    /// How often it was tried.
    pub attempts: u32,
    /// The last failure.
    pub error: Error,
    /// When it was given up.
    pub at: Timestamp,
}

/// A sender's first message, whose time has come.
struct Ready {
    ready_key: Bytes,
    key: Bytes,
    queued: Queued,
}

impl Message {
    /// Nobody outside can pose as an actor, and so hold back its messages.
    fn queue(&self) -> Vec<u8> {
        keys::names(&[if self.from.is_some() { "actor" } else { "" }, &self.sender])
    }
}

pub async fn counters(view: &View) -> Result<Counters> {
    Ok(view.record(Table::InboxState, b"").await?.unwrap_or_default())
}

async fn count(turn: &mut Turn, change: impl FnOnce(&mut Counters)) -> Result<u64> {
    let mut counters = counters(turn).await?;
    change(&mut counters);
    turn.put_record(Table::InboxState, b"", &counters);
    Ok(counters.last_number)
}

async fn push(turn: &mut Turn, message: Message) -> Result<()> {
    let number = count(turn, |all| (all.last_number, all.queued) = (all.last_number + 1, all.queued + 1)).await?;
    let queue = message.queue();
    let key = keys::numbered(&queue, number);
    if turn.first(Table::Inbox, Scan::prefix(&queue)).await?.is_none() {
        make_ready(turn, key.clone().into(), turn.now())?;
        turn.due_by(&Work::Inbox, turn.now()).await?;
    }
    turn.put_record(Table::Inbox, &key, &Queued { message, failures: 0 });
    Ok(())
}

fn make_ready(turn: &mut Turn, key: Bytes, at: Timestamp) -> Result<()> {
    turn.put(Table::InboxReady, &keys::timed(at, &keys::number_of(&key)?.to_be_bytes()), key);
    Ok(())
}

async fn next_ready(turn: &Turn) -> Result<Option<Ready>> {
    let Some((ready_key, key)) = turn.first(Table::InboxReady, turn.elapsed()).await? else { return Ok(None) };
    let queued = turn.record(Table::Inbox, &key).await?.ok_or_else(|| record::damaged("a ready message is missing"))?;
    Ok(Some(Ready { ready_key, key, queued }))
}

impl Ready {
    /// Takes the message out of the inbox, and makes its sender's next one ready.
    async fn acknowledge(&self, turn: &mut Turn) -> Result<()> {
        turn.delete(Table::InboxReady, &self.ready_key);
        turn.delete(Table::Inbox, &self.key);
        count(turn, |all| all.queued = all.queued.saturating_sub(1)).await?;
        match turn.first(Table::Inbox, Scan::prefix(&self.queued.message.queue()).after(&self.key)).await? {
            Some((next, _)) => make_ready(turn, next, turn.now()),
            None => Ok(()),
        }
    }

    /// Tries the message again later, or makes it a dead letter. Returns a line for the log.
    async fn reject(mut self, turn: &mut Turn, error: Error, retry: &Retry) -> Result<String> {
        self.queued.failures += 1;
        let (method, failures) = (&self.queued.message.method, self.queued.failures);
        let failed = format!("message `{method}` failed on attempt {failures}");
        if let Some(delay) = retry.after(failures, &error) {
            turn.delete(Table::InboxReady, &self.ready_key);
            turn.put_record(Table::Inbox, &self.key, &self.queued);
            make_ready(turn, self.key, turn.now() + delay)?;
            return Ok(format!("{failed}, and will be tried again: {error}"));
        }
        self.acknowledge(turn).await?;
        count(turn, |all| all.dead += 1).await?;
        let line = format!("{failed}, and is now a dead letter: {error}");
        let key = keys::numbered(b"", keys::number_of(&self.key)?);
        turn.put_record(Table::DeadLetters, &key, &Dead { queued: self.queued, error, at: turn.now() });
        Ok(line)
    }
}

impl Actors {
    /// Puts a message in the inbox of the turn's actor. False if its id had been seen.
    pub(super) async fn enqueue(&self, turn: &mut Turn, message: Message) -> Result<bool> {
        if let Some(id) = &message.id
            && turn.receipt::<()>(Receipt::Message, id).await?.is_some()
        {
            return Ok(false);
        }
        let class = self.class_of(turn.id());
        let limits = class.as_ref().map_or(&self.apps.policy().limits, |class| class.limits());
        let Counters { queued, dead, .. } = counters(turn).await?;
        if queued + dead >= limits.get(Limit::QueuedMessages) {
            let what = format_args!("the messages and dead letters of {}", turn.id());
            return Err(limits.passed(ErrorKind::Overloaded, Limit::QueuedMessages, what));
        }
        if let Some(id) = &message.id {
            turn.keep_receipt(Receipt::Message, id, &()).await?;
        }
        admin::register(turn).await?;
        push(turn, message).await.map(|()| true)
    }

    /// Handles the messages that are ready, a turn each.
    pub(super) async fn drain_inbox(self: &Arc<Self>, actor: &CellId) -> Result<()> {
        let mut durable = Durable::Known(Ok(()));
        for _ in 0..TURNS_PER_DRAIN {
            let (mut turn, chain) = self.begin(actor).await?;
            let Some(ready) = next_ready(&turn).await?.filter(|_| !self.cells.tasks.is_draining()) else {
                turn.due_with_first(&Work::Inbox, Table::InboxReady).await?;
                return turn.commit().await;
            };
            let Queued { message: Message { id, from, sender, method, arguments }, failures } = &ready.queued;
            let event = Event::Method { method: method.clone(), arguments: arguments.clone() };
            let (message_id, sender) = (id.clone(), Some(sender.clone()).filter(|sender| !sender.is_empty()));
            let cause = Cause { caller: from.clone(), sender, message_id, attempt: Some(failures + 1) };
            let mut handled = self.handle(turn, chain, event, cause).await;
            match handled.result.clone() {
                Ok(_) => ready.acknowledge(&mut handled.turn).await?,
                Err(error) if error.is_host_fault() => return Err(error),
                Err(error) => self.note(actor, ready.reject(&mut handled.turn, error, &self.retry_of(actor)).await?),
            }
            handled.turn.due_with_first(&Work::Inbox, Table::InboxReady).await?;
            let more = handled.turn.due(&Work::Inbox).await?.is_some_and(|at| at <= handled.turn.now());
            (_, durable) = self.finish(handled).await?;
            if !more {
                break;
            }
        }
        durable.wait().await
    }

    pub async fn dead_letters(&self, actor: &CellId, paging: &Paging) -> Result<Page<DeadLetter>> {
        let rows = self.cells.view(actor).await?.scan(Table::DeadLetters, paging.narrow(Scan::all())?).await?;
        paging.page(rows, |(key, value)| {
            let Dead { queued: Queued { message, failures }, error, at } = record::decode(&value)?;
            let Message { id, sender, method, arguments, .. } = message;
            let (seq, arguments) = (keys::number_of(&key)?, text::raw_json(arguments));
            Ok(DeadLetter { seq, id, sender, method, arguments, attempts: failures, error, at })
        })
    }

    /// Removes a dead letter. With `redrive` it goes to the end of its sender's queue, with fresh attempts.
    pub async fn settle_dead_letter(&self, actor: &CellId, seq: u64, redrive: bool) -> Result<()> {
        let (mut turn, key) = (self.cells.turn(actor).await?, keys::numbered(b"", seq));
        let Some(dead) = turn.record::<Dead>(Table::DeadLetters, &key).await? else {
            turn.commit().await?;
            return Err(
                ErrorKind::NotFound.error(format!("{actor} has no dead letter {seq}; list them to see their numbers"))
            );
        };
        turn.delete(Table::DeadLetters, &key);
        count(&mut turn, |all| all.dead = all.dead.saturating_sub(1)).await?;
        if redrive {
            push(&mut turn, dead.queued.message).await?;
        }
        turn.commit().await
    }
}
