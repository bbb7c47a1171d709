//! Taking a user's message into a chat, once.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::advance::begin_answering;
use crate::actor::conversations::queue::{self, QueuedMessage, Stage};
use crate::actor::conversations::{ChatIds, Head, NewMessages};
use crate::actor::{check_quotas, index};
use crate::cell::{CellId, Receipt, Request, Turn, View};
use crate::run::Runs;
use crate::run::messages::{Mail, Start};
use crate::store::record::Record;
use crate::{ErrorKind, Result};

/// The most messages of one chat that can be unanswered, the one that is being answered included.
const MAX_QUEUED: usize = 16;
/// How far back in a conversation a message is looked for by its id.
const SEARCHED_MESSAGES: usize = 1000;
const SEARCHED_BYTES: usize = 16 << 20;

/// Adds a message to a chat's queue, and starts its run. The reply is the id of the run that
/// answers it, which is an earlier one if the message is a repeat.
#[derive(Clone, Serialize, Deserialize)]
pub struct Enqueue {
    pub conversation: String,
    pub message_id: String,
    /// A digest of the message's id and content, by which a repeat is known.
    pub fingerprint: String,
    /// The message as it is to be stored.
    pub message: String,
    /// The digests of the artifacts that it names.
    pub files: BTreeSet<String>,
    /// Whether it replaces the stored message with its id, and all that came after that.
    pub replaces: bool,
    /// The models whose calls are no part of the answer.
    pub hidden_models: Vec<String>,
    pub start: Start,
}

/// The receipt of a message: the run that answers it.
#[derive(Serialize, Deserialize)]
struct Answerer(String);

impl Record for Answerer {}

impl Request for Enqueue {
    const NAME: &'static str = "chat.enqueue";
    type Service = Arc<Runs>;
    type Reply = String;

    async fn answer(self, runs: &Arc<Runs>, actor: &CellId) -> Result<String> {
        runs.actors.isolation().check(actor)?;
        let deployment = runs.apps.current(actor.app())?;
        let limits = deployment.class(actor.class())?.limits();
        let has_deleted = self.replaces;
        let mut turn = runs.cells.turn(actor).await?;
        let run = self.apply(runs, &mut turn).await?;
        check_quotas(&runs.cells, &turn, limits, has_deleted).await?;
        turn.commit().await?;
        Ok(run)
    }
}

impl Enqueue {
    async fn apply(self, runs: &Runs, turn: &mut Turn) -> Result<String> {
        let name = &self.conversation;
        let mut head = Head::read_or_new(turn, name).await?;
        let earlier = queue::read(turn, name).await?;
        let receipt_key = format!("{}{}", head.id, self.fingerprint);
        let receipt: Option<Answerer> = turn.receipt(Receipt::ChatMessage, &receipt_key).await?;
        if let Some(Answerer(run)) = &receipt {
            // To ask again for an answer that is still under way is a repeat too.
            let is_under_way = earlier.iter().any(|queued| queued.run == *run);
            if !self.replaces || is_under_way {
                return Ok(run.clone());
            }
        }

        if earlier.len() >= MAX_QUEUED {
            return Err(ErrorKind::Overloaded.error(format!(
                "this chat has {MAX_QUEUED} unanswered messages; wait for an answer, or stop them"
            )));
        }
        runs.check_room(turn.id().app(), &self.start.spec)?;
        if self.replaces {
            if !earlier.is_empty() {
                return Err(ErrorKind::Conflict.error(
                    "an answer is under way; stop it before you edit a message or ask for another",
                ));
            }
            // A message that never arrived is new, as when a client retries after an error.
            if let Some((position, _)) = find_message(turn, &head, &self.message_id).await? {
                head.truncate(turn, position);
            }
        }

        let run = self.start.spec.id.clone();
        let answerer = Answerer(run.clone());
        turn.hold_receipt(Receipt::ChatMessage, &receipt_key, &answerer);
        if receipt.is_none() {
            turn.release_receipt(Receipt::ChatMessage, &receipt_key, None)
                .await?;
        }
        index::register(turn).await?;
        // The conversation takes the files now, so that retention keeps them while the message
        // waits.
        let files = NewMessages {
            json: Vec::new(),
            files: self.files,
        };
        head.append(turn, name, files);

        let stage = if earlier.is_empty() {
            begin_answering(turn, name, &mut head, self.message)
        } else {
            Stage::Waiting {
                message: self.message,
                has_run_ended: false,
            }
        };
        let queued = QueuedMessage {
            number: earlier.last().map_or(0, |last| last.number + 1),
            conversation_id: head.id,
            message_id: self.message_id,
            run: run.clone(),
            hidden_models: self.hidden_models,
            stage,
        };
        queued.save(turn, name);
        let mail = Mail::StartAnswer {
            start: Box::new(self.start),
            conversation: name.clone(),
            is_queued: !earlier.is_empty(),
        };
        mail.post(turn, &run).await?;
        Ok(run)
    }
}

/// The position and the ids of the recent message that a client knows as `id`.
pub async fn find_message(actor: &View, head: &Head, id: &str) -> Result<Option<(u64, ChatIds)>> {
    #[derive(Deserialize)]
    struct FromClient {
        chat: ChatIds,
    }

    let recent = head
        .newest(actor, head.messages, SEARCHED_MESSAGES, SEARCHED_BYTES)
        .await?;
    for (position, json) in recent.iter().rev() {
        if let Ok(FromClient { chat }) = serde_json::from_slice(json)
            && chat.id == id
        {
            return Ok(Some((*position, chat)));
        }
        tokio::task::consume_budget().await;
    }
    Ok(None)
}
