//! Routes for apps: deployment, versions and logs.

use axum::Json;
use axum::extract::{Request, State};
use serde::Deserialize;

use super::extract::{Body, Of, Query, Who, read_body};
use super::routes::{Guard, Routes};
use super::{Api, whole};
use crate::Capability::*;
use crate::access::Scope;
use crate::{AppInfo, Limit, LogLine, Page, Paging, Result, Version};

pub fn add(routes: &mut Routes) {
    routes.get("/v1/apps", Guard::Somewhere(AppRead), "List apps", list);
    routes.get(
        "A",
        Guard::Somewhere(AppRead),
        "Show an app",
        async |Of(app, ..)| app.info().map(Json),
    );
    routes.post("A/components", Deploy, "Upload a component", upload);
    routes.get("A/versions", AppRead, "List versions", versions);
    routes.post(
        "A/versions",
        Deploy,
        "Deploy a version",
        async |Of(app, ..), Body(release)| app.release(release).await.map(Json),
    );
    routes.post("A/rollback", Deploy, "Roll back", roll_back);
    routes.get(
        "A/logs",
        Guard::Somewhere(ActorsRead),
        "Read what guests have printed",
        logs,
    );
}

async fn list(State(api): State<Api>, Who(principal): Who) -> Json<Page<AppInfo>> {
    whole(
        api.runtime
            .apps()
            .into_iter()
            .filter(|app| principal.sees(&app.name))
            .collect(),
    )
}

#[derive(serde::Serialize, schemars::JsonSchema)]
pub struct Uploaded {
    /// The SHA-256 of the bytes, in hex.
    pub digest: String,
}

async fn upload(
    State(api): State<Api>,
    Of(app, ..): Of,
    request: Request,
) -> Result<Json<Uploaded>> {
    let (bytes, _room) = read_body(&api, request, Limit::ComponentSize).await?;
    Ok(Json(Uploaded {
        digest: app.upload(bytes.into()).await?,
    }))
}

async fn versions(Of(app, ..): Of, Query(paging): Query<Paging>) -> Result<Json<Page<Version>>> {
    app.versions(&paging).await.map(Json)
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rollback {
    version: Option<u64>,
    /// The classes that the version may lack, though they have actors.
    #[serde(default)]
    removed_classes: Vec<String>,
}

async fn roll_back(Of(app, ..): Of, Body(rollback): Body<Rollback>) -> Result<Json<Version>> {
    let classes: Vec<&str> = rollback
        .removed_classes
        .iter()
        .map(String::as_str)
        .collect();
    app.roll_back_removing(rollback.version, &classes)
        .await
        .map(Json)
}

#[derive(Deserialize, schemars::JsonSchema)]
struct LogFilter {
    #[serde(default)]
    from: u64,
    class: Option<String>,
    name: Option<String>,
}

async fn logs(Of(app, ..): Of, Query(filter): Query<LogFilter>) -> Result<Json<Page<LogLine>>> {
    let mut items = app.logs(filter.from).await?;
    let fits = |wanted: &Option<String>, actual: &str| {
        wanted.as_ref().is_none_or(|wanted| wanted == actual)
    };
    let class = filter.class.map(|class| app.shown_class(&class));
    items.retain(|line| {
        fits(&class, &line.class)
            && fits(&filter.name, &line.name)
            && app
                .principal
                .may(ActorsRead, &Scope::actor(&line.class, &line.name))
    });
    Ok(whole(items))
}
