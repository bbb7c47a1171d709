//! Ending one answer of a chat, and beginning the next.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::answer::{self, RecordedAnswer};
use crate::Result;
use crate::actor::conversations::queue::{self, QueuedMessage, Stage};
use crate::actor::conversations::{self, Head, NewMessages};
use crate::cell::{CellId, Request, Turn};
use crate::run::Runs;
use crate::run::messages::Mail;
use crate::store::record;

/// Takes the message that `run` was to answer off its queue. `turn` is the actor's.
///
/// The run's log is still there, since retention removes no run that has mail to send.
pub async fn end_answer(runs: &Arc<Runs>, turn: &mut Turn, name: &str, run: &CellId) -> Result<()> {
    let mut all = queue::read(turn, name).await?.into_iter();
    let Some(mut ended) = all.find(|queued| queued.run == run.name()) else {
        return Ok(());
    };
    match &mut ended.stage {
        Stage::Waiting { has_run_ended, .. } => {
            // It keeps its place, so that the conversation has the user's messages in order.
            *has_run_ended = true;
            ended.save(turn, name);
            return Ok(());
        }
        Stage::Answering {
            is_answer_stored: true,
            ..
        } => {}
        Stage::Answering { position, .. } => {
            let position = *position;
            if let Some(head) = conversation_of(turn, name, &ended).await? {
                let answer = answer::read(runs, run, &ended.hidden_models).await?;
                store_answer(turn, name, head, position, answer).await?;
            }
        }
    }
    ended.remove(turn, name);
    begin_next(turn, name, all).await
}

/// Adds a user's message to the conversation, and returns the stage that it is then at.
pub(super) fn begin_answering(
    turn: &mut Turn,
    name: &str,
    head: &mut Head,
    message: String,
) -> Stage {
    let position = head.messages;
    head.append(turn, name, without_files(vec![message]));
    Stage::Answering {
        position,
        is_answer_stored: false,
    }
}

/// Goes through the waiting messages up to the first whose run has not ended, and releases that.
async fn begin_next(
    turn: &mut Turn,
    name: &str,
    waiting: impl Iterator<Item = QueuedMessage>,
) -> Result<()> {
    for mut next in waiting {
        let head = conversation_of(turn, name, &next).await?;
        let Stage::Waiting {
            message,
            has_run_ended,
        } = &mut next.stage
        else {
            return Err(record::damaged("a chat has two answers under way"));
        };
        let has_run_ended = *has_run_ended;
        let Some(mut head) = head else {
            Mail::Cancel.post(turn, &next.run).await?;
            next.remove(turn, name);
            continue;
        };
        next.stage = begin_answering(turn, name, &mut head, std::mem::take(message));
        if has_run_ended {
            next.remove(turn, name);
        } else {
            next.save(turn, name);
            return Mail::Release.post(turn, &next.run).await;
        }
    }
    Ok(())
}

/// The conversation to which a message was sent, unless that has been deleted since.
async fn conversation_of(turn: &Turn, name: &str, queued: &QueuedMessage) -> Result<Option<Head>> {
    let head = conversations::head(turn, name).await?;
    Ok(head.filter(|head| head.id == queued.conversation_id))
}

/// `position` is that of the user's message.
async fn store_answer(
    turn: &mut Turn,
    name: &str,
    mut head: Head,
    position: u64,
    answer: RecordedAnswer,
) -> Result<()> {
    if answer.was_request_refused {
        let question = head.page(turn, position..position + 1).await?.pop();
        if let Some(mended) = question.and_then(|json| replace_files_by_names(&json)) {
            head.replace(turn, position, mended);
        }
    }
    head.append(turn, name, without_files(answer.messages));
    Ok(())
}

/// A file that a provider refuses would fail every later answer too. `None` if there is no file.
fn replace_files_by_names(message: &[u8]) -> Option<String> {
    let mut message: Value = serde_json::from_slice(message).ok()?;
    let parts = message.get_mut("parts")?.as_array_mut()?;
    for part in parts.iter_mut().filter(|part| part["text"].is_null()) {
        let name = part["name"].as_str().or(part["media_type"].as_str());
        let name = name.unwrap_or_default();
        *part = json!({"text": format!("[The model could not read the file `{name}`.]")});
    }
    Some(message.to_string())
}

fn without_files(json: Vec<String>) -> NewMessages {
    NewMessages {
        json,
        ..NewMessages::default()
    }
}

/// Ends an answer whose run no longer exists, and so will send no mail: an operator has erased it.
#[derive(Clone, Serialize, Deserialize)]
pub struct DropLostAnswer {
    pub conversation: String,
    pub run: CellId,
}

impl Request for DropLostAnswer {
    const NAME: &'static str = "chat.drop-lost-answer";
    type Service = Arc<Runs>;
    type Reply = ();

    async fn answer(self, runs: &Arc<Runs>, actor: &CellId) -> Result<()> {
        let mut turn = runs.cells.turn(actor).await?;
        // The mail that creates a run leaves the outbox only once the run is durable.
        let is_lost = !turn.has_mail_for(&self.run).await?
            && runs.queries().find_head(&self.run).await?.is_none();
        if is_lost {
            end_answer(runs, &mut turn, &self.conversation, &self.run).await?;
        }
        turn.commit().await
    }
}
