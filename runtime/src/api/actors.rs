//! Routes for actors.

use axum::extract::State;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Api;
use super::extract::{Path, Query, RawJson, Target, Text};
use crate::clock::whole_ms;
use crate::limits::parse_duration;
use crate::{ActorInfo, ActorSummary, DeadLetter, Page, Paging, Result, SendOptions, StorageEntry};

/// The route of an actor, followed by `rest`.
pub fn at(rest: &str) -> String {
    format!("/v1/apps/{{app}}/actors/{{class}}/{{name}}{rest}")
}

pub fn routes() -> Router<Api> {
    Router::new()
        .route("/v1/apps/{app}/actors", get(list))
        .route(&at(""), get(inspect).delete(remove))
        .route(&at("/call/{item}"), post(call))
        .route(&at("/send/{item}"), post(send))
        .route(&at("/storage"), get(storage))
        .route(&at("/alarm/redrive"), post(redrive_alarm))
        .route(&at("/dead-letters"), get(dead_letters))
        .route(&at("/dead-letters/{item}"), delete(discard))
        .route(&at("/dead-letters/{item}/redrive"), post(redrive))
}

async fn call(Target(actor, method): Target, body: Text) -> Result<RawJson> {
    actor.call_json(&method, &body.text).await.map(RawJson)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Sending {
    id: Option<String>,
    delay: Option<String>,
    sender: Option<String>,
    notify: Option<bool>,
}

async fn send(
    Target(actor, method): Target,
    Query(sending): Query<Sending>,
    body: Text,
) -> Result<(StatusCode, Json<Value>)> {
    let Sending { id, delay, sender, notify } = sending;
    let delay_ms = delay.as_deref().map(parse_duration).transpose()?.map_or(0, whole_ms);
    let fresh = actor.send_json(&method, &body.text, SendOptions { id, delay_ms, sender, notify }).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({"duplicate": !fresh}))))
}

#[derive(Deserialize)]
struct OfClass {
    class: Option<String>,
}

async fn list(
    State(api): State<Api>,
    Path(app): Path<String>,
    Query(filter): Query<OfClass>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ActorSummary>>> {
    api.runtime.app(app).actors(filter.class.as_deref(), &paging).await.map(Json)
}

async fn inspect(Target(actor, _): Target) -> Result<Json<ActorInfo>> {
    actor.inspect().await.map(Json)
}

async fn remove(Target(actor, _): Target) -> Result<StatusCode> {
    actor.delete().await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct WithPrefix {
    #[serde(default)]
    prefix: String,
}

async fn storage(
    Target(actor, _): Target,
    Query(filter): Query<WithPrefix>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<StorageEntry>>> {
    actor.storage(&filter.prefix, &paging).await.map(Json)
}

async fn redrive_alarm(Target(actor, _): Target) -> Result<StatusCode> {
    actor.redrive_alarm().await.map(|()| StatusCode::NO_CONTENT)
}

async fn dead_letters(Target(actor, _): Target, Query(paging): Query<Paging>) -> Result<Json<Page<DeadLetter>>> {
    actor.dead_letters(&paging).await.map(Json)
}

async fn redrive(Target(actor, seq): Target<u64>) -> Result<StatusCode> {
    actor.redrive(seq).await.map(|()| StatusCode::NO_CONTENT)
}

async fn discard(Target(actor, seq): Target<u64>) -> Result<StatusCode> {
    actor.discard(seq).await.map(|()| StatusCode::NO_CONTENT)
}
