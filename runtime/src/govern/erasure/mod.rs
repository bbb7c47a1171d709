//! Erasing an actor, a run or an app. `docs/erasing.md` says what that covers.
//!
//! An erasure is a row of the governor's cell, and the governor's due work, so it resumes after a
//! crash and on another node. Meanwhile a [fence](crate::cell::Fences) closes its target on every
//! node. An app's erasures are done one after the other.
//!
//! Every step can be repeated. What a step learns from rows that it is about to remove goes in the
//! `inventory` first.
//!
//! - `eraser` has the steps for an actor or a run, in their order. `runs` finds and removes the
//!   runs, `traces` cleans the app's other cells, and `records` the governor's own tables.
//! - `app` deletes an app.

mod app;
mod eraser;
mod inventory;
mod records;
mod runs;
mod traces;

use std::sync::Arc;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

use self::eraser::Eraser;
use super::Governors;
use crate::Result;
use crate::base::text;
use crate::cell::{CellId, Kind, Request, Route, View, Work};
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::telemetry::{AuditEvent, governor};

/// An erasure that is under way. It is stored as JSON, under its target's cell.
#[derive(Clone, Serialize, Deserialize)]
struct Erasure {
    /// Random. It tells this erasure from a later one of the same target.
    id: String,
    by: String,
    /// Whether its audit entry is written, and its fence is down.
    is_done: bool,
}

async fn read(governor: &View, target: &CellId) -> Result<Option<Erasure>> {
    governor.json(Table::Erasures, target.as_bytes()).await
}

async fn find_deletion(governor: View) -> Result<Option<Erasure>> {
    read(&governor, &CellId::of_app(governor.id().app())).await
}

pub(super) fn routes(governors: &Arc<Governors>) -> [Route; 3] {
    [
        Route::new::<Begin, _>(governors),
        Route::new::<eraser::CloseActor, _>(governors),
        Route::new::<traces::Forget, _>(governors),
    ]
}

/// Erases an actor or a run, or deletes the app whose own cell `target` is. Returns once that is
/// done. It goes on if the caller goes away.
pub async fn erase(governors: &Governors, target: &CellId, by: &str) -> Result<()> {
    let cells = governors.cells.cells();
    let governor = governor(target.app());
    loop {
        let begin = Begin {
            target: target.clone(),
            by: by.into(),
        };
        let begun = cells.ask(governors, &governor, begin).await?;
        let id = &begun.id;
        let has_ended = |view: View| async move {
            let stored = read(&view, target).await?;
            Ok(stored.is_none_or(|stored| stored.id != *id).then_some(()))
        };
        cells.until(&governor, has_ended).await?;
        // If that erasure had taken its fence down already, the actor may have been used since.
        if !begun.is_done || target.kind() != Kind::Actor {
            return Ok(());
        }
    }
}

/// Stores an erasure, unless the target has one. The reply is the erasure that is stored.
#[derive(Clone, Serialize, Deserialize)]
struct Begin {
    target: CellId,
    by: String,
}

impl Request for Begin {
    const NAME: &'static str = "governor.begin-erasure";
    type Service = Governors;
    type Reply = Erasure;

    async fn answer(self, governors: &Governors, governor: &CellId) -> Result<Erasure> {
        let cells = governors.cells.cells();
        let mut turn = cells.turn_behind_fence(governor).await?;
        if let Some(stored) = read(&turn, &self.target).await? {
            turn.commit().await?;
            return Ok(stored);
        }
        cells.fences.check(governor)?;
        let erasure = Erasure {
            id: text::random_id(),
            by: self.by,
            is_done: false,
        };
        turn.put_json(Table::Erasures, self.target.as_bytes(), &erasure);
        turn.set_fence(&self.target, true);
        turn.due_at_once(&Work::Erase).await?;
        turn.commit().await?;
        cells.announce(governor).await?;
        Ok(erasure)
    }
}

/// Does the app's next erasure. The work stays due until none is left.
pub(super) async fn advance(governors: &Governors, governor: &CellId) -> Result<()> {
    let cells = governors.cells.cells();
    let mut turn = cells.turn_behind_fence(governor).await?;
    // The app's deletion goes first, since its fence stops all other erasures.
    let app = CellId::of_app(governor.app());
    let next = match read(&turn, &app).await? {
        Some(deletion) => Some((app, deletion)),
        None => match turn.first(Table::Erasures, Scan::all()).await? {
            Some((key, value)) => Some((CellId::decode(&key)?, record::decode_json(&value)?)),
            None => None,
        },
    };
    let Some((target, erasure)) = next else {
        turn.set_due(&Work::Erase, None).await?;
        return turn.commit().await;
    };
    turn.commit().await?;
    cells.note_erasure().await?;

    if !erasure.is_done {
        cells.announce(governor).await?;
        let (action, details) = if target.kind() == Kind::App {
            app::wipe(cells, governor).await?;
            ("app.delete", json!({}))
        } else {
            let eraser = Eraser::open(governors, &target).await?;
            let runs = tokio::select! {
                runs = eraser.erase().boxed() => runs?,
                () = cells.watch(governor, find_deletion) => return Ok(()),
            };
            match target.kind() {
                Kind::Actor => (
                    "actor.erase",
                    json!({"class": target.class(), "runs": runs}),
                ),
                _ => ("run.erase", json!({"run": target.name(), "runs": runs})),
            }
        };
        // Each node forgets what the work that was still under way has left in its memory.
        cells.announce(governor).await?;
        let event = AuditEvent::new(&erasure.by, action, "done", details);
        finish(governors, &target, erasure, event).await?;
    }
    cells.announce(governor).await?;
    inventory::remove(cells, &target).await?;
    let mut turn = cells.turn_behind_fence(governor).await?;
    turn.delete(Table::Erasures, target.as_bytes());
    turn.commit().await
}

/// Writes the erasure's audit entry and takes its fence down, in one turn.
async fn finish(
    governors: &Governors,
    target: &CellId,
    mut erasure: Erasure,
    event: AuditEvent,
) -> Result<()> {
    let cells = governors.cells.cells();
    let mut turn = cells.turn_behind_fence(&governor(target.app())).await?;
    let stored = read(&turn, target).await?;
    if stored.is_none_or(|stored| stored.id != erasure.id || stored.is_done) {
        // Another node has had the governor meanwhile, and has finished it.
        return turn.commit().await;
    }
    if target.kind() == Kind::App {
        app::finish(&mut turn).await?;
    }
    governors.audit.append(&mut turn, event).await?;
    erasure.is_done = true;
    turn.put_json(Table::Erasures, target.as_bytes(), &erasure);
    turn.set_fence(target, false);
    turn.commit().await
}

/// Drops what this node keeps in memory of the actors and apps that are being erased.
pub(super) async fn forget_in_memory(governors: &Governors, only: Option<&str>) {
    let runs = &governors.runs;
    for target in runs.cells.fences.all() {
        let app = target.app();
        if only.is_some_and(|only| only != app) {
            continue;
        }
        match target.kind() {
            Kind::Actor => {
                runs.actors.forget(|actor| *actor == target);
                runs.apps.logs(app).forget(&target);
            }
            Kind::App => {
                runs.actors.forget(|actor| actor.app() == app);
                runs.actors.isolation().replace(app, std::iter::empty());
                runs.forget_app(app);
                governors.tokens.end_watches(app).await;
            }
            _ => {}
        }
    }
}
