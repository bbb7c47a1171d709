//! How an inbox is stored: a queue for each sender, and the dead letters.
//!
//! Only the first message of each sender is listed as ready. So a message that fails holds back its
//! own sender's later messages, and no others.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::message::{Message, Queued};
use crate::actor::index;
use crate::base::retry::Retry;
use crate::cell::{Turn, View, Work};
use crate::store::keys::{self, Index, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::{Error, Result, Timestamp};

/// A message in the inbox, with its key: its sender's queue followed by its number.
pub struct Entry {
    pub key: Bytes,
    pub queued: Queued,
}

/// A dead letter as it is stored.
#[derive(Serialize, Deserialize)]
pub struct Dead {
    pub queued: Queued,
    pub error: Error,
    pub at: Timestamp,
}

impl Record for Dead {}

#[derive(Default, Serialize, Deserialize)]
pub struct Counters {
    last_number: u64,
    pub queued: u64,
    pub dead: u64,
    /// How many of the queued messages do not notify the inbox's run.
    pub quiet: u64,
}

impl Record for Counters {}

pub async fn counters(view: &View) -> Result<Counters> {
    let counters = view.record(Table::InboxState, b"").await?;
    Ok(counters.unwrap_or_default())
}

/// Changes the counters, and keeps the index of actors with dead letters in step. Returns the
/// number of the newest message.
async fn update_counters(turn: &mut Turn, change: impl FnOnce(&mut Counters)) -> Result<u64> {
    let mut counters = counters(turn).await?;
    let had_dead = counters.dead > 0;
    change(&mut counters);
    turn.put_record(Table::InboxState, b"", &counters);
    let has_dead = counters.dead > 0;
    if has_dead != had_dead {
        let key = index::key(turn.id());
        let now = turn.now();
        turn.set_index(Index::DeadLetters, &key, has_dead.then_some(&now));
    }
    Ok(counters.last_number)
}

/// Removes all messages and dead letters. The numbering goes on, because a run may still settle a
/// message that was here.
pub async fn erase(turn: &mut Turn) -> Result<()> {
    if turn.get(Table::InboxState, b"").await?.is_some() {
        update_counters(turn, |counters| {
            counters.queued = 0;
            counters.dead = 0;
            counters.quiet = 0;
        })
        .await?;
    }
    for table in [Table::Inbox, Table::InboxReady, Table::DeadLetters] {
        turn.clear(table).await?;
    }
    turn.set_due(&Work::Inbox, None).await
}

/// Adds a message to the end of its sender's queue.
pub async fn push(turn: &mut Turn, message: Message) -> Result<()> {
    let queue = message.sender.queue();
    let quiet = u64::from(!message.notify);
    let number = update_counters(turn, |counters| {
        counters.last_number += 1;
        counters.queued += 1;
        counters.quiet += quiet;
    })
    .await?;
    let entry = Entry {
        key: keys::numbered(&queue, number).into(),
        queued: Queued::new(message),
    };
    let first = turn.first(Table::Inbox, Scan::prefix(&queue)).await?;
    if first.is_none() {
        entry.list(turn)?;
    }
    turn.put_record(Table::Inbox, &entry.key, &entry.queued);
    turn.due_at_once(&Work::Inbox).await
}

/// Makes a message a dead letter without any attempt.
pub async fn push_dead(turn: &mut Turn, message: Message, error: Error) -> Result<()> {
    let number = update_counters(turn, |counters| {
        counters.last_number += 1;
        counters.dead += 1;
    })
    .await?;
    put_dead(turn, number, Queued::new(message), error);
    Ok(())
}

fn put_dead(turn: &mut Turn, number: u64, queued: Queued, error: Error) {
    let at = turn.now();
    let dead = Dead { queued, error, at };
    turn.put_record(Table::DeadLetters, &keys::numbered(b"", number), &dead);
}

/// Removes a dead letter, and returns its message. Returns `None` if there is no such dead letter.
pub async fn take_dead(turn: &mut Turn, number: u64) -> Result<Option<Message>> {
    let key = keys::numbered(b"", number);
    let Some(dead) = turn.record::<Dead>(Table::DeadLetters, &key).await? else {
        return Ok(None);
    };
    turn.delete(Table::DeadLetters, &key);
    update_counters(turn, |counters| {
        counters.dead = counters.dead.saturating_sub(1);
    })
    .await?;
    Ok(Some(dead.queued.message))
}

/// The next message to handle. New messages go before those whose back-off has ended.
pub async fn next_ready(turn: &Turn) -> Result<Option<Entry>> {
    first_ready(turn, turn.elapsed()).await
}

/// Like [`next_ready`], but a message whose back-off has ended goes first.
pub async fn next_ready_retries_first(turn: &Turn) -> Result<Option<Entry>> {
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

/// Makes the inbox due when its next message is ready. Returns whether one is ready now.
pub async fn reschedule(turn: &mut Turn) -> Result<bool> {
    let first = turn.first_time(Table::InboxReady).await?;
    let is_ready = first.is_some_and(|at| at <= turn.now());
    if is_ready {
        turn.due_at_once(&Work::Inbox).await?;
    } else {
        turn.set_due(&Work::Inbox, first).await?;
    }
    Ok(is_ready)
}

impl Entry {
    fn ready_key(&self) -> Result<Vec<u8>> {
        let number = keys::number_of(&self.key)?;
        Ok(keys::timed(self.queued.ready_at, &number.to_be_bytes()))
    }

    /// Puts the message on the ready list, where only each sender's first message belongs.
    fn list(&self, turn: &mut Turn) -> Result<()> {
        turn.put(Table::InboxReady, &self.ready_key()?, self.key.clone());
        Ok(())
    }

    /// Takes the message off the ready list. Returns whether it was there, as its sender's first.
    async fn unlist(&self, turn: &mut Turn) -> Result<bool> {
        let key = self.ready_key()?;
        let was_listed = turn.get(Table::InboxReady, &key).await?.is_some();
        if was_listed {
            turn.delete(Table::InboxReady, &key);
        }
        Ok(was_listed)
    }

    /// Takes the message out of the inbox, and makes its sender's next one ready.
    pub async fn acknowledge(&self, turn: &mut Turn) -> Result<()> {
        turn.delete(Table::Inbox, &self.key);
        let quiet = u64::from(!self.queued.message.notify);
        update_counters(turn, |counters| {
            counters.queued = counters.queued.saturating_sub(1);
            counters.quiet = counters.quiet.saturating_sub(quiet);
        })
        .await?;
        let rest = Scan::prefix(&self.queued.message.sender.queue()).after(&self.key);
        if self.unlist(turn).await?
            && let Some((key, value)) = turn.first(Table::Inbox, rest).await?
        {
            let queued = record::decode(&value)?;
            Self { key, queued }.list(turn)?;
        }
        Ok(())
    }

    /// Tries the message again at `ready_at`, and counts no failure. Its sender's later messages
    /// wait behind it.
    pub async fn postpone(mut self, turn: &mut Turn, ready_at: Timestamp) -> Result<()> {
        let was_listed = self.unlist(turn).await?;
        self.queued.ready_at = ready_at;
        turn.put_record(Table::Inbox, &self.key, &self.queued);
        if was_listed {
            self.list(turn)?;
        }
        Ok(())
    }

    /// Counts a failure, and either tries the message again later or makes it a dead letter.
    /// Returns a line for the log.
    pub async fn reject(mut self, turn: &mut Turn, error: Error, retry: &Retry) -> Result<String> {
        self.queued.failures += 1;
        let method = &self.queued.message.method;
        let failures = self.queued.failures;
        let failed = format!("message `{method}` failed on attempt {failures}");
        if let Some(delay) = retry.after(failures, &error) {
            // A retry always notifies, or no run might ever come for it.
            if !self.queued.message.notify {
                self.queued.message.notify = true;
                update_counters(turn, |counters| {
                    counters.quiet = counters.quiet.saturating_sub(1);
                })
                .await?;
            }
            let ready_at = turn.now() + delay;
            self.postpone(turn, ready_at).await?;
            return Ok(format!("{failed}, and will be tried again: {error}"));
        }
        self.acknowledge(turn).await?;
        update_counters(turn, |counters| counters.dead += 1).await?;
        let line = format!("{failed}, and is now a dead letter: {error}");
        put_dead(turn, keys::number_of(&self.key)?, self.queued, error);
        Ok(line)
    }
}
