//! Routes that make a new run from another. Each also needs the capability `runs.start`, which
//! [`Run`](crate::Run) checks.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::Capability::RunsManage;
use crate::api::body::JsonBody;
use crate::api::response::CustomResponse;
use crate::api::router::Routes;
use crate::api::target::RunTarget;
use crate::api::wait::RunWait;
use crate::{Code, Result, RunInfo};

pub fn add(routes: &mut Routes) {
    routes.post(
        "/v1/apps/{app}/runs/{run}/fork",
        RunsManage,
        "Fork a run",
        fork,
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/restart",
        RunsManage,
        "Restart a run",
        restart,
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/redrive",
        RunsManage,
        "Redrive a dead run",
        redrive,
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/replay",
        RunsManage,
        "Replay a run",
        replay,
    );
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rerun {
    code: Option<Code>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Fork {
    /// The last log entry that the fork inherits; by default the log's last.
    seq: Option<u64>,
    code: Option<Code>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Replay {
    /// For a flow, the node whose checkpoint the replay goes back to.
    from: Option<String>,
    code: Option<Code>,
}

async fn fork(
    RunTarget(run, _): RunTarget,
    wait: RunWait,
    JsonBody(Fork { seq, code }): JsonBody<Fork>,
) -> Result<CustomResponse<RunInfo>> {
    let seq = match seq {
        Some(seq) => seq,
        None => run.info().await?.last_seq,
    };
    let new_run = run.fork(seq, code.unwrap_or(Code::Same)).await?;
    wait.respond_to_start(new_run).await
}

async fn restart(
    RunTarget(run, _): RunTarget,
    wait: RunWait,
    JsonBody(Rerun { code }): JsonBody<Rerun>,
) -> Result<CustomResponse<RunInfo>> {
    let new_run = run.restart(code.unwrap_or(Code::Current)).await?;
    wait.respond_to_start(new_run).await
}

async fn redrive(
    RunTarget(run, _): RunTarget,
    wait: RunWait,
    JsonBody(Rerun { code }): JsonBody<Rerun>,
) -> Result<CustomResponse<RunInfo>> {
    let new_run = run.redrive(code.unwrap_or(Code::Same)).await?;
    wait.respond_to_start(new_run).await
}

async fn replay(
    RunTarget(run, _): RunTarget,
    wait: RunWait,
    JsonBody(Replay { from, code }): JsonBody<Replay>,
) -> Result<CustomResponse<RunInfo>> {
    let code = code.unwrap_or(Code::Current);
    let new_run = match from {
        Some(node) => run.replay_from(&node, code).await?,
        None => run.replay(code).await?,
    };
    wait.respond_to_start(new_run).await
}
