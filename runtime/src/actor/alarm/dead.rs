//! The list of an app's dead alarms: those that have run out of attempts.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::AlarmInfo;
use crate::actor::{ActorSummary, Actors, index};
use crate::app::Apps;
use crate::cell::{CellId, Kind, Request, Turn, View};
use crate::store::Shard;
use crate::store::keys::{Index, Table};
use crate::{Error, Page, Paging, Result, Timestamp};

/// An alarm that has run out of attempts. It stays until it is redriven, or its actor sets or
/// deletes it.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct DeadAlarm {
    /// Its actor's class.
    pub class: String,
    /// Its actor's name.
    pub name: String,
    /// When it entered this list.
    pub at: Timestamp,
    /// How often its handler has failed.
    pub failures: u32,
    /// The last of those failures.
    pub error: Option<Error>,
}

pub(super) fn add_to_index(turn: &mut Turn) {
    let key = index::key(turn.id());
    let now = turn.now();
    turn.set_index(Index::DeadAlarms, &key, Some(&now));
}

pub(super) fn remove_from_index(turn: &mut Turn) {
    let key = index::key(turn.id());
    turn.set_index::<()>(Index::DeadAlarms, &key, None);
}

/// The actor's alarm, if that is dead.
async fn read_dead(view: &View) -> Result<Option<AlarmInfo>> {
    // A dead alarm is not due, so the present time does not matter.
    let alarm = super::info(view, Timestamp::default()).await?;
    Ok(alarm.filter(|alarm| alarm.due_at.is_none()))
}

fn cell_of(apps: &Apps, app: &str, actor: &ActorSummary) -> CellId {
    let class = apps.stored_class(app, &actor.class);
    CellId::new(Kind::Actor, app, &class, &actor.name)
}

/// An app's dead alarms, by class and then by name.
pub async fn list_dead(actors: &Actors, app: &str, paging: &Paging) -> Result<Page<DeadAlarm>> {
    let listed = actors.list(Index::DeadAlarms, app, None, paging).await?;
    let mut items = Vec::new();
    for entry in listed.items {
        let actor = cell_of(&actors.apps, app, &entry);
        let view = actors.cells.view(&actor).await?;
        if let Some(alarm) = read_dead(&view).await? {
            items.push(DeadAlarm {
                class: entry.class,
                name: entry.name,
                at: entry.created_at,
                failures: alarm.failures,
                error: alarm.error,
            });
        }
    }
    Ok(Page {
        items,
        next: listed.next,
    })
}

/// Builds the index for the apps in `shards` that were stored without one. Each app is searched
/// only once.
pub async fn backfill_dead_index(actors: &Actors, shards: &[Shard]) -> Result<()> {
    for app in actors.apps.names() {
        let cell = CellId::new(Kind::App, &app, "", "");
        if !shards.contains(&cell.shard()) {
            continue;
        }
        let view = actors.cells.view(&cell).await?;
        if view.get(Table::DeadAlarmsIndexed, b"").await?.is_some() {
            continue;
        }
        drop(view);
        backfill_app(actors, &app).await?;
        let mut turn = actors.cells.turn(&cell).await?;
        turn.put(Table::DeadAlarmsIndexed, b"", Bytes::new());
        turn.commit().await?;
    }
    Ok(())
}

async fn backfill_app(actors: &Actors, app: &str) -> Result<()> {
    let mut paging = Paging::default().limit(1000);
    loop {
        let page = actors.list(Index::Actors, app, None, &paging).await?;
        for entry in page.items {
            let actor = cell_of(&actors.apps, app, &entry);
            if read_dead(&actors.cells.view(&actor).await?)
                .await?
                .is_some()
            {
                actors.cells.ask(actors, &actor, IndexDeadAlarm).await?;
            }
        }
        let Some(next) = page.next else { return Ok(()) };
        paging = paging.cursor(next);
        // The embedded store may answer without ever yielding.
        tokio::task::yield_now().await;
    }
}

/// Puts the actor's alarm in the index of dead ones, if it is dead.
#[derive(Clone, Serialize, Deserialize)]
pub struct IndexDeadAlarm;

impl Request for IndexDeadAlarm {
    const NAME: &'static str = "actor.index-dead-alarm";
    type Service = Actors;
    type Reply = ();

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<()> {
        let mut turn = actors.cells.turn(actor).await?;
        if read_dead(&turn).await?.is_some() {
            add_to_index(&mut turn);
        }
        turn.commit().await
    }
}
