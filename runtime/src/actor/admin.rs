//! Listing, inspecting and deleting actors. None of it runs guest code.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use serde::ser::SerializeMap;
use serde_json::json;
use serde_json::value::RawValue;

use super::audit::commit_audited;
use super::{Actors, AlarmInfo, DiskUsage, alarm, inbox, index, ledger, restore, trigger};
use crate::cell::{CellId, Turn, View};
use crate::store::keys::{self, Index, Table};
use crate::store::{Scan, record};
use crate::{Error, ErrorKind, Limit, Page, Paging, Result, Timestamp};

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
    /// What it stores, and its quota.
    pub disk: DiskUsage,
    /// The earliest time to which it can be restored. `None` if its class keeps no history.
    pub restorable_from: Option<Timestamp>,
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
        properties["base64"] = json!({"type": "string"});
    }
}

impl Serialize for StorageEntry {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(2))?;
        map.serialize_entry("key", &self.key)?;
        match serde_json::from_slice::<&RawValue>(&self.value) {
            Ok(json) => map.serialize_entry("value", json)?,
            Err(_) => map.serialize_entry("base64", &BASE64_STANDARD.encode(&self.value))?,
        }
        map.end()
    }
}

fn not_found(actor: &CellId) -> Error {
    ErrorKind::NotFound.error(format!(
        "there is no actor {actor}; its first call or message creates it"
    ))
}

/// Fails unless the actor has been created.
pub async fn check_exists(actor: &View) -> Result<()> {
    let key = index::key(actor.id());
    match actor.indexed::<Timestamp>(Index::Actors, &key).await? {
        Some(_) => Ok(()),
        None => Err(not_found(actor.id())),
    }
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
        let prefix = match &class {
            Some(class) => keys::names(&[app, class]),
            None => keys::names(&[app]),
        };
        let scan = paging.narrow(Scan::prefix(&prefix))?;
        let rows = self.cells.index(index, scan).await?;
        let page = paging.page(rows, |(key, value)| {
            let key = String::from_utf8_lossy(&key);
            let mut names = key.split('\0').skip(1);
            let stored_class = names.next().unwrap_or_default();
            let name = names.next().unwrap_or_default();
            if self.cells.fences.has_actor(app, stored_class, name) {
                return Ok(None);
            }
            Ok(Some(ActorSummary {
                class: self.apps.shown_class(app, stored_class),
                name: name.into(),
                created_at: record::decode(&value)?,
            }))
        })?;
        Ok(Page {
            items: page.items.into_iter().flatten().collect(),
            next: page.next,
        })
    }

    pub async fn inspect(&self, actor: &CellId) -> Result<ActorInfo> {
        restore::read_whole(self, actor, |view| self.read_info(view)).await
    }

    async fn read_info(&self, view: View) -> Result<ActorInfo> {
        let actor = view.id();
        let quota = self
            .apps
            .limit(actor.app(), actor.class(), Limit::ActorDisk);
        let created_at = view
            .indexed(Index::Actors, &index::key(actor))
            .await?
            .ok_or_else(|| not_found(actor))?;
        let counters = inbox::counters(&view).await?;
        let fields = view.get(Table::Fields, b"").await?;
        Ok(ActorInfo {
            actor: ActorSummary {
                class: self.apps.shown_class(actor.app(), actor.class()),
                name: actor.name().into(),
                created_at,
            },
            resident: self.residents.holds(actor),
            fields: fields.and_then(|json| serde_json::from_slice(&json).ok()),
            alarm: alarm::info(&view, self.cells.clock.now()).await?,
            inbox: counters.queued,
            dead_letters: counters.dead,
            outbox: view.unsent().await?,
            facts: ledger::last_seq(&view).await?,
            intents: trigger::count(&view).await?,
            sockets: self.sockets.count(actor),
            disk: DiskUsage::new(view.counted_disk_use().await?, quota),
            restorable_from: restore::restorable_from(self, &view).await?,
        })
    }

    pub async fn storage(
        &self,
        actor: &CellId,
        prefix: &str,
        paging: &Paging,
    ) -> Result<Page<StorageEntry>> {
        let scan = &paging.narrow(Scan::prefix(prefix.as_bytes()))?;
        let read = |view: View| async move { view.scan(Table::Storage, scan.clone()).await };
        let rows = restore::read_whole(self, actor, read).await?;
        paging.page(rows, |(key, value)| {
            Ok(StorageEntry {
                key: String::from_utf8_lossy(&key).into(),
                value: value.into(),
            })
        })
    }

    /// Drops the instances, sockets and streams that this node has of actors that are being erased.
    pub fn forget(&self, is_erased: impl Fn(&CellId) -> bool) {
        self.streams.cancel_where(&is_erased);
        self.sockets.close_erased(&is_erased);
        self.residents.evict_where(&is_erased);
    }

    /// Deletes the turn's actor. `had_blockers` says that it had runs or followed topics, in which
    /// case it existed even if it is not in the index.
    ///
    /// Messages that it has sent to others without a delay are still delivered. The sequence
    /// numbers that deduplicate its mail are kept.
    pub async fn delete(&self, mut turn: Turn, had_blockers: bool, by: &str) -> Result<()> {
        let actor = &turn.id().clone();
        let key = index::key(actor);
        if !had_blockers
            && turn
                .indexed::<Timestamp>(Index::Actors, &key)
                .await?
                .is_none()
        {
            turn.commit().await?;
            return Err(not_found(actor));
        }
        turn.set_index::<()>(Index::Actors, &key, None);
        turn.delete(Table::Fields, b"");
        inbox::erase(&mut turn).await?;
        turn.clear(Table::Storage).await?;
        super::sql::erase(&mut turn).await?;
        alarm::set(&mut turn, None).await?;

        super::conversations::erase(&mut turn).await?;
        ledger::erase(&mut turn).await?;
        trigger::erase(&mut turn).await?;
        self.streams.cancel_where(|owner| owner == actor);
        self.sockets.close_deleted(actor);
        turn.drop_delayed().await?;
        if turn.has_mail_for(actor).await? {
            turn.drop_unsent(actor).await?;
            let last_sent = turn.last_sent().await?;
            turn.ignore_mail_up_to(actor, last_sent).await?;
        }
        turn.drop_receipts().await?;
        turn.drop_history().await?;
        self.residents.evict(actor);
        commit_audited(&self.cells, turn, by, "actor.delete", json!({})).await
    }
}
