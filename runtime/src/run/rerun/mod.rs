//! New runs from old ones, and moving a run to other code.

mod inherit;
mod succession;

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::log::event::{Event, Origin, Status};
use super::log::journal::Head;
use super::log::state::State;
use super::requests::{ClaimSuccession, Create, Inherit, WithdrawClaim};
use super::start::Start;
use super::steering::Steering;
use super::{RunInfo, Runs, cell, log};
use crate::base::text;
use crate::cell::CellId;
use crate::telemetry::{Provenance, governor};
use crate::{Error, ErrorKind, Result};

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
    /// With the whole log of a dead run, from its last good effect. If it has been taken up, that run is found.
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

    fn check(
        &self,
        State {
            spec,
            status,
            last_seq,
            ..
        }: &State,
    ) -> Result<()> {
        let fault = match self {
            _ if spec.inbox => {
                "drains its actor's inbox, which only one run can; redrive its dead letters".into()
            }
            Self::ReplayFrom(_) if !status.has_ended() => "has not ended; cancel it first".into(),
            Self::Fork(seq) if seq > last_seq => {
                format!("has entries 0 to {last_seq}, and no entry {seq}")
            }
            Self::Redrive | Self::Replay
                if !matches!(status, Status::Failed | Status::TimedOut) =>
            {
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
        let app = source.app();
        let Head {
            state, redriven_as, ..
        } = self.head(source).await?;
        how.check(&state)?;
        if how == Rerun::Redrive
            && let Some(successor) = redriven_as
        {
            let info = self.info(&cell(app, &successor)?, Duration::ZERO).await;
            return info.map_err(|error| {
                error.context(format_args!("it was taken up as run {successor}"))
            });
        }
        let deployment = match code {
            Code::Same => self.apps.version(app, state.spec.version).await?,
            Code::Current => self.apps.current(app)?,
        };
        let input = log::input(&self.cells.view(source).await?).await?;
        let spec = &state.spec;
        let input = input.text(&self.cells, app).await?;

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
            let nodes = graph
                .iter()
                .flat_map(|graph| &graph.nodes)
                .map(|node| (node.name.clone(), ()))
                .collect();
            deployment.find(&nodes, "node in this run's flow named", node)?;
            start.spec.replay_from = Some(node.clone());
        }
        start.spec.origin = Some(Origin {
            run: spec.id.clone(),
            by: how.name().into(),
        });
        // An experiment must not take the place of the job that its user is shown.
        start
            .spec
            .options
            .job_id
            .take_if(|_| matches!(how, Rerun::Fork(_)));
        if how == Rerun::Redrive {
            start.identify(&[how.name(), &spec.id]);
        } else if let Some(key) = key {
            text::check_name(key, "the idempotency key", &self.apps.host_config().limits)?;
            self.identify_by_key(app, &mut start, &[how.name(), &spec.id, key])
                .await?;
            start.spec.fingerprint = Some(format!("{how:?} {code:?}"));
        }

        let runs = self.clone();
        let source = source.clone();
        self.cells
            .tasks
            .serve(async move { runs.make_from(&source, state, how, start).await })
            .await
    }

    /// Makes the new run. Unless that is a fork, it takes up the run `source`, which is in that state.
    async fn make_from(
        self: &Arc<Self>,
        source: &CellId,
        state: State,
        how: Rerun,
        start: Start,
    ) -> Result<RunInfo> {
        let id = start.spec.id.clone();
        let run = cell(source.app(), &id)?;
        let takes_up = !matches!(how, Rerun::Fork(_));
        if takes_up {
            let claim = ClaimSuccession {
                claimant: id.clone(),
            };
            let successor = self.cells.ask(self, source, claim).await?;
            if how == Rerun::Redrive && successor != id {
                match self
                    .info(&cell(source.app(), &successor)?, Duration::ZERO)
                    .await
                {
                    Err(error) if error.kind() == ErrorKind::NotFound => {
                        self.check_claim_has_lapsed(source).await?
                    }
                    found => return found,
                }
            }
        }
        let made = match how {
            Rerun::Restart => self.make(run.clone(), Create(start)).await,
            _ => {
                self.make(
                    run.clone(),
                    Inherit {
                        from: state,
                        how,
                        spec: start.spec,
                    },
                )
                .await
            }
        };
        match &made {
            Ok(_) => {
                self.cells.delivered(&run, source).await;
                self.cells.delivered(&run, &governor(run.app())).await;
            }
            Err(error) if takes_up && made_nothing(error) => {
                self.cells
                    .ask(self, source, WithdrawClaim { claimant: id })
                    .await?;
            }
            Err(_) => {}
        }
        made
    }

    /// Moves a run that is not at work to another version, if its log replays there.
    pub async fn migrate(
        self: &Arc<Self>,
        run: &CellId,
        version: Option<u64>,
        by: &str,
    ) -> Result<RunInfo> {
        let version = match version {
            Some(version) => version,
            None => self.apps.current(run.app())?.version,
        };
        let state = self.head(run).await?.state;
        if state.status == Status::Running || state.outcome.is_some() {
            let status = state.status.name();
            return Err(ErrorKind::Conflict.error(format!(
                "the run is {status}; only a waiting or paused run can move"
            )));
        }
        let expected = state.last_seq + 1;
        self.try_replay(run, state, version)
            .await
            .map_err(|error| error.context(format_args!("version {version}")))?;
        let mut journal = self.journal(run).await?;
        let steering = Steering::begin(&journal, by, "run.migrate");
        let mut result = journal.expect(expected);
        if result.is_ok() {
            self.workers.dismiss(run);
            result = journal.append(Event::Moved { version }).await;
        }
        steering.conclude(journal, result).await
    }
}

/// Whether the run surely does not exist, after its making failed with this error.
fn made_nothing(error: &Error) -> bool {
    match error.kind() {
        ErrorKind::Overloaded => true,
        ErrorKind::IdempotencyMismatch | ErrorKind::Internal => false,
        _ => !error.is_host_fault(),
    }
}
