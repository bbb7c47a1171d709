//! Routes for an actor's ledger, projections and intents.

use axum::Json;
use axum::extract::{Request, State};
use futures_util::TryStreamExt;
use http::StatusCode;
use serde_json::value::RawValue;

use super::apps::Uploaded;
use super::extract::{Path, Query, Target, read_body};
use super::openapi::Shaped;
use super::routes::Routes;
use super::sse::{self, Position};
use super::{Api, whole};
use crate::Capability::*;
use crate::{
    ErrorKind, FactFilter, IntentInfo, Limit, Page, Paging, ProjectionRow, ProjectionState, Result,
};

pub fn add(routes: &mut Routes) {
    routes.get("X/events", ActorsRead, "Read or follow a ledger", facts);
    routes.get("X/projections", ActorsRead, "List projections", projections);
    routes.get(
        "X/projections/{projection}",
        ActorsRead,
        "Show a projection",
        projection,
    );
    routes.post(
        "X/projections/{projection}/rebuild",
        ActorsManage,
        "Rebuild a projection",
        rebuild,
    );
    routes.get(
        "X/projections/{projection}/rows",
        ActorsRead,
        "List a projection's rows",
        rows,
    );
    routes.get(
        "X/projections/{projection}/rows/{identity}",
        ActorsRead,
        "Show a projection's row",
        row,
    );
    routes.get("X/intents", ActorsRead, "List unsettled intents", intents);
    routes.delete(
        "X/intents/{intent}",
        ActorsManage,
        "Discard a dead intent",
        discard,
    );
    routes.post(
        "X/intents/{intent}/cancel",
        ActorsManage,
        "Cancel an intent",
        cancel,
    );
    routes.post(
        "X/intents/{intent}/redrive",
        ActorsManage,
        "Redrive a dead intent",
        redrive,
    );
    routes.get(
        "A/dead-intents",
        ActorsRead,
        "List dead intents",
        dead_intents,
    );
    routes.post("A/artifacts", TopicsEmit, "Store an artifact", put_artifact);
}

async fn facts(
    State(api): State<Api>,
    Target(actor, _): Target,
    position: Position,
    Query(filter): Query<FactFilter>,
    Query(paging): Query<Paging>,
) -> Result<Shaped<Page<crate::Fact>>> {
    let filter = filter.from(position.from);
    // Also when following, so that a wrong name is a plain error.
    let page = actor.facts(&filter, &paging).await?;
    if !position.follow {
        return Ok(Shaped::new(Json(page)));
    }
    Ok(Shaped::new(sse::respond(
        &api,
        actor
            .tail_facts(filter)
            .map_ok(|fact| (Some(fact.seq), fact)),
    )))
}

async fn projections(Target(actor, _): Target) -> Result<Json<Page<ProjectionState>>> {
    actor.projections().await.map(whole)
}

async fn projection(Target(actor, kind): Target) -> Result<Json<ProjectionState>> {
    actor.projection(&kind).await.map(Json)
}

async fn rebuild(Target(actor, kind): Target) -> Result<(StatusCode, Json<ProjectionState>)> {
    Ok((StatusCode::ACCEPTED, Json(actor.rebuild(&kind).await?)))
}

async fn rows(
    Target(actor, kind): Target,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ProjectionRow>>> {
    actor.rows(&kind, &paging).await.map(Json)
}

#[derive(serde::Deserialize)]
struct RowPath {
    identity: String,
}

async fn row(
    Target(actor, kind): Target,
    Path(RowPath { identity }): Path<RowPath>,
) -> Result<Json<ProjectionRow>> {
    let state = actor.row::<Box<RawValue>>(&kind, &identity).await?;
    let state = state.ok_or_else(|| {
        ErrorKind::NotFound.error(format!("the projection `{kind}` has no such row"))
    })?;
    Ok(Json(ProjectionRow { identity, state }))
}

async fn intents(
    Target(actor, _): Target,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<IntentInfo>>> {
    actor.intents(&paging).await.map(Json)
}

async fn cancel(Target(actor, id): Target<u64>) -> Result<Json<IntentInfo>> {
    actor.cancel_intent(id).await.map(Json)
}

async fn discard(Target(actor, id): Target<u64>) -> Result<Json<IntentInfo>> {
    actor.discard_intent(id).await.map(Json)
}

async fn redrive(Target(actor, id): Target<u64>) -> Result<Json<IntentInfo>> {
    actor.redrive_intent(id).await.map(Json)
}

async fn dead_intents(
    State(api): State<Api>,
    Path(app): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<IntentInfo>>> {
    api.runtime.app(app).dead_intents(&paging).await.map(Json)
}

async fn put_artifact(
    State(api): State<Api>,
    Path(app): Path<String>,
    request: Request,
) -> Result<Json<Uploaded>> {
    let (bytes, _room) = read_body(&api, request, Limit::ValueSize).await?;
    Ok(Json(Uploaded {
        digest: api.runtime.app(app).put_artifact(bytes).await?,
    }))
}
