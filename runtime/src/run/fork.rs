//! New runs from old ones, and moving a run to other code.

use std::sync::Arc;

use serde::Deserialize;

use super::admission::Application;
use super::event::{Event, Origin, Spec, Status};
use super::journal::{Child, Head, Journal};
use super::log::{self, Cursor};
use super::mail::{Mail, Watcher};
use super::requests::{self, Made, Request};
use super::start::Start;
use super::state::State;
use super::{RunInfo, Runs, cell};
use crate::cell::{CellId, Turn};
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::trail::{Provenance, governor};
use crate::{ErrorKind, Result, text};

/// Which version of the app a new run is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    /// That of the run that it is made from.
    Same,
    /// The one that is being served.
    Current,
}

/// How a new run is made from another.
#[derive(Clone, Debug, PartialEq, serde::Serialize, Deserialize)]
pub enum Rerun {
    /// With the entries up to and including this one.
    Fork(u64),
    /// With the same input and a fresh log. The other is cancelled if it is active.
    Restart,
    /// With the whole log of a dead run, from its last good effect. A second redrive finds the first.
    Redrive,
    /// As a redrive, but a new run each time.
    Replay,
    /// As a replay, of a flow that has ended in any way, from the checkpoint before that node.
    ReplayFrom(String),
}

impl Rerun {
    fn name(&self) -> &'static str {
        match self {
            Self::Fork(_) => "fork",
            Self::Restart => "restart",
            Self::Redrive => "redrive",
            Self::Replay | Self::ReplayFrom(_) => "replay",
        }
    }

    fn check(&self, State { spec, status, last_seq, .. }: &State) -> Result<()> {
        let fault = match self {
            _ if spec.inbox => "drains its actor's inbox, which only one run can; redrive its dead letters".into(),
            Self::ReplayFrom(_) if !status.has_ended() => "has not ended; cancel it first".into(),
            Self::Fork(seq) if seq > last_seq => format!("has entries 0 to {last_seq}, and no entry {seq}"),
            Self::Redrive | Self::Replay if !matches!(status, Status::Failed | Status::TimedOut) => {
                format!(
                    "is {}, and only one that failed or timed out can be taken up; fork or restart it",
                    status.name()
                )
            }
            _ => return Ok(()),
        };
        Err(ErrorKind::Conflict.error(format!("run {} {fault}", spec.id)))
    }
}

impl Runs {
    pub async fn rerun(
        self: &Arc<Self>,
        source: &CellId,
        how: Rerun,
        code: Code,
        key: Option<&str>,
        provenance: Provenance,
    ) -> Result<RunInfo> {
        let (app, state) = (source.app(), self.head(source).await?.state);
        how.check(&state)?;
        let deployment = match code {
            Code::Same => self.apps.version(app, state.spec.version).await?,
            Code::Current => self.apps.current(app)?,
        };
        let input = log::input(&self.cells.view(source).await?).await?;
        let (spec, input) = (&state.spec, input.text(&self.cells, app).await?);

        let mut start = Start::new(
            &spec.actor(app),
            deployment.class(&spec.class)?,
            &spec.handler,
            &input,
            &spec.options,
            provenance,
        )?;
        if let Rerun::ReplayFrom(node) = &how {
            let graph = deployment.flow(deployment.class(&spec.class)?, &spec.handler);
            let nodes = graph.iter().flat_map(|graph| &graph.nodes).map(|node| (node.name.clone(), ())).collect();
            deployment.find(&nodes, "node in this run's flow named", node)?;
            start.spec.replay_from = Some(node.clone());
        }
        start.spec.origin = Some(Origin { run: spec.id.clone(), by: how.name().into() });
        // An experiment must not take the place of the job that its user is shown.
        start.spec.options.job_id.take_if(|_| matches!(how, Rerun::Fork(_)));
        if how == Rerun::Redrive {
            start.identify(&[how.name(), &spec.id]);
        } else if let Some(key) = key {
            text::check_name(key, "the idempotency key", &self.apps.policy().limits)?;
            start.identify(&[how.name(), &spec.id, key]);
            start.spec.fingerprint = Some(format!("{how:?} {code:?}"));
        }

        let (runs, source) = (self.clone(), source.clone());
        let work = async move {
            let (cancel, supersedes) = (how == Rerun::Restart, !matches!(how, Rerun::Fork(_)));
            let run = cell(source.app(), &start.spec.id)?;
            let request = if cancel {
                Request::Admit(start.into())
            } else {
                Request::Inherit(state.into(), how, start.spec.into())
            };
            let info = runs.make(run.clone(), request).await?;
            if supersedes {
                requests::ask::<()>(&runs.cells, &source, &Request::Superseded { by: info.id.clone(), cancel }).await?;
            }
            runs.cells.delivered(&run, &governor(run.app())).await;
            Ok(info)
        };
        self.cells.tasks.serve(work).await
    }

    /// Copies the log a page to a turn. The run exists only once the last of them has written its head.
    pub(super) async fn inherit(self: &Arc<Self>, run: &CellId, from: &State, how: &Rerun, spec: Spec) -> Result<Made> {
        let view = self.cells.view(&cell(run.app(), &from.spec.id)?).await?;
        let last_seq = if let Rerun::Fork(seq) = how { *seq } else { from.last_seq };
        let (mut cursor, mut head) = (Cursor::default(), None);
        loop {
            let turn = self.cells.turn(run).await?;
            if let Some(made) = Head::read(&turn).await? {
                return turn.commit().await.and(Made::earlier(made, &spec));
            }
            cursor.read_page(&view).await?;
            if cursor.needs_page() {
                // Retention has removed it meanwhile.
                return discard(turn).await.and(Err(super::no_such_run(view.id())));
            }
            let mut journal = match head.take() {
                Some(head) => Journal::unsaved(self, turn, head),
                None => {
                    self.check_room(run.app(), &spec)?;
                    let first = cursor.take()?;
                    let Event::Started { run, input } = first.event()? else { return Err(record::damaged("no start")) };
                    Journal::create(self, turn, run, input, first.at)?
                }
            };
            while cursor.seq <= last_seq && !cursor.needs_page() {
                let entry = cursor.take()?;
                journal.append_at(&entry.event()?, entry.at).await?;
            }
            if cursor.seq > last_seq {
                let spec = Spec { seed: from.spec.seed.clone(), ..spec };
                let ruling = match self.apply(run.app(), Application::of(&spec, true)).await {
                    Ok(ruling) => ruling,
                    Err(denial) => return discard(journal.turn).await.and(Err(denial)),
                };
                let retry = !matches!(how, Rerun::Fork(_));
                journal.append_at(&Event::Forked { run: spec, retry }, journal.now()).await?;
                journal.adopt_children(from.outcome.is_some()).await?;
                journal.obey(ruling).await?;
                return journal.announce().await;
            }
            head = Some(journal.head);
            journal.turn.commit().await?;
        }
    }

    /// Moves a run that is not at work to another version, if its log replays there.
    pub async fn migrate(self: &Arc<Self>, run: &CellId, version: Option<u64>) -> Result<RunInfo> {
        let version = match version {
            Some(version) => version,
            None => self.apps.current(run.app())?.version,
        };
        let state = self.head(run).await?.state;
        if state.status == Status::Running || state.outcome.is_some() {
            let status = state.status.name();
            return Err(
                ErrorKind::Conflict.error(format!("the run is {status}; only a waiting or paused run can move"))
            );
        }
        let expected = state.last_seq + 1;
        self.try_replay(run, state, version).await.map_err(|error| error.context(format_args!("version {version}")))?;
        let mut journal = self.journal(run).await?;
        let mut result = journal.expect(expected);
        if result.is_ok() {
            self.workers.dismiss(run);
            result = journal.append(Event::Moved { version }).await;
        }
        journal.conclude(result).await
    }
}

/// Removes what earlier turns copied for a run that is not to be.
async fn discard(mut turn: Turn) -> Result<()> {
    turn.roll_back();
    super::payload::forget_references(&mut turn).await?;
    turn.erase().await?;
    turn.commit().await
}

impl Journal {
    /// Asks to hear of the inherited children. They stay the other run's to cancel while that is active.
    async fn adopt_children(&mut self, source_has_ended: bool) -> Result<()> {
        let own_id = self.state().spec.id.clone();
        for (key, value) in self.turn.scan(Table::Children, Scan::all()).await? {
            let (child, id): (Child, String) = (record::decode(&value)?, String::from_utf8_lossy(&key).into());
            if child.ended.is_none() {
                Mail::Watch(Watcher { run: own_id.clone(), known_as: id.clone() }).post(&mut self.turn, &id).await?;
            }
            self.turn.put_record(Table::Children, &key, &Child { owned: child.owned && source_has_ended, ..child });
        }
        Ok(())
    }
}
