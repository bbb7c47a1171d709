//! Anthropic's messages.

use serde_json::{Value, json};

use super::{Draft, Fault};
use crate::agent::catalog::Offered;
use crate::agent::message::{Message, Request, Role, Stop, ToolCall};
use crate::base::numbers;

pub const VERSION: &str = "2023-06-01";

/// What its structured output refuses. The host checks the answer against the whole schema.
const UNSUPPORTED: &[&str] = &[
    "minimum",
    "maximum",
    "exclusiveMinimum",
    "exclusiveMaximum",
    "multipleOf",
    "minLength",
    "maxLength",
    "minItems",
    "maxItems",
    "uniqueItems",
    "format",
    "$schema",
];

fn blocks(message: &Message) -> Vec<Value> {
    if message.role == Role::Tool {
        return vec![
            json!({"type": "tool_result", "tool_use_id": message.tool_call_id, "content": message.text, "is_error": message.is_error}),
        ];
    }
    let text = Some(&message.text)
        .filter(|text| !text.trim().is_empty())
        .map(|text| json!({"type": "text", "text": text}));
    let call = |call: &ToolCall| json!({"type": "tool_use", "id": call.id, "name": call.name, "input": call.parsed_or_empty()});
    message
        .thinking
        .iter()
        .cloned()
        .chain(text)
        .chain(message.tool_calls.iter().map(call))
        .collect()
}

fn simplify(schema: &mut Value) {
    let Value::Object(members) = schema else {
        return;
    };
    members.retain(|name, _| !UNSUPPORTED.contains(&&**name));
    if members
        .get("type")
        .is_some_and(|kind| kind.to_string().contains("object"))
    {
        members.insert("additionalProperties".into(), false.into());
    }
    if let Some(choices) = members.remove("oneOf") {
        members.insert("anyOf".into(), choices);
    }
    for (name, value) in members {
        match (&**name, value) {
            ("properties" | "$defs" | "definitions", Value::Object(inner)) => {
                inner.values_mut().for_each(simplify)
            }
            ("anyOf" | "allOf", Value::Array(inner)) => inner.iter_mut().for_each(simplify),
            ("items", inner) => simplify(inner),
            _ => {}
        }
    }
}

pub fn body(request: &Request, tools: &[Offered]) -> Value {
    // The results of one turn's tools must all be in the one user message that follows it.
    let is_own = |message: &Message| message.role == Role::Assistant;
    let turns = request.messages.chunk_by(|a, b| is_own(a) == is_own(b)).filter_map(|turn| {
        let content: Vec<_> = turn.iter().flat_map(blocks).collect();
        (!content.is_empty())
            .then(|| json!({"role": if is_own(&turn[0]) { "assistant" } else { "user" }, "content": content}))
    });
    let mut body = json!({"messages": turns.collect::<Value>()});
    request
        .system
        .iter()
        .for_each(|text| body["system"] = text.as_str().into());
    if !tools.is_empty() {
        let tool = |tool: &Offered| json!({"name": tool.name, "description": tool.info.description, "input_schema": tool.parameters()});
        body["tools"] = tools.iter().map(tool).collect();
    }
    if let Some(mut schema) = request.output.clone() {
        simplify(&mut schema);
        body["output_config"] = json!({"format": {"type": "json_schema", "schema": schema}});
    }
    body
}

/// Its `input_tokens` leave out those that were read from the cache or written to it.
fn take_usage(usage: &Value, draft: &mut Draft) {
    let fresh = draft.tokens_in.map(|all| {
        all.saturating_sub(draft.tokens_cached)
            .saturating_sub(draft.tokens_written)
    });
    let figure = |name: &str| usage[name].as_u64().filter(|tokens| *tokens > 0);
    draft.tokens_cached = figure("cache_read_input_tokens").unwrap_or(draft.tokens_cached);
    draft.tokens_written = figure("cache_creation_input_tokens").unwrap_or(draft.tokens_written);
    let fresh = figure("input_tokens")
        .or(fresh)
        .or(usage["input_tokens"].as_u64());
    draft.tokens_in = fresh.map(|fresh| {
        fresh
            .saturating_add(draft.tokens_cached)
            .saturating_add(draft.tokens_written)
    });
    draft.tokens_out = figure("output_tokens").or(draft.tokens_out);
}

fn take_stop(reason: &Value, draft: &mut Draft) {
    let stop = reason.as_str().map(|reason| match reason {
        "max_tokens" | "model_context_window_exceeded" => Stop::Length,
        "refusal" => Stop::Refusal,
        _ => Stop::End,
    });
    draft.stop = stop.or(draft.stop);
}

fn take_block(block: &Value, index: Option<u64>, draft: &mut Draft) -> Result<(), Fault> {
    let text = |name: &str| block[name].as_str().unwrap_or_default().to_owned();
    match block["type"].as_str() {
        Some("text") => draft.text.push_str(&text("text")),
        Some("thinking" | "redacted_thinking") => draft.thinking.push(block.clone()),
        Some("tool_use") => {
            // In a stream the input is empty here, and comes as deltas.
            let input = block["input"]
                .as_object()
                .filter(|input| !input.is_empty())
                .map(|_| numbers::to_string(&block["input"]));
            draft.calls.push((
                index,
                ToolCall {
                    id: text("id"),
                    name: text("name"),
                    arguments: input.unwrap_or_default(),
                    extra: None,
                },
            ));
        }
        _ => {}
    }
    draft.check_parts()
}

fn take_delta(delta: &Value, index: Option<u64>, draft: &mut Draft) -> Result<(), Fault> {
    draft.text.extend(delta["text"].as_str());
    if let Some(json) = delta["partial_json"].as_str()
        && let Some((_, call)) = draft.calls.iter_mut().rfind(|(known, _)| *known == index)
    {
        call.arguments.push_str(json);
    }
    for member in ["thinking", "signature"] {
        if let Some(piece) = delta[member].as_str() {
            let block = draft
                .thinking
                .last_mut()
                .ok_or_else(|| Fault::malformed("a delta has no block"))?;
            draft.unseen_bytes += piece.len();
            match &mut block[member] {
                Value::String(so_far) => so_far.push_str(piece),
                absent => *absent = piece.into(),
            }
        }
    }
    Ok(())
}

pub fn take_whole(answer: &Value, draft: &mut Draft) -> Result<(), Fault> {
    if answer["type"] == "error" {
        return Err(Fault::reported(None, answer));
    }
    take_usage(&answer["usage"], draft);
    take_stop(&answer["stop_reason"], draft);
    answer["content"]
        .as_array()
        .into_iter()
        .flatten()
        .try_for_each(|block| take_block(block, None, draft))
}

/// Says whether the event is the last. Kinds that are unknown are skipped, as the specification asks.
pub fn take_event(event: &Value, draft: &mut Draft) -> Result<bool, Fault> {
    match event["type"].as_str() {
        Some("error") => take_whole(event, draft)?,
        Some("message_start") => take_whole(&event["message"], draft)?,
        Some("content_block_start") => {
            take_block(&event["content_block"], event["index"].as_u64(), draft)?
        }
        Some("content_block_delta") => take_delta(&event["delta"], event["index"].as_u64(), draft)?,
        Some("message_delta") => {
            take_usage(&event["usage"], draft);
            take_stop(&event["delta"]["stop_reason"], draft);
        }
        Some("message_stop") => {
            return draft
                .stop
                .map(|_| true)
                .ok_or_else(|| Fault::malformed("its message has no stop reason"));
        }
        _ => {}
    }
    Ok(false)
}
