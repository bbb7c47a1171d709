//! Routes for what has become of runs: reports, incidents, costs, events and the world model.

use axum::Json;
use axum::extract::State;
use futures_util::TryStreamExt;
use schemars::JsonSchema;
use serde::Deserialize;

use super::extract::{Of, Query};
use super::openapi::Shaped;
use super::routes::{Guard, Routes};
use super::runs::Named;
use super::sse::{self, Position};
use super::{Api, whole};
use crate::Capability::*;
use crate::base::limits::parse_duration;
use crate::{Cost, Dimension, Job, Page, Paging, Result, RunEvent, Stat, Timestamp};

pub fn add(routes: &mut Routes) {
    routes.get(
        "R/report",
        RunsRead,
        "Show a run's report",
        async |Named(run, _)| run.report().await.map(Json),
    );
    routes.get(
        "R/artifact",
        RunsRead,
        "Show a run's typed result",
        async |Named(run, _)| run.artifact().await.map(Json),
    );
    routes.get(
        "R/incidents",
        RunsRead,
        "List a run's incidents",
        async |Named(run, _)| run.incidents().await.map(whole),
    );
    routes.get(
        "R/scores",
        RunsRead,
        "List a run's scores",
        async |Named(run, _)| run.scores().await.map(whole),
    );
    routes.get(
        "R/nodes",
        RunsRead,
        "List a flow's nodes",
        async |Named(run, _)| run.nodes().await.map(whole),
    );
    routes.get(
        "R/evaluations",
        RunsRead,
        "List a run's evaluations",
        async |Named(run, _), Query(paging)| run.evaluations(&paging).await.map(Json),
    );
    routes.get(
        "R/job",
        JobsRead,
        "Show a run as its end user may see it",
        async |Named(run, _)| run.job().await.map(Json),
    );
    routes.get(
        "A/jobs/{id}",
        Guard::Somewhere(JobsRead),
        "Show a job by its caller's id",
        job,
    );

    routes.get(
        "A/incidents",
        RunsRead,
        "List incidents",
        async |Of(app, ..), Query(paging)| app.incidents(&paging).await.map(Json),
    );
    routes.get(
        "A/evaluations",
        RunsRead,
        "List evaluations",
        async |Of(app, ..), Query(paging)| app.evaluations(&paging).await.map(Json),
    );
    routes.get(
        "A/run-events",
        RunsRead,
        "Read or follow the events of ended runs",
        events,
    );
    routes.get(
        "A/spending",
        RunsRead,
        "Show spending and counts of runs",
        async |Of(app, ..)| app.spending().await.map(Json),
    );
    routes.get("A/costs", RunsRead, "Attribute cost", costs);
    routes.get("A/stats", RunsRead, "Show runs and cost over time", stats);
    routes.get(
        "A/world",
        RunsRead,
        "Show the world model",
        async |Of(app, ..)| app.world().await.map(Json),
    );
    routes.get(
        "A/why/{id}",
        RunsRead,
        "Trace the causes of a run, an effect or a job",
        async |Of(app, id, _)| app.why(&id).await.map(whole),
    );
}

async fn job(Of(app, id, _): Of) -> Result<Json<Job>> {
    super::reach::run_of_job(&app, &id)
        .await?
        .job()
        .await
        .map(Json)
}

async fn events(
    State(api): State<Api>,
    Of(app, ..): Of,
    position: Position,
    Query(paging): Query<Paging>,
) -> Result<Shaped<Page<RunEvent>>> {
    // Also when following, so that a wrong name is a plain error.
    let page = app.run_events(position.from, &paging).await?;
    if !position.follow {
        return Ok(Shaped::new(Json(page)));
    }
    Ok(Shaped::new(sse::respond(
        &api,
        app.tail_run_events(position.from)
            .map_ok(|event| (Some(event.seq), event)),
    )))
}

#[derive(Deserialize, JsonSchema)]
struct Attribution {
    #[serde(default)]
    by: Dimension,
    /// Costs are kept by the day. By default they are those of this billing period.
    since: Option<Timestamp>,
}

async fn costs(
    Of(app, ..): Of,
    Query(Attribution { by, since }): Query<Attribution>,
) -> Result<Json<Page<Cost>>> {
    app.costs(by, since).await.map(whole)
}

#[derive(Deserialize, JsonSchema)]
struct Window {
    /// How far back, as in `24h`; by default an hour. Up to `6h` the spans are minutes, and beyond that hours.
    window: Option<String>,
}

async fn stats(
    Of(app, ..): Of,
    Query(Window { window }): Query<Window>,
) -> Result<Json<Page<Stat>>> {
    app.stats(parse_duration(window.as_deref().unwrap_or("1h"))?)
        .await
        .map(whole)
}
