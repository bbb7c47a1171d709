//! The conversations that an actor stores: for each name, a list of messages, and a summary of its
//! oldest ones. Messages are JSON text here; `agent` knows what they mean.
//!
//! This file has the rows. `update` is a run's change to them, `deletion` removes them, `admin`
//! shows them to operators, and `transfer` checks those of an imported actor. `files` keeps the
//! artifacts that messages name, and `queue` holds a chat's messages that wait for their turn.

pub mod admin;
mod deletion;
mod files;
pub mod queue;
mod transfer;
mod update;

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::admin::{ConversationInfo, ConversationMessage};
pub use self::deletion::delete;
pub(super) use self::deletion::{erase, is_deleted, sweep};
pub use self::files::all_files;
pub(super) use self::files::{export_file, import_file, put_imported_files};
pub use self::transfer::CheckMessage;
pub(super) use self::transfer::check_imported;
pub use self::update::{Change, Update};
use crate::base::text;
use crate::cell::{Turn, View};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Limits, Result, Timestamp};

/// The length of a conversation's id.
const ID_BYTES: usize = 32;

/// What is stored of a conversation beside its messages.
#[derive(Serialize, Deserialize)]
pub struct Head {
    /// Tells it from an earlier conversation of the same name, which has been deleted. The keys of
    /// its messages begin with this.
    pub id: String,
    pub messages: u64,
    pub summary: Option<ConversationSummary>,
    pub updated_at: Timestamp,
}

/// What a model is sent in place of a conversation's oldest messages.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct ConversationSummary {
    /// How many messages, from the first, it stands for.
    pub messages: u64,
    /// What a model wrote about them.
    pub text: String,
}

/// Messages to add to a conversation.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NewMessages {
    pub json: Vec<String>,
    /// The digests of the artifacts that they name.
    pub files: BTreeSet<String>,
}

/// What a user's message has as its member `chat`, if it came from a chat's client.
#[derive(Clone, Serialize, Deserialize)]
pub struct ChatIds {
    /// The id by which the client knows the message.
    pub id: String,
    /// The run that answers it. The client knows the answer by that id.
    pub run: String,
}

pub fn check_name(name: &str, limits: &Limits) -> Result<()> {
    text::check_name(name, "the conversation's name", limits)
}

pub async fn head(actor: &View, name: &str) -> Result<Option<Head>> {
    actor.json(Table::Conversations, name.as_bytes()).await
}

impl Head {
    /// The conversation with that name, or else a new one, which is not stored yet.
    pub async fn read_or_new(turn: &Turn, name: &str) -> Result<Self> {
        Ok(head(turn, name).await?.unwrap_or_else(|| Self {
            id: text::random_id(),
            messages: 0,
            summary: None,
            updated_at: turn.now(),
        }))
    }

    fn message_key(&self, position: u64) -> Vec<u8> {
        keys::numbered(self.id.as_bytes(), position)
    }

    /// The first page of the messages at `positions`, which count from 0. It is empty at their end.
    pub async fn page(&self, actor: &View, positions: Range<u64>) -> Result<Vec<Bytes>> {
        if positions.is_empty() {
            return Ok(Vec::new());
        }
        let scan = Scan::bulk()
            .starting_at(&self.message_key(positions.start))
            .before(&self.message_key(positions.end));
        let rows = actor.scan(Table::ConversationMessages, scan).await?;
        // Outside a turn the conversation can be deleted meanwhile, from its first message on.
        let in_order = rows
            .into_iter()
            .zip(positions)
            .take_while(|((key, _), position)| key[..] == self.message_key(*position)[..]);
        Ok(in_order.map(|((_, message), _)| message).collect())
    }

    /// Up to `count` of the newest messages before `end`, each with its position, oldest first.
    /// There are fewer if they would take much over `max_bytes`.
    pub async fn newest(
        &self,
        actor: &View,
        end: u64,
        count: usize,
        max_bytes: usize,
    ) -> Result<Vec<(u64, Bytes)>> {
        if count == 0 || end == 0 {
            return Ok(Vec::new());
        }
        let scan = Scan::prefix(self.id.as_bytes())
            .before(&self.message_key(end))
            .reversed(true)
            .limit(count)
            .max_bytes(max_bytes);
        let rows = actor.scan(Table::ConversationMessages, scan).await?;
        rows.into_iter()
            .rev()
            .map(|(key, message)| Ok((keys::number_of(&key)?, message)))
            .collect()
    }

    /// Removes the messages from `position` on, and a summary that stands for any of them. Their
    /// files stay until the conversation is deleted. Follow it with [`Head::append`].
    pub fn truncate(&mut self, turn: &mut Turn, position: u64) {
        for removed in position..self.messages {
            turn.delete(Table::ConversationMessages, &self.message_key(removed));
        }
        self.messages = self.messages.min(position);
        self.summary.take_if(|summary| summary.messages > position);
    }

    /// Puts `message` in place of the one at `position`, which must exist.
    pub fn replace(&self, turn: &mut Turn, position: u64, message: String) {
        let key = self.message_key(position);
        turn.put(Table::ConversationMessages, &key, message.into());
    }

    /// About how much [`Head::append`] would add to what the turn writes.
    pub fn growth(&self, turn: &Turn, name: &str, messages: &NewMessages) -> usize {
        let head_bytes = record::encode_json(self).len();
        let mut bytes = turn.growth(Table::Conversations, name.as_bytes(), head_bytes);
        for (position, message) in (self.messages..).zip(&messages.json) {
            let key = self.message_key(position);
            bytes += turn.growth(Table::ConversationMessages, &key, message.len());
        }
        bytes + messages.files.len() * (files::BYTES_PER_FILE + 2 * turn.id().as_bytes().len())
    }

    /// Adds messages at the end, and stores the conversation under `name`.
    pub fn append(&mut self, turn: &mut Turn, name: &str, messages: NewMessages) {
        for digest in &messages.files {
            files::add(turn, format!("{}{digest}", self.id).as_bytes());
        }
        for message in messages.json {
            let key = self.message_key(self.messages);
            turn.put(Table::ConversationMessages, &key, message.into());
            self.messages += 1;
        }
        self.updated_at = turn.now();
        self.save(turn, name);
    }

    fn save(&self, turn: &mut Turn, name: &str) {
        turn.put_json(Table::Conversations, name.as_bytes(), self);
    }
}
