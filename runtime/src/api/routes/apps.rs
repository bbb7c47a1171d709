//! Routes for apps: deployment, versions and logs.

use axum::Json;
use axum::extract::{Request, State};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::single_page;
use crate::Capability::{ActorsRead, AppRead, Deploy};
use crate::access::GrantScope;
use crate::api::Api;
use crate::api::access::Guard;
use crate::api::body::{JsonBody, read_body};
use crate::api::extract::{Caller, Query};
use crate::api::router::Routes;
use crate::api::target::AppTarget;
use crate::{AppInfo, Limit, LogLine, Page, Paging, Result, Version};

pub fn add(routes: &mut Routes) {
    routes.get("/v1/apps", Guard::Somewhere(AppRead), "List apps", list);
    routes.get(
        "/v1/apps/{app}",
        Guard::Somewhere(AppRead),
        "Show an app",
        async |AppTarget(app, ..)| app.info().map(Json),
    );
    routes.post(
        "/v1/apps/{app}/components",
        Deploy,
        "Upload a component",
        upload,
    );
    routes.get(
        "/v1/apps/{app}/versions",
        AppRead,
        "List versions",
        versions,
    );
    routes.post(
        "/v1/apps/{app}/versions",
        Deploy,
        "Deploy a version",
        async |AppTarget(app, ..), JsonBody(release)| app.release(release).await.map(Json),
    );
    routes.post("/v1/apps/{app}/rollback", Deploy, "Roll back", roll_back);
    routes.get(
        "/v1/apps/{app}/logs",
        Guard::Somewhere(ActorsRead),
        "Read what guests have printed",
        logs,
    );
}

async fn list(State(api): State<Api>, Caller(principal): Caller) -> Json<Page<AppInfo>> {
    let mut apps = api.runtime.apps();
    apps.retain(|app| principal.sees(&app.name));
    single_page(apps)
}

#[derive(Serialize, JsonSchema)]
pub struct Uploaded {
    /// The SHA-256 of the bytes, in hex.
    pub digest: String,
}

async fn upload(
    State(api): State<Api>,
    AppTarget(app, ..): AppTarget,
    request: Request,
) -> Result<Json<Uploaded>> {
    let (bytes, _permit) = read_body(&api, request, Limit::ComponentSize).await?;
    let digest = app.upload(bytes.into()).await?;
    Ok(Json(Uploaded { digest }))
}

async fn versions(
    AppTarget(app, ..): AppTarget,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Version>>> {
    app.versions(&paging).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rollback {
    version: Option<u64>,
    /// The classes that may be missing from the version, even though they have actors.
    #[serde(default)]
    removed_classes: Vec<String>,
}

async fn roll_back(
    AppTarget(app, ..): AppTarget,
    JsonBody(rollback): JsonBody<Rollback>,
) -> Result<Json<Version>> {
    let classes: Vec<&str> = rollback
        .removed_classes
        .iter()
        .map(String::as_str)
        .collect();
    app.roll_back_removing(rollback.version, &classes)
        .await
        .map(Json)
}

#[derive(Deserialize, JsonSchema)]
struct LogFilter {
    #[serde(default)]
    from: u64,
    class: Option<String>,
    name: Option<String>,
}

async fn logs(
    AppTarget(app, ..): AppTarget,
    Query(filter): Query<LogFilter>,
) -> Result<Json<Page<LogLine>>> {
    let mut items = app.logs(filter.from).await?;
    let matches = |wanted: &Option<String>, actual: &str| {
        wanted.as_ref().is_none_or(|wanted| wanted == actual)
    };
    let class = filter.class.map(|class| app.shown_class(&class));
    items.retain(|line| {
        matches(&class, &line.class)
            && matches(&filter.name, &line.name)
            && app
                .principal
                .may(ActorsRead, &GrantScope::actor(&line.class, &line.name))
    });
    Ok(single_page(items))
}
