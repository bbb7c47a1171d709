//! New runs from old ones: forks, restarts, redrives and replays.

mod inherit;
mod succession;

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

pub(super) use self::inherit::{Inherit, discard_abandoned_copy};
pub(super) use self::succession::{ClaimSuccession, WithdrawClaim};
use super::Runs;
use super::log::{self, Origin, OriginKind, Spec, State, Status, cell};
use super::messages::Start;
use super::query::RunInfo;
use super::start::{Create, create_on_owner, identify_by_key};
use crate::base::text;
use crate::cell::CellId;
use crate::telemetry::{Provenance, governor};
use crate::{Error, ErrorKind, Result};

/// A rerun that has made no progress for this long was cut off by a crash.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

/// Which version of the app a new run is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    /// The version of the run that it is made from.
    Same,
    /// The version that is being served.
    Current,
}

/// How a new run is made from another.
///
/// The `Debug` text of this and of [`Code`] is stored, as the fingerprint of a request with a key.
#[derive(Clone, Debug, PartialEq, serde::Serialize, Deserialize)]
pub enum Rerun {
    /// With the entries up to and including this one.
    Fork(u64),
    /// With the same input and a fresh log. The old run is cancelled if it is active.
    Restart,
    /// With the whole log of a dead run, from its last good effect. If the dead run has a successor
    /// already, that one is returned.
    Redrive,
    /// As a redrive, but a new run each time.
    Replay,
    /// As a replay, of a flow that has ended in any way, from the checkpoint before this node.
    ReplayFrom(String),
}

impl Rerun {
    fn kind(&self) -> OriginKind {
        match self {
            Self::Fork(_) => OriginKind::Fork,
            Self::Restart => OriginKind::Restart,
            Self::Redrive => OriginKind::Redrive,
            Self::Replay | Self::ReplayFrom(_) => OriginKind::Replay,
        }
    }

    /// A fork exists beside the old run. Every other rerun replaces the old run.
    fn is_fork(&self) -> bool {
        matches!(self, Self::Fork(_))
    }

    /// Checks that a run in the state `old` can be rerun in this way.
    fn check(&self, old: &State) -> Result<()> {
        let has_failed = matches!(old.status, Status::Failed | Status::TimedOut);
        let problem = match self {
            _ if old.spec.inbox => {
                "drains its actor's inbox, which only one run can; redrive its dead letters".into()
            }
            Self::ReplayFrom(_) if !old.status.has_ended() => {
                "has not ended; cancel it first".into()
            }
            Self::Fork(seq) if *seq > old.last_seq => {
                format!("has entries 0 to {}, and no entry {seq}", old.last_seq)
            }
            Self::Redrive | Self::Replay if !has_failed => format!(
                "is {}, and only one that failed or timed out can be taken up; fork or restart it",
                old.status.name()
            ),
            _ => return Ok(()),
        };
        Err(ErrorKind::Conflict.error(format!("run {} {problem}", old.spec.id)))
    }
}

/// Creates a run from the run `source`.
pub async fn rerun(
    runs: &Arc<Runs>,
    source: &CellId,
    how: Rerun,
    code: Code,
    key: Option<&str>,
    provenance: Provenance,
) -> Result<RunInfo> {
    let app = source.app();
    let head = runs.queries().head(source).await?;
    how.check(&head.state)?;
    if how == Rerun::Redrive
        && let Some(successor) = &head.redriven_as
    {
        let info = runs
            .queries()
            .info(&cell(app, successor)?, Duration::ZERO)
            .await;
        return info
            .map_err(|error| error.context(format_args!("it was taken up as run {successor}")));
    }

    let old = &head.state.spec;
    let mut start = start_like(runs, source, old, &how, code, provenance).await?;
    if how == Rerun::Redrive {
        start.identify(&[how.kind().name(), &old.id]);
    } else if let Some(key) = key {
        text::check_name(key, "the idempotency key", &runs.apps.host_config().limits)?;
        identify_by_key(runs, app, &mut start, &[how.kind().name(), &old.id, key]).await?;
        start.spec.fingerprint = Some(format!("{how:?} {code:?}"));
    }
    start.spec.provenance.keep_user_of(&old.provenance);

    let shared = runs.clone();
    let source = source.clone();
    let work = async move { create_from(&shared, &source, head.state, how, start).await };
    runs.cells.tasks.serve(work).await
}

/// A start with the handler, input and options of the run `source`, whose spec is `old`.
async fn start_like(
    runs: &Runs,
    source: &CellId,
    old: &Spec,
    how: &Rerun,
    code: Code,
    provenance: Provenance,
) -> Result<Start> {
    let app = source.app();
    let deployment = match code {
        Code::Same => runs.apps.version(app, old.version).await?,
        Code::Current => runs.apps.current(app)?,
    };
    let input = log::input(&runs.cells.view(source).await?).await?;
    let input = input.text(&runs.cells, app).await?;
    let class = deployment.class(&old.class)?;
    let actor = old.actor(app);
    let mut start = Start::new(
        &actor,
        class,
        &old.handler,
        &input,
        &old.options,
        provenance,
    )?;
    if let Rerun::ReplayFrom(node) = how {
        let graph = deployment.flow(class, &old.handler);
        let nodes = graph.iter().flat_map(|graph| &graph.nodes);
        let names = nodes.map(|node| (node.name.clone(), ())).collect();
        deployment.find(&names, "node in this run's flow named", node)?;
        start.spec.replay_from = Some(node.clone());
    }
    start.spec.origin = Some(Origin::new(old.id.clone(), how.kind()));
    if how.is_fork() {
        // An experiment must not replace the job that its user is shown.
        start.spec.options.job_id = None;
    }
    Ok(start)
}

/// Creates the new run from the run `source`, whose state is `from`. Unless the new run is a fork,
/// it first claims to be the successor of `source`.
async fn create_from(
    runs: &Arc<Runs>,
    source: &CellId,
    from: State,
    how: Rerun,
    start: Start,
) -> Result<RunInfo> {
    let id = start.spec.id.clone();
    let run = cell(source.app(), &id)?;
    let replaces_source = !how.is_fork();
    if replaces_source {
        let claimant = id.clone();
        let successor = runs
            .cells
            .ask(runs, source, ClaimSuccession { claimant })
            .await?;
        if how == Rerun::Redrive && successor != id {
            let successor = cell(source.app(), &successor)?;
            match runs.queries().info(&successor, Duration::ZERO).await {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    succession::check_claim_expired(&runs.cells, source).await?;
                }
                found => return found,
            }
        }
    }
    let created = if how == Rerun::Restart {
        create_on_owner(runs, run.clone(), Create(start)).await
    } else {
        let spec = start.spec;
        create_on_owner(runs, run.clone(), Inherit { from, how, spec }).await
    };
    match &created {
        Ok(_) => {
            runs.cells.delivered(&run, source).await;
            runs.cells.delivered(&run, &governor(run.app())).await;
        }
        Err(error) if replaces_source && surely_created_nothing(error) => {
            runs.cells
                .ask(runs, source, WithdrawClaim { claimant: id })
                .await?;
        }
        Err(_) => {}
    }
    created
}

/// Whether a run whose creation failed with this error is certain not to exist.
fn surely_created_nothing(error: &Error) -> bool {
    match error.kind() {
        ErrorKind::Overloaded => true,
        ErrorKind::IdempotencyMismatch | ErrorKind::Internal => false,
        _ => !error.is_host_fault(),
    }
}
