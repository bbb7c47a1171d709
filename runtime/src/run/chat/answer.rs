//! The answer of a run that has ended, as its feed showed it, in the form of stored messages.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use crate::base::text;
use crate::blobs;
use crate::cell::CellId;
use crate::run::{Runs, feed};
use crate::{Error, ErrorKind, FeedEventKind, Result};

/// A tool's result is cut to this.
const MAX_RESULT_BYTES: usize = 256 << 10;
/// An answer that is larger loses its first steps, since one turn of the actor stores it.
const MAX_ANSWER_BYTES: usize = 8 << 20;

#[derive(Default)]
pub struct RecordedAnswer {
    /// As JSON.
    pub messages: Vec<String>,
    /// Whether the run failed before any answer, because a provider refused what it was sent.
    pub was_request_refused: bool,
}

/// One message of a model, and the results of the tools that it called.
#[derive(Default)]
struct Step {
    text: String,
    calls: Vec<Call>,
    results: Vec<String>,
}

#[derive(Serialize)]
struct Call {
    id: String,
    name: String,
    arguments: String,
}

pub async fn read(
    runs: &Arc<Runs>,
    run: &CellId,
    hidden_models: &[String],
) -> Result<RecordedAnswer> {
    let Some(head) = runs.queries().find_head(run).await? else {
        return Ok(RecordedAnswer::default());
    };
    let events = match feed::recorded_events(runs, run, hidden_models).await {
        Ok(events) => events,
        Err(error) if error.is_host_fault() => return Err(error),
        // Trying again would not help, and would hold up the chat for good.
        Err(error) => {
            let line = format!("its answer could not be stored: {error}");
            runs.apps.logs(run.app()).note(run, line);
            Vec::new()
        }
    };
    let messages = to_messages(to_steps(events));
    let error = head.state.outcome.and_then(|outcome| outcome.error);
    Ok(RecordedAnswer {
        was_request_refused: messages.is_empty() && error.as_ref().is_some_and(is_refusal),
        messages,
    })
}

fn is_refusal(error: &Error) -> bool {
    let is_from_provider = error.code() == ErrorKind::UpstreamFailure.code();
    is_from_provider && error.message().starts_with("request_refused:")
}

fn to_steps(events: Vec<FeedEventKind>) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    // Indexes in `steps`. Calls of models can overlap, and so can tool calls.
    let mut by_model_call = HashMap::new();
    let mut by_tool_call = HashMap::new();
    let mut step_of = |call: String, steps: &mut Vec<Step>| {
        *by_model_call.entry(call).or_insert_with(|| {
            steps.push(Step::default());
            steps.len() - 1
        })
    };
    for event in events {
        match event {
            FeedEventKind::Text { call, text, .. } => {
                let index = step_of(call, &mut steps);
                steps[index].text.push_str(&text);
            }
            FeedEventKind::ToolCall {
                call,
                id,
                name,
                input,
                ..
            } => {
                // A tool call that no model chose is a step of its own.
                let index = step_of(call.unwrap_or_else(|| format!("tool {id}")), &mut steps);
                steps[index].calls.push(Call {
                    id: call_id(&id),
                    name,
                    arguments: input.get().into(),
                });
                by_tool_call.insert(id, index);
            }
            FeedEventKind::ToolResult {
                id, output, error, ..
            } => {
                if let Some(index) = by_tool_call.remove(&id) {
                    let result = result_message(&call_id(&id), &output, error);
                    steps[index].results.push(result);
                }
            }
            _ => {}
        }
    }
    steps
}

/// An id that is as unique as the feed's, and short enough for every provider.
fn call_id(in_feed: &str) -> String {
    format!("call_{:.20}", blobs::digest(in_feed.as_bytes()))
}

fn result_message(id: &str, output: &RawValue, error: Option<String>) -> String {
    let is_error = error.is_some();
    // A model is given a string as it is, and anything else as JSON.
    let result = error
        .or_else(|| serde_json::from_str(output.get()).ok())
        .unwrap_or_else(|| output.get().into());
    let result = text::excerpt(&result, MAX_RESULT_BYTES);
    let mut message = json!({"role": "tool", "text": result, "tool_call_id": id});
    if is_error {
        message["is_error"] = true.into();
    }
    message.to_string()
}

fn to_messages(steps: Vec<Step>) -> Vec<String> {
    let mut newest_first = Vec::new();
    let mut bytes = 0;
    for step in steps.into_iter().rev() {
        if step.text.is_empty() && step.calls.is_empty() {
            continue;
        }
        let mut message = json!({"role": "assistant", "text": step.text});
        if !step.calls.is_empty() {
            message["tool_calls"] = json!(step.calls);
        }
        let message = message.to_string();
        bytes += message.len() + step.results.iter().map(String::len).sum::<usize>();
        if bytes > MAX_ANSWER_BYTES {
            break;
        }
        newest_first.extend(step.results.into_iter().rev());
        newest_first.push(message);
    }
    newest_first.reverse();
    newest_first
}
