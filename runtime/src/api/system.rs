//! Routes of the server as a whole: probes, metrics, backups, and what a token may do.

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::header::{ACCEPT, CONTENT_TYPE};

use super::Api;
use super::extract::{RawJson, Who};
use super::routes::{Guard, Routes};
use crate::Capability::MetricsRead;
use crate::access::Principal;
use crate::{Error, Result};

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
        async |Who(principal)| Json(Principal::clone(&principal)),
    );
    routes.get(
        "/v1/backup",
        Guard::ServerAdmin,
        "Take a backup",
        async |State(api): State<Api>, Who(principal)| {
            (
                [(CONTENT_TYPE, "application/octet-stream")],
                axum::body::Body::from_stream(api.runtime.backup_for(&principal.name)),
            )
                .into_response()
        },
    );
}

async fn ready(State(api): State<Api>) -> Result<Response> {
    if api.draining.is_cancelled() {
        return Err(Error::stopping());
    }
    let parts = &api.runtime.0;
    if parts.is_starting.load(std::sync::atomic::Ordering::SeqCst) {
        return Err(crate::ErrorKind::Unavailable.error("the apps are being deployed; try again"));
    }
    parts
        .node
        .as_ref()
        .map_or_else(|| parts.cells.health(), |node| node.health())
        .map(|()| "ok\n".into_response())
}

/// An app's token sees that app's series alone.
async fn metrics(
    State(api): State<Api>,
    Who(principal): Who,
    headers: http::HeaderMap,
) -> Response {
    let all = api.runtime.metrics();
    let own = principal.app.as_ref().map(|app| format!("{{app=\"{app}\""));
    let lines = all
        .lines()
        .filter(|line| line.starts_with('#') || own.as_ref().is_none_or(|own| line.contains(own)));
    if headers
        .get(ACCEPT)
        .and_then(|accept| accept.to_str().ok())
        .is_some_and(|accept| accept.contains("openmetrics"))
    {
        let text: String = lines.flat_map(|line| [line, "\n"]).collect();
        return (
            [(
                CONTENT_TYPE,
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
            )],
            text,
        )
            .into_response();
    }
    // The older format has no end mark, and declares a counter under the name of its samples.
    let older = |line: &str| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        ["#", "EOF"] => String::new(),
        ["#", what, name, rest] if all.contains(&format!("# TYPE {name} counter")) => {
            format!("# {what} {name}_total {rest}\n")
        }
        _ => format!("{line}\n"),
    };
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        lines.map(older).collect::<String>(),
    )
        .into_response()
}
