//! Routes for secrets, approvals, pools and quotas.

use axum::extract::FromRequestParts;
use axum::routing::{delete, get, post, put};
use axum::{Json, Router};
use http::StatusCode;
use http::request::Parts;
use serde::Deserialize;

use super::extract::{Path, Query, Target, Text};
use super::{Api, actors, whole};
use crate::limits::parse_duration;
use crate::{App, Approval, Error, ErrorKind, Page, Paging, PoolInfo, PoolSlot, Result, RunInfo};

pub fn routes() -> Router<Api> {
    let at = |rest: &str| format!("/v1/apps/{{app}}{rest}");
    Router::new()
        .route(&at("/secrets"), get(async |Of(app, ..)| app.secrets().await.map(whole)))
        .route(&at("/secrets/{id}"), put(set_secret).delete(delete_secret))
        .route(&at("/approvals"), get(approvals))
        .route(&at("/approvals/{id}/approve"), post(async |of, body| decide(of, true, body).await))
        .route(&at("/approvals/{id}/reject"), post(async |of, body| decide(of, false, body).await))
        .route(&at("/pools"), get(async |Of(app, ..)| app.pools().await.map(whole)))
        .route(&at("/pools/{id}/health"), put(report))
        .route(&at("/pools/{id}/slots"), post(acquire))
        .route(&at("/pools/{id}/slots/{item}"), delete(release))
        .route(&at("/quotas"), get(async |Of(app, ..)| app.quotas().await.map(whole)))
        .route(&actors::at("/quotas"), get(async |Target(actor, _): Target| actor.quotas().await.map(whole)))
}

/// The app that the path names, and its `{id}` and `{item}`, if any.
pub struct Of(pub App, pub String, pub String);

impl FromRequestParts<Api> for Of {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Path(super::extract::AppPath { app, id, item }) = Path::from_request_parts(parts, api).await?;
        Ok(Self(api.runtime.app(app), id, item))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewSecret {
    value: String,
    #[serde(default)]
    hosts: Vec<String>,
}

async fn set_secret(Of(app, name, _): Of, body: Text) -> Result<StatusCode> {
    // The parser's own message could quote the value.
    let malformed = |_| ErrorKind::InvalidRequest.error(r#"the body must be {"value": TEXT, "hosts": [TEXT]}"#);
    let NewSecret { value, hosts } = body.parse().map_err(malformed)?;
    app.set_secret(&name, &value, &hosts.iter().map(String::as_str).collect::<Vec<_>>())
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

async fn delete_secret(Of(app, name, _): Of) -> Result<StatusCode> {
    app.delete_secret(&name).await.map(|()| StatusCode::NO_CONTENT)
}

async fn approvals(Of(app, ..): Of, Query(paging): Query<Paging>) -> Result<Json<Page<Approval>>> {
    app.approvals(&paging).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Comment {
    comment: Option<String>,
}

async fn decide(Of(app, id, _): Of, approved: bool, body: Text) -> Result<Json<RunInfo>> {
    app.decide(&id, approved, &body.parse::<Comment>()?.comment.unwrap_or_default()).await.map(Json)
}

async fn report(Of(app, pool, _): Of, body: Text) -> Result<Json<PoolInfo>> {
    app.report_pool(&pool, body.parse()?).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Lifetime {
    lifetime: Option<String>,
}

async fn acquire(Of(app, pool, _): Of, body: Text) -> Result<(StatusCode, Json<PoolSlot>)> {
    let lifetime = parse_duration(body.parse::<Lifetime>()?.lifetime.as_deref().unwrap_or("5m"))?;
    Ok((StatusCode::CREATED, Json(app.try_acquire_slot(&pool, lifetime).await?)))
}

async fn release(Of(app, pool, id): Of) -> Result<StatusCode> {
    app.release_slot(&pool, &id).await.map(|()| StatusCode::NO_CONTENT)
}
