//! Routes for settings, controls and retention.

use axum::Json;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::single_page;
use crate::Capability::{AppRead, SettingsWrite};
use crate::api::body::{JsonBody, TextBody};
use crate::api::extract::Query;
use crate::api::router::Routes;
use crate::api::target::AppTarget;
use crate::base::limits::parse_duration;
use crate::{Result, RetentionPreview, Settings};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/settings",
        AppRead,
        "Show the settings",
        async |AppTarget(app, ..)| app.settings().await.map(Json),
    );
    routes.patch(
        "/v1/apps/{app}/settings",
        SettingsWrite,
        "Change settings",
        patch,
    );
    routes.put(
        "/v1/apps/{app}/settings/{setting}/{entry}",
        SettingsWrite,
        "Put an entry in a setting",
        put_entry,
    );
    routes.delete(
        "/v1/apps/{app}/settings/{setting}/{entry}",
        SettingsWrite,
        "Take an entry out of a setting",
        remove_entry,
    );
    routes.get(
        "/v1/apps/{app}/controls",
        AppRead,
        "List the controls in effect",
        async |AppTarget(app, ..)| app.controls().await.map(single_page),
    );
    routes.get(
        "/v1/apps/{app}/prune",
        SettingsWrite,
        "Show what a retention would remove",
        preview_retention,
    );
    routes.post(
        "/v1/apps/{app}/prune",
        SettingsWrite,
        "Apply retention now",
        async |AppTarget(app, ..)| app.prune().await.map(Json),
    );
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct CancelQuery {
    /// Whether to cancel the active runs of the kill switch's new entry or, for a PATCH, of all its
    /// entries.
    #[serde(default)]
    cancel: bool,
}

/// Each member that is given replaces that setting, and `null` gives it its default.
#[derive(Deserialize, JsonSchema)]
struct SettingsPatch(#[schemars(with = "Settings")] Map<String, Value>);

async fn patch(
    AppTarget(app, ..): AppTarget,
    Query(CancelQuery { cancel }): Query<CancelQuery>,
    JsonBody(SettingsPatch(patch)): JsonBody<SettingsPatch>,
) -> Result<Json<Settings>> {
    app.patch_settings(patch, cancel).await.map(Json)
}

async fn put_entry(
    AppTarget(app, setting, entry): AppTarget,
    Query(CancelQuery { cancel }): Query<CancelQuery>,
    value: TextBody,
) -> Result<Json<Settings>> {
    let value = value.parse()?;
    app.set_entry(&setting, &entry, Some(value), cancel)
        .await
        .map(Json)
}

async fn remove_entry(AppTarget(app, setting, entry): AppTarget) -> Result<Json<Settings>> {
    app.set_entry(&setting, &entry, None, false).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ProposedRetention {
    /// As in `30d`.
    retention: String,
}

async fn preview_retention(
    AppTarget(app, ..): AppTarget,
    Query(proposed): Query<ProposedRetention>,
) -> Result<Json<RetentionPreview>> {
    let retention =
        parse_duration(&proposed.retention).map_err(|error| error.context("`retention`"))?;
    app.preview_retention(retention).await.map(Json)
}
