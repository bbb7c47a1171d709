//! Handling an inbox's messages in the actor's own turns.

use std::sync::Arc;

use super::message::{Message, Sender};
use super::{Inboxes, queue};
use crate::Result;
use crate::actor::Actors;
use crate::actor::turn::{Event, HALTED_CALLEE_PAUSE};
use crate::cell::{CellId, Durable, Turn};
use crate::telemetry::CellEvent;

/// How many messages are handled before the drain waits for the disk.
const TURNS_PER_DRAIN: usize = 64;

/// Handles the messages that are ready, one turn each. If a run drains the inbox, notifies that run
/// instead.
pub async fn drain(actors: &Arc<Actors>, actor: &CellId) -> Result<()> {
    let inboxes = &actors.inboxes;
    let mut durable = Durable::Known(Ok(()));
    for number in 1..=TURNS_PER_DRAIN {
        let (mut turn, chain) = actors.begin_turn(actor).await?;
        if actors.may_work(actor) && inboxes.is_drained_by_run(&turn).await? {
            inboxes.notify_run(&mut turn).await?;
            return turn.commit().await;
        }
        // The last turn prefers a retry, so that a steady stream of new messages cannot starve it.
        let next = if number == TURNS_PER_DRAIN {
            queue::next_ready_retries_first(&turn).await?
        } else {
            queue::next_ready(&turn).await?
        };
        let entry = match next {
            Some(entry) if actors.may_work(actor) => entry,
            _ => {
                queue::reschedule(&mut turn).await?;
                return turn.commit().await;
            }
        };

        let message = &entry.queued.message;
        let event = Event::Method {
            method: message.method.clone(),
            arguments: message.arguments.clone(),
        };
        let cause = entry.queued.cause();
        let mut handled = actors.handle(turn, chain, event, cause).await;
        let turn = &mut handled.turn;
        match handled.result.clone() {
            Ok(_) => {
                entry.acknowledge(turn).await?;
                watch_for_storm(inboxes, turn, message).await?;
            }
            Err(error) if actors.is_callee_halted(actor, &error) => {
                let ready_at = turn.now() + HALTED_CALLEE_PAUSE;
                entry.postpone(turn, ready_at).await?;
            }
            Err(error) if error.is_host_fault() => return Err(error),
            Err(error) => inboxes.reject(turn, entry, error).await?,
        }
        let has_more = queue::reschedule(turn).await?;
        durable = actors.submit(handled).await?.durable;
        if !has_more {
            break;
        }
    }
    durable.wait().await
}

/// Counts the messages that the turn sent while it handled `message`, and reports a storm.
async fn watch_for_storm(inboxes: &Inboxes, turn: &mut Turn, message: &Message) -> Result<()> {
    // Handling a message from outside never causes another from outside, so those make no storm.
    if matches!(message.sender, Sender::Outside(_)) {
        return Ok(());
    }
    let now = inboxes.cells.clock.monotonic();
    if let Some(incident) = inboxes.storms.count(turn.id(), turn.messages_sent(), now) {
        CellEvent::Incident(incident).post(turn).await?;
    }
    Ok(())
}
