//! Anthropic's Messages API.

use serde_json::{Value, json};

use super::events::parse_event;
use super::{Draft, Fault, MemberPath, Provider, merge_options};
use crate::Result;
use crate::agent::catalog::OfferedTool;
use crate::agent::message::{Message, Request, Role, Stop, ToolCall};
use crate::base::numbers;
use crate::manifest::Model;

const API_VERSION: &str = "2023-06-01";

/// The keywords of JSON Schema that the API refuses for structured output. The host still checks
/// the answer against the whole schema.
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

pub struct Anthropic;

impl Provider for Anthropic {
    fn name(&self) -> &'static str {
        "anthropic"
    }

    fn head(&self, model: &Model) -> Result<http::request::Builder> {
        let url = model.endpoint.url("messages")?;
        let request = model
            .endpoint
            .request(http::Method::POST, &url, Some("x-api-key"));
        Ok(request.header("anthropic-version", API_VERSION))
    }

    fn body(&self, model: &Model, request: &Request, tools: &[OfferedTool]) -> Value {
        let mut body = json!({});
        body["messages"] = encode_messages(&request.messages);
        if let Some(text) = &request.system {
            body["system"] = text.as_str().into();
        }
        if !tools.is_empty() {
            body["tools"] = tools.iter().map(encode_tool).collect();
        }
        if let Some(mut schema) = request.output.clone() {
            simplify(&mut schema);
            body["output_config"] = json!({"format": {"type": "json_schema", "schema": schema}});
        }
        merge_options(&mut body, model);
        if let Some(temperature) = request.temperature {
            body["temperature"] = temperature.into();
        }
        body["model"] = model.id.clone().into();
        body["stream"] = model.stream.into();
        body
    }

    fn max_tokens_path(&self, _: &Model, _: &Value) -> MemberPath {
        &["max_tokens"]
    }

    fn read_answer(&self, answer: &Value, draft: &mut Draft) -> Result<(), Fault> {
        if answer["type"] == "error" {
            return Err(Fault::reported(None, answer));
        }
        read_usage(&answer["usage"], draft);
        read_stop(&answer["stop_reason"], draft);
        for block in answer["content"].as_array().into_iter().flatten() {
            read_block(block, None, draft)?;
        }
        Ok(())
    }

    /// Skips events of unknown types, as the API's specification asks.
    fn read_event(&self, data: &str, draft: &mut Draft) -> Result<bool, Fault> {
        let event = parse_event(data)?;
        let index = event["index"].as_u64();
        match event["type"].as_str() {
            Some("error") => return Err(Fault::reported(None, &event)),
            Some("message_start") => self.read_answer(&event["message"], draft)?,
            Some("content_block_start") => read_block(&event["content_block"], index, draft)?,
            Some("content_block_delta") => read_delta(&event["delta"], index, draft)?,
            Some("message_delta") => {
                read_usage(&event["usage"], draft);
                read_stop(&event["delta"]["stop_reason"], draft);
            }
            Some("message_stop") if draft.stop.is_some() => return Ok(true),
            Some("message_stop") => return Err(Fault::malformed("its message has no stop reason")),
            _ => {}
        }
        Ok(false)
    }

    /// Only `message_stop` completes an answer.
    fn is_complete_at_close(&self, _: &Draft) -> bool {
        false
    }
}

/// Merges consecutive messages of one side, since the results of one turn's tool calls must all be
/// in the one user message that follows that turn.
pub(super) fn encode_messages(messages: &[Message]) -> Value {
    let role = |message: &Message| match message.role {
        Role::Assistant => "assistant",
        Role::User | Role::Tool => "user",
    };
    let mut encoded = Vec::new();
    for turn in messages.chunk_by(|a, b| role(a) == role(b)) {
        let content: Vec<_> = turn.iter().flat_map(encode_blocks).collect();
        if !content.is_empty() {
            encoded.push(json!({"role": role(&turn[0]), "content": content}));
        }
    }
    encoded.into()
}

fn encode_blocks(message: &Message) -> Vec<Value> {
    if message.role == Role::Tool {
        return vec![json!({
            "type": "tool_result",
            "tool_use_id": message.tool_call_id,
            "content": message.text,
            "is_error": message.is_error,
        })];
    }
    let mut blocks = message.thinking.clone();
    if !message.text.trim().is_empty() {
        blocks.push(json!({"type": "text", "text": message.text}));
    }
    for call in &message.tool_calls {
        blocks.push(json!({
            "type": "tool_use",
            "id": call.id,
            "name": call.name,
            "input": call.parsed_or_empty(),
        }));
    }
    blocks
}

fn encode_tool(tool: &OfferedTool) -> Value {
    json!({
        "name": tool.name,
        "description": tool.info.description,
        "input_schema": tool.parameters(),
    })
}

/// Reduces a schema to the subset that the API accepts for structured output.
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
                for schema in inner.values_mut() {
                    simplify(schema);
                }
            }
            ("anyOf" | "allOf", Value::Array(inner)) => {
                for schema in inner {
                    simplify(schema);
                }
            }
            ("items", inner) => simplify(inner),
            _ => {}
        }
    }
}

/// The API's `input_tokens` leaves out the tokens that were read from the cache or written to it.
fn read_usage(usage: &Value, draft: &mut Draft) {
    let uncached_before = draft.tokens_in.map(|all| {
        all.saturating_sub(draft.tokens_cached)
            .saturating_sub(draft.tokens_written)
    });
    let nonzero = |name: &str| usage[name].as_u64().filter(|tokens| *tokens > 0);
    draft.tokens_cached = nonzero("cache_read_input_tokens").unwrap_or(draft.tokens_cached);
    draft.tokens_written = nonzero("cache_creation_input_tokens").unwrap_or(draft.tokens_written);
    let uncached = nonzero("input_tokens")
        .or(uncached_before)
        .or(usage["input_tokens"].as_u64());
    draft.tokens_in = uncached.map(|uncached| {
        uncached
            .saturating_add(draft.tokens_cached)
            .saturating_add(draft.tokens_written)
    });
    draft.tokens_out = nonzero("output_tokens").or(draft.tokens_out);
}

fn read_stop(reason: &Value, draft: &mut Draft) {
    if let Some(reason) = reason.as_str() {
        draft.stop = Some(match reason {
            "max_tokens" | "model_context_window_exceeded" => Stop::Length,
            "refusal" => Stop::Refusal,
            _ => Stop::End,
        });
    }
}

fn read_block(block: &Value, index: Option<u64>, draft: &mut Draft) -> Result<(), Fault> {
    let text_of = |name: &str| block[name].as_str().unwrap_or_default();
    match text_of("type") {
        "text" => draft.text.push_str(text_of("text")),
        "thinking" | "redacted_thinking" => draft.thinking.push(block.clone()),
        "tool_use" => {
            // In a stream the input is empty here, and follows in deltas.
            let arguments = match block["input"].as_object() {
                Some(input) if !input.is_empty() => numbers::to_string(&block["input"]),
                _ => String::new(),
            };
            let call = ToolCall {
                id: text_of("id").into(),
                name: text_of("name").into(),
                arguments,
                extra: None,
            };
            draft.calls.push((index, call));
        }
        _ => {}
    }
    draft.check_parts()
}

fn read_delta(delta: &Value, index: Option<u64>, draft: &mut Draft) -> Result<(), Fault> {
    if let Some(text) = delta["text"].as_str() {
        draft.text.push_str(text);
    }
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
            draft.reasoning_bytes += piece.len();
            match &mut block[member] {
                Value::String(so_far) => so_far.push_str(piece),
                absent => *absent = piece.into(),
            }
        }
    }
    Ok(())
}
