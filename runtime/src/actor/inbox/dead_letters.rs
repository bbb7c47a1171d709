//! Listing, redriving and discarding dead letters.

use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::Inboxes;
use super::message::Message;
use super::queue::{self, Dead};
use crate::actor::audit::commit_audited;
use crate::base::text;
use crate::cell::{CellId, Turn};
use crate::store::keys::{self, Table};
use crate::store::{Row, Scan, record};
use crate::{Error, ErrorKind, Page, Paging, Result, Timestamp};

/// A message that its actor failed on until the runtime gave up, or whose id its sender had used
/// for another.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct DeadLetter {
    /// Its number, by which it is redriven or discarded.
    pub seq: u64,
    /// The id that its sender gave it.
    pub id: Option<String>,
    /// `class/name` for an actor, or a topic's name; else the name that was given, if any.
    pub sender: String,
    /// The method that it calls.
    pub method: String,
    /// The arguments, as JSON.
    pub arguments: Box<RawValue>,
    /// How often it was tried.
    pub attempts: u32,
    /// The last failure.
    pub error: Error,
    /// When it was given up.
    pub at: Timestamp,
}

impl DeadLetter {
    fn decode((key, value): Row) -> Result<Self> {
        let Dead { queued, error, at } = record::decode(&value)?;
        let message = queued.message;
        Ok(Self {
            seq: keys::number_of(&key)?,
            id: message.id,
            sender: message.sender.name(),
            method: message.method,
            arguments: text::raw_json(message.arguments),
            attempts: queued.failures,
            error,
            at,
        })
    }
}

impl Inboxes {
    pub async fn dead_letters(&self, actor: &CellId, paging: &Paging) -> Result<Page<DeadLetter>> {
        let view = self.cells.view(actor).await?;
        let scan = paging.narrow(Scan::all())?;
        let rows = view.scan(Table::DeadLetters, scan).await?;
        paging.page(rows, DeadLetter::decode)
    }

    /// Moves a dead letter to the end of its sender's queue, with fresh attempts.
    pub async fn redrive(&self, actor: &CellId, seq: u64, by: &str) -> Result<()> {
        let (mut turn, mut message) = self.take_dead_letter(actor, seq).await?;
        message.notify = true;
        queue::push(&mut turn, message).await?;
        let details = json!({"seq": seq});
        commit_audited(&self.cells, turn, by, "message.redrive", details).await
    }

    /// Removes a dead letter for good.
    pub async fn discard(&self, actor: &CellId, seq: u64, by: &str) -> Result<()> {
        let (turn, _) = self.take_dead_letter(actor, seq).await?;
        let details = json!({"seq": seq});
        commit_audited(&self.cells, turn, by, "message.discard", details).await
    }

    /// Begins a turn that removes the dead letter, and returns that turn with the message.
    async fn take_dead_letter(&self, actor: &CellId, seq: u64) -> Result<(Turn, Message)> {
        let mut turn = self.cells.turn(actor).await?;
        let Some(message) = queue::take_dead(&mut turn, seq).await? else {
            turn.commit().await?;
            return Err(ErrorKind::NotFound.error(format!(
                "{actor} has no dead letter {seq}; list them to see their numbers"
            )));
        };
        Ok((turn, message))
    }
}
