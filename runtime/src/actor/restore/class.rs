//! Restoring all actors of a class, a page of them at a time.
//!
//! The progress is kept in the class's own cell: an actor's cell with an empty name, which no actor
//! can have. Its due work goes on after a crash, and an actor that is asked twice is restored once.

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::one::Restore;
use super::point::{class_bookmark, describe};
use super::{RestorePoint, class_with_history};
use crate::actor::Actors;
use crate::actor::lookup::log;
use crate::cell::{CellId, Kind, Moment, Request, Turn, View, Work};
use crate::store::Scan;
use crate::store::keys::{self, Index, Table};
use crate::telemetry::{AuditEvent, governor};
use crate::{Error, ErrorKind, Result};

const ACTORS_PER_TURN: usize = 512;
const ACTORS_AT_ONCE: usize = 16;
/// The key of the job in `Table::Restore`. An actor's own job has the empty key.
const JOB: &[u8] = b"class";

/// How far the restore of a class has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct ClassRestore {
    /// Restoring the class, or one of its actors, to this bookmark undoes the restore.
    pub bookmark: String,
    /// Whether it has ended.
    pub done: bool,
    /// How many actors went back.
    pub restored: u64,
    /// How many had not changed since then.
    pub unchanged: u64,
    /// How many could not go back, and were left as they are. The app's log names them.
    pub failed: u64,
    /// The first of those failures.
    pub error: Option<Error>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Job {
    id: u64,
    moment: Moment,
    by: String,
    /// The last actor that has been dealt with, as its key in the index. Erasing that actor leaves
    /// it here only until the job moves on.
    cursor: Option<Vec<u8>>,
    progress: ClassRestore,
}

pub fn is_class_cell(cell: &CellId) -> bool {
    cell.name().is_empty()
}

fn class_cell(actors: &Actors, app: &str, class: &str) -> Result<CellId> {
    let deployment = actors.apps.current(app)?;
    let class = deployment.class(class)?;
    Ok(CellId::new(Kind::Actor, app, &class.stored_name, ""))
}

async fn read_job(view: &View) -> Result<Option<Job>> {
    view.json(Table::Restore, JOB).await
}

/// Restores each actor of the class, and returns when all have been dealt with.
pub async fn restore_class(
    actors: &Actors,
    app: &str,
    class: &str,
    point: &RestorePoint,
    by: &str,
) -> Result<ClassRestore> {
    let cell = class_cell(actors, app, class)?;
    let class = class_with_history(&actors.apps, &cell)?;
    let moment = point.moment(actors, app, &class).await?;
    if matches!(moment, Moment::Marked(_)) {
        return Err(ErrorKind::InvalidRequest.error(
            "that bookmark is one actor's; a class goes back to a time, to before a version, or to \
             the bookmark with which a restore of the class answered",
        ));
    }
    let id = rand::random();
    let request = BeginClassRestore {
        id,
        moment,
        by: by.into(),
    };
    actors.cells.ask(actors, &cell, request).await?;
    let when_done = |view: View| async move {
        match read_job(&view).await? {
            Some(job) if job.id == id => Ok(job.progress.done.then_some(job.progress)),
            _ => Err(ErrorKind::Conflict
                .error("the restore has ended, and another has begun; the audit chain has both")),
        }
    };
    let progress = actors.cells.until(&cell, when_done).await?;
    actors.cells.delivered(&cell, &governor(app)).await;
    Ok(progress)
}

/// The class's latest restore, which may still be under way.
pub async fn last_class_restore(actors: &Actors, app: &str, class: &str) -> Result<ClassRestore> {
    let view = actors.cells.view(&class_cell(actors, app, class)?).await?;
    match read_job(&view).await? {
        Some(job) => Ok(job.progress),
        None => Err(ErrorKind::NotFound.error(format!("class `{class}` has never been restored"))),
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct BeginClassRestore {
    id: u64,
    moment: Moment,
    by: String,
}

impl Request for BeginClassRestore {
    const NAME: &'static str = "actor.restore-class";
    type Service = Actors;
    type Reply = ();

    async fn answer(self, actors: &Actors, cell: &CellId) -> Result<()> {
        let mut turn = actors.cells.turn(cell).await?;
        match read_job(&turn).await? {
            Some(job) if job.id == self.id => return turn.commit().await,
            Some(job) if !job.progress.done => {
                return Err(ErrorKind::Conflict
                    .error("the class is being restored already; try again once that has ended"));
            }
            _ => {}
        }
        let progress = ClassRestore {
            bookmark: class_bookmark(self.id, turn.now()),
            ..ClassRestore::default()
        };
        let job = Job {
            id: self.id,
            moment: self.moment,
            by: self.by,
            cursor: None,
            progress,
        };
        turn.put_json(Table::Restore, JOB, &job);
        turn.due_at_once(&Work::Restore).await?;
        job.audit(&mut turn, "started").await?;
        turn.commit().await
    }
}

impl Job {
    async fn audit(&self, turn: &mut Turn, outcome: &str) -> Result<()> {
        let details = json!({
            "class": turn.id().class(),
            "to": describe(self.moment),
            "undo": self.progress.bookmark,
            "restored": self.progress.restored,
            "failed": self.progress.failed,
        });
        AuditEvent::new(&self.by, "class.restore", outcome, details)
            .post(turn)
            .await
    }

    /// Restores these actors at once. After a passing fault of the host, it is to be called again.
    async fn restore(&mut self, actors: &Actors, group: &[CellId]) -> Result<()> {
        let request = Restore {
            id: self.id,
            moment: self.moment,
            by: self.by.clone(),
            is_of_class: true,
        };
        let mut restores = Vec::new();
        for actor in group {
            restores.push(actors.cells.ask(actors, actor, request.clone()));
        }
        let results = join_all(restores).await;
        for (actor, result) in group.iter().zip(results) {
            match result {
                Ok(Some(_)) => self.progress.restored += 1,
                Ok(None) => self.progress.unchanged += 1,
                // The actor has been deleted meanwhile.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) if error.is_host_fault() && error.kind() != ErrorKind::StoreDamaged => {
                    return Err(error);
                }
                Err(error) => {
                    log(&actors.apps, actor, format_args!("not restored: {error}"));
                    self.progress.failed += 1;
                    self.progress.error.get_or_insert(error);
                }
            }
        }
        Ok(())
    }
}

/// Restores the next page of actors. Only the cell's driver calls this, so one page is under way at
/// a time.
pub async fn restore_next_actors(actors: &Actors, cell: &CellId) -> Result<()> {
    let turn = actors.cells.turn(cell).await?;
    let job = read_job(&turn).await?;
    turn.commit().await?;
    let Some(mut job) = job.filter(|job| !job.progress.done) else {
        return Ok(());
    };

    let prefix = keys::names(&[cell.app(), cell.class()]);
    let mut page = Scan::prefix(&prefix).limit(ACTORS_PER_TURN);
    if let Some(cursor) = &job.cursor {
        page = page.after(cursor);
    }
    let entries = actors.cells.index(Index::Actors, page).await?;
    let mut ids = Vec::new();
    for (key, _) in &entries {
        // An entry's key is the actor's id without its kind.
        ids.push(CellId::decode(
            &[&[Kind::Actor as u8][..], &key[..]].concat(),
        )?);
    }
    for group in ids.chunks(ACTORS_AT_ONCE) {
        job.restore(actors, group).await?;
    }

    let mut turn = actors.cells.turn(cell).await?;
    if read_job(&turn).await?.is_none() {
        // The app has been deleted meanwhile.
        return turn.commit().await;
    }
    job.cursor = entries.last().map(|(key, _)| key.to_vec());
    if entries.len() < ACTORS_PER_TURN {
        job.cursor = None;
        job.progress.done = true;
        job.audit(&mut turn, "done").await?;
        turn.set_due(&Work::Restore, None).await?;
    }
    turn.put_json(Table::Restore, JOB, &job);
    turn.commit().await
}
