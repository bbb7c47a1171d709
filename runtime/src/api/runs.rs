//! Routes for runs.

use std::time::Duration;

use axum::extract::{FromRequestParts, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::TryStreamExt;
use http::StatusCode;
use http::header::{CONTENT_TYPE, LOCATION};
use http::request::Parts;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::extract::{AppPath, Path, Query, Target, Text, idempotency_key};
use super::sse::{self, Position};
use super::{Api, actors};
use crate::limits::parse_duration;
use crate::{App, Code, Error, ErrorKind, Page, Paging, Result, Run, RunFilter, RunInfo, StartOptions};

const MAX_WAIT: Duration = Duration::from_secs(3600);

type Answer = Result<Json<RunInfo>>;

pub fn routes() -> Router<Api> {
    let at = |rest: &str| format!("/v1/apps/{{app}}/runs/{{id}}{rest}");
    Router::new()
        .route(&actors::at("/runs/{item}"), post(start))
        .route(&actors::at("/runs"), get(list_of_actor))
        .route(&actors::at("/wake"), post(wake_actor))
        .route("/v1/apps/{app}/runs", get(list))
        .route("/v1/apps/{app}/artifacts/{id}", get(artifact))
        .route(&at(""), get(show))
        .route(&at("/log"), get(log).post(append))
        .route(&at("/tokens"), get(tokens))
        .route(&at("/signals/{item}"), post(signal))
        .route(&at("/cancel"), post(async |Named(run, _)| run.cancel().await.map(Json)))
        .route(&at("/pause"), post(async |Named(run, _)| run.pause().await.map(Json)))
        .route(&at("/resume"), post(async |Named(run, _)| run.resume().await.map(Json)))
        .route(&at("/wake"), post(async |Named(run, _)| run.wake().await.map(Json)))
        .route(&at("/migrate"), post(migrate))
        .route(&at("/fork"), post(fork))
        .route(&at("/restart"), post(restart))
        .route(&at("/redrive"), post(redrive))
        .route(&at("/replay"), post(replay))
}

/// The run that the path names, with the request's idempotency key; and the path's `{item}`, if any.
struct Named(Run, String);

impl FromRequestParts<Api> for Named {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Path(AppPath { app, id, item }) = Path::from_request_parts(parts, api).await?;
        let run = api.runtime.app(app).run(id);
        Ok(Self(idempotency_key(parts)?.into_iter().fold(run, |run, key| run.idempotency_key(key)), item))
    }
}

/// The `wait` of a request about an app's run.
struct Patience {
    wait: Duration,
    app: App,
    api: Api,
}

impl FromRequestParts<Api> for Patience {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        #[derive(Deserialize)]
        struct InApp {
            app: String,
        }
        #[derive(Deserialize)]
        struct Waiting {
            wait: Option<String>,
        }
        let Path(InApp { app }) = Path::from_request_parts(parts, api).await?;
        let Query(Waiting { wait }) = Query::from_request_parts(parts, api).await?;
        let wait = wait.as_deref().map(parse_duration).transpose().map_err(|error| error.context("`wait`"))?;
        Ok(Self { wait: wait.unwrap_or_default().min(MAX_WAIT), app: api.runtime.app(app), api: api.clone() })
    }
}

impl Patience {
    /// A server that is stopping answers with the run as it is.
    async fn wait_for(&self, run: &Run) -> Result<RunInfo> {
        match self.api.draining.run_until_cancelled(run.wait(self.wait)).await {
            Some(info) => info,
            None => run.info().await,
        }
    }

    /// The answer to a request that made a run.
    async fn started(&self, mut info: RunInfo) -> Result<Response> {
        if !self.wait.is_zero() && !info.status.has_ended() {
            info = RunInfo { queued: info.queued, ..self.wait_for(&self.app.run(&info.id)).await? };
        }
        let status = if info.status.has_ended() { StatusCode::OK } else { StatusCode::ACCEPTED };
        let location = format!("/v1/apps/{}/runs/{}", self.app.name(), info.id);
        Ok((status, [(LOCATION, location)], Json(info)).into_response())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Starting {
    priority: Option<u8>,
    max_duration: Option<String>,
    max_tool_calls: Option<u64>,
    max_recursion_depth: Option<u64>,
    max_tokens_in: Option<u64>,
    max_tokens_out: Option<u64>,
    max_cost_usd: Option<String>,
    #[serde(rename = "wait")]
    _wait: Option<String>,
}

async fn start(
    Target(actor, handler): Target,
    patience: Patience,
    Query(given): Query<Starting>,
    body: Text,
) -> Result<Response> {
    let Starting { priority, max_tool_calls, max_recursion_depth, max_tokens_in, max_tokens_out, .. } = given;
    let max_duration_ms = given.max_duration.as_deref().map(parse_duration).transpose()?.map(crate::clock::whole_ms);
    let max_cost_usd = given.max_cost_usd.as_deref().map(str::parse).transpose()?;
    let options = StartOptions {
        priority,
        max_duration_ms,
        max_tool_calls,
        max_recursion_depth,
        max_tokens_in,
        max_tokens_out,
        max_cost_usd,
    };
    let info = actor.start_json(&handler, &body.text, &options).await?;
    drop(body);
    patience.started(info).await
}

async fn wake_actor(Target(actor, _): Target, patience: Patience) -> Result<Response> {
    patience.started(actor.wake().await?.info().await?).await
}

async fn list(
    State(api): State<Api>,
    Path(app): Path<String>,
    Query(filter): Query<RunFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<RunInfo>>> {
    api.runtime.app(app).runs(&filter, &paging).await.map(Json)
}

async fn list_of_actor(
    State(api): State<Api>,
    Path((app, class, name)): Path<(String, String, String)>,
    Query(filter): Query<RunFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<RunInfo>>> {
    api.runtime.app(app).runs(&filter.actor(class, name), &paging).await.map(Json)
}

async fn artifact(State(api): State<Api>, Path((app, digest)): Path<(String, String)>) -> Result<Response> {
    Ok(([(CONTENT_TYPE, "application/octet-stream")], api.runtime.app(app).artifact(&digest).await?).into_response())
}

async fn show(Named(run, _): Named, patience: Patience) -> Answer {
    patience.wait_for(&run).await.map(Json)
}

async fn log(
    State(api): State<Api>,
    Named(run, _): Named,
    position: Position,
    Query(paging): Query<Paging>,
) -> Result<Response> {
    if !position.follow {
        return Ok(Json(run.log(position.from, &paging).await?).into_response());
    }
    let info = run.info().await?;
    if info.status.has_ended() && position.from > info.last_seq {
        // This is how an EventSource is told not to connect again.
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    Ok(sse::respond(&api, run.tail(position.from).map_ok(|entry| (Some(entry.seq), entry))))
}

async fn tokens(State(api): State<Api>, Named(run, _): Named, Position { from, .. }: Position) -> Result<Response> {
    Ok(sse::respond(&api, run.tokens(from).await?.map_ok(|frame| (Some(frame.seq).filter(|seq| *seq > 0), frame))))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Note {
    seq: u64,
    kind: String,
    #[serde(default)]
    payload: Box<RawValue>,
}

async fn append(Named(run, _): Named, body: Text) -> Answer {
    let Note { seq, kind, payload } = body.parse()?;
    run.append(seq, &kind, payload).await.map(Json)
}

async fn signal(Named(run, name): Named, body: Text) -> Answer {
    run.signal_json(&name, &body.text).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Migration {
    version: Option<u64>,
}

async fn migrate(Named(run, _): Named, body: Text) -> Answer {
    run.migrate(body.parse::<Migration>()?.version).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rerun {
    seq: Option<u64>,
    code: Option<Code>,
}

fn code_of(body: &Text, default: Code) -> Result<Code> {
    match body.parse()? {
        Rerun { seq: None, code } => Ok(code.unwrap_or(default)),
        _ => Err(ErrorKind::InvalidRequest.error("only a fork takes `seq`")),
    }
}

async fn fork(Named(run, _): Named, patience: Patience, body: Text) -> Result<Response> {
    let Rerun { seq, code } = body.parse()?;
    let seq = if let Some(seq) = seq { seq } else { run.info().await?.last_seq };
    patience.started(run.fork(seq, code.unwrap_or(Code::Same)).await?).await
}

async fn restart(Named(run, _): Named, patience: Patience, body: Text) -> Result<Response> {
    patience.started(run.restart(code_of(&body, Code::Current)?).await?).await
}

async fn redrive(Named(run, _): Named, patience: Patience, body: Text) -> Result<Response> {
    patience.started(run.redrive(code_of(&body, Code::Same)?).await?).await
}

async fn replay(Named(run, _): Named, patience: Patience, body: Text) -> Result<Response> {
    patience.started(run.replay(code_of(&body, Code::Current)?).await?).await
}
