//! Routes for an actor's ledger and projections.

use axum::Json;
use axum::extract::State;
use futures_util::TryStreamExt;
use http::StatusCode;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::single_page;
use crate::Capability::{ActorsManage, ActorsRead};
use crate::api::extract::{Path, Query};
use crate::api::response::CustomResponse;
use crate::api::router::Routes;
use crate::api::sse::Position;
use crate::api::target::ActorTarget;
use crate::api::{Api, sse};
use crate::{ErrorKind, Fact, FactFilter, Page, Paging, ProjectionRow, ProjectionState, Result};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/events",
        ActorsRead,
        "Read or follow a ledger",
        facts,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/projections",
        ActorsRead,
        "List projections",
        projections,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/projections/{projection}",
        ActorsRead,
        "Show a projection",
        projection,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/projections/{projection}/rebuild",
        ActorsManage,
        "Rebuild a projection",
        rebuild,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/projections/{projection}/rows",
        ActorsRead,
        "List a projection's rows",
        rows,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/projections/{projection}/rows/{identity}",
        ActorsRead,
        "Show a projection's row",
        row,
    );
}

async fn facts(
    State(api): State<Api>,
    ActorTarget(actor, _): ActorTarget,
    position: Position,
    Query(filter): Query<FactFilter>,
    Query(paging): Query<Paging>,
) -> Result<CustomResponse<Page<Fact>>> {
    let filter = filter.from(position.from);
    // The page is read even when following, so that a wrong name gives an error response and not
    // an event stream.
    let page = actor.facts(&filter, &paging).await?;
    if !position.follow {
        return Ok(CustomResponse::new(Json(page)));
    }
    let events = actor
        .tail_facts(filter)
        .map_ok(|fact| (Some(fact.seq), fact));
    Ok(CustomResponse::new(sse::respond(&api, events)))
}

async fn projections(ActorTarget(actor, _): ActorTarget) -> Result<Json<Page<ProjectionState>>> {
    actor.projections().await.map(single_page)
}

async fn projection(ActorTarget(actor, kind): ActorTarget) -> Result<Json<ProjectionState>> {
    actor.projection(&kind).await.map(Json)
}

async fn rebuild(
    ActorTarget(actor, kind): ActorTarget,
) -> Result<(StatusCode, Json<ProjectionState>)> {
    Ok((StatusCode::ACCEPTED, Json(actor.rebuild(&kind).await?)))
}

async fn rows(
    ActorTarget(actor, kind): ActorTarget,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ProjectionRow>>> {
    actor.rows(&kind, &paging).await.map(Json)
}

#[derive(Deserialize)]
struct RowPath {
    identity: String,
}

async fn row(
    ActorTarget(actor, kind): ActorTarget,
    Path(RowPath { identity }): Path<RowPath>,
) -> Result<Json<ProjectionRow>> {
    let state = actor.row::<Box<RawValue>>(&kind, &identity).await?;
    let state = state.ok_or_else(|| {
        ErrorKind::NotFound.error(format!("the projection `{kind}` has no such row"))
    })?;
    Ok(Json(ProjectionRow { identity, state }))
}
