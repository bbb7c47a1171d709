//! Reading a response.
//!
//! A stream's last event has the whole response, and that is what is read. The events before it
//! give the live text, and what to charge if the stream breaks off. Until then `Draft::thinking`
//! holds the latest event about each item, since some servers leave the items out of the last one.

use serde::Deserialize;
use serde_json::{Value, json};

use super::item::Item;
use crate::agent::message::{Stop, ToolCall};
use crate::agent::provider::events::parse_event;
use crate::agent::provider::openai::usage;
use crate::agent::provider::{Draft, Fault, Reader};

const ITEM_DONE: &str = "response.output_item.done";

/// The words in the codes of those errors that no retry mends.
const PERMANENT_CODES: &[&str] = &["invalid", "image", "policy", "mismatch"];

pub struct ResponsesReader;

impl Reader for ResponsesReader {
    fn read_answer(&self, answer: &Value, draft: &mut Draft) -> Result<(), Fault> {
        let status = answer["status"].as_str();
        if status.is_none() && !answer["output"].is_array() && answer["error"].is_null() {
            // It is no response, which the caller reports.
            return Ok(());
        }
        read_response(answer, status.unwrap_or("completed"), draft)
    }

    fn read_event(&self, data: &str, draft: &mut Draft) -> Result<bool, Fault> {
        // Some gateways end any stream so, even one that has broken off.
        if data == "[DONE]" {
            return Ok(false);
        }
        let event = parse_event(data)?;
        let kind = event["type"].as_str().unwrap_or_default();
        let delta = event["delta"].as_str().unwrap_or_default();
        match kind {
            "response.output_item.added" | ITEM_DONE => note_item(event.clone(), draft)?,
            "response.output_text.delta" | "response.refusal.delta"
                if !is_in_commentary(&event, draft) =>
            {
                draft.text.push_str(delta);
            }
            "response.completed" | "response.incomplete" | "response.failed" => {
                let response = &event["response"];
                let status = kind.trim_start_matches("response.");
                read_response(
                    response,
                    response["status"].as_str().unwrap_or(status),
                    draft,
                )?;
                return Ok(true);
            }
            _ if !event["error"].is_null() => fail(&event["error"], draft)?,
            "error" => fail(&event, draft)?,
            "response.reasoning_summary_text.delta" | "response.reasoning_text.delta" => {
                draft.add_reasoning(delta);
            }
            "response.reasoning_summary_part.added" if !draft.reasoning.is_empty() => {
                draft.reasoning.push_str("\n\n");
            }
            // Pieces of commentary and arguments count for an estimate.
            _ => draft.reasoning_bytes += delta.len(),
        }
        Ok(false)
    }

    /// A stream can close on an error, which is then the better thing to report.
    fn is_complete_at_close(&self, draft: &Draft) -> bool {
        draft.failure.is_some()
    }
}

fn note_item(event: Value, draft: &mut Draft) -> Result<(), Fault> {
    // The model is at work, though its reasoning shows no text. A count of 0 is estimated.
    draft.tokens_in.get_or_insert(0);
    let is_same_item = |earlier: &&mut Value| {
        earlier["output_index"] == event["output_index"] && earlier["type"] != ITEM_DONE
    };
    match draft.thinking.iter_mut().rfind(is_same_item) {
        Some(earlier) => *earlier = event,
        None => draft.thinking.push(event),
    }
    draft.check_parts()
}

fn is_in_commentary(delta: &Value, draft: &Draft) -> bool {
    let is_same_item = |earlier: &&Value| earlier["output_index"] == delta["output_index"];
    let opening = draft.thinking.iter().rfind(is_same_item);
    opening.is_some_and(|opening| is_commentary(&opening["item"]))
}

/// Whether an item is a message that the model wrote on its way to the answer.
fn is_commentary(item: &Value) -> bool {
    item["type"] == "message"
        && item["phase"]
            .as_str()
            .is_some_and(|phase| phase != "final_answer")
}

fn read_response(response: &Value, status: &str, draft: &mut Draft) -> Result<(), Fault> {
    read_usage(&response["usage"], draft);
    let streamed = std::mem::take(&mut draft.thinking);
    if !response["error"].is_null() {
        return fail(&response["error"], draft);
    }
    let mut output: Vec<_> = response["output"]
        .as_array()
        .into_iter()
        .flatten()
        .collect();
    if output.is_empty() {
        if status == "completed" && streamed.iter().any(|event| event["type"] != ITEM_DONE) {
            draft.fail_with("an unfinished item");
            return Ok(());
        }
        output.extend(streamed.iter().map(|event| &event["item"]));
    }
    read_output(&output, draft)?;

    let reason = response["incomplete_details"]["reason"].as_str();
    match (status, reason) {
        ("completed", _) => draft.stop = draft.stop.or(Some(Stop::End)),
        ("incomplete", Some("max_output_tokens" | "max_tokens")) => draft.stop = Some(Stop::Length),
        ("incomplete", Some("content_filter")) => draft.stop = Some(Stop::Refusal),
        _ => draft.fail_with(reason.unwrap_or(status)),
    }
    Ok(())
}

/// The message's text is the final answer alone, since commentary would spoil a typed result. With
/// no final answer, as before a tool call, it is the commentary.
fn read_output(output: &[&Value], draft: &mut Draft) -> Result<(), Fault> {
    let has_answer = output.iter().any(|item| {
        item["type"] == "message"
            && !is_commentary(item)
            && texts(item).any(|text| !text.is_empty())
    });
    let mut text = String::new();
    let mut items = Vec::new();
    draft.reasoning_bytes = 0;
    let was_reasoning_streamed = !draft.reasoning.is_empty();
    for &item in output {
        let string = |name: &str| item[name].as_str().map(String::from);
        match item["type"].as_str().unwrap_or_default() {
            "reasoning" => {
                if !was_reasoning_streamed {
                    let summary = item["summary"].as_array().into_iter().flatten();
                    let summary = summary.filter_map(|part| part["text"].as_str());
                    draft.reasoning.extend(summary.chain(texts(item)));
                }
                draft.reasoning_bytes += texts(item).map(str::len).sum::<usize>();
                items.extend(Item::deserialize(item).ok());
            }
            "message" => {
                let own: String = texts(item).collect();
                let is_aside = has_answer && is_commentary(item);
                if is_aside {
                    draft.reasoning_bytes += own.len();
                } else {
                    text.push_str(&own);
                }
                if parts(item).any(|part| part["type"] == "refusal") {
                    draft.stop = Some(Stop::Refusal);
                }
                items.push(Item::Message {
                    id: string("id"),
                    phase: string("phase"),
                    bytes: if is_aside { 0 } else { own.len() },
                    aside: is_aside.then_some(own),
                });
            }
            "function_call" => {
                let call = ToolCall {
                    id: string("call_id").unwrap_or_default(),
                    name: string("name").unwrap_or_default(),
                    arguments: string("arguments").unwrap_or_default(),
                    extra: None,
                };
                if item["status"] == "incomplete" {
                    draft.stop = Some(Stop::Length);
                }
                items.push(Item::FunctionCall {
                    id: string("id"),
                    call_id: call.id.clone(),
                });
                draft.calls.push((None, call));
            }
            _ => {}
        }
    }
    if !text.is_empty() {
        draft.text = text;
    }
    if items.iter().any(Item::is_worth_keeping) {
        draft.thinking = items.iter().map(|item| json!(item)).collect();
    }
    draft.check_parts()
}

fn parts(message: &Value) -> impl Iterator<Item = &Value> {
    message["content"].as_array().into_iter().flatten()
}

fn texts(message: &Value) -> impl Iterator<Item = &str> {
    parts(message).filter_map(|part| part["text"].as_str().or(part["refusal"].as_str()))
}

fn read_usage(usage: &Value, draft: &mut Draft) {
    // A request that failed before any work reports zeros, and is free.
    let Some(tokens_in) = usage["input_tokens"].as_u64().filter(|tokens| *tokens > 0) else {
        return;
    };
    let details = &usage["input_tokens_details"];
    draft.tokens_in = Some(tokens_in);
    draft.tokens_cached = details["cached_tokens"].as_u64().unwrap_or(0);
    draft.tokens_written = details["cache_write_tokens"].as_u64().unwrap_or(0);
    draft.tokens_out = usage::tokens_out(
        &usage["input_tokens"],
        &usage["output_tokens"],
        &usage["output_tokens_details"]["reasoning_tokens"],
        &usage["total_tokens"],
    );
}

/// Ends the answer with an error. If the model has begun, reading goes on, since the usage follows.
fn fail(error: &Value, draft: &mut Draft) -> Result<(), Fault> {
    let code = error["code"].as_str().unwrap_or_default();
    let mut fault = Fault::reported(None, &json!({"error": error}));
    if code == "rate_limit_exceeded" && fault.tokens_per_minute().is_none() {
        fault = Fault::temporary("rate_limited", fault.detail());
    } else if fault.temporary && PERMANENT_CODES.iter().any(|word| code.contains(word)) {
        fault = Fault::permanent("request_refused", fault.detail());
    }
    if !draft.has_begun() {
        return Err(fault);
    }
    draft.stop = Some(Stop::End);
    draft.failure = Some(fault);
    Ok(())
}
