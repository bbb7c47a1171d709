//! Routes that make a new run from another. Each also needs `runs.start`, which the run's handle checks.

use schemars::JsonSchema;
use serde::Deserialize;

use super::extract::Body;
use super::openapi::Shaped;
use super::routes::Routes;
use super::runs::{Named, Patience};
use crate::Capability::RunsManage;
use crate::{Code, Result, RunInfo};

type Answer = Result<Shaped<RunInfo>>;

pub fn add(routes: &mut Routes) {
    routes.post("R/fork", RunsManage, "Fork a run", fork);
    routes.post("R/restart", RunsManage, "Restart a run", restart);
    routes.post("R/redrive", RunsManage, "Redrive a dead run", redrive);
    routes.post("R/replay", RunsManage, "Replay a run", replay);
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rerun {
    code: Option<Code>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Fork {
    /// The last entry to inherit; by default the last that there is.
    seq: Option<u64>,
    code: Option<Code>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Replay {
    /// The node of a flow to whose checkpoint it goes back.
    from: Option<String>,
    code: Option<Code>,
}

async fn fork(
    Named(run, _): Named,
    patience: Patience,
    Body(Fork { seq, code }): Body<Fork>,
) -> Answer {
    let seq = if let Some(seq) = seq {
        seq
    } else {
        run.info().await?.last_seq
    };
    patience
        .started(run.fork(seq, code.unwrap_or(Code::Same)).await?)
        .await
}

async fn restart(
    Named(run, _): Named,
    patience: Patience,
    Body(Rerun { code }): Body<Rerun>,
) -> Answer {
    patience
        .started(run.restart(code.unwrap_or(Code::Current)).await?)
        .await
}

async fn redrive(
    Named(run, _): Named,
    patience: Patience,
    Body(Rerun { code }): Body<Rerun>,
) -> Answer {
    patience
        .started(run.redrive(code.unwrap_or(Code::Same)).await?)
        .await
}

async fn replay(
    Named(run, _): Named,
    patience: Patience,
    Body(Replay { from, code }): Body<Replay>,
) -> Answer {
    let code = code.unwrap_or(Code::Current);
    let info = if let Some(node) = from {
        run.replay_from(&node, code).await
    } else {
        run.replay(code).await
    };
    patience.started(info?).await
}
