//! Routes for sources: schedules and webhooks.

use axum::Json;
use axum::extract::{Request, State};
use http::StatusCode;

use super::single_page;
use crate::Capability::{AppRead, RunsStart};
use crate::api::Api;
use crate::api::access::Guard;
use crate::api::body::{TextBody, read_body};
use crate::api::extract::IdempotencyKey;
use crate::api::response::CustomResponse;
use crate::api::router::Routes;
use crate::api::target::AppTarget;
use crate::api::wait::RunWait;
use crate::{Delivery, Limit, Result, RunInfo};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/sources",
        AppRead,
        "List sources",
        async |AppTarget(app, ..)| app.sources().await.map(single_page),
    );
    routes.post(
        "/v1/apps/{app}/sources/{id}/fire",
        Guard::Somewhere(RunsStart),
        "Fire a source by hand",
        fire,
    );
    routes.post(
        "/v1/apps/{app}/webhooks/{id}",
        Guard::Signature,
        "Deliver a webhook",
        deliver,
    );
}

async fn fire(
    AppTarget(app, source, _): AppTarget,
    IdempotencyKey(key): IdempotencyKey,
    wait: RunWait,
    payload: TextBody,
) -> Result<CustomResponse<RunInfo>> {
    let run = app
        .fire_json(&source, &payload.text, key.as_deref())
        .await?;
    wait.respond_to_start(run).await
}

/// Success is always 200, because Slack counts any other status as a failure.
async fn deliver(
    State(api): State<Api>,
    AppTarget(app, webhook, _): AppTarget,
    headers: http::HeaderMap,
    request: Request,
) -> Result<CustomResponse<Delivery>> {
    let (body, _permit) = read_body(&api, request, Limit::MessageSize).await?;
    match app.receive_webhook(&webhook, &headers, &body).await? {
        Delivery::Command(_) => Ok(CustomResponse::new(StatusCode::OK)),
        delivery => Ok(CustomResponse::new(Json(delivery))),
    }
}
