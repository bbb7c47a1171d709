//! Listing, inspecting and deleting actors. None of it runs guest code.

use base64::Engine;
use bytes::Bytes;
use serde::Serialize;
use serde_json::value::RawValue;

use super::{Actors, AlarmInfo, alarm, inbox, ledger, trigger};
use crate::cell::{CellId, Turn};
use crate::store::keys::{self, Index, Table};
use crate::store::{Scan, record};
use crate::{Error, ErrorKind, Page, Paging, Result, Timestamp};

/// An actor in a list.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct ActorSummary {
    /// Its class.
    pub class: String,
    /// Its name.
    pub name: String,
    /// When it was first used.
    pub created_at: Timestamp,
}

/// What is durable of an actor, apart from its storage.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct ActorInfo {
    /// Which actor it is.
    #[serde(flatten)]
    pub actor: ActorSummary,
    /// Whether it has an idle instance in memory.
    pub resident: bool,
    /// Its fields, if it has saved any as JSON.
    pub fields: Option<Box<RawValue>>,
    /// Its alarm, if that is set or has failed.
    pub alarm: Option<AlarmInfo>,
    /// How many messages wait in its inbox.
    pub inbox: u64,
    /// How many dead letters it has.
    pub dead_letters: u64,
    /// How many of its messages have not reached their receivers, delayed ones included.
    pub outbox: u64,
    /// How many facts its ledger has.
    pub facts: u64,
    /// How many of its intents are unsettled.
    pub intents: u64,
    /// How many sockets it has.
    pub sockets: usize,
}

/// One key of an actor's storage.
#[derive(Clone, Debug, schemars::JsonSchema)]
#[non_exhaustive]
#[schemars(transform = describe_base64)]
pub struct StorageEntry {
    /// The key.
    pub key: String,
    /// The value. In JSON it is `value` if it is JSON itself, and otherwise `base64`.
    #[schemars(with = "Option<serde_json::Value>")]
    pub value: Vec<u8>,
}

/// Adds to the schema of a [`StorageEntry`] the member that only its JSON has.
fn describe_base64(schema: &mut schemars::Schema) {
    if let Some(properties) = schema.get_mut("properties") {
        properties["base64"] = serde_json::json!({"type": "string"});
    }
}

impl Serialize for StorageEntry {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeMap;
        let mut map = serializer.serialize_map(Some(2))?;
        map.serialize_entry("key", &self.key)?;
        match serde_json::from_slice::<&RawValue>(&self.value) {
            Ok(json) => map.serialize_entry("value", json)?,
            Err(_) => map.serialize_entry(
                "base64",
                &base64::engine::general_purpose::STANDARD.encode(&self.value),
            )?,
        }
        map.end()
    }
}

pub fn index_key(actor: &CellId) -> Vec<u8> {
    keys::names(&[actor.app(), actor.class(), actor.name()])
}

/// Lists the turn's actor if it is new, and says whether it is.
pub async fn register(turn: &mut Turn) -> Result<bool> {
    let key = index_key(turn.id());
    let is_new = turn
        .indexed::<Timestamp>(Index::Actors, &key)
        .await?
        .is_none();
    if is_new {
        turn.set_index(Index::Actors, &key, Some(&turn.now()));
    }
    Ok(is_new)
}

fn unknown(actor: &CellId) -> Error {
    ErrorKind::NotFound.error(format!(
        "there is no actor {actor}; its first call or message creates it"
    ))
}

impl Actors {
    /// An app's actors that are in `index`, by class and then by name.
    pub async fn list(
        &self,
        index: Index,
        app: &str,
        class: Option<&str>,
        paging: &Paging,
    ) -> Result<Page<ActorSummary>> {
        let class = class.map(|class| self.apps.stored_class(app, class));
        let prefix = keys::names(
            &[app]
                .into_iter()
                .chain(class.as_deref())
                .collect::<Vec<_>>(),
        );
        let rows = self
            .cells
            .index(index, paging.narrow(Scan::prefix(&prefix))?)
            .await?;
        paging.page(rows, |(key, value)| {
            let key = String::from_utf8_lossy(&key);
            let name = |index| key.split('\0').nth(index).unwrap_or_default().to_owned();
            Ok(ActorSummary {
                class: self.apps.shown_class(app, &name(1)),
                name: name(2),
                created_at: record::decode(&value)?,
            })
        })
    }

    pub async fn inspect(&self, actor: &CellId) -> Result<ActorInfo> {
        let view = self.cells.view(actor).await?;
        let created_at = view
            .indexed(Index::Actors, &index_key(actor))
            .await?
            .ok_or_else(|| unknown(actor))?;
        let counters = inbox::counters(&view).await?;
        Ok(ActorInfo {
            actor: ActorSummary {
                class: self.apps.shown_class(actor.app(), actor.class()),
                name: actor.name().into(),
                created_at,
            },
            resident: self.residents.holds(actor),
            fields: view
                .get(Table::Fields, b"")
                .await?
                .and_then(|fields: Bytes| serde_json::from_slice(&fields).ok()),
            alarm: alarm::info(&view, self.cells.clock.now()).await?,
            inbox: counters.queued,
            dead_letters: counters.dead,
            outbox: view.unsent().await?,
            facts: ledger::last_seq(&view, "").await?,
            intents: trigger::count(&view).await?,
            sockets: self.sockets.count(actor),
        })
    }

    pub async fn storage(
        &self,
        actor: &CellId,
        prefix: &str,
        paging: &Paging,
    ) -> Result<Page<StorageEntry>> {
        let rows = self
            .cells
            .view(actor)
            .await?
            .scan(
                Table::Storage,
                paging.narrow(Scan::prefix(prefix.as_bytes()))?,
            )
            .await?;
        paging.page(rows, |(key, value)| {
            Ok(StorageEntry {
                key: String::from_utf8_lossy(&key).into(),
                value: value.into(),
            })
        })
    }

    /// Removes all that the turn's actor has. `had_ties` says that it existed, if only through runs or topics.
    ///
    /// Messages that it has sent to others without a delay are still delivered, and the numbers by which mail
    /// is accepted once stay.
    pub async fn delete(&self, mut turn: Turn, had_ties: bool, by: &str) -> Result<()> {
        let actor = &turn.id().clone();
        let key = index_key(actor);
        if !had_ties
            && turn
                .indexed::<Timestamp>(Index::Actors, &key)
                .await?
                .is_none()
        {
            return turn.commit().await.and(Err(unknown(actor)));
        }
        turn.set_index::<()>(Index::Actors, &key, None);
        turn.delete(Table::Fields, b"");
        inbox::empty(&mut turn).await?;
        turn.clear(Table::Storage).await?;
        alarm::set(&mut turn, None).await?;

        ledger::erase(&mut turn).await?;
        trigger::erase(&mut turn).await?;
        self.stop_streams(|owner| owner == actor);
        self.sockets.drop_all(actor, 1001, "the actor was deleted");
        turn.drop_delayed().await?;
        if turn.has_mail_for(actor).await? {
            turn.drop_unsent(actor).await?;
            let last_sent = turn.last_sent().await?;
            turn.ignore_mail_up_to(actor, last_sent).await?;
        }
        turn.drop_receipts().await?;
        self.residents.evict(actor);
        self.commit_audited(turn, by, "actor.delete", serde_json::json!({}))
            .await
    }
}
