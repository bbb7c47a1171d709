//! Agents, through the probe's class `agent` and a mock provider.

mod budgets;
mod conversations;
mod embeddings;
mod fallback;
mod feeds;
mod files;
mod formats;
mod guardrails;
mod live_text;
mod mcp;
mod mcp_tools;
mod model_checks;
mod numbers;
mod oauth;
mod own_requests;
mod pools;
mod prices;
mod prompts;
mod providers;
mod secrets;
mod server;
mod shares;
mod spending;
mod tool_results;
mod tools;

use torpor_runtime::{RunFilter, StartOptions, Status};

use crate::runs::{count_of, failure, info, list, log, output, paths, run, signal};
use crate::support::model::{self, ModelReply, ModelRequest, calls, follow_prompt, response, says};
use crate::support::*;

/// A manifest with the model `main`. `model` is added to the model's table. `more` is added to the
/// table of the class `agent`, and may open further tables.
pub fn manifest(provider: &Mock, model: &str, more: &str) -> String {
    let kind = if model.contains("provider") {
        ""
    } else {
        "provider = 'openai'"
    };
    let prices = "prices = { input = 1, cached_input = 0.1, output = 10 }";
    format!(
        "[models.main]\n\
         {kind}\n\
         url = '{}/v1'\n\
         model = 'm'\n\
         {prices}\n\
         {model}\n\
         [actors.agent]\n\
         models = ['main']\n\
         {more}",
        provider.url
    )
}

pub async fn start_for(provider: &Mock, model: &str, more: &str) -> TestRuntime {
    start(&manifest(provider, model, more)).await
}

async fn launch(runtime: &TestRuntime, handler: &str, input: Value) -> String {
    runtime
        .probe("agent", "a")
        .start(handler, input)
        .await
        .unwrap()
        .id()
        .into()
}

pub async fn chat(runtime: &TestRuntime, prompt: impl ToString, with: Value) -> String {
    launch(
        runtime,
        "chat",
        json!({"prompt": prompt.to_string(), "with": with}),
    )
    .await
}

/// The tool results that a `follow_prompt` model received in this run.
async fn results(runtime: &TestRuntime, id: &str) -> Vec<String> {
    serde_json::from_str(output(runtime, id).await.as_str().unwrap()).unwrap()
}

pub async fn call(runtime: &TestRuntime, calls: Value) -> Vec<String> {
    results(runtime, &chat(runtime, calls, json!({})).await).await
}

fn body(mock: &Mock, request: usize) -> Value {
    ModelRequest::of(&mock.requests()[request]).body
}

/// Asserts that each result contains its part. A part of one or two characters must equal the whole
/// result.
#[track_caller]
fn assert_parts(results: &[String], parts: &[&str]) {
    assert_eq!(results.len(), parts.len(), "{results:#?}");
    for (result, part) in results.iter().zip(parts) {
        if part.len() <= 2 {
            assert_eq!(result, part, "{results:#?}");
        } else {
            assert!(result.contains(part), "{results:#?}");
        }
    }
}
