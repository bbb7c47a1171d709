//! Routes of the server as a whole: probes, metrics, backups, the cluster, and what a token
//! may do.

use std::sync::atomic::Ordering;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::header::{ACCEPT, CONTENT_TYPE};

use crate::Capability::MetricsRead;
use crate::access::Principal;
use crate::api::Api;
use crate::api::access::Guard;
use crate::api::extract::Caller;
use crate::api::response::RawJson;
use crate::api::router::Routes;
use crate::{Error, ErrorKind, Result};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/livez",
        Guard::Public,
        "Ask whether the process is alive",
        async || "ok\n".into_response(),
    );
    routes.get(
        "/readyz",
        Guard::Public,
        "Ask whether requests can be sent here",
        ready,
    );
    routes.get(
        "/healthz",
        Guard::Public,
        "Ask whether the apps are served",
        ready,
    );
    routes.get(
        "/openapi.json",
        Guard::Public,
        "Describe the API",
        async |State(api): State<Api>| RawJson(api.description.clone()),
    );
    routes.get("/metrics", MetricsRead, "Read the metrics", metrics);
    routes.get(
        "/v1/me",
        Guard::AnyToken,
        "Show what this token may do",
        async |Caller(principal)| Json(Principal::clone(&principal)),
    );
    routes.get("/v1/backup", Guard::ServerAdmin, "Take a backup", backup);
    routes.get(
        "/v1/cluster",
        Guard::ServerAdmin,
        "Show the nodes and their shards",
        async |State(api): State<Api>| api.runtime.cluster().await.map(Json),
    );
}

async fn backup(State(api): State<Api>, Caller(principal): Caller) -> Response {
    let body = axum::body::Body::from_stream(api.runtime.backup_for(&principal.name));
    ([(CONTENT_TYPE, "application/octet-stream")], body).into_response()
}

async fn ready(State(api): State<Api>) -> Result<Response> {
    if api.draining.is_cancelled() {
        return Err(Error::stopping());
    }
    let parts = &api.runtime.0;
    if parts.is_starting.load(Ordering::SeqCst) {
        return Err(ErrorKind::Unavailable.error("the apps are being deployed; try again"));
    }
    match &parts.node {
        Some(node) => node.health()?,
        None => parts.cells.health()?,
    }
    Ok("ok\n".into_response())
}

/// An app's token sees only that app's series.
async fn metrics(
    State(api): State<Api>,
    Caller(principal): Caller,
    headers: http::HeaderMap,
) -> Response {
    let all = api.runtime.metrics();
    let app_label = principal.app.as_ref().map(|app| format!("{{app=\"{app}\""));
    let lines = all.lines().filter(|line| {
        line.starts_with('#') || app_label.as_ref().is_none_or(|label| line.contains(label))
    });
    let accept = headers.get(ACCEPT).and_then(|accept| accept.to_str().ok());
    if accept.is_some_and(|accept| accept.contains("openmetrics")) {
        let text: String = lines.flat_map(|line| [line, "\n"]).collect();
        let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
        return ([(CONTENT_TYPE, content_type)], text).into_response();
    }
    let text: String = lines.map(|line| prometheus_line(line, &all)).collect();
    let content_type = "text/plain; version=0.0.4; charset=utf-8";
    ([(CONTENT_TYPE, content_type)], text).into_response()
}

/// Converts one line of the OpenMetrics text `all` to Prometheus's text format, which has no end
/// marker, and declares a counter under the name of its samples.
fn prometheus_line(line: &str, all: &str) -> String {
    match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        ["#", "EOF"] => String::new(),
        ["#", keyword, name, rest] if all.contains(&format!("# TYPE {name} counter")) => {
            format!("# {keyword} {name}_total {rest}\n")
        }
        _ => format!("{line}\n"),
    }
}
