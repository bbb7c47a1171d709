//! Messages between cells: committed with the turn that sent them, and accepted once each, in
//! order.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{CellId, Kind, Turn, View, Work};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Row, Scan, record};
use crate::{ErrorKind, Limit, Limits, Result};

pub(super) const PAGE_ROWS: usize = 256;
pub(super) const PAGE_BYTES: usize = 4 << 20;

#[derive(Default, Serialize, Deserialize)]
struct Counters {
    /// The number of the last message. It never decreases, even when the cell is deleted, because a
    /// receiver drops any message that is not above the last number that it accepted.
    last_number: u64,
    queued: u64,
    delayed: u64,
}

impl Record for Counters {}

impl View {
    async fn counters(&self) -> Result<Counters> {
        let stored = self.record(Table::OutboxState, b"").await?;
        Ok(stored.unwrap_or_default())
    }

    /// How many messages of this cell have not been accepted yet, delayed ones included.
    pub async fn unsent(&self) -> Result<u64> {
        let counters = self.counters().await?;
        Ok(counters.queued + counters.delayed)
    }

    /// How many of the unsent messages are delayed.
    pub async fn delayed(&self) -> Result<u64> {
        Ok(self.counters().await?.delayed)
    }

    /// The number of the last message that this cell has sent, to any receiver.
    pub async fn last_sent(&self) -> Result<u64> {
        Ok(self.counters().await?.last_number)
    }

    /// The number that the cell's last unsent message will have, if the cell sends no more. `None`
    /// if there are none.
    pub async fn last_to_be_sent(&self) -> Result<Option<u64>> {
        let Counters {
            last_number,
            queued,
            delayed,
        } = self.counters().await?;
        // A delayed message gets a new number when it falls due.
        Ok((queued + delayed > 0).then_some(last_number + delayed))
    }

    pub async fn has_mail_for(&self, receiver: &CellId) -> Result<bool> {
        let queue = Scan::prefix(receiver.as_bytes()).keys_only();
        Ok(self.first(Table::Outbox, queue).await?.is_some())
    }

    /// Whether one of the cell's delayed messages is for `receiver`. They are stored by time, so
    /// this may read them all.
    pub async fn has_delayed_mail_for(&self, receiver: &CellId) -> Result<bool> {
        let mut rest = Scan::bulk();
        loop {
            let page = self.scan(Table::Delayed, rest.clone()).await?;
            for (_, value) in &page {
                let (to, _): (CellId, Bytes) = record::decode(value)?;
                if to == *receiver {
                    return Ok(true);
                }
            }
            let Some((last, _)) = page.last() else {
                return Ok(false);
            };
            rest = rest.after(last);
        }
    }

    /// The next cell of that kind, after `last`, for which the outbox has messages.
    pub async fn next_receiver(&self, kind: Kind, last: Option<&CellId>) -> Result<Option<CellId>> {
        let mut scan = Scan::prefix(&[kind as u8]).keys_only();
        if let Some(last) = last {
            scan = scan.after(&keys::numbered(last.as_bytes(), u64::MAX));
        }
        self.first(Table::Outbox, scan)
            .await?
            .map(|(key, _)| CellId::decode(&key))
            .transpose()
    }

    /// The cells of that kind from which this one has had mail.
    pub async fn past_senders(&self, kind: Kind) -> Result<Vec<CellId>> {
        let rows = self
            .scan(Table::Received, Scan::prefix(&[kind as u8]))
            .await?;
        rows.iter().map(|(key, _)| CellId::decode(key)).collect()
    }

    /// Checks that guest code may send one more message.
    pub async fn check_outbox(&self, limits: &Limits) -> Result<()> {
        if self.unsent().await? < limits.get(Limit::QueuedMessages) {
            return Ok(());
        }
        Err(limits.exceeded_as(
            ErrorKind::Overloaded,
            Limit::QueuedMessages,
            format_args!("the outbox of {}", self.id()),
        ))
    }
}

impl Turn {
    /// Returns the number of the last message, after the change.
    async fn update_counters(&mut self, change: impl FnOnce(&mut Counters)) -> Result<u64> {
        let mut counters = self.counters().await?;
        // Numbering starts from the time, so that the messages of a cell that was erased and
        // created again are not dropped as repeats.
        if counters.last_number == 0 {
            counters.last_number = self.now().unix_ms() * 1000;
        }
        change(&mut counters);
        self.put_record(Table::OutboxState, b"", &counters);
        Ok(counters.last_number)
    }

    /// Sends `body` once this turn is durable.
    pub async fn send(&mut self, to: &CellId, body: Bytes) -> Result<()> {
        let number = self
            .update_counters(|counters| {
                counters.last_number += 1;
                counters.queued += 1;
            })
            .await?;
        self.put(Table::Outbox, &keys::numbered(to.as_bytes(), number), body);
        self.messages_sent += 1;
        self.due_at_once(&Work::Deliver(to.clone())).await
    }

    /// How many messages the turn has sent so far, delayed ones included.
    pub fn messages_sent(&self) -> u64 {
        self.messages_sent
    }

    /// Sends `body` after `delay`. The message gets its position in the order only then.
    pub async fn send_after(&mut self, delay: Duration, to: &CellId, body: Bytes) -> Result<()> {
        if delay.is_zero() {
            return self.send(to, body).await;
        }
        let at = self.now() + delay;
        self.messages_sent += 1;
        let number = self
            .update_counters(|counters| {
                counters.last_number += 1;
                counters.delayed += 1;
            })
            .await?;
        let key = keys::timed(at, &number.to_be_bytes());
        self.put_record(Table::Delayed, &key, &(to, body));
        self.due_by(&Work::Release, at).await
    }

    /// Drops the messages that wait for one receiver. A page that is on its way may still arrive.
    pub async fn drop_unsent(&mut self, to: &CellId) -> Result<()> {
        loop {
            let queue = Scan::prefix(to.as_bytes())
                .limit(10_000)
                .max_bytes(PAGE_BYTES);
            let page = self.scan(Table::Outbox, queue).await?;
            if page.is_empty() {
                return Ok(());
            }
            for (key, _) in &page {
                self.delete(Table::Outbox, key);
            }
            self.update_counters(|counters| {
                counters.queued = counters.queued.saturating_sub(page.len() as u64)
            })
            .await?;
        }
    }

    /// Takes messages that their receiver has accepted off the outbox.
    pub(super) async fn remove_sent(&mut self, messages: &[Row]) -> Result<()> {
        let Some((first, _)) = messages.first() else {
            return Ok(());
        };
        // If the first has gone, `drop_unsent` has removed and counted them all in the meantime.
        if !self.contains(Table::Outbox, first).await? {
            return Ok(());
        }
        for (key, _) in messages {
            self.delete(Table::Outbox, key);
        }
        self.update_counters(|counters| {
            counters.queued = counters.queued.saturating_sub(messages.len() as u64)
        })
        .await?;
        Ok(())
    }

    /// Makes this cell treat the sender's messages up to `number` as repeats, and so drop any that
    /// still arrive.
    pub async fn ignore_mail_up_to(&mut self, from: &CellId, number: u64) -> Result<()> {
        let last: u64 = self
            .record(Table::Received, from.as_bytes())
            .await?
            .unwrap_or(0);
        self.put_record(Table::Received, from.as_bytes(), &last.max(number));
        Ok(())
    }

    pub async fn drop_delayed(&mut self) -> Result<()> {
        if self.counters().await?.delayed > 0 {
            self.update_counters(|counters| counters.delayed = 0)
                .await?;
        }
        self.clear(Table::Delayed).await?;
        self.set_due(&Work::Release, None).await
    }

    /// Drops the delayed messages for one receiver. They are stored by time, so this reads them all.
    pub async fn drop_delayed_for(&mut self, receiver: &CellId) -> Result<()> {
        let mut rest = Scan::bulk();
        loop {
            let page = self.scan(Table::Delayed, rest.clone()).await?;
            let Some((last, _)) = page.last() else {
                return self.due_with_first(&Work::Release, Table::Delayed).await;
            };
            rest = rest.after(last);
            for (key, value) in &page {
                let (to, _): (CellId, Bytes) = record::decode(value)?;
                if to == *receiver {
                    self.delete(Table::Delayed, key);
                    self.update_counters(|counters| {
                        counters.delayed = counters.delayed.saturating_sub(1)
                    })
                    .await?;
                }
            }
        }
    }

    pub(super) async fn release_delayed(&mut self) -> Result<()> {
        let due = self.elapsed().limit(PAGE_ROWS).max_bytes(PAGE_BYTES);
        for (key, value) in self.scan(Table::Delayed, due).await? {
            let (to, body) = record::decode(&value)?;
            self.delete(Table::Delayed, &key);
            self.update_counters(|counters| counters.delayed = counters.delayed.saturating_sub(1))
                .await?;
            self.send(&to, body).await?;
        }
        self.due_with_first(&Work::Release, Table::Delayed).await
    }
}
