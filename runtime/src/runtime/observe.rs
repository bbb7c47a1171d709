//! Reports, incidents, events, the world model and metrics, through their handles.

use std::time::Duration;

use futures_util::{Stream, TryStreamExt, stream};

use super::{App, Run, Runtime};
use crate::telemetry::incident;
use crate::{
    Error, Evaluation, Incident, Job, Link, NodeInfo, Page, Paging, Report, Result, RunArtifact,
    RunEvent, Score, Stat, World, flow, observe,
};

impl Runtime {
    /// This process's metrics, as OpenMetrics text.
    pub fn metrics(&self) -> String {
        let parts = &self.0;
        let mut queued = Vec::new();
        for app in parts.apps.names() {
            let count = parts.runs.pressure(&app).queued as usize;
            queued.push((app, count));
        }
        let instances = [
            ("actor", parts.actors.residents.count()),
            ("run", parts.runs.instance_count()),
            ("web", parts.handlers.count()),
        ];
        parts.apps.host_config().metrics.render(&queued, &instances)
    }
}

impl App {
    /// Its incidents, the newest first.
    pub async fn incidents(&self, paging: &Paging) -> Result<Page<Incident>> {
        self.parts().apps.check(&self.name)?;
        incident::of_app(&self.parts().cells, &self.name, paging).await
    }

    /// The events of the runs that have ended, from number `seq` on.
    pub async fn run_events(&self, seq: u64, paging: &Paging) -> Result<Page<RunEvent>> {
        self.parts()
            .governors
            .events
            .list(&self.name, seq, paging)
            .await
    }

    /// As [`App::run_events`], with each event as soon as it is durable. The stream never ends.
    pub fn tail_run_events(&self, seq: u64) -> impl Stream<Item = Result<RunEvent>> + Send + use<> {
        let pages = stream::try_unfold((self.clone(), seq), |(app, seq)| async move {
            let events = app.parts().governors.events.tail(&app.name, seq).await?;
            let next = events.last().map_or(seq, |last| last.seq + 1);
            Ok::<_, Error>(Some((
                stream::iter(events.into_iter().map(Ok)),
                (app, next),
            )))
        });
        pages.try_flatten()
    }

    /// How its runs have fared over the last `window`: by the minute for up to six hours, and else
    /// by the hour.
    pub async fn stats(&self, window: Duration) -> Result<Vec<Stat>> {
        self.parts().governors.costs.stats(&self.name, window).await
    }

    /// What its active runs are doing, and what they wait for.
    pub async fn world(&self) -> Result<World> {
        observe::world(&self.parts().runs, &self.parts().pools, &self.name).await
    }

    /// The causes of a run, an effect or a job, back to the first trigger and principal.
    pub async fn why(&self, id: &str) -> Result<Vec<Link>> {
        self.parts().apps.check(&self.name)?;
        observe::why(&self.parts().runs, &self.name, id).await
    }

    /// The newest run that was started with that job id.
    pub async fn run_of_job(&self, job_id: &str) -> Result<Run> {
        self.parts().apps.check(&self.name)?;
        let queries = self.parts().runs.queries();
        let run = queries.run_of_job(&self.name, job_id).await?;
        Ok(self.run(run.name()))
    }
}

impl Run {
    /// Its report, once it has ended.
    pub async fn report(&self) -> Result<Report> {
        self.runs().queries().report(&self.cell()?).await
    }

    /// Its result, with the schema of its type.
    pub async fn artifact(&self) -> Result<RunArtifact> {
        self.runs().queries().artifact(&self.cell()?).await
    }

    /// Its incidents, the oldest first.
    pub async fn incidents(&self) -> Result<Vec<Incident>> {
        self.runs().queries().incidents(&self.cell()?).await
    }

    /// The evaluations of policy that were about it, the oldest first.
    pub async fn evaluations(&self, paging: &Paging) -> Result<Page<Evaluation>> {
        self.app
            .parts()
            .governors
            .evaluations
            .of_run(&self.app.name, self.cell()?.name(), paging)
            .await
    }

    /// What evaluators have made of it.
    pub async fn scores(&self) -> Result<Vec<Score>> {
        self.runs().queries().scores(&self.cell()?).await
    }

    /// The nodes of a flow, each after those that it depends on.
    pub async fn nodes(&self) -> Result<Vec<NodeInfo>> {
        flow::nodes(self.runs(), &self.cell()?).await
    }

    /// What its end user may be shown of it.
    pub async fn job(&self) -> Result<Job> {
        self.runs().queries().job(&self.cell()?).await
    }
}
