//! The list of an app's dead alarms: those that have run out of attempts.

use serde::Serialize;

use super::requests::IndexDeadAlarm;
use super::{Actors, admin, alarm};
use crate::cell::{CellId, Kind, Turn, View};
use crate::store::Shard;
use crate::store::keys::{Index, Table};
use crate::{Error, Page, Paging, Result, Timestamp};

/// An alarm that has run out of attempts. It stays until it is redriven, or its actor sets or deletes it.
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
    let key = admin::index_key(turn.id());
    let now = turn.now();
    turn.set_index(Index::DeadAlarms, &key, Some(&now));
}

pub(super) fn remove_from_index(turn: &mut Turn) {
    let key = admin::index_key(turn.id());
    turn.set_index::<()>(Index::DeadAlarms, &key, None);
}

/// The actor's alarm, if that is dead.
pub(super) async fn read(view: &View) -> Result<Option<alarm::AlarmInfo>> {
    // An alarm that has died is not due, so the present time does not matter.
    Ok(alarm::info(view, Timestamp::default())
        .await?
        .filter(|alarm| alarm.due_at.is_none()))
}

impl Actors {
    /// An app's dead alarms, by class and then by name.
    pub async fn dead_alarms(&self, app: &str, paging: &Paging) -> Result<Page<DeadAlarm>> {
        let listed = self.list(Index::DeadAlarms, app, None, paging).await?;
        let mut items = Vec::new();
        for entry in listed.items {
            let actor = CellId::new(
                Kind::Actor,
                app,
                &self.apps.stored_class(app, &entry.class),
                &entry.name,
            );
            if let Some(alarm) = read(&self.cells.view(&actor).await?).await? {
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

    /// Completes the index for the apps in these shards that were stored without one. Each app is searched once.
    pub(super) async fn index_stored_dead_alarms(&self, shards: &[Shard]) -> Result<()> {
        for app in self.apps.names() {
            let cell = CellId::new(Kind::App, &app, "", "");
            if !shards.contains(&cell.shard()) {
                continue;
            }
            if self
                .cells
                .view(&cell)
                .await?
                .get(Table::DeadAlarmsIndexed, b"")
                .await?
                .is_some()
            {
                continue;
            }
            self.search_for_dead_alarms(&app).await?;
            let mut turn = self.cells.turn(&cell).await?;
            turn.put(Table::DeadAlarmsIndexed, b"", Default::default());
            turn.commit().await?;
        }
        Ok(())
    }

    async fn search_for_dead_alarms(&self, app: &str) -> Result<()> {
        let mut paging = Paging::default().limit(1000);
        loop {
            let page = self.list(Index::Actors, app, None, &paging).await?;
            for entry in page.items {
                let actor = CellId::new(
                    Kind::Actor,
                    app,
                    &self.apps.stored_class(app, &entry.class),
                    &entry.name,
                );
                if read(&self.cells.view(&actor).await?).await?.is_some() {
                    self.cells.ask(self, &actor, IndexDeadAlarm).await?;
                }
            }
            let Some(next) = page.next else { return Ok(()) };
            paging = paging.cursor(next);
            // The embedded store answers without ever yielding.
            tokio::task::yield_now().await;
        }
    }
}
