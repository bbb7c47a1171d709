//! Routes for topics.

use axum::extract::{FromRequestParts, State};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use http::StatusCode;
use http::request::Parts;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Api;
use super::extract::{AppPath, Path, Query, Text, idempotency_key};
use crate::{Error, Follower, Page, Paging, Result, Topic};

pub fn routes() -> Router<Api> {
    let at = |rest: &str| format!("/v1/apps/{{app}}/topics/{{id}}{rest}");
    Router::new()
        .route(&at(""), get(async |Named(topic)| topic.info().await.map(Json)))
        .route(&at("/emit"), post(emit))
        .route(&at("/followers"), get(followers).post(follow))
        .route(&at("/followers/{class}/{name}"), delete(unfollow))
}

/// The topic that the path names, with the request's idempotency key.
struct Named(Topic);

impl FromRequestParts<Api> for Named {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Path(AppPath { app, id, .. }) = Path::from_request_parts(parts, api).await?;
        let topic = api.runtime.app(app).topic(id);
        Ok(Self(idempotency_key(parts)?.into_iter().fold(topic, |topic, key| topic.idempotency_key(key))))
    }
}

async fn emit(Named(topic): Named, body: Text) -> Result<(StatusCode, Json<Value>)> {
    Ok((StatusCode::ACCEPTED, Json(json!({"seq": topic.emit_json(&body.text).await?}))))
}

async fn followers(Named(topic): Named, Query(paging): Query<Paging>) -> Result<Json<Page<Follower>>> {
    topic.followers(&paging).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Following {
    followers: Vec<Follower>,
}

async fn follow(Named(topic): Named, body: Text) -> Result<StatusCode> {
    topic.follow(body.parse::<Following>()?.followers).await.map(|()| StatusCode::NO_CONTENT)
}

async fn unfollow(
    State(api): State<Api>,
    Path((app, topic, class, name)): Path<(String, String, String, String)>,
) -> Result<StatusCode> {
    api.runtime.app(app).topic(topic).unfollow(&class, &name).await.map(|()| StatusCode::NO_CONTENT)
}
