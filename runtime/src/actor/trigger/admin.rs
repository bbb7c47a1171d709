//! Listing, cancelling and redriving intents.

use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::intent::{Intent, Outcome};
use crate::actor::Actors;
use crate::base::text;
use crate::cell::{CellId, Kind, Turn};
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
        let status = match &intent {
            Intent { due_at: None, .. } => IntentStatus::Dead,
            Intent {
                claimed_by: Some(_),
                ..
            } => IntentStatus::Claimed,
            Intent { failures: 1.., .. } => IntentStatus::Retrying,
            _ => IntentStatus::Pending,
        };
        let class = actor.class().into();
        let name = actor.name().into();
        let key = intent.key(actor);
        let due_at = intent.due_time();
        let Intent {
            id,
            handler,
            stream,
            input,
            event,
            created_at,
            cancelled,
            failures,
            error,
            ..
        } = intent;
        let trigger = handler;
        let input = text::raw_json(input);
        Self {
            id,
            class,
            name,
            trigger,
            stream,
            status,
            input,
            event,
            key,
            created_at,
            due_at,
            cancelled,
            failures,
            error,
        }
    }
}

impl Actors {
    pub async fn intents(&self, actor: &CellId, paging: &Paging) -> Result<Page<IntentInfo>> {
        let rows = self
            .cells
            .view(actor)
            .await?
            .scan(Table::Intents, paging.narrow(Scan::all())?)
            .await?;
        paging.page(rows, |row| Ok(IntentInfo::of(actor, Intent::decode(row)?)))
    }

    /// Those of all an app's actors. Large inputs make a page shorter.
    pub async fn dead_intents(&self, app: &str, paging: &Paging) -> Result<Page<IntentInfo>> {
        let of_app = Scan::prefix(&[&[Kind::Actor as u8], &keys::names(&[app])[..]].concat());
        let scan = paging.narrow(of_app)?;
        let mut rows = Vec::new();
        let mut bytes = 0;
        for (key, _) in self.cells.index(Index::DeadIntents, scan.clone()).await? {
            let view = self.cells.view(&CellId::decode(&key)?).await?;
            let id = keys::numbered(b"", keys::number_of(&key)?);
            // An intent that was settled since the index was read leaves an empty row, which keeps the cursor right.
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
            Ok(Some(IntentInfo::of(&actor, Intent::decode((key, stored))?)))
        })?;
        Ok(Page {
            items: page.items.into_iter().flatten().collect(),
            next: page.next,
        })
    }

    pub async fn cancel_intent(&self, actor: &CellId, id: u64, by: &str) -> Result<IntentInfo> {
        let mut turn = self.cells.turn(actor).await?;
        let intent = match self.cancel_in(&mut turn, id).await {
            Ok(intent) => intent,
            Err(refusal) => return turn.commit().await.and(Err(refusal)),
        };
        self.commit_audited(
            turn,
            by,
            "intent.cancel",
            json!({"intent": id, "trigger": intent.handler}),
        )
        .await?;
        Ok(IntentInfo::of(actor, intent))
    }

    /// A refusal writes nothing.
    pub(super) async fn cancel_in(&self, turn: &mut Turn, id: u64) -> Result<Intent> {
        let mut intent = Intent::named(turn, id).await?;
        let app = self.apps.current(turn.id().app())?;
        let name = &intent.handler;
        if intent.stream {
            return Err(
                ErrorKind::Conflict.error(format!("intent {id} is a stream; cancel it as one"))
            );
        }
        let trigger = app.trigger(name)?;
        if trigger.info.cancellation != Some(Cancellation::Cooperative) {
            let message =
                format!("the trigger `{name}` ignores cancellation, so intent {id} stays as it is");
            return Err(ErrorKind::Conflict.error(message));
        }
        if intent.claims > 0 && matches!(intent.outcome, Some(Outcome::Output(_))) {
            let message = format!(
                "the work of intent {id} is done, and only its commit is left; redrive or discard it"
            );
            return Err(ErrorKind::Conflict.error(message));
        }
        if intent.claimed_by.is_none() {
            // An attempt that failed may have reached the provider, so `acquire` is asked again, with the signal set.
            if intent.claims == 0 || intent.due_at.is_none() {
                intent.outcome = Some(Outcome::Cancelled);
                intent.failures = 0;
            }
            intent.due_at = Some(Timestamp::AT_ONCE);
        }
        intent.cancelled = true;
        intent.save(turn).await.map(|()| intent)
    }

    /// With `redrive` a dead intent is due now, with fresh attempts. Without, it is removed, and never has a commit.
    pub async fn revive_or_discard(
        &self,
        actor: &CellId,
        id: u64,
        redrive: bool,
        by: &str,
    ) -> Result<IntentInfo> {
        let mut turn = self.cells.turn(actor).await?;
        let mut intent = Intent::named(&turn, id).await?;
        if intent.due_at.is_some() {
            return Err(ErrorKind::Conflict.error(format!(
                "intent {id} is not dead, and will be tried by itself"
            )));
        }
        if redrive {
            intent.due_at = Some(Timestamp::AT_ONCE);
            intent.failures = 0;
            intent.save(&mut turn).await?;
        } else {
            intent.remove(&mut turn).await?;
        }
        let action = if redrive {
            "intent.redrive"
        } else {
            "intent.discard"
        };
        self.commit_audited(
            turn,
            by,
            action,
            json!({"intent": id, "trigger": intent.handler}),
        )
        .await?;
        Ok(IntentInfo::of(actor, intent))
    }
}
