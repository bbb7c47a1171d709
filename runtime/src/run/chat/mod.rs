//! The runs that answer a chat's messages, one at a time and in order.
//!
//! The queue is in the actor's cell, beside the conversation, so one turn changes both:
//!
//! 1. `enqueue` takes a message, and creates its run at once, so that a client can follow that
//!    run's feed. While earlier answers are under way, the run is held.
//! 2. When the message is first, it joins the conversation, and its run is released.
//! 3. The run ends, in whatever way, and mails its actor. `advance` stores what the run has not
//!    stored of its `answer`, and goes on to the next message.
//!
//! So no code of the guest's has to run for a stopped or failed answer to be kept.

mod advance;
mod answer;
mod enqueue;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::advance::DropLostAnswer;
pub(super) use self::advance::end_answer;
pub use self::enqueue::{Enqueue, find_message};
use super::Runs;
use super::log::cell;
use super::messages::Mail;
use crate::Result;
use crate::actor::conversations;
use crate::actor::conversations::queue::{self, QueuedMessage};
use crate::cell::{CellId, Request, View};

/// How long a stop waits for the answers to end. Those that take longer still end, only later.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

/// The conversation's queue, as a client that has seen an answer's end expects it: without that
/// answer, even if the run's mail was still on its way.
pub async fn current_queue(
    runs: &Arc<Runs>,
    actor: &CellId,
    conversation: &str,
) -> Result<Vec<QueuedMessage>> {
    let view = runs.cells.view(actor).await?;
    let queued = queue::read(&view, conversation).await?;
    let Some(first) = queued.first() else {
        return Ok(queued);
    };
    let run = cell(actor.app(), &first.run)?;
    match runs.queries().find_head(&run).await? {
        Some(head) if head.state.outcome.is_none() => return Ok(queued),
        Some(_) => runs.cells.delivered(&run, actor).await,
        None => {
            let request = DropLostAnswer {
                conversation: conversation.into(),
                run,
            };
            runs.cells.ask(runs, actor, request).await?;
        }
    }
    queue::read(&runs.cells.view(actor).await?, conversation).await
}

/// Cancels the answer under way and those that are queued, and waits until they are stored.
pub async fn stop(runs: &Arc<Runs>, actor: &CellId, request: Stop) -> Result<()> {
    let conversation = request.conversation.clone();
    current_queue(runs, actor, &conversation).await?;
    let cancelled = runs.cells.ask(runs, actor, request).await?;
    let conversation = &conversation;
    let cancelled = &cancelled;
    let have_ended = move |view: View| async move {
        let first = queue::first(&view, conversation).await?;
        let is_under_way = first.is_some_and(|first| cancelled.contains(&first.run));
        Ok((!is_under_way).then_some(()))
    };
    let ended = runs.cells.until(actor, have_ended);
    tokio::time::timeout(STOP_TIMEOUT, ended)
        .await
        .unwrap_or(Ok(()))
}

/// Cancels all the runs of a conversation's queue. The reply has their ids.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stop {
    pub conversation: String,
    /// Whether the same turn deletes the conversation.
    pub deletes: bool,
}

impl Request for Stop {
    const NAME: &'static str = "chat.stop";
    type Service = Arc<Runs>;
    type Reply = Vec<String>;

    async fn answer(self, runs: &Arc<Runs>, actor: &CellId) -> Result<Vec<String>> {
        let mut turn = runs.cells.turn(actor).await?;
        let mut cancelled = Vec::new();
        for queued in queue::read(&turn, &self.conversation).await? {
            Mail::Cancel.post(&mut turn, &queued.run).await?;
            cancelled.push(queued.run);
        }
        if self.deletes {
            conversations::delete(&mut turn, &self.conversation).await?;
        }
        turn.commit().await?;
        Ok(cancelled)
    }
}
