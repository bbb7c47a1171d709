//! Removing the messages of an erased actor or run from another actor's inbox and dead letters.

use std::sync::Arc;

use super::message::{Message, Queued, Sender};
use super::queue::{self, Dead, Entry};
use crate::Result;
use crate::cell::{CellId, Cells, Work};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::telemetry::ErasedSenders;

const PAGE_ROWS: usize = 256;
const PAGE_BYTES: usize = 4 << 20;

fn is_from(message: &Message, erased: &ErasedSenders) -> bool {
    let is_its_sender = match &message.sender {
        Sender::Actor(sender) => erased.actor.as_ref() == Some(sender),
        _ => false,
    };
    let cause = message.provenance.as_ref();
    is_its_sender || cause.is_some_and(|cause| erased.have_sent(cause))
}

fn anonymise(message: &mut Message, erased: &ErasedSenders) -> bool {
    let cause = message.provenance.as_mut();
    cause.is_some_and(|cause| erased.anonymise(cause))
}

/// Removes the waiting messages and the dead letters that `receiver` has from erased senders.
pub async fn forget_senders(
    cells: &Arc<Cells>,
    receiver: &CellId,
    erased: &ErasedSenders,
) -> Result<()> {
    for table in [Table::Inbox, Table::DeadLetters] {
        let mut rest = Scan::all().limit(PAGE_ROWS).max_bytes(PAGE_BYTES);
        loop {
            let mut turn = cells.turn_behind_fence(receiver).await?;
            let page = turn.scan(table, rest.clone()).await?;
            let Some((last, _)) = page.last() else {
                turn.commit().await?;
                break;
            };
            rest = rest.after(last);
            for (key, value) in page {
                if table == Table::Inbox {
                    let mut queued: Queued = record::decode(&value)?;
                    if is_from(&queued.message, erased) {
                        Entry { key, queued }.acknowledge(&mut turn).await?;
                        // Its sender's next message is ready now.
                        turn.due_at_once(&Work::Inbox).await?;
                    } else if anonymise(&mut queued.message, erased) {
                        turn.put_record(table, &key, &queued);
                    }
                } else {
                    let mut dead: Dead = record::decode(&value)?;
                    if is_from(&dead.queued.message, erased) {
                        queue::take_dead(&mut turn, keys::number_of(&key)?).await?;
                    } else if anonymise(&mut dead.queued.message, erased) {
                        turn.put_record(table, &key, &dead);
                    }
                }
            }
            turn.commit().await?;
        }
    }
    Ok(())
}
