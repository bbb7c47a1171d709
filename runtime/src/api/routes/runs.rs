//! Routes for runs.

use axum::Json;
use axum::extract::State;
use futures_util::TryStreamExt;
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::Capability::{RunsManage, RunsRead, RunsSignal, RunsStart};
use crate::access::GrantScope;
use crate::api::access::Guard;
use crate::api::body::{JsonBody, TextBody};
use crate::api::extract::{Path, Query};
use crate::api::response::CustomResponse;
use crate::api::router::Routes;
use crate::api::sse::Position;
use crate::api::target::{ActorTarget, AppTarget, RunTarget};
use crate::api::wait::RunWait;
use crate::api::{Api, sse};
use crate::base::clock::whole_ms;
use crate::base::limits::parse_duration;
use crate::{LogEntry, Page, Paging, Result, RunFilter, RunInfo, StartOptions};

pub fn add(routes: &mut Routes) {
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/runs/{handler}",
        RunsStart,
        "Start a run",
        start,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/runs",
        Guard::Somewhere(RunsRead),
        "List an actor's runs",
        list_of_actor,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/wake",
        RunsStart,
        "Wake the run that drains an inbox",
        wake_actor,
    );
    routes.get(
        "/v1/apps/{app}/runs",
        Guard::Somewhere(RunsRead),
        "List runs",
        list,
    );
    routes.get(
        "/v1/apps/{app}/runs/{run}",
        RunsRead,
        "Show or wait for a run",
        show,
    );
    routes.get(
        "/v1/apps/{app}/runs/{run}/log",
        RunsRead,
        "Read or follow a run's log",
        log,
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/log",
        RunsManage,
        "Append a note",
        append,
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/signals/{signal}",
        RunsSignal,
        "Signal a run",
        signal,
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/cancel",
        RunsManage,
        "Cancel a run",
        async |RunTarget(run, _)| run.cancel().await.map(Json),
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/pause",
        RunsManage,
        "Pause a run",
        async |RunTarget(run, _)| run.pause().await.map(Json),
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/resume",
        RunsManage,
        "Resume a run",
        async |RunTarget(run, _)| run.resume().await.map(Json),
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/wake",
        RunsManage,
        "End a run's sleep",
        async |RunTarget(run, _)| run.wake().await.map(Json),
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/dismiss",
        RunsManage,
        "Dismiss a dead run",
        async |RunTarget(run, _)| run.dismiss().await.map(Json),
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/migrate",
        RunsManage,
        "Move a run to another version",
        migrate,
    );
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct StartQuery {
    priority: Option<u8>,
    max_duration: Option<String>,
    max_tool_calls: Option<u64>,
    max_recursion_depth: Option<u64>,
    max_tokens_in: Option<u64>,
    max_tokens_out: Option<u64>,
    max_cost_usd: Option<String>,
    job_id: Option<String>,
    on_behalf_of: Option<String>,
    summary: Option<String>,
    // `RunWait` reads this parameter. It is listed here so that it is not refused as unknown.
    #[serde(rename = "wait")]
    _wait: Option<String>,
}

async fn start(
    ActorTarget(actor, handler): ActorTarget,
    wait: RunWait,
    Query(query): Query<StartQuery>,
    body: TextBody,
) -> Result<CustomResponse<RunInfo>> {
    let max_duration = query
        .max_duration
        .as_deref()
        .map(parse_duration)
        .transpose()?;
    let max_cost_usd = query.max_cost_usd.as_deref().map(str::parse).transpose()?;
    let options = StartOptions {
        priority: query.priority,
        max_duration_ms: max_duration.map(whole_ms),
        max_tool_calls: query.max_tool_calls,
        max_recursion_depth: query.max_recursion_depth,
        max_tokens_in: query.max_tokens_in,
        max_tokens_out: query.max_tokens_out,
        max_cost_usd,
        job_id: query.job_id,
        on_behalf_of: query.on_behalf_of,
        summary: query.summary,
    };
    let info = actor.start_json(&handler, &body.text, options).await?;
    // The wait can be long, and the body counts against the app's memory for bodies.
    drop(body);
    wait.respond_to_start(info).await
}

async fn wake_actor(
    ActorTarget(actor, _): ActorTarget,
    wait: RunWait,
) -> Result<CustomResponse<RunInfo>> {
    let info = actor.wake().await?.info().await?;
    if wait.app().principal.may(RunsRead, &GrantScope::run(&info)) {
        return wait.respond_to_start(info).await;
    }
    // The run acts for its actor and handles every sender's messages. This principal may not read
    // it, so the members that could reveal those messages are left out.
    Ok(wait.respond_now(RunInfo {
        output: None,
        error: None,
        artifact: None,
        checkpoint: None,
        current_tool: None,
        waiting_on: Vec::new(),
        ..info
    }))
}

async fn list(
    AppTarget(app, ..): AppTarget,
    Query(filter): Query<RunFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<RunInfo>>> {
    let principal = &app.principal;
    // The narrower filter only keeps pages full. Access is checked for each run below.
    let filter = if principal.may_on_others_runs(RunsRead) {
        filter
    } else {
        filter.or_principal(&principal.name)
    };
    let mut page = app.runs(&filter, &paging).await?;
    page.items
        .retain(|run| principal.may(RunsRead, &GrantScope::run(run)));
    Ok(Json(page))
}

async fn list_of_actor(
    target: AppTarget,
    Path((_, class, name)): Path<(String, String, String)>,
    Query(filter): Query<RunFilter>,
    paging: Query<Paging>,
) -> Result<Json<Page<RunInfo>>> {
    list(target, Query(filter.actor(class, name)), paging).await
}

async fn show(RunTarget(run, _): RunTarget, wait: RunWait) -> Result<Json<RunInfo>> {
    wait.until_ended(&run, RunsRead).await.map(Json)
}

async fn log(
    State(api): State<Api>,
    RunTarget(run, _): RunTarget,
    position: Position,
    Query(paging): Query<Paging>,
) -> Result<CustomResponse<Page<LogEntry>>> {
    if !position.follow {
        let page = run.log(position.from, &paging).await?;
        return Ok(CustomResponse::new(Json(page)));
    }
    let info = run.info().await?;
    if info.status.has_ended() && position.from > info.last_seq {
        // Status 204 tells an EventSource not to reconnect.
        return Ok(CustomResponse::new(StatusCode::NO_CONTENT));
    }
    let events = run
        .tail(position.from)
        .map_ok(|entry| (Some(entry.seq), entry));
    Ok(CustomResponse::new(sse::respond(&api, events)))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Note {
    seq: u64,
    kind: String,
    #[serde(default)]
    payload: Box<RawValue>,
}

async fn append(
    RunTarget(run, _): RunTarget,
    JsonBody(Note { seq, kind, payload }): JsonBody<Note>,
) -> Result<Json<RunInfo>> {
    run.append(seq, &kind, payload).await.map(Json)
}

async fn signal(RunTarget(run, name): RunTarget, body: TextBody) -> Result<Json<RunInfo>> {
    run.signal_json(&name, &body.text).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Migration {
    version: Option<u64>,
}

async fn migrate(
    RunTarget(run, _): RunTarget,
    JsonBody(Migration { version }): JsonBody<Migration>,
) -> Result<Json<RunInfo>> {
    run.migrate(version).await.map(Json)
}
