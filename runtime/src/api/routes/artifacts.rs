//! Routes for artifacts.

use axum::Json;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;

use super::apps::Uploaded;
use crate::Capability::{RunsRead, TopicsEmit};
use crate::access::GrantScope;
use crate::api::Api;
use crate::api::access::Guard;
use crate::api::body::read_body;
use crate::api::extract::Path;
use crate::api::router::Routes;
use crate::api::target::AppTarget;
use crate::{App, ErrorKind, Limit, Paging, Result, blobs};

pub fn add(routes: &mut Routes) {
    routes.post(
        "/v1/apps/{app}/artifacts",
        TopicsEmit,
        "Store an artifact",
        put_artifact,
    );
    routes.get(
        "/v1/apps/{app}/artifacts/{id}",
        Guard::Somewhere(RunsRead),
        "Read an artifact",
        artifact,
    );
}

async fn put_artifact(
    State(api): State<Api>,
    Path(app): Path<String>,
    request: Request,
) -> Result<Json<Uploaded>> {
    let (bytes, _permit) = read_body(&api, request, Limit::ValueSize).await?;
    let digest = api.runtime.app(app).put_artifact(bytes).await?;
    Ok(Json(Uploaded { digest }))
}

async fn artifact(AppTarget(app, digest, _): AppTarget) -> Result<Response> {
    require_access(&app, &digest).await?;
    let bytes = app.artifact(&digest).await?;
    Ok(([(CONTENT_TYPE, "application/octet-stream")], bytes).into_response())
}

/// Checks that the principal can read a run that refers to the artifact.
///
/// An artifact that a guest or a client stored belongs to no run, and needs a grant for the whole
/// app.
async fn require_access(app: &App, digest: &str) -> Result<()> {
    let principal = &app.principal;
    if principal.may(RunsRead, &GrantScope::default()) {
        return Ok(());
    }
    if digest.len() != 64 || !digest.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(
            ErrorKind::NotFound.error("there is no such artifact; a digest is 64 hex digits")
        );
    }
    let any_own_run = GrantScope {
        run_owner: Some(principal.name.clone()),
        ..GrantScope::default()
    };
    if principal.may(RunsRead, &any_own_run)
        && blobs::is_pinned(&app.parts().cells, app.name(), digest).await?
    {
        return Ok(());
    }
    let mut paging = Paging::default();
    loop {
        let page = app
            .parts()
            .runs
            .queries()
            .referring_to(app.name(), digest, &paging)
            .await?;
        let is_readable = |run| principal.may(RunsRead, &GrantScope::run(run));
        if page.items.iter().any(is_readable) {
            return Ok(());
        }
        let Some(next) = page.next else {
            let resource = format!("{}/artifacts/{digest}", app.name());
            return app.refuse(RunsRead, &resource).await;
        };
        paging = Paging::default().cursor(next);
    }
}
