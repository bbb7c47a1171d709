//! The two requests by which an erasure removes a run: [`Stop`], and later [`Erase`].

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Runs;
use super::lifecycle::{self, children};
use super::log::{Cursor, Event, Head, Journal, Outcome, Status};
use super::report::{causes, scores};
use super::requests::Remove;
use crate::cell::{CellId, Request, View, Work};
use crate::store::Scan;
use crate::store::keys::Table;
use crate::{ErrorKind, Result};

/// Ends a run at once, without a clean-up, and waits until its mail has arrived. Ending it in the
/// usual way frees its admission and its slots, and tells the runs that wait for it.
///
/// The reply is `None` if there is no such run.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stop;

/// What a run has left outside its own cell.
#[derive(Serialize, Deserialize)]
pub struct Stopped {
    pub actor: CellId,
    /// The digests of the artifacts that its log refers to.
    pub artifacts: BTreeSet<String>,
    /// The ids under which actors may keep their answers to its calls.
    pub calls: BTreeSet<String>,
    /// The ids of the children that it owns, and of the runs that have scored it.
    pub dependents: Vec<String>,
}

impl Request for Stop {
    const NAME: &'static str = "run.stop-for-erasure";
    type Service = Arc<Runs>;
    type Reply = Option<Stopped>;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<Option<Stopped>> {
        let Some(actor) = end(runs, run).await? else {
            return Ok(None);
        };
        let view = runs.cells.view(run).await?;
        let mut stopped = Stopped {
            actor,
            artifacts: BTreeSet::new(),
            calls: BTreeSet::new(),
            dependents: children::active(&view).await?,
        };
        for score in scores::of_run(&view).await? {
            stopped.dependents.push(score.by_run);
        }
        stopped.read_log(&view).await?;
        for caused in causes::of_run(&view, Scan::all()).await? {
            stopped.calls.insert(caused.id);
        }
        // A run that takes this one up needs those answers, unless it is erased too.
        let is_actor_erased = runs.cells.fences.has(&stopped.actor);
        for (id, _) in view.scan(Table::UnansweredCalls, Scan::all()).await? {
            let id = String::from_utf8_lossy(&id).into_owned();
            if is_actor_erased {
                stopped.calls.insert(id);
            } else {
                stopped.calls.remove(&id);
            }
        }
        Ok(Some(stopped))
    }
}

impl Stopped {
    async fn read_log(&mut self, run: &View) -> Result<()> {
        let mut cursor = Cursor::default();
        loop {
            cursor.read_page(run).await?;
            if cursor.needs_page() {
                return Ok(());
            }
            while !cursor.needs_page() {
                let event = cursor.take()?.event()?;
                if let Some(artifact) = event.artifact()
                    && !artifact.is_small()
                {
                    self.artifacts.insert(artifact.digest.clone());
                }
                self.artifacts.extend(event.files().iter().cloned());
                if let Event::EffectCompleted { effect, .. } = event
                    && effect.kind == "call"
                {
                    self.calls.insert(effect.id);
                }
            }
        }
    }
}

/// Ends the run if it is active, and empties its outbox. Returns its actor, if the run exists.
async fn end(runs: &Arc<Runs>, run: &CellId) -> Result<Option<CellId>> {
    let mut turn = runs.cells.turn(run).await?;
    let Some(head) = Head::take(&mut turn).await? else {
        turn.commit().await?;
        return Ok(None);
    };
    let actor = head.state.spec.actor(run.app());
    let mut journal = Journal::resume(runs, turn, head);
    if journal.state().outcome.is_none() {
        let error = ErrorKind::Cancelled.error("the run was erased");
        lifecycle::end(&mut journal, Outcome::of(Status::Cancelled, Some(error))).await?;
    }
    journal.commit().await?;
    runs.cells.empty_outbox(run).await?;
    Ok(Some(actor))
}

/// Removes a run, and returns once none of its rows is left.
#[derive(Clone, Serialize, Deserialize)]
pub struct Erase;

impl Request for Erase {
    const NAME: &'static str = "run.erase";
    type Service = Arc<Runs>;
    type Reply = ();

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<()> {
        // Mail that has come since the run was stopped can have made it send more.
        while !Remove.answer(runs, run).await? && end(runs, run).await?.is_some() {}
        runs.cells.until_done(run, &Work::Purge).await
    }
}

impl Runs {
    /// Drops all that this node keeps in memory for the runs of an app that is being deleted.
    pub fn forget_app(&self, app: &str) {
        let is_of_app = |run: &CellId| run.app() == app;
        self.deferred.take(is_of_app);
        self.workers.dismiss_all(is_of_app);
        self.set_halted(app, &BTreeSet::new());
    }
}
