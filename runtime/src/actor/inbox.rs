//! An actor's inbox: a queue for each sender, and dead letters.
//!
//! Only the first message of each sender is listed as ready. So a message that fails holds back its
//! own sender's later ones, and no others.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::message_ids::{Arrival, MessageId, id_reused};
use super::turn::{Cause, Event, HALTED_CALLEE_PAUSE};
use super::{Actors, admin};
use crate::base::retry::Retry;
use crate::base::text;
use crate::cell::{CellId, Durable, Turn, View, Work};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::telemetry::Announcement;
use crate::{Error, ErrorKind, Limit, Page, Paging, Result, Timestamp};

/// How many messages are handled before the drain waits for the disk.
const TURNS_PER_DRAIN: usize = 64;

/// A call of a method that nobody waits for.
#[derive(Serialize, Deserialize)]
pub struct Message {
    pub id: Option<String>,
    pub sender: Sender,
    pub method: String,
    pub arguments: String,
    /// Whether it wakes or starts the run that drains the inbox.
    pub notify: bool,
    pub provenance: Option<crate::telemetry::Provenance>,
}

#[derive(Serialize, Deserialize)]
pub enum Sender {
    /// By the name that it gave, which may be empty.
    Outside(String),
    Actor(CellId),
    /// With the message's number.
    Topic(String, u64),
}

#[derive(Serialize, Deserialize)]
pub struct Queued {
    pub message: Message,
    pub failures: u32,
    /// At once, or when its back-off ends.
    pub ready_at: Timestamp,
}

impl Record for Queued {}

#[derive(Serialize, Deserialize)]
struct Dead {
    queued: Queued,
    error: Error,
    at: Timestamp,
}

impl Record for Dead {}

#[derive(Default, Serialize, Deserialize)]
pub struct Counters {
    last_number: u64,
    pub queued: u64,
    pub dead: u64,
    /// Those of the queued that do not notify.
    pub quiet: u64,
}

impl Record for Counters {}

/// A message that its actor failed on until the runtime gave up, or whose id its sender had used for another.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct DeadLetter {
    /// Its number, by which it is redriven or discarded.
    pub seq: u64,
    /// The id that its sender gave it.
    pub id: Option<String>,
    /// `class/name` for an actor, or a topic's name; else the name that was given, if any.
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

/// A message in the inbox.
pub struct Entry {
    pub key: Bytes,
    pub queued: Queued,
}

impl Sender {
    pub fn name(&self) -> String {
        match self {
            Self::Outside(name) | Self::Topic(name, _) => name.clone(),
            Self::Actor(actor) => actor.to_string(),
        }
    }

    /// Nobody outside can pose as an actor or a topic, and so hold back its messages.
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
    pub fn cause(&self) -> Cause {
        let Message { id, sender, .. } = &self.message;
        let attempt = Some(self.failures + 1);
        Cause {
            caller: if let Sender::Actor(actor) = sender {
                Some(actor.clone())
            } else {
                None
            },
            topic: if let Sender::Topic(name, seq) = sender {
                Some((name.clone(), *seq))
            } else {
                None
            },
            sender: Some(sender.name()).filter(|name| !name.is_empty()),
            message_id: id.clone(),
            attempt,
            intent: None,
            provenance: self.message.provenance.clone(),
        }
    }
}

pub async fn counters(view: &View) -> Result<Counters> {
    Ok(view
        .record(Table::InboxState, b"")
        .await?
        .unwrap_or_default())
}

async fn count(turn: &mut Turn, change: impl FnOnce(&mut Counters)) -> Result<u64> {
    let mut counters = counters(turn).await?;
    let had_dead = counters.dead > 0;
    change(&mut counters);
    turn.put_record(Table::InboxState, b"", &counters);
    if had_dead != (counters.dead > 0) {
        let key = admin::index_key(turn.id());
        let now = turn.now();
        turn.set_index(keys::Index::DeadLetters, &key, (!had_dead).then_some(&now));
    }
    Ok(counters.last_number)
}

/// Numbers go on from where they were, since a run may still settle a message that was here.
pub async fn empty(turn: &mut Turn) -> Result<()> {
    if turn.get(Table::InboxState, b"").await?.is_some() {
        count(turn, |all| {
            *all = Counters {
                last_number: all.last_number,
                ..Counters::default()
            }
        })
        .await?;
    }
    for table in [Table::Inbox, Table::InboxReady, Table::DeadLetters] {
        turn.clear(table).await?;
    }
    turn.set_due(&Work::Inbox, None).await
}

async fn push(turn: &mut Turn, message: Message) -> Result<()> {
    let queue = message.sender.queue();
    let quiet = u64::from(!message.notify);
    let number = count(turn, |all| {
        all.last_number = all.last_number + 1;
        all.queued = all.queued + 1;
        all.quiet = all.quiet + quiet;
    });
    let key = keys::numbered(&queue, number.await?).into();
    let entry = Entry {
        key,
        queued: Queued {
            message,
            failures: 0,
            ready_at: Timestamp::AT_ONCE,
        },
    };
    if turn
        .first(Table::Inbox, Scan::prefix(&queue))
        .await?
        .is_none()
    {
        turn.put(Table::InboxReady, &entry.ready_key()?, entry.key.clone());
    }
    turn.put_record(Table::Inbox, &entry.key, &entry.queued);
    turn.due_at_once(&Work::Inbox).await
}

/// Makes a message a dead letter without any attempt.
async fn push_dead(turn: &mut Turn, message: Message, error: Error) -> Result<()> {
    let number = count(turn, |all| {
        all.last_number += 1;
        all.dead += 1;
    });
    let key = keys::numbered(b"", number.await?);
    let queued = Queued {
        message,
        failures: 0,
        ready_at: Timestamp::AT_ONCE,
    };
    turn.put_record(
        Table::DeadLetters,
        &key,
        &Dead {
            queued,
            error,
            at: turn.now(),
        },
    );
    Ok(())
}

/// The first message of some sender, whose time has come. New messages go before those that have backed off.
pub async fn next_ready(turn: &Turn) -> Result<Option<Entry>> {
    first_ready(turn, turn.elapsed()).await
}

/// As [`next_ready`], but one whose back-off is over goes first.
async fn next_ready_retries_first(turn: &Turn) -> Result<Option<Entry>> {
    match first_ready(turn, turn.elapsed().starting_at(&keys::AFTER_AT_ONCE)).await? {
        Some(retry) => Ok(Some(retry)),
        None => next_ready(turn).await,
    }
}

async fn first_ready(turn: &Turn, among: Scan) -> Result<Option<Entry>> {
    let Some((_, key)) = turn.first(Table::InboxReady, among).await? else {
        return Ok(None);
    };
    let queued = turn
        .record(Table::Inbox, &key)
        .await?
        .ok_or_else(|| record::damaged("a ready message is missing"))?;
    Ok(Some(Entry { key, queued }))
}

/// Keeps the inbox due while a message is ready, and otherwise makes it due when the next one is.
async fn reschedule(turn: &mut Turn) -> Result<bool> {
    let first = turn.first_time(Table::InboxReady).await?;
    if first.is_some_and(|at| at <= turn.now()) {
        return turn.due_at_once(&Work::Inbox).await.map(|()| true);
    }
    turn.set_due(&Work::Inbox, first).await.map(|()| false)
}

impl Entry {
    fn ready_key(&self) -> Result<Vec<u8>> {
        Ok(keys::timed(
            self.queued.ready_at,
            &keys::number_of(&self.key)?.to_be_bytes(),
        ))
    }

    /// Takes it off the list of ready messages, and says whether it was there: whether it is its sender's first.
    async fn unlist(&self, turn: &mut Turn) -> Result<bool> {
        let listed = turn
            .get(Table::InboxReady, &self.ready_key()?)
            .await?
            .is_some();
        if listed {
            turn.delete(Table::InboxReady, &self.ready_key()?);
        }
        Ok(listed)
    }

    /// Takes the message out of the inbox, and makes its sender's next one ready.
    pub async fn acknowledge(&self, turn: &mut Turn) -> Result<()> {
        turn.delete(Table::Inbox, &self.key);
        let quiet = u64::from(!self.queued.message.notify);
        count(turn, |all| {
            (all.queued, all.quiet) = (
                all.queued.saturating_sub(1),
                all.quiet.saturating_sub(quiet),
            )
        })
        .await?;
        let rest = Scan::prefix(&self.queued.message.sender.queue()).after(&self.key);
        if self.unlist(turn).await?
            && let Some((key, value)) = turn.first(Table::Inbox, rest).await?
        {
            let next = Self {
                key,
                queued: record::decode(&value)?,
            };
            turn.put(Table::InboxReady, &next.ready_key()?, next.key);
        }
        Ok(())
    }

    /// Tries the message again at `ready_at`, and counts no failure. Its sender's later messages wait behind it.
    async fn postpone(mut self, turn: &mut Turn, ready_at: Timestamp) -> Result<()> {
        let listed = self.unlist(turn).await?;
        self.queued.ready_at = ready_at;
        turn.put_record(Table::Inbox, &self.key, &self.queued);
        if listed {
            turn.put(Table::InboxReady, &self.ready_key()?, self.key);
        }
        Ok(())
    }

    /// Tries the message again later, or makes it a dead letter. Returns a line for the log.
    pub async fn reject(mut self, turn: &mut Turn, error: Error, retry: &Retry) -> Result<String> {
        self.queued.failures += 1;
        let method = &self.queued.message.method;
        let failures = self.queued.failures;
        let failed = format!("message `{method}` failed on attempt {failures}");
        if let Some(delay) = retry.after(failures, &error) {
            let listed = self.unlist(turn).await?;
            self.queued.ready_at = turn.now() + delay;
            if !std::mem::replace(&mut self.queued.message.notify, true) {
                count(turn, |all| all.quiet = all.quiet.saturating_sub(1)).await?;
            }
            turn.put_record(Table::Inbox, &self.key, &self.queued);
            if listed {
                turn.put(Table::InboxReady, &self.ready_key()?, self.key);
            }
            return Ok(format!("{failed}, and will be tried again: {error}"));
        }
        self.acknowledge(turn).await?;
        count(turn, |all| all.dead += 1).await?;
        let line = format!("{failed}, and is now a dead letter: {error}");
        let key = keys::numbered(b"", keys::number_of(&self.key)?);
        turn.put_record(
            Table::DeadLetters,
            &key,
            &Dead {
                queued: self.queued,
                error,
                at: turn.now(),
            },
        );
        Ok(line)
    }
}

impl Actors {
    /// Puts a message in the inbox of the turn's actor, unless its sender has used its id before.
    pub(super) async fn enqueue(&self, turn: &mut Turn, message: Message) -> Result<Arrival> {
        let id = MessageId::of(&message);
        let arrival = match &id {
            Some(id) => id.check(turn).await?,
            None => Arrival::New,
        };
        if arrival == Arrival::Duplicate {
            return Ok(arrival);
        }
        let class = self.class_of(turn.id());
        let limits = class
            .as_ref()
            .map_or(&self.apps.host_config().limits, |class| class.limits());
        let Counters { queued, dead, .. } = counters(turn).await?;
        if queued + dead >= limits.get(Limit::QueuedMessages) {
            let what = format_args!("the messages and dead letters of {}", turn.id());
            return Err(limits.passed(ErrorKind::Overloaded, Limit::QueuedMessages, what));
        }
        if let Some(id) = &id {
            id.remember(turn, arrival).await?;
        }
        admin::register(turn).await?;
        if arrival == Arrival::IdReused {
            let error = id_reused(&message);
            self.note(
                turn.id(),
                format_args!("message `{}` is a dead letter: {error}", message.method),
            );
            push_dead(turn, message, error).await?;
        } else {
            push(turn, message).await?;
        }
        Ok(arrival)
    }

    /// Handles the messages that are ready, a turn each.
    pub(super) async fn drain_inbox(self: &Arc<Self>, actor: &CellId) -> Result<()> {
        let mut durable = Durable::Known(Ok(()));
        for number in 1..=TURNS_PER_DRAIN {
            let (mut turn, chain) = self.begin(actor).await?;
            if self.may_work(actor) && self.notify_run(&mut turn).await? {
                return turn.commit().await;
            }
            // So that a steady stream of new messages holds up no retry for long.
            let ready = if number == TURNS_PER_DRAIN {
                next_ready_retries_first(&turn).await?
            } else {
                next_ready(&turn).await?
            };
            let Some(ready) = ready.filter(|_| self.may_work(actor)) else {
                reschedule(&mut turn).await?;
                return turn.commit().await;
            };
            let Message {
                method, arguments, ..
            } = &ready.queued.message;
            let event = Event::Method {
                method: method.clone(),
                arguments: arguments.clone(),
            };
            let mut handled = self.handle(turn, chain, event, ready.queued.cause()).await;
            match handled.result.clone() {
                Ok(_) => {
                    ready.acknowledge(&mut handled.turn).await?;
                    self.watch_for_storm(&mut handled.turn, &ready.queued.message)
                        .await?;
                }
                Err(error) if self.met_halted_callee(actor, &error) => {
                    let ready_at = handled.turn.now() + HALTED_CALLEE_PAUSE;
                    ready.postpone(&mut handled.turn, ready_at).await?;
                }
                Err(error) if error.is_host_fault() => return Err(error),
                Err(error) => self.note(
                    actor,
                    ready
                        .reject(&mut handled.turn, error, &self.retry_of(actor))
                        .await?,
                ),
            }
            let more = reschedule(&mut handled.turn).await?;
            (_, durable) = self.finish(handled).await?;
            if !more {
                break;
            }
        }
        durable.wait().await
    }

    /// Counts what the turn that handled `message` has sent. Messages from outside cannot feed themselves.
    async fn watch_for_storm(&self, turn: &mut Turn, message: &Message) -> Result<()> {
        if matches!(message.sender, Sender::Outside(_)) {
            return Ok(());
        }
        match self.storms.count(
            turn.id(),
            turn.messages_sent(),
            self.cells.clock.monotonic(),
        ) {
            Some(incident) => Announcement::Incident(incident).post(turn).await,
            None => Ok(()),
        }
    }

    pub async fn dead_letters(&self, actor: &CellId, paging: &Paging) -> Result<Page<DeadLetter>> {
        let rows = self
            .cells
            .view(actor)
            .await?
            .scan(Table::DeadLetters, paging.narrow(Scan::all())?)
            .await?;
        paging.page(rows, |(key, value)| {
            let Dead {
                queued: Queued {
                    message, failures, ..
                },
                error,
                at,
            } = record::decode(&value)?;
            let Message {
                id,
                sender,
                method,
                arguments,
                ..
            } = message;
            let seq = keys::number_of(&key)?;
            let arguments = text::raw_json(arguments);
            Ok(DeadLetter {
                seq,
                id,
                sender: sender.name(),
                method,
                arguments,
                attempts: failures,
                error,
                at,
            })
        })
    }

    /// Removes a dead letter. With `redrive` it goes to the end of its sender's queue, with fresh attempts.
    pub async fn settle_dead_letter(
        &self,
        actor: &CellId,
        seq: u64,
        redrive: bool,
        by: &str,
    ) -> Result<()> {
        let mut turn = self.cells.turn(actor).await?;
        let key = keys::numbered(b"", seq);
        let Some(dead) = turn.record::<Dead>(Table::DeadLetters, &key).await? else {
            turn.commit().await?;
            return Err(ErrorKind::NotFound.error(format!(
                "{actor} has no dead letter {seq}; list them to see their numbers"
            )));
        };
        turn.delete(Table::DeadLetters, &key);
        count(&mut turn, |all| all.dead = all.dead.saturating_sub(1)).await?;
        if redrive {
            push(
                &mut turn,
                Message {
                    notify: true,
                    ..dead.queued.message
                },
            )
            .await?;
        }
        let action = if redrive {
            "message.redrive"
        } else {
            "message.discard"
        };
        self.commit_audited(turn, by, action, serde_json::json!({"seq": seq}))
            .await
    }
}
