//! OpenAI's Chat Completions API, with the deviations of the servers that imitate it.

use serde_json::{Value, json};
use url::Url;

use super::events::parse_event;
use super::{Draft, Fault, MemberPath, Provider, merge_options};
use crate::Result;
use crate::agent::catalog::OfferedTool;
use crate::agent::message::{Message, Request, Role, Stop, ToolCall};
use crate::base::numbers;
use crate::manifest::Model;

pub struct OpenAi;

impl Provider for OpenAi {
    fn name(&self) -> &'static str {
        "openai"
    }

    fn head(&self, model: &Model) -> Result<http::request::Builder> {
        let url = model.endpoint.url("chat/completions")?;
        Ok(model.endpoint.request(http::Method::POST, &url, None))
    }

    fn body(&self, model: &Model, request: &Request, tools: &[OfferedTool]) -> Value {
        let mut messages = Vec::new();
        if let Some(text) = &request.system {
            messages.push(json!({"role": "system", "content": text}));
        }
        messages.extend(request.messages.iter().map(encode_message));
        let mut body = json!({});
        body["messages"] = messages.into();
        if !tools.is_empty() {
            body["tools"] = tools.iter().map(encode_tool).collect();
        }
        if let Some(schema) = &request.output {
            body["response_format"] =
                json!({"type": "json_schema", "json_schema": {"name": "output", "schema": schema}});
        }
        if model.stream {
            body["stream_options"] = json!({"include_usage": true});
        }
        merge_options(&mut body, model);
        if let Some(temperature) = request.temperature {
            body["temperature"] = temperature.into();
        }
        body["model"] = model.id.clone().into();
        body["stream"] = model.stream.into();
        body
    }

    /// OpenAI's reasoning models refuse `max_tokens`, and many other servers know no other name.
    fn max_tokens_path(&self, model: &Model, body: &Value) -> MemberPath {
        let is_openai = model
            .endpoint
            .url("")
            .is_ok_and(|url| is_hosted_by_openai(&url));
        if is_openai || body.get("max_completion_tokens").is_some() {
            &["max_completion_tokens"]
        } else {
            &["max_tokens"]
        }
    }

    fn read_answer(&self, answer: &Value, draft: &mut Draft) -> Result<(), Fault> {
        read(answer, Form::Whole, draft)
    }

    fn read_event(&self, data: &str, draft: &mut Draft) -> Result<bool, Fault> {
        if data == "[DONE]" && draft.has_begun() {
            return Ok(true);
        }
        read(&parse_event(data)?, Form::Delta, draft)?;
        Ok(false)
    }

    /// Some servers never send `[DONE]`.
    fn is_complete_at_close(&self, draft: &Draft) -> bool {
        draft.stop.is_some()
    }
}

/// Azure counts, since it serves OpenAI's own models.
fn is_hosted_by_openai(url: &Url) -> bool {
    url.domain()
        .is_some_and(|host| host.ends_with(".openai.com") || host.ends_with(".azure.com"))
}

fn encode_message(message: &Message) -> Value {
    if message.role == Role::Tool {
        let content = if message.is_error {
            format!("Error: {}", message.text)
        } else {
            message.text.clone()
        };
        return json!({"role": "tool", "tool_call_id": message.tool_call_id, "content": content});
    }
    let mut encoded = json!({"role": message.role, "content": message.text});
    if !message.tool_calls.is_empty() {
        encoded["tool_calls"] = message.tool_calls.iter().map(encode_call).collect();
    }
    encoded
}

fn encode_call(call: &ToolCall) -> Value {
    let arguments = numbers::to_string(&call.parsed_or_empty());
    let mut encoded = json!({
        "id": call.id,
        "type": "function",
        "function": {"name": call.name, "arguments": arguments},
    });
    if let Some(extra) = &call.extra {
        encoded["extra_content"] = extra.clone();
    }
    encoded
}

fn encode_tool(tool: &OfferedTool) -> Value {
    json!({
        "type": "function",
        "function": {
            "name": tool.name,
            "description": tool.info.description,
            "parameters": tool.parameters(),
        },
    })
}

/// The two forms of an answer, which differ only in one member of their choice.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    /// A whole answer, whose choice has a `message`.
    Whole,
    /// One event of a stream, whose choice has a `delta`.
    Delta,
}

fn read(answer: &Value, form: Form, draft: &mut Draft) -> Result<(), Fault> {
    if !answer["error"].is_null() {
        return Err(Fault::reported(None, answer));
    }
    read_usage(&answer["usage"], draft);
    let choice = &answer["choices"][0];
    let message = match form {
        Form::Whole => &choice["message"],
        Form::Delta => &choice["delta"],
    };
    match &message["content"] {
        Value::Array(parts) => {
            let texts = parts.iter().filter_map(|part| part["text"].as_str());
            draft.text.extend(texts);
        }
        Value::String(text) => draft.text.push_str(text),
        _ => {}
    }
    let reasoning = message["reasoning_content"]
        .as_str()
        .or(message["reasoning"].as_str());
    draft.reasoning_bytes += reasoning.map_or(0, str::len);
    for fragment in message["tool_calls"].as_array().into_iter().flatten() {
        read_call(fragment, form, draft)?;
    }

    let refusal = message["refusal"].as_str().unwrap_or_default();
    draft.text.push_str(refusal);
    if !refusal.is_empty() || draft.stop == Some(Stop::Refusal) {
        draft.stop = Some(Stop::Refusal);
        return Ok(());
    }
    draft.stop = match choice["finish_reason"].as_str().unwrap_or_default() {
        "" if form == Form::Whole && message.is_object() => draft.stop.or(Some(Stop::End)),
        "" => draft.stop,
        "content_filter" => Some(Stop::Refusal),
        "length" => Some(Stop::Length),
        reason @ ("error" | "abort") => {
            return Err(Fault::temporary(
                "provider_error",
                format_args!("its answer ended with `{reason}`"),
            ));
        }
        _ => Some(Stop::End),
    };
    Ok(())
}

fn read_usage(usage: &Value, draft: &mut Draft) {
    let details = &usage["prompt_tokens_details"];
    draft.tokens_in = usage["prompt_tokens"].as_u64().or(draft.tokens_in);
    draft.tokens_out = usage["completion_tokens"].as_u64().or(draft.tokens_out);
    draft.tokens_cached = details["cached_tokens"]
        .as_u64()
        .or(usage["prompt_cache_hit_tokens"].as_u64())
        .unwrap_or(draft.tokens_cached);
    draft.tokens_written = details["cache_write_tokens"]
        .as_u64()
        .unwrap_or(draft.tokens_written);
}

/// Adds a fragment of a tool call to the call that it continues, or begins a call with it.
///
/// Servers leave out the index or the id, give every call index 0, or repeat the name or make up a
/// new id in every fragment. So a fragment begins a call if its index is new, or if it has a name
/// and the last call under that index is another call or is complete.
fn read_call(fragment: &Value, form: Form, draft: &mut Draft) -> Result<(), Fault> {
    let index = fragment["index"].as_u64();
    let id = fragment["id"].as_str().unwrap_or_default();
    let name = fragment["function"]["name"].as_str().unwrap_or_default();
    let arguments = match &fragment["function"]["arguments"] {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        object => numbers::to_string(object),
    };
    let continues = |earlier: &ToolCall| {
        if name.is_empty() || earlier.name.is_empty() {
            return true;
        }
        if earlier.name != name || (!id.is_empty() && id != earlier.id) {
            return false;
        }
        let is_complete =
            earlier.arguments.ends_with('}') && !arguments.is_empty() && earlier.parsed().is_ok();
        !is_complete
    };
    let last = draft
        .calls
        .iter()
        .rposition(|(known, _)| index.is_none() || *known == index);
    let position = match last {
        Some(last) if form == Form::Delta && continues(&draft.calls[last].1) => last,
        _ => {
            draft.calls.push((index, ToolCall::default()));
            draft.calls.len() - 1
        }
    };
    let (_, call) = &mut draft.calls[position];
    if call.id.is_empty() {
        call.id.push_str(id);
    }
    if call.name.is_empty() {
        call.name.push_str(name);
    }
    call.arguments.push_str(&arguments);
    if let Some(extra) = fragment.get("extra_content") {
        call.extra = Some(extra.clone());
    }
    draft.check_parts()
}
