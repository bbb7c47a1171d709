//! Routes for tokens and roles.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::single_page;
use crate::Capability::{AccessManage, AppRead};
use crate::api::body::JsonBody;
use crate::api::extract::Query;
use crate::api::router::Routes;
use crate::api::target::AppTarget;
use crate::base::limits::parse_duration;
use crate::{Capability, Grant, NewToken, Result};

const DEFAULT_TOKEN_LIFETIME: &str = "90d";

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/tokens",
        AccessManage,
        "List tokens",
        async |AppTarget(app, ..), Query(paging)| app.tokens(&paging).await.map(Json),
    );
    routes.post(
        "/v1/apps/{app}/tokens",
        AccessManage,
        "Make a token",
        create_token,
    );
    routes.delete(
        "/v1/apps/{app}/tokens/{id}",
        AccessManage,
        "Revoke a token",
        revoke_token,
    );
    routes.get(
        "/v1/apps/{app}/roles",
        AppRead,
        "List roles",
        async |AppTarget(app, ..)| app.roles().await.map(single_page),
    );
    routes.put(
        "/v1/apps/{app}/roles/{id}",
        AccessManage,
        "Define a role",
        define_role,
    );
    routes.delete(
        "/v1/apps/{app}/roles/{id}",
        AccessManage,
        "Delete a role",
        delete_role,
    );
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct TokenRequest {
    principal: String,
    grants: Vec<Grant>,
    /// As in `12h`; by default 90 days.
    lifetime: Option<String>,
}

async fn create_token(
    AppTarget(app, ..): AppTarget,
    JsonBody(request): JsonBody<TokenRequest>,
) -> Result<(StatusCode, Json<NewToken>)> {
    let lifetime = request.lifetime.as_deref();
    let lifetime = parse_duration(lifetime.unwrap_or(DEFAULT_TOKEN_LIFETIME))?;
    let token = app
        .create_token(&request.principal, request.grants, lifetime)
        .await?;
    Ok((StatusCode::CREATED, Json(token)))
}

async fn revoke_token(AppTarget(app, id, _): AppTarget) -> Result<StatusCode> {
    app.revoke_token(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewRole {
    capabilities: Vec<Capability>,
    /// Whether a principal with this role can reach only the runs that act for that principal.
    #[serde(default)]
    own_runs: bool,
}

async fn define_role(
    AppTarget(app, name, _): AppTarget,
    JsonBody(role): JsonBody<NewRole>,
) -> Result<StatusCode> {
    if role.own_runs {
        app.set_role_for_own_runs(&name, &role.capabilities).await?;
    } else {
        app.set_role(&name, &role.capabilities).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

async fn delete_role(AppTarget(app, name, _): AppTarget) -> Result<StatusCode> {
    app.delete_role(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}
