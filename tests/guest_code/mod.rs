//! What a guest's own code sees of HTTP, replays, failures and sockets, through the probe's class
//! `habits`.

mod failures;
mod mcp_names;
mod protocols;
mod replays;
mod responses;

use crate::runs::{output, signal};
use crate::support::*;

async fn launch(runtime: &TestRuntime, handler: &str, input: Value) -> String {
    let run = runtime
        .probe("habits", "a")
        .start(handler, input)
        .await
        .unwrap();
    runtime.settle().await;
    run.id().into()
}
