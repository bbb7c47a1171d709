//! A run's change to one of its actor's conversations.

use serde::{Deserialize, Serialize};

use super::{ConversationSummary, Head, NewMessages, queue};
use crate::Result;
use crate::actor::{Actors, index};
use crate::cell::{CellId, Receipt, Request, Turn};
use crate::store::record::Record;

/// Makes the change once for each `effect`, until the run releases that.
///
/// If the conversation that the run has read has been deleted since, nothing changes. What the run
/// wrote may well repeat what was to be forgotten.
#[derive(Clone, Serialize, Deserialize)]
pub struct Update {
    pub name: String,
    pub run: String,
    pub effect: String,
    pub change: Change,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Change {
    /// The id of the conversation that the run has read. `None` if there was none.
    pub id: Option<String>,
    /// The position that `messages` get, unless others have been added meanwhile.
    pub expected_position: u64,
    pub messages: NewMessages,
    /// Kept if it stands for more messages than the stored one, and for none that have moved.
    pub summary: Option<ConversationSummary>,
}

/// The receipt of an [`Update`].
#[derive(Serialize, Deserialize)]
struct Updated;

impl Record for Updated {}

impl Request for Update {
    const NAME: &'static str = "actor.change-conversation";
    type Service = Actors;
    type Reply = ();

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<()> {
        let mut turn = actors.cells.turn(actor).await?;
        let receipt: Option<Updated> = turn.receipt(Receipt::Effect, &self.effect).await?;
        let head = Head::read_or_new(&turn, &self.name).await?;
        let is_deleted = self.change.id.as_ref().is_some_and(|id| *id != head.id);
        if receipt.is_none() && !is_deleted {
            index::register(&mut turn).await?;
            if !self.change.messages.json.is_empty() {
                queue::note_answer_stored(&mut turn, &self.name, &self.run).await?;
            }
            self.change.apply(&mut turn, &self.name, head);
            turn.hold_receipt(Receipt::Effect, &self.effect, &Updated);
        }
        turn.commit().await
    }
}

impl Change {
    fn apply(self, turn: &mut Turn, name: &str, mut head: Head) {
        // Up to here, the conversation is as the run knows it.
        let known = if head.messages == self.expected_position {
            head.messages + self.messages.json.len() as u64
        } else {
            head.messages.min(self.expected_position)
        };
        let summarised = head.summary.as_ref().map_or(0, |older| older.messages);
        if let Some(summary) = self.summary
            && summary.messages > summarised
            && summary.messages <= known
        {
            head.summary = Some(summary);
        }
        head.append(turn, name, self.messages);
    }
}
