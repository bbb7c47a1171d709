//! Routes for actors.

use axum::Json;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Deserialize;

use super::Api;
use super::extract::{Of, Query, RawJson, Target, Text, read_body};
use super::routes::{Guard, Routes};
use crate::Capability::*;
use crate::access::Scope;
use crate::base::clock::whole_ms;
use crate::base::limits::parse_duration;
use crate::{
    ActorInfo, ActorSummary, DeadLetter, Page, Paging, Result, SendOptions, Sent, StorageEntry,
};

pub fn add(routes: &mut Routes) {
    routes.get(
        "A/actors",
        Guard::Somewhere(ActorsRead),
        "List actors",
        list,
    );
    routes.get("X", ActorsRead, "Inspect an actor", inspect);
    routes.delete("X", ActorsManage, "Delete an actor", remove);
    routes.post("X/call/{method}", ActorsCall, "Call a method", call);
    routes.post("X/send/{method}", ActorsCall, "Send a message", send);
    routes.get("X/storage", ActorsRead, "List an actor's storage", storage);
    routes.get("X/export", ActorsManage, "Export an actor", export);
    routes.post("X/import", ActorsManage, "Import an actor", import);
    routes.post(
        "X/alarm/redrive",
        ActorsManage,
        "Redrive a failed alarm",
        redrive_alarm,
    );
    routes.get(
        "X/dead-letters",
        ActorsRead,
        "List an actor's dead letters",
        dead_letters,
    );
    routes.delete(
        "X/dead-letters/{seq}",
        ActorsManage,
        "Discard a dead letter",
        discard,
    );
    routes.post(
        "X/dead-letters/{seq}/redrive",
        ActorsManage,
        "Redrive a dead letter",
        redrive,
    );
    routes.get(
        "A/dead-letters",
        ActorsRead,
        "List the actors that have dead letters",
        with_dead_letters,
    );
    routes.get(
        "A/dead-alarms",
        ActorsRead,
        "List the alarms that have run out of attempts",
        dead_alarms,
    );
}

async fn call(Target(actor, method): Target, body: Text) -> Result<RawJson> {
    actor.call_json(&method, &body.text).await.map(RawJson)
}

#[derive(Deserialize, schemars::JsonSchema)]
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
) -> Result<(StatusCode, Json<Sent>)> {
    let Sending {
        id,
        delay,
        sender,
        notify,
    } = sending;
    let delay_ms = delay
        .as_deref()
        .map(parse_duration)
        .transpose()?
        .map_or(0, whole_ms);
    let sent = actor
        .send_json(
            &method,
            &body.text,
            SendOptions {
                id,
                delay_ms,
                sender,
                notify,
            },
        )
        .await?;
    Ok((StatusCode::ACCEPTED, Json(sent)))
}

#[derive(Deserialize, schemars::JsonSchema)]
struct OfClass {
    class: Option<String>,
}

async fn list(
    Of(app, ..): Of,
    Query(filter): Query<OfClass>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ActorSummary>>> {
    app.require(
        ActorsRead,
        &Scope {
            class: filter.class.clone(),
            ..Scope::default()
        },
    )
    .await?;
    app.actors(filter.class.as_deref(), &paging).await.map(Json)
}

async fn with_dead_letters(
    Of(app, ..): Of,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ActorSummary>>> {
    app.actors_with_dead_letters(&paging).await.map(Json)
}

async fn dead_alarms(
    Of(app, ..): Of,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<crate::DeadAlarm>>> {
    app.dead_alarms(&paging).await.map(Json)
}

#[derive(Deserialize, schemars::JsonSchema)]
struct Exporting {
    /// Whether to leave the actor's messages, intents, runs and topics behind. Otherwise any of those is a `conflict`.
    #[serde(default)]
    state_only: bool,
}

async fn export(Target(actor, _): Target, Query(exporting): Query<Exporting>) -> Result<Response> {
    let file = if exporting.state_only {
        actor.export_state_only().await?
    } else {
        actor.export().await?
    };
    Ok(file.into_response())
}

async fn import(
    State(api): State<Api>,
    Target(actor, _): Target,
    request: Request,
) -> Result<StatusCode> {
    let (file, _room) = read_body(&api, request, crate::Limit::ExportSize).await?;
    actor.import(&file).await.map(|()| StatusCode::CREATED)
}

async fn inspect(Target(actor, _): Target) -> Result<Json<ActorInfo>> {
    actor.info().await.map(Json)
}

async fn remove(Target(actor, _): Target) -> Result<StatusCode> {
    actor.delete().await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Deserialize, schemars::JsonSchema)]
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

async fn dead_letters(
    Target(actor, _): Target,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<DeadLetter>>> {
    actor.dead_letters(&paging).await.map(Json)
}

async fn redrive(Target(actor, seq): Target<u64>) -> Result<StatusCode> {
    actor.redrive(seq).await.map(|()| StatusCode::NO_CONTENT)
}

async fn discard(Target(actor, seq): Target<u64>) -> Result<StatusCode> {
    actor.discard(seq).await.map(|()| StatusCode::NO_CONTENT)
}
