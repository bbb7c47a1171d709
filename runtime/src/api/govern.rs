//! Routes for settings, access, sources and the audit chain.

use axum::Json;
use axum::extract::{Request, State};
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::extract::{Body, Key, Of, Query, Text, read_body};
use super::openapi::Shaped;
use super::routes::{Guard, Routes};
use super::runs::Patience;
use super::{Api, whole};
use crate::Capability::{self, *};
use crate::base::limits::parse_duration;
use crate::{Delivery, Grant, Limit, NewToken, Page, Paging, Result, RunInfo, Settings};

const TOKEN_LIFETIME: &str = "90d";

pub fn add(routes: &mut Routes) {
    let done = |()| StatusCode::NO_CONTENT;
    routes.get(
        "A/settings",
        AppRead,
        "Show the settings",
        async |Of(app, ..)| app.settings().await.map(Json),
    );
    routes.patch("A/settings", SettingsWrite, "Change settings", patch);
    routes.put(
        "A/settings/{setting}/{entry}",
        SettingsWrite,
        "Put an entry in a setting",
        put_entry,
    );
    routes.delete(
        "A/settings/{setting}/{entry}",
        SettingsWrite,
        "Take an entry out of a setting",
        async |Of(app, setting, entry)| {
            app.set_entry(&setting, &entry, None, false).await.map(Json)
        },
    );
    routes.get(
        "A/controls",
        AppRead,
        "List the controls in effect",
        async |Of(app, ..)| app.controls().await.map(whole),
    );
    routes.get(
        "A/prune",
        SettingsWrite,
        "Show what a retention would remove",
        preview_retention,
    );
    routes.post(
        "A/prune",
        SettingsWrite,
        "Apply retention now",
        async |Of(app, ..)| app.prune().await.map(Json),
    );

    routes.get(
        "A/tokens",
        AccessManage,
        "List tokens",
        async |Of(app, ..), Query(paging)| app.tokens(&paging).await.map(Json),
    );
    routes.post("A/tokens", AccessManage, "Make a token", create_token);
    routes.delete(
        "A/tokens/{id}",
        AccessManage,
        "Revoke a token",
        async move |Of(app, id, _)| app.revoke_token(&id).await.map(done),
    );
    routes.get("A/roles", AppRead, "List roles", async |Of(app, ..)| {
        app.roles().await.map(whole)
    });
    routes.put("A/roles/{id}", AccessManage, "Define a role", define_role);
    routes.delete(
        "A/roles/{id}",
        AccessManage,
        "Delete a role",
        async move |Of(app, name, _)| app.delete_role(&name).await.map(done),
    );

    routes.get("A/sources", AppRead, "List sources", async |Of(app, ..)| {
        app.sources().await.map(whole)
    });
    routes.post(
        "A/sources/{id}/fire",
        Guard::Somewhere(RunsStart),
        "Fire a source by hand",
        fire,
    );
    routes.post(
        "A/webhooks/{id}",
        Guard::Signature,
        "Deliver a webhook",
        deliver,
    );

    routes.get("A/audit", AuditRead, "Read the audit chain", audit);
    routes.get(
        "A/audit/head",
        AuditRead,
        "Show the audit chain's head",
        async |Of(app, ..)| app.audit_head().await.map(Json),
    );
    routes.get(
        "A/audit/check",
        AuditRead,
        "Verify the audit chain's last entries",
        async |Of(app, ..)| app.check_audit().await.map(Json),
    );
    routes.post(
        "A/audit/rotate",
        AccessManage,
        "Rotate the audit key",
        async |Of(app, ..)| app.rotate_audit_key().await.map(Json),
    );
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Changing {
    /// Whether to cancel the active runs of the kill switch's new entry or, for a PATCH, of all its entries.
    #[serde(default)]
    cancel: bool,
}

/// Each member that is given replaces that setting, and `null` gives it its default.
#[derive(Deserialize, JsonSchema)]
struct SettingsPatch(#[schemars(with = "Settings")] Map<String, Value>);

async fn patch(
    Of(app, ..): Of,
    Query(Changing { cancel }): Query<Changing>,
    Body(SettingsPatch(patch)): Body<SettingsPatch>,
) -> Result<Json<Settings>> {
    app.patch_settings(patch, cancel).await.map(Json)
}

async fn put_entry(
    Of(app, setting, entry): Of,
    Query(Changing { cancel }): Query<Changing>,
    value: Text,
) -> Result<Json<Settings>> {
    app.set_entry(&setting, &entry, Some(value.parse()?), cancel)
        .await
        .map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ProposedRetention {
    /// As in `30d`.
    retention: String,
}

async fn preview_retention(
    Of(app, ..): Of,
    Query(proposed): Query<ProposedRetention>,
) -> Result<Json<crate::RetentionPreview>> {
    let retention =
        parse_duration(&proposed.retention).map_err(|error| error.context("`retention`"))?;
    app.preview_retention(retention).await.map(Json)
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
    Of(app, ..): Of,
    Body(wanted): Body<TokenRequest>,
) -> Result<(StatusCode, Json<NewToken>)> {
    let lifetime = parse_duration(wanted.lifetime.as_deref().unwrap_or(TOKEN_LIFETIME))?;
    Ok((
        StatusCode::CREATED,
        Json(
            app.create_token(&wanted.principal, wanted.grants, lifetime)
                .await?,
        ),
    ))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewRole {
    capabilities: Vec<Capability>,
    /// Whether its holder reaches only the runs that act for that holder.
    #[serde(default)]
    own_runs: bool,
}

async fn define_role(Of(app, name, _): Of, Body(role): Body<NewRole>) -> Result<StatusCode> {
    if role.own_runs {
        app.set_role_for_own_runs(&name, &role.capabilities).await?;
    } else {
        app.set_role(&name, &role.capabilities).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

async fn fire(
    Of(app, source, _): Of,
    Key(key): Key,
    patience: Patience,
    payload: Text,
) -> Result<Shaped<RunInfo>> {
    patience
        .started(
            app.fire_json(&source, &payload.text, key.as_deref())
                .await?,
        )
        .await
}

/// Slack takes nothing but 200 for success.
async fn deliver(
    State(api): State<Api>,
    Of(app, webhook, _): Of,
    headers: http::HeaderMap,
    request: Request,
) -> Result<Shaped<Delivery>> {
    let (body, _room) = read_body(&api, request, Limit::MessageSize).await?;
    Ok(
        match app.receive_webhook(&webhook, &headers, &body).await? {
            Delivery::Command(_) => Shaped::new(StatusCode::OK),
            delivery => Shaped::new(Json(delivery)),
        },
    )
}

#[derive(Deserialize, JsonSchema)]
struct Stretch {
    /// The lowest number that is wanted.
    #[serde(default)]
    from: u64,
    #[serde(default)]
    reverse: bool,
}

async fn audit(
    Of(app, ..): Of,
    Query(stretch): Query<Stretch>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Box<RawValue>>>> {
    app.parts()
        .governors
        .audit(app.name(), stretch.from, stretch.reverse, &paging)
        .await
        .map(Json)
}
