//! Listing, cancelling and redriving intents.

use std::sync::Arc;

use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::intent::{Intent, Outcome};
use crate::actor::audit::commit_audited;
use crate::app::Apps;
use crate::base::text;
use crate::cell::{CellId, Cells, Kind, Turn};
use crate::store::Scan;
use crate::store::keys::{self, Index, Table};
use crate::{Cancellation, Error, ErrorKind, Page, Paging, Result, Timestamp};

/// Where an unsettled intent stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum IntentStatus {
    /// It waits for its time.
    Pending,
    /// Its `acquire`, or its stream, is under way.
    Claimed,
    /// It waits to be tried again.
    Retrying,
    /// Its attempts are used up. It stays until it is redriven, cancelled or discarded.
    Dead,
}

/// An intent or a stream that has not been settled.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct IntentInfo {
    /// Its id within its actor.
    pub id: u64,
    /// Its actor's class.
    pub class: String,
    /// Its actor's name.
    pub name: String,
    /// Its trigger, or its stream handler.
    pub trigger: String,
    /// Whether it is a stream.
    pub stream: bool,
    /// Where it stands.
    pub status: IntentStatus,
    /// What it was enqueued with, as JSON.
    pub input: Box<RawValue>,
    /// The number of the fact that it came with.
    pub event: u64,
    /// The idempotency key that `acquire` gets.
    pub key: String,
    /// When it was enqueued.
    pub created_at: Timestamp,
    /// When it is due, or when its claim expires.
    pub due_at: Option<Timestamp>,
    /// Whether it has been asked to stop.
    pub cancelled: bool,
    /// How often it has failed.
    pub failures: u32,
    /// The last of those failures.
    pub error: Option<Error>,
}

impl IntentInfo {
    fn of(actor: &CellId, intent: Intent) -> Self {
        let status = if intent.due_at.is_none() {
            IntentStatus::Dead
        } else if intent.claimed_by.is_some() {
            IntentStatus::Claimed
        } else if intent.failures > 0 {
            IntentStatus::Retrying
        } else {
            IntentStatus::Pending
        };
        Self {
            id: intent.id,
            class: actor.class().into(),
            name: actor.name().into(),
            key: intent.key(actor),
            due_at: intent.due_time(),
            trigger: intent.handler,
            stream: intent.stream,
            status,
            input: text::raw_json(intent.input),
            event: intent.event,
            created_at: intent.created_at,
            cancelled: intent.cancelled,
            failures: intent.failures,
            error: intent.error,
        }
    }
}

/// The intents of all actors, as an operator sees them. None of its methods runs guest code.
pub struct Intents {
    cells: Arc<Cells>,
    apps: Arc<Apps>,
}

impl Intents {
    pub fn new(cells: Arc<Cells>, apps: Arc<Apps>) -> Self {
        Self { cells, apps }
    }

    pub async fn list(&self, actor: &CellId, paging: &Paging) -> Result<Page<IntentInfo>> {
        let view = self.cells.view(actor).await?;
        let scan = paging.narrow(Scan::all())?;
        let rows = view.scan(Table::Intents, scan).await?;
        paging.page(rows, |(_, stored)| {
            Ok(IntentInfo::of(actor, Intent::decode(&stored)?))
        })
    }

    /// The dead intents of all an app's actors. Large inputs make a page shorter.
    pub async fn list_dead(&self, app: &str, paging: &Paging) -> Result<Page<IntentInfo>> {
        let of_app = Scan::prefix(&[&[Kind::Actor as u8], &keys::names(&[app])[..]].concat());
        let scan = paging.narrow(of_app)?;
        let mut rows = Vec::new();
        let mut bytes = 0;
        for (key, _) in self.cells.index(Index::DeadIntents, scan.clone()).await? {
            let view = self.cells.view(&CellId::decode(&key)?).await?;
            let id = keys::numbered(b"", keys::number_of(&key)?);
            // An intent that was settled since the index was read leaves an empty row, which keeps
            // the cursor right.
            let stored = view.get(Table::Intents, &id).await?.unwrap_or_default();
            bytes += stored.len();
            rows.push((key, stored));
            if scan.is_filled_by(rows.len(), bytes) {
                break;
            }
        }
        let page = paging.page(rows, |(key, stored)| {
            if stored.is_empty() {
                return Ok(None);
            }
            let actor = CellId::decode(&key)?;
            Ok(Some(IntentInfo::of(&actor, Intent::decode(&stored)?)))
        })?;
        Ok(Page {
            items: page.items.into_iter().flatten().collect(),
            next: page.next,
        })
    }

    pub async fn cancel(&self, actor: &CellId, id: u64, by: &str) -> Result<IntentInfo> {
        let mut turn = self.cells.turn(actor).await?;
        match cancel_in_turn(&self.apps, &mut turn, id).await {
            Ok(intent) => self.commit(turn, intent, by, "intent.cancel").await,
            Err(refusal) => {
                turn.commit().await?;
                Err(refusal)
            }
        }
    }

    /// Makes a dead intent due now, with fresh attempts.
    pub async fn redrive(&self, actor: &CellId, id: u64, by: &str) -> Result<IntentInfo> {
        let mut turn = self.cells.turn(actor).await?;
        let mut intent = require_dead(&turn, id).await?;
        intent.due_at = Some(Timestamp::AT_ONCE);
        intent.failures = 0;
        intent.save(&mut turn).await?;
        self.commit(turn, intent, by, "intent.redrive").await
    }

    /// Removes a dead intent, without running its commit.
    pub async fn discard(&self, actor: &CellId, id: u64, by: &str) -> Result<IntentInfo> {
        let mut turn = self.cells.turn(actor).await?;
        let intent = require_dead(&turn, id).await?;
        intent.remove(&mut turn).await?;
        self.commit(turn, intent, by, "intent.discard").await
    }

    /// Commits the turn with an audit entry about `intent`.
    async fn commit(
        &self,
        turn: Turn,
        intent: Intent,
        by: &str,
        action: &str,
    ) -> Result<IntentInfo> {
        let info = IntentInfo::of(turn.id(), intent);
        let details = json!({"intent": info.id, "trigger": info.trigger});
        commit_audited(&self.cells, turn, by, action, details).await?;
        Ok(info)
    }
}

async fn require_dead(turn: &Turn, id: u64) -> Result<Intent> {
    let intent = Intent::require(turn, id).await?;
    if intent.due_at.is_some() {
        return Err(ErrorKind::Conflict.error(format!(
            "intent {id} is not dead, and will be tried by itself"
        )));
    }
    Ok(intent)
}

/// Asks an intent to stop. If that is refused, nothing has been written.
pub async fn cancel_in_turn(apps: &Apps, turn: &mut Turn, id: u64) -> Result<Intent> {
    let mut intent = Intent::require(turn, id).await?;
    let deployment = apps.current(turn.id().app())?;
    let name = &intent.handler;
    if intent.stream {
        return Err(ErrorKind::Conflict.error(format!("intent {id} is a stream; cancel it as one")));
    }
    if deployment.trigger(name)?.info.cancellation != Some(Cancellation::Cooperative) {
        return Err(ErrorKind::Conflict.error(format!(
            "the trigger `{name}` ignores cancellation, so intent {id} stays as it is"
        )));
    }
    if intent.claims > 0 && matches!(intent.outcome, Some(Outcome::Output(_))) {
        return Err(ErrorKind::Conflict.error(format!(
            "the work of intent {id} is done, and only its commit is left; redrive or discard it"
        )));
    }
    if intent.claimed_by.is_none() {
        // An intent that was never tried, or is dead, goes straight to its commit. Any other is
        // acquired once more with the cancellation set, because its failed attempt may have reached
        // the provider.
        if intent.claims == 0 || intent.due_at.is_none() {
            intent.outcome = Some(Outcome::Cancelled);
            intent.failures = 0;
        }
        intent.due_at = Some(Timestamp::AT_ONCE);
    }
    intent.cancelled = true;
    intent.save(turn).await?;
    Ok(intent)
}
