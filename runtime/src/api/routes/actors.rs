//! Routes for actors: calls, messages, storage, exports and dead letters.

use axum::Json;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Capability::{ActorsCall, ActorsManage, ActorsRead};
use crate::access::GrantScope;
use crate::api::Api;
use crate::api::access::Guard;
use crate::api::body::{TextBody, read_body};
use crate::api::extract::Query;
use crate::api::response::RawJson;
use crate::api::router::Routes;
use crate::api::target::{ActorTarget, AppTarget};
use crate::base::clock::whole_ms;
use crate::base::limits::parse_duration;
use crate::{
    ActorInfo, ActorSummary, DeadAlarm, DeadLetter, Limit, Page, Paging, Result, SendOptions, Sent,
    StorageEntry,
};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/actors",
        Guard::Somewhere(ActorsRead),
        "List actors",
        list,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}",
        ActorsRead,
        "Inspect an actor",
        inspect,
    );
    routes.delete(
        "/v1/apps/{app}/actors/{class}/{name}",
        ActorsManage,
        "Delete an actor",
        remove,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/call/{method}",
        ActorsCall,
        "Call a method",
        call,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/send/{method}",
        ActorsCall,
        "Send a message",
        send,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/storage",
        ActorsRead,
        "List an actor's storage",
        storage,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/export",
        ActorsManage,
        "Export an actor",
        export,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/import",
        ActorsManage,
        "Import an actor",
        import,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/alarm/redrive",
        ActorsManage,
        "Redrive a failed alarm",
        redrive_alarm,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/dead-letters",
        ActorsRead,
        "List an actor's dead letters",
        dead_letters,
    );
    routes.delete(
        "/v1/apps/{app}/actors/{class}/{name}/dead-letters/{seq}",
        ActorsManage,
        "Discard a dead letter",
        discard,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/dead-letters/{seq}/redrive",
        ActorsManage,
        "Redrive a dead letter",
        redrive,
    );
    routes.get(
        "/v1/apps/{app}/dead-letters",
        ActorsRead,
        "List the actors that have dead letters",
        with_dead_letters,
    );
    routes.get(
        "/v1/apps/{app}/dead-alarms",
        ActorsRead,
        "List the alarms that have run out of attempts",
        dead_alarms,
    );
}

async fn call(ActorTarget(actor, method): ActorTarget, body: TextBody) -> Result<RawJson> {
    actor.call_json(&method, &body.text).await.map(RawJson)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct SendQuery {
    id: Option<String>,
    delay: Option<String>,
    sender: Option<String>,
    notify: Option<bool>,
}

async fn send(
    ActorTarget(actor, method): ActorTarget,
    Query(query): Query<SendQuery>,
    body: TextBody,
) -> Result<(StatusCode, Json<Sent>)> {
    let delay = query.delay.as_deref().map(parse_duration).transpose()?;
    let options = SendOptions {
        id: query.id,
        delay_ms: delay.map_or(0, whole_ms),
        sender: query.sender,
        notify: query.notify,
    };
    let sent = actor.send_json(&method, &body.text, options).await?;
    Ok((StatusCode::ACCEPTED, Json(sent)))
}

#[derive(Deserialize, JsonSchema)]
struct ClassFilter {
    class: Option<String>,
}

async fn list(
    AppTarget(app, ..): AppTarget,
    Query(filter): Query<ClassFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ActorSummary>>> {
    let scope = GrantScope {
        class: filter.class.clone(),
        ..GrantScope::default()
    };
    app.require(ActorsRead, &scope).await?;
    app.actors(filter.class.as_deref(), &paging).await.map(Json)
}

async fn with_dead_letters(
    AppTarget(app, ..): AppTarget,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ActorSummary>>> {
    app.actors_with_dead_letters(&paging).await.map(Json)
}

async fn dead_alarms(
    AppTarget(app, ..): AppTarget,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<DeadAlarm>>> {
    app.dead_alarms(&paging).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
struct ExportQuery {
    /// Whether to leave the actor's messages, intents, runs and topics out of the export.
    /// Otherwise the export fails with `conflict` if the actor has any of those.
    #[serde(default)]
    state_only: bool,
}

async fn export(
    ActorTarget(actor, _): ActorTarget,
    Query(query): Query<ExportQuery>,
) -> Result<Response> {
    let file = if query.state_only {
        actor.export_state_only().await?
    } else {
        actor.export().await?
    };
    Ok(file.into_response())
}

async fn import(
    State(api): State<Api>,
    ActorTarget(actor, _): ActorTarget,
    request: Request,
) -> Result<StatusCode> {
    let (file, _permit) = read_body(&api, request, Limit::ExportSize).await?;
    actor.import(&file).await?;
    Ok(StatusCode::CREATED)
}

async fn inspect(ActorTarget(actor, _): ActorTarget) -> Result<Json<ActorInfo>> {
    actor.info().await.map(Json)
}

async fn remove(ActorTarget(actor, _): ActorTarget) -> Result<StatusCode> {
    actor.delete().await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, JsonSchema)]
struct PrefixFilter {
    #[serde(default)]
    prefix: String,
}

async fn storage(
    ActorTarget(actor, _): ActorTarget,
    Query(filter): Query<PrefixFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<StorageEntry>>> {
    actor.storage(&filter.prefix, &paging).await.map(Json)
}

async fn redrive_alarm(ActorTarget(actor, _): ActorTarget) -> Result<StatusCode> {
    actor.redrive_alarm().await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn dead_letters(
    ActorTarget(actor, _): ActorTarget,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<DeadLetter>>> {
    actor.dead_letters(&paging).await.map(Json)
}

async fn redrive(ActorTarget(actor, seq): ActorTarget<u64>) -> Result<StatusCode> {
    actor.redrive(seq).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn discard(ActorTarget(actor, seq): ActorTarget<u64>) -> Result<StatusCode> {
    actor.discard(seq).await?;
    Ok(StatusCode::NO_CONTENT)
}
