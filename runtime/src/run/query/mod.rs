//! Reading and listing runs. A query sees only what is durable, and takes no turn.

mod entries;
mod filter;
mod info;
mod job;
mod list;

use std::time::Duration;

pub use self::entries::LogEntry;
pub use self::filter::RunFilter;
pub use self::info::{Lease, RunArtifact, RunInfo};
pub use self::job::Job;
use super::log::{Head, no_such_run};
use super::messages::{Report, Score};
use super::report::{incidents, scores};
use crate::app::Apps;
use crate::base::text;
use crate::cell::{CellId, Cells, View};
use crate::metering::Balance;
use crate::store::keys::Table;
use crate::telemetry::{Incident, governor};
use crate::{ErrorKind, Result};

/// How long a query waits for a run that does not exist. A run that an actor's turn has started
/// appears a moment after that turn's caller has its id.
const ARRIVAL_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub struct Queries<'a> {
    cells: &'a Cells,
    apps: &'a Apps,
}

impl<'a> Queries<'a> {
    pub fn new(cells: &'a Cells, apps: &'a Apps) -> Self {
        Self { cells, apps }
    }

    /// The run's head, or `NotFound` if the run does not appear within a moment.
    pub async fn head(self, run: &CellId) -> Result<Head> {
        self.head_owned_by(run, None).await
    }

    /// As [`Queries::head`]. With an `owner`, a run that acts for another principal fails as a
    /// missing one does, and after as long.
    pub async fn head_owned_by(self, run: &CellId, owner: Option<&str>) -> Result<Head> {
        let is_owned = move |head: &Head| {
            owner.is_none_or(|owner| owner == head.state.spec.provenance.principal)
        };
        let read = |view: View| async move { Ok(self.visible_head(&view).await?.filter(is_owned)) };
        match tokio::time::timeout(ARRIVAL_TIMEOUT, self.cells.until(run, read)).await {
            Ok(found) => found,
            // The store may just be slow, so only a finished read shows that there is no run.
            Err(_) => {
                let head = self.find_head(run).await?;
                head.filter(is_owned).ok_or_else(|| no_such_run(run))
            }
        }
    }

    /// The run's head, if the run exists now.
    pub async fn find_head(self, run: &CellId) -> Result<Option<Head>> {
        self.visible_head(&self.cells.view(run).await?).await
    }

    /// A run is gone for its readers as soon as its erasure, or its actor's, has begun.
    async fn visible_head(self, run: &View) -> Result<Option<Head>> {
        let fences = &self.cells.fences;
        let is_erased = |head: &Head| {
            let spec = &head.state.spec;
            fences.has(run.id()) || fences.has_actor(run.id().app(), &spec.class, &spec.name)
        };
        Ok(Head::read(run).await?.filter(|head| !is_erased(head)))
    }

    /// A view of a run that exists.
    async fn view(self, run: &CellId) -> Result<View> {
        self.head(run).await?;
        self.cells.view(run).await
    }

    /// The run once it has ended, or as it is after `wait` of real time.
    pub async fn info(self, run: &CellId, wait: Duration) -> Result<RunInfo> {
        let mut head = self.head(run).await?;
        if head.state.outcome.is_none() && !wait.is_zero() {
            let read_if_ended = |view: View| async move {
                let head = self.visible_head(&view).await?;
                let head = head.ok_or_else(|| no_such_run(run))?;
                Ok(head.state.outcome.is_some().then_some(head))
            };
            head = match tokio::time::timeout(wait, self.cells.until(run, read_if_ended)).await {
                Ok(ended) => ended?,
                Err(_) => self.head(run).await?,
            };
        }
        self.info_with_output(run, head).await
    }

    /// A run as users see it, with its class under its current name, and without its output.
    pub fn info_of(self, app: &str, head: Head) -> RunInfo {
        let mut info = RunInfo::of(head);
        info.class = self.apps.shown_class(app, &info.class);
        info
    }

    /// As [`Queries::info_of`], with the run's output and its tree's usage.
    pub async fn info_with_output(self, run: &CellId, head: Head) -> Result<RunInfo> {
        let mut info = self.info_of(run.app(), head);
        if info.status.has_ended() {
            // A caller that sees the end must find the run's admission freed, its cost counted and
            // its audit entry written.
            self.cells.delivered(run, &governor(run.app())).await;
        }
        let view = self.cells.view(run).await?;
        info.output = Some(match &info.artifact {
            Some(artifact) => text::raw_json(artifact.text_via(self.cells, &view).await?),
            None => Box::default(),
        });
        if info.root == info.id {
            info.tree_usage = Some(Balance::read(&view).await?.spent.usage);
        }
        Ok(info)
    }

    pub async fn artifact(self, run: &CellId) -> Result<RunArtifact> {
        let state = self.head(run).await?.state;
        let Some(artifact) = state.outcome.and_then(|outcome| outcome.output) else {
            let message = format!("run {} has left no result", run.name());
            return Err(ErrorKind::NotFound.error(message));
        };
        let deployment = self.apps.version(run.app(), state.spec.version).await?;
        let class = deployment.class(&state.spec.class)?;
        let handler = class.find(&class.info.runs, "run handler", &state.spec.handler)?;
        let view = self.cells.view(run).await?;
        let json = artifact.text_via(self.cells, &view).await?;
        Ok(RunArtifact {
            artifact,
            schema: handler.output.clone(),
            value: text::raw_json(json),
        })
    }

    pub async fn report(self, run: &CellId) -> Result<Report> {
        let report = self.view(run).await?.json(Table::Report, b"").await?;
        report.ok_or_else(|| {
            let message = format!("run {} has not ended, so it has no report yet", run.name());
            ErrorKind::NotFound.error(message)
        })
    }

    /// The run's incidents, the oldest first.
    pub async fn incidents(self, run: &CellId) -> Result<Vec<Incident>> {
        incidents::of_run(&self.view(run).await?).await
    }

    pub async fn scores(self, run: &CellId) -> Result<Vec<Score>> {
        scores::of_run(&self.view(run).await?).await
    }
}
