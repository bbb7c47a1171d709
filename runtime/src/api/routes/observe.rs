//! Routes for observing runs: reports, incidents, costs, events and the world model.

use axum::Json;
use axum::extract::State;
use futures_util::TryStreamExt;
use schemars::JsonSchema;
use serde::Deserialize;

use super::single_page;
use crate::Capability::RunsRead;
use crate::api::extract::Query;
use crate::api::response::CustomResponse;
use crate::api::router::Routes;
use crate::api::sse::Position;
use crate::api::target::{AppTarget, RunTarget};
use crate::api::{Api, sse};
use crate::base::limits::parse_duration;
use crate::{Cost, Dimension, Page, Paging, Result, RunEvent, Stat, Timestamp};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/runs/{run}/report",
        RunsRead,
        "Show a run's report",
        async |RunTarget(run, _)| run.report().await.map(Json),
    );
    routes.get(
        "/v1/apps/{app}/runs/{run}/artifact",
        RunsRead,
        "Show a run's typed result",
        async |RunTarget(run, _)| run.artifact().await.map(Json),
    );
    routes.get(
        "/v1/apps/{app}/runs/{run}/incidents",
        RunsRead,
        "List a run's incidents",
        async |RunTarget(run, _)| run.incidents().await.map(single_page),
    );
    routes.get(
        "/v1/apps/{app}/runs/{run}/scores",
        RunsRead,
        "List a run's scores",
        async |RunTarget(run, _)| run.scores().await.map(single_page),
    );
    routes.get(
        "/v1/apps/{app}/runs/{run}/nodes",
        RunsRead,
        "List a flow's nodes",
        async |RunTarget(run, _)| run.nodes().await.map(single_page),
    );
    routes.get(
        "/v1/apps/{app}/runs/{run}/evaluations",
        RunsRead,
        "List a run's evaluations",
        async |RunTarget(run, _), Query(paging)| run.evaluations(&paging).await.map(Json),
    );

    routes.get(
        "/v1/apps/{app}/incidents",
        RunsRead,
        "List incidents",
        async |AppTarget(app, ..), Query(paging)| app.incidents(&paging).await.map(Json),
    );
    routes.get(
        "/v1/apps/{app}/evaluations",
        RunsRead,
        "List evaluations",
        async |AppTarget(app, ..), Query(paging)| app.evaluations(&paging).await.map(Json),
    );
    routes.get(
        "/v1/apps/{app}/run-events",
        RunsRead,
        "Read or follow the events of ended runs",
        events,
    );
    routes.get(
        "/v1/apps/{app}/spending",
        RunsRead,
        "Show spending and counts of runs",
        async |AppTarget(app, ..)| app.spending().await.map(Json),
    );
    routes.get("/v1/apps/{app}/costs", RunsRead, "Attribute cost", costs);
    routes.get(
        "/v1/apps/{app}/stats",
        RunsRead,
        "Show runs and cost over time",
        stats,
    );
    routes.get(
        "/v1/apps/{app}/world",
        RunsRead,
        "Show the world model",
        async |AppTarget(app, ..)| app.world().await.map(Json),
    );
    routes.get(
        "/v1/apps/{app}/why/{id}",
        RunsRead,
        "Trace the causes of a run, an effect or a job",
        async |AppTarget(app, id, _)| app.why(&id).await.map(single_page),
    );
}

async fn events(
    State(api): State<Api>,
    AppTarget(app, ..): AppTarget,
    position: Position,
    Query(paging): Query<Paging>,
) -> Result<CustomResponse<Page<RunEvent>>> {
    // The page is read even when following, so that a wrong name gives an error response and not
    // an event stream.
    let page = app.run_events(position.from, &paging).await?;
    if !position.follow {
        return Ok(CustomResponse::new(Json(page)));
    }
    let events = app
        .tail_run_events(position.from)
        .map_ok(|event| (Some(event.seq), event));
    Ok(CustomResponse::new(sse::respond(&api, events)))
}

#[derive(Deserialize, JsonSchema)]
struct CostQuery {
    #[serde(default)]
    by: Dimension,
    /// The earliest day to include, as costs are kept by the day. By default, the start of the
    /// current billing period.
    since: Option<Timestamp>,
}

async fn costs(
    AppTarget(app, ..): AppTarget,
    Query(CostQuery { by, since }): Query<CostQuery>,
) -> Result<Json<Page<Cost>>> {
    app.costs(by, since).await.map(single_page)
}

#[derive(Deserialize, JsonSchema)]
struct StatsQuery {
    /// How far back, as in `24h`; by default an hour. Up to `6h` each item covers a minute, and
    /// beyond that an hour.
    window: Option<String>,
}

async fn stats(
    AppTarget(app, ..): AppTarget,
    Query(StatsQuery { window }): Query<StatsQuery>,
) -> Result<Json<Page<Stat>>> {
    let window = parse_duration(window.as_deref().unwrap_or("1h"))?;
    app.stats(window).await.map(single_page)
}
