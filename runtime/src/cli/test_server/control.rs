//! The control routes, which `docs/testing.md` lists. Each is a POST of a JSON object.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::routing::post;
use axum::{Json, Router};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::server::TestServer;
use crate::testing::scripted::Answer;
use crate::{Bundle, ErrorKind, Result, RunInfo};

const MAX_BODY_BYTES: usize = 64 << 20;

type Server = State<Arc<TestServer>>;
type Reply = Result<Json<Value>>;

pub fn routes(server: Arc<TestServer>) -> Router {
    Router::new()
        .route("/deploy", post(deploy))
        .route("/script", post(script))
        .route("/requests", post(requests))
        .route("/now", post(now))
        .route("/settle", post(settle))
        .route("/advance", post(advance))
        .route("/jump", post(jump))
        .route("/evict", post(evict))
        .route("/restart", post(restart))
        .route("/await-end", post(await_end))
        .route("/await-approval", post(await_approval))
        .route("/replay", post(replay))
        .route("/user-token", post(user_token))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(server)
}

fn parse<T: DeserializeOwned>(body: &str) -> Result<T> {
    serde_json::from_str(body).map_err(|error| {
        ErrorKind::InvalidRequest.error(format!("the test's request does not fit: {error}"))
    })
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Deployment {
    /// A folder that is built already, or a pack.
    path: PathBuf,
    #[serde(default)]
    vars: BTreeMap<String, String>,
}

async fn deploy(State(server): Server, body: String) -> Reply {
    let Deployment { path, vars } = parse(&body)?;
    let (app, version) = server.deploy(Bundle::read(path)?, vars).await?;
    Ok(Json(json!({"app": app, "version": version.version})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Script {
    model: String,
    answers: Vec<Box<RawValue>>,
}

async fn script(State(server): Server, body: String) -> Reply {
    let Script { model, answers } = parse(&body)?;
    let mut parsed = Vec::new();
    for (index, json) in answers.iter().enumerate() {
        let place = format!("answer {} for the model `{model:.64}`", index + 1);
        parsed.push(Answer::parse(json.get()).map_err(|error| error.context(place))?);
    }
    server.models.add(&model, parsed)?;
    Ok(Json(json!({})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RequestsQuery {
    model: String,
    #[serde(default)]
    at_least: usize,
}

async fn requests(State(server): Server, body: String) -> Reply {
    let RequestsQuery { model, at_least } = parse(&body)?;
    server.wait_for_requests(&model, at_least).await?;
    Ok(Json(json!({"items": server.models.requests(&model)?})))
}

async fn now(State(server): Server) -> Reply {
    Ok(Json(json!({"now": server.now().await})))
}

async fn settle(server: Server) -> Reply {
    server.settle().await?;
    now(server).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Interval {
    ms: u64,
}

fn interval(body: &str) -> Result<Duration> {
    parse(body).map(|Interval { ms }| Duration::from_millis(ms))
}

async fn advance(server: Server, body: String) -> Reply {
    server.advance(interval(&body)?).await?;
    now(server).await
}

async fn jump(server: Server, body: String) -> Reply {
    server.jump(interval(&body)?).await?;
    now(server).await
}

async fn restart(server: Server, body: String) -> Reply {
    let downtime = interval(&body)?;
    let restarting = server.0.clone();
    // In a task, since a client that goes away must not leave the server half restarted.
    tokio::spawn(async move { restarting.restart(downtime).await }).await??;
    now(server).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Eviction {
    /// `CLASS/NAME`.
    actor: Option<String>,
}

async fn evict(State(server): Server, body: String) -> Reply {
    let Eviction { actor } = parse(&body)?;
    let malformed = || ErrorKind::InvalidRequest.error("write the actor as CLASS/NAME");
    let actor = match &actor {
        Some(actor) => Some(actor.split_once('/').ok_or_else(malformed)?),
        None => None,
    };
    server.evict(actor).await?;
    Ok(Json(json!({})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RunQuery {
    run: String,
}

async fn await_end(State(server): Server, body: String) -> Result<Json<RunInfo>> {
    let RunQuery { run } = parse(&body)?;
    server.wait_for_run(&run, |_| false).await.map(Json)
}

async fn await_approval(State(server): Server, body: String) -> Result<Json<RunInfo>> {
    let RunQuery { run } = parse(&body)?;
    let asks = |info: &RunInfo| info.approval.is_some();
    server.wait_for_run(&run, asks).await.map(Json)
}

async fn user_token(State(server): Server, body: String) -> Result<Json<crate::UserToken>> {
    server.issue_user_token(parse(&body)?).await.map(Json)
}

async fn replay(State(server): Server, body: String) -> Reply {
    let RunQuery { run } = parse(&body)?;
    server.check_replay(&run).await?;
    Ok(Json(json!({})))
}
