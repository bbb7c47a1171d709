//! Routes for the intents of triggers and streams.

use axum::Json;
use axum::extract::State;

use crate::Capability::{ActorsManage, ActorsRead};
use crate::api::Api;
use crate::api::extract::{Path, Query};
use crate::api::router::Routes;
use crate::api::target::ActorTarget;
use crate::{IntentInfo, Page, Paging, Result};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/intents",
        ActorsRead,
        "List unsettled intents",
        intents,
    );
    routes.delete(
        "/v1/apps/{app}/actors/{class}/{name}/intents/{intent}",
        ActorsManage,
        "Discard a dead intent",
        discard,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/intents/{intent}/cancel",
        ActorsManage,
        "Cancel an intent",
        cancel,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/intents/{intent}/redrive",
        ActorsManage,
        "Redrive a dead intent",
        redrive,
    );
    routes.get(
        "/v1/apps/{app}/dead-intents",
        ActorsRead,
        "List dead intents",
        dead_intents,
    );
}

async fn intents(
    ActorTarget(actor, _): ActorTarget,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<IntentInfo>>> {
    actor.intents(&paging).await.map(Json)
}

async fn cancel(ActorTarget(actor, id): ActorTarget<u64>) -> Result<Json<IntentInfo>> {
    actor.cancel_intent(id).await.map(Json)
}

async fn discard(ActorTarget(actor, id): ActorTarget<u64>) -> Result<Json<IntentInfo>> {
    actor.discard_intent(id).await.map(Json)
}

async fn redrive(ActorTarget(actor, id): ActorTarget<u64>) -> Result<Json<IntentInfo>> {
    actor.redrive_intent(id).await.map(Json)
}

async fn dead_intents(
    State(api): State<Api>,
    Path(app): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<IntentInfo>>> {
    api.runtime.app(app).dead_intents(&paging).await.map(Json)
}
