//! Real libraries from npm and PyPI, unchanged, in TypeScript and Python guests.

mod example;
mod loops;
mod packages;
mod python;
mod shop;
mod typescript;
mod users;

use std::path::PathBuf;
use std::sync::Mutex;

use torpor_runtime::{Run, RunInfo, Status};

use crate::support::*;

const MODEL_KEY: &str = "sk-that-only-the-host-has";

/// Builds an app of this repository, with the tools that all suites share, and returns its
/// folder. Only the first call for an app has much to do.
fn built_in_place(dir: &str) -> PathBuf {
    static BUILDING: Mutex<()> = Mutex::new(());
    let _turn = BUILDING.lock();
    let app = root().join(dir);
    let mut build = torpor(&["build", app.to_str().unwrap()]);
    build.env("TORPOR_TOOLS", root().join("target/guest-tools"));
    outcome(&mut build).unwrap_or_else(|errors| panic!("{errors}"));
    app
}

/// Starts a runtime with such an app. Tests take turns, so that the first fills the code cache.
async fn start_app(builder: Builder, dir: &str, vars: &[(&str, &str)]) -> TestRuntime {
    static DEPLOYING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _turn = DEPLOYING.lock().await;
    let mut bundle = Bundle::read(built_in_place(dir)).unwrap();
    for (name, value) in vars {
        bundle = bundle.var(*name, *value);
    }
    start_with(builder, bundle).await
}

/// Lets the run get as far as it can. A minute is enough for each library's retries.
async fn settled(runtime: &TestRuntime, run: &Run) -> RunInfo {
    runtime.advance(60 * SECOND).await;
    run.info().await.unwrap()
}

/// The result of a run that must have completed.
#[track_caller]
fn output_of(info: &RunInfo, case: &str) -> Value {
    assert_eq!(info.status, Status::Completed, "{case}: {:?}", info.error);
    serde_json::from_str(info.output.as_ref().unwrap().get()).unwrap()
}

/// The key that a request carries, in whichever header its provider wants it.
fn key_of(request: &http::Request<bytes::Bytes>) -> &str {
    let names = ["x-api-key", "x-goog-api-key", "authorization"];
    let value = names.iter().find_map(|name| request.headers().get(*name));
    let text = value.map_or("", |value| value.to_str().unwrap());
    text.rsplit(' ').next().unwrap()
}
