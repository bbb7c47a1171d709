//! Moving messages from a sender's outbox to their receiver, once each and in order.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::outbox::{PAGE_BYTES, PAGE_ROWS};
use super::{CellId, Cells, Kind, Receipt, Request, View, Work};
use crate::store::keys::{self, Table};
use crate::store::{Row, Scan, record};
use crate::{ErrorKind, Result, Timestamp};

/// How long a sender waits when its receiver has no room.
const FULL_PAUSE: Duration = Duration::from_secs(1);
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(5);

impl Cells {
    /// Waits, for a limited time, until `to` has accepted all that `from` has durably sent it, so
    /// that a caller reads its own writes.
    pub async fn delivered(&self, from: &CellId, to: &CellId) {
        let is_empty = |view: View| async move {
            let due = view.due(&Work::Deliver(to.clone())).await?;
            Ok(due.is_none().then_some(()))
        };
        // After a time-out or an error the mail still arrives, only later.
        let _ = tokio::time::timeout(DELIVERY_TIMEOUT, self.until(from, is_empty)).await;
    }
}

/// Moves a page of durable messages to their receiver, and only then removes them from the sender's
/// outbox.
///
/// A crash in between repeats the page. The receiver drops the repeats by their numbers.
pub async fn deliver(cells: &Arc<Cells>, from: &CellId, to: &CellId) -> Result<()> {
    let queue = Scan::prefix(to.as_bytes())
        .limit(PAGE_ROWS)
        .max_bytes(PAGE_BYTES);
    let page = cells
        .view(from)
        .await?
        .scan(Table::Outbox, queue.clone())
        .await?;
    let mail = TakeMail {
        from: from.clone(),
        page: page.clone(),
    };
    let accepted = if page.is_empty() {
        0
    } else {
        cells.ask(cells, to, mail).await?
    };

    let mut turn = cells.turn_behind_fence(from).await?;
    turn.remove_sent(&page[..accepted]).await?;
    let has_more = turn.first(Table::Outbox, queue).await?.is_some();
    let again_at = if accepted < page.len() {
        turn.now() + FULL_PAUSE
    } else {
        Timestamp::AT_ONCE
    };
    turn.set_due(&Work::Deliver(to.clone()), has_more.then_some(again_at))
        .await?;
    turn.commit().await?;

    // The number of runs is unbounded, so a receiver that outlives them must not keep a sequence
    // number for each.
    let outlives_sender = from.kind() == Kind::Run && to.kind() != Kind::Run;
    if let Some((last, _)) = page.last()
        && outlives_sender
        && !has_more
    {
        let forget = ForgetSender {
            sender: from.clone(),
            last_number: keys::number_of(last)?,
        };
        cells.ask(cells, to, forget).await?;
    }
    Ok(())
}

/// A page of a sender's outbox. The reply is how many of its messages the receiver durably has.
#[derive(Clone, Serialize, Deserialize)]
pub struct TakeMail {
    from: CellId,
    page: Vec<Row>,
}

impl Request for TakeMail {
    const NAME: &'static str = "mail.take";
    type Service = Arc<Cells>;
    type Reply = usize;

    async fn answer(self, cells: &Arc<Cells>, to: &CellId) -> Result<usize> {
        let Self { from, page } = self;
        let receiver = cells.behaviour(to.kind())?;
        let mut turn = cells.turn_behind_fence(to).await?;
        if cells.fences.closes(to) {
            // It is as if the mail had come just before the erasure.
            return Ok(page.len());
        }
        let last: u64 = turn
            .record(Table::Received, from.as_bytes())
            .await?
            .unwrap_or(0);
        let mut accepted = 0;
        for (key, body) in page {
            let number = keys::number_of(&key)?;
            if number > last {
                match receiver.clone().accept(&mut turn, &from, body).await {
                    Err(error) if error.kind() == ErrorKind::Overloaded => break,
                    result => result?,
                }
                turn.put_record(Table::Received, from.as_bytes(), &number);
            }
            accepted += 1;
        }
        turn.commit().await?;
        Ok(accepted)
    }
}

/// Tells a receiver that the sender's outbox is durably empty, so it can drop that sender's number.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ForgetSender {
    sender: CellId,
    last_number: u64,
}

impl Request for ForgetSender {
    const NAME: &'static str = "mail.forget";
    type Service = Arc<Cells>;
    type Reply = ();

    async fn answer(self, cells: &Arc<Cells>, receiver: &CellId) -> Result<()> {
        let mut turn = cells.turn_behind_fence(receiver).await?;
        let sender = self.sender.as_bytes();
        if cells.fences.closes(receiver) || !turn.contains(Table::Received, sender).await? {
            // Any write would bring back a receiver that has been erased.
            return Ok(());
        }
        if cells.peers.get().is_some() {
            // A repeat can still be on its way from a node that owned the sender earlier.
            let sender = String::from_utf8_lossy(sender);
            let expected = record::encode(&self.last_number);
            turn.release_receipt(Receipt::Sender, &sender, Some(expected))
                .await?;
        } else {
            // One task delivers a sender's mail, and that task made this request, so no repeat can
            // follow.
            turn.delete(Table::Received, sender);
        }
        // Nothing depends on this write, so the reply does not wait for the disk.
        drop(turn.submit().await?);
        Ok(())
    }
}
