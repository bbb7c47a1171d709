//! The rows of a chat's queue: the messages whose answers have not ended, in the order in which
//! they came. Only the first is in the conversation yet. `run::chat` moves them along.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::cell::{Turn, View};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};

/// A user's message, from its arrival until the run that answers it has ended.
#[derive(Serialize, Deserialize)]
pub struct QueuedMessage {
    /// Orders it within its queue.
    pub number: u64,
    /// The id that its conversation had when it came.
    pub conversation_id: String,
    /// The id that the client gave it.
    pub message_id: String,
    /// The id of the run that answers it.
    pub run: String,
    /// The models whose calls are no part of the answer.
    pub hidden_models: Vec<String>,
    pub stage: Stage,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Waiting {
        /// As the conversation is to store it.
        message: String,
        /// Whether its run has ended already, so that it will get no answer.
        has_run_ended: bool,
    },
    Answering {
        /// Where the message is in the conversation.
        position: u64,
        /// Whether the run has added its answer to the conversation by itself.
        is_answer_stored: bool,
    },
}

/// The queue of the conversation with that name.
pub async fn read(actor: &View, name: &str) -> Result<Vec<QueuedMessage>> {
    let queue = Scan::prefix(&keys::names(&[name]));
    let rows = actor.scan(Table::ChatQueue, queue).await?;
    rows.iter()
        .map(|(_, value)| record::decode_json(value))
        .collect()
}

/// The message that is being answered.
pub async fn first(actor: &View, name: &str) -> Result<Option<QueuedMessage>> {
    let queue = Scan::prefix(&keys::names(&[name]));
    let row = actor.first(Table::ChatQueue, queue).await?;
    row.map(|(_, value)| record::decode_json(&value))
        .transpose()
}

/// Notes that `run` has added messages to the conversation, if it is the one that answers there.
pub(super) async fn note_answer_stored(turn: &mut Turn, name: &str, run: &str) -> Result<()> {
    if let Some(mut queued) = first(turn, name).await?
        && queued.run == run
        && let Stage::Answering {
            is_answer_stored, ..
        } = &mut queued.stage
    {
        *is_answer_stored = true;
        queued.save(turn, name);
    }
    Ok(())
}

impl QueuedMessage {
    pub fn save(&self, turn: &mut Turn, name: &str) {
        turn.put_json(Table::ChatQueue, &self.key(name), self);
    }

    pub fn remove(&self, turn: &mut Turn, name: &str) {
        turn.delete(Table::ChatQueue, &self.key(name));
    }

    fn key(&self, name: &str) -> Vec<u8> {
        keys::numbered(&keys::names(&[name]), self.number)
    }
}
