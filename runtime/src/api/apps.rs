//! Routes for apps: deployment, versions and logs.

use axum::extract::{Request, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::extract::{Path, Query, Text, read_body};
use super::{Api, whole};
use crate::{AppInfo, Limit, LogLine, Page, Paging, Result, Version};

pub fn routes() -> Router<Api> {
    Router::new()
        .route("/v1/apps", get(list))
        .route("/v1/apps/{app}", get(show))
        .route("/v1/apps/{app}/components", post(upload))
        .route("/v1/apps/{app}/versions", get(versions).post(deploy))
        .route("/v1/apps/{app}/rollback", post(roll_back))
        .route("/v1/apps/{app}/logs", get(logs))
}

async fn list(State(api): State<Api>) -> Json<Page<AppInfo>> {
    whole(api.runtime.apps())
}

async fn show(State(api): State<Api>, Path(app): Path<String>) -> Result<Json<AppInfo>> {
    api.runtime.app(app).info().map(Json)
}

async fn upload(State(api): State<Api>, Path(app): Path<String>, request: Request) -> Result<Json<Value>> {
    let (bytes, _room) = read_body(&api, request, Limit::ComponentSize).await?;
    Ok(Json(json!({"digest": api.runtime.app(app).upload(bytes.into()).await?})))
}

async fn deploy(State(api): State<Api>, Path(app): Path<String>, body: Text) -> Result<Json<Version>> {
    api.runtime.app(app).release(body.parse()?).await.map(Json)
}

async fn versions(
    State(api): State<Api>,
    Path(app): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Version>>> {
    api.runtime.app(app).versions(&paging).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rollback {
    version: Option<u64>,
}

async fn roll_back(State(api): State<Api>, Path(app): Path<String>, body: Text) -> Result<Json<Version>> {
    api.runtime.app(app).roll_back(body.parse::<Rollback>()?.version).await.map(Json)
}

#[derive(Deserialize)]
struct LogFilter {
    #[serde(default)]
    after: u64,
    class: Option<String>,
    name: Option<String>,
}

async fn logs(
    State(api): State<Api>,
    Path(app): Path<String>,
    Query(filter): Query<LogFilter>,
) -> Result<Json<Page<LogLine>>> {
    let mut items = api.runtime.app(app).logs(filter.after)?;
    let fits = |wanted: &Option<String>, actual: &str| wanted.as_ref().is_none_or(|wanted| wanted == actual);
    items.retain(|line| fits(&filter.class, &line.class) && fits(&filter.name, &line.name));
    Ok(whole(items))
}
