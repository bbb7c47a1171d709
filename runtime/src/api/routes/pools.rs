//! Routes for pools and quotas.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::single_page;
use crate::Capability::{ActorsRead, AppRead, PoolsUse, RunsRead};
use crate::api::body::JsonBody;
use crate::api::router::Routes;
use crate::api::target::{ActorTarget, AppTarget};
use crate::base::limits::parse_duration;
use crate::{PoolHealth, PoolInfo, PoolSlot, Result};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/pools",
        AppRead,
        "List pools",
        async |AppTarget(app, ..)| app.pools().await.map(single_page),
    );
    routes.put(
        "/v1/apps/{app}/pools/{pool}/health",
        PoolsUse,
        "Report a pool's health",
        report_health,
    );
    routes.post(
        "/v1/apps/{app}/pools/{pool}/slots",
        PoolsUse,
        "Take a slot",
        acquire,
    );
    routes.delete(
        "/v1/apps/{app}/pools/{pool}/slots/{slot}",
        PoolsUse,
        "Give a slot back",
        release,
    );
    routes.get(
        "/v1/apps/{app}/quotas",
        AppRead,
        "Show the app's quotas",
        async |AppTarget(app, ..)| app.quotas().await.map(single_page),
    );
    routes.get(
        "/v1/apps/{app}/users/{user}/quotas",
        RunsRead,
        "Show an end user's quotas",
        async |AppTarget(app, user, _): AppTarget| app.quotas_of_user(&user).await.map(single_page),
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/quotas",
        ActorsRead,
        "Show an actor's quotas",
        async |ActorTarget(actor, _): ActorTarget| actor.quotas().await.map(single_page),
    );
}

async fn report_health(
    AppTarget(app, pool, _): AppTarget,
    JsonBody(health): JsonBody<PoolHealth>,
) -> Result<Json<PoolInfo>> {
    app.report_pool(&pool, health).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Lifetime {
    lifetime: Option<String>,
}

async fn acquire(
    AppTarget(app, pool, _): AppTarget,
    JsonBody(Lifetime { lifetime }): JsonBody<Lifetime>,
) -> Result<(StatusCode, Json<PoolSlot>)> {
    let lifetime = parse_duration(lifetime.as_deref().unwrap_or("5m"))?;
    let slot = app.try_acquire_slot(&pool, lifetime).await?;
    Ok((StatusCode::CREATED, Json(slot)))
}

async fn release(AppTarget(app, pool, id): AppTarget) -> Result<StatusCode> {
    app.release_slot(&pool, &id).await?;
    Ok(StatusCode::NO_CONTENT)
}
