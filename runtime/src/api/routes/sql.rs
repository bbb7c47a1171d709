//! Routes for an actor's database.

use axum::Json;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;

use crate::Capability::{ActorsManage, ActorsRead};
use crate::api::body::JsonBody;
use crate::api::router::Routes;
use crate::api::target::ActorTarget;
use crate::{Result, SqlQuery, SqlRows};

pub fn add(routes: &mut Routes) {
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/sql",
        ActorsRead,
        "Query an actor's database",
        query,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/database",
        ActorsManage,
        "Export an actor's database as a SQLite file",
        export,
    );
}

async fn query(
    ActorTarget(actor, _): ActorTarget,
    JsonBody(query): JsonBody<SqlQuery>,
) -> Result<Json<SqlRows>> {
    actor.sql(query).await.map(Json)
}

async fn export(ActorTarget(actor, _): ActorTarget) -> Result<Response> {
    let body = Body::from_stream(actor.export_database().await?);
    Ok(([(CONTENT_TYPE, "application/vnd.sqlite3")], body).into_response())
}
