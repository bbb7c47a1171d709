//! Routes for runs.

use std::time::Duration;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::response::{IntoResponse, Response};
use futures_util::TryStreamExt;
use http::StatusCode;
use http::header::{CONTENT_TYPE, LOCATION};
use http::request::Parts;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Api;
use super::extract::{Body, Of, Path, Query, Target, Text, idempotency_key};
use super::openapi::{Described, Operation, Shaped};
use super::routes::{Guard, Routes};
use super::sse::{self, Position};
use crate::Capability::{self, *};
use crate::access::Scope;
use crate::base::limits::parse_duration;
use crate::{
    App, Error, ErrorKind, LogEntry, Page, Paging, Result, Run, RunFilter, RunInfo, StartOptions,
};

const MAX_WAIT: Duration = Duration::from_secs(3600);

type Answer = Result<Json<RunInfo>>;

pub fn add(routes: &mut Routes) {
    routes.post("X/runs/{handler}", RunsStart, "Start a run", start);
    routes.get(
        "X/runs",
        Guard::Somewhere(RunsRead),
        "List an actor's runs",
        list_of_actor,
    );
    routes.post(
        "X/wake",
        RunsStart,
        "Wake the run that drains an inbox",
        wake_actor,
    );
    routes.get("A/runs", Guard::Somewhere(RunsRead), "List runs", list);
    routes.get(
        "A/artifacts/{id}",
        Guard::Somewhere(RunsRead),
        "Read an artifact",
        artifact,
    );
    routes.get("R", RunsRead, "Show or wait for a run", show);
    routes.get("R/log", RunsRead, "Read or follow a run's log", log);
    routes.post("R/log", RunsManage, "Append a note", append);
    routes.get("R/text", RunsRead, "Follow what a run's models write", text);
    routes.post("R/signals/{signal}", RunsSignal, "Signal a run", signal);
    routes.post(
        "R/cancel",
        RunsManage,
        "Cancel a run",
        async |Named(run, _)| run.cancel().await.map(Json),
    );
    routes.post(
        "R/pause",
        RunsManage,
        "Pause a run",
        async |Named(run, _)| run.pause().await.map(Json),
    );
    routes.post(
        "R/resume",
        RunsManage,
        "Resume a run",
        async |Named(run, _)| run.resume().await.map(Json),
    );
    routes.post(
        "R/wake",
        RunsManage,
        "End a run's sleep",
        async |Named(run, _)| run.wake().await.map(Json),
    );
    routes.post(
        "R/dismiss",
        RunsManage,
        "Dismiss a dead run",
        async |Named(run, _)| run.dismiss().await.map(Json),
    );
    routes.post(
        "R/migrate",
        RunsManage,
        "Move a run to another version",
        migrate,
    );
}

/// The run that the path names, with the request's idempotency key; and the path's signal, if any.
pub struct Named(pub Run, pub String);

impl Described for Named {}

impl FromRequestParts<Api> for Named {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Of(app, id, item) = Of::from_request_parts(parts, api).await?;
        let run = app.run(id);
        Ok(Self(
            idempotency_key(parts)?
                .into_iter()
                .fold(run, |run, key| run.idempotency_key(key)),
            item,
        ))
    }
}

/// The `wait` of a request about an app's run.
pub struct Patience {
    wait: Duration,
    app: App,
    api: Api,
}

#[derive(Deserialize, schemars::JsonSchema)]
struct Waiting {
    /// How long to wait for the run's end, as in `30s`.
    wait: Option<String>,
}

impl Described for Patience {
    fn describe(operation: &mut Operation) {
        operation.query::<Waiting>();
    }
}

impl FromRequestParts<Api> for Patience {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Of(app, ..) = Of::from_request_parts(parts, api).await?;
        let Query(Waiting { wait }) = Query::from_request_parts(parts, api).await?;
        let wait = wait
            .as_deref()
            .map(parse_duration)
            .transpose()
            .map_err(|error| error.context("`wait`"))?;
        Ok(Self {
            wait: wait.unwrap_or_default().min(MAX_WAIT),
            app,
            api: api.clone(),
        })
    }
}

impl Patience {
    /// It fails if the principal loses `capability` meanwhile. A server that is stopping answers with the run as it is.
    async fn wait_for(&self, run: &Run, capability: Capability) -> Result<RunInfo> {
        let waited = tokio::select! {
            biased;
            waited = self.api.draining.run_until_cancelled(run.wait(self.wait)) => waited,
            error = run.access_lost(capability) => return Err(error),
        };
        match waited {
            Some(info) => info,
            None => run.info().await,
        }
    }

    /// The answer to a request that made a run.
    pub async fn started(&self, mut info: RunInfo) -> Result<Shaped<RunInfo>> {
        if !self.wait.is_zero() && !info.status.has_ended() {
            match self.wait_for(&self.app.run(&info.id), RunsStart).await {
                Ok(later) => {
                    info = RunInfo {
                        queued: info.queued,
                        ..later
                    }
                }
                // The run was made, so a refusal would mislead. The client is told no more than that.
                Err(error)
                    if matches!(error.kind(), ErrorKind::Unauthorized | ErrorKind::Forbidden) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(self.answer(info))
    }

    fn answer(&self, info: RunInfo) -> Shaped<RunInfo> {
        let status = if info.status.has_ended() {
            StatusCode::OK
        } else {
            StatusCode::ACCEPTED
        };
        let location = format!("/v1/apps/{}/runs/{}", self.app.name(), info.id);
        Shaped::new((status, [(LOCATION, location)], Json(info)))
    }
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Starting {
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
    #[serde(rename = "wait")]
    _wait: Option<String>,
}

async fn start(
    Target(actor, handler): Target,
    patience: Patience,
    Query(given): Query<Starting>,
    body: Text,
) -> Result<Shaped<RunInfo>> {
    let Starting {
        priority,
        max_tool_calls,
        max_recursion_depth,
        max_tokens_in,
        max_tokens_out,
        ..
    } = given;
    let max_duration_ms = given
        .max_duration
        .as_deref()
        .map(parse_duration)
        .transpose()?
        .map(crate::base::clock::whole_ms);
    let max_cost_usd = given.max_cost_usd.as_deref().map(str::parse).transpose()?;
    let options = StartOptions {
        priority,
        max_duration_ms,
        max_tool_calls,
        max_recursion_depth,
        max_tokens_in,
        max_tokens_out,
        max_cost_usd,
        job_id: given.job_id,
        on_behalf_of: given.on_behalf_of,
        summary: given.summary,
    };
    let info = actor.start_json(&handler, &body.text, options).await?;
    drop(body);
    patience.started(info).await
}

async fn wake_actor(Target(actor, _): Target, patience: Patience) -> Result<Shaped<RunInfo>> {
    let info = actor.wake().await?.info().await?;
    if patience.app.principal.may(RunsRead, &Scope::run(&info)) {
        return patience.started(info).await;
    }
    // The run acts for its actor, and handles every sender's messages. What it has made of them is left out.
    Ok(patience.answer(RunInfo {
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
    Of(app, ..): Of,
    Query(filter): Query<RunFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<RunInfo>>> {
    let principal = &app.principal;
    // Only so that its pages are full. What it may see is checked for each run.
    let filter = if principal.may_on_others_runs(RunsRead) {
        filter
    } else {
        filter.or_principal(&principal.name)
    };
    let mut page = app.runs(&filter, &paging).await?;
    page.items
        .retain(|run| principal.may(RunsRead, &Scope::run(run)));
    Ok(Json(page))
}

async fn list_of_actor(
    of: Of,
    Path((_, class, name)): Path<(String, String, String)>,
    Query(filter): Query<RunFilter>,
    paging: Query<Paging>,
) -> Result<Json<Page<RunInfo>>> {
    list(of, Query(filter.actor(class, name)), paging).await
}

async fn artifact(Of(app, digest, _): Of) -> Result<Response> {
    super::reach::require_artifact(&app, &digest).await?;
    Ok((
        [(CONTENT_TYPE, "application/octet-stream")],
        app.artifact(&digest).await?,
    )
        .into_response())
}

async fn show(Named(run, _): Named, patience: Patience) -> Answer {
    patience.wait_for(&run, RunsRead).await.map(Json)
}

async fn log(
    State(api): State<Api>,
    Named(run, _): Named,
    position: Position,
    Query(paging): Query<Paging>,
) -> Result<Shaped<Page<LogEntry>>> {
    if !position.follow {
        return Ok(Shaped::new(Json(run.log(position.from, &paging).await?)));
    }
    let info = run.info().await?;
    if info.status.has_ended() && position.from > info.last_seq {
        // This is how an EventSource is told not to connect again.
        return Ok(Shaped::new(StatusCode::NO_CONTENT));
    }
    Ok(Shaped::new(sse::respond(
        &api,
        run.tail(position.from)
            .map_ok(|entry| (Some(entry.seq), entry)),
    )))
}

async fn text(
    State(api): State<Api>,
    Named(run, _): Named,
    Position { from, .. }: Position,
) -> Result<Response> {
    Ok(sse::respond(
        &api,
        run.tail_text(from)
            .await?
            .map_ok(|frame| (Some(frame.seq).filter(|seq| *seq > 0), frame)),
    ))
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Note {
    seq: u64,
    kind: String,
    #[serde(default)]
    payload: Box<RawValue>,
}

async fn append(Named(run, _): Named, Body(Note { seq, kind, payload }): Body<Note>) -> Answer {
    run.append(seq, &kind, payload).await.map(Json)
}

async fn signal(Named(run, name): Named, body: Text) -> Answer {
    run.signal_json(&name, &body.text).await.map(Json)
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Migration {
    version: Option<u64>,
}

async fn migrate(Named(run, _): Named, Body(Migration { version }): Body<Migration>) -> Answer {
    run.migrate(version).await.map(Json)
}
