//! Chat completions, as OpenAI specifies them and as compatible servers bend them.

use serde_json::{Value, json};
use url::Url;

use super::{Draft, Fault};
use crate::agent::catalog::Offered;
use crate::agent::message::{Message, Request, Role, Stop, ToolCall};
use crate::base::numbers;
use crate::manifest::Model;

/// OpenAI's reasoning models refuse the older name, and many other servers know no other.
pub fn limit_name(url: &Url, body: &Value) -> &'static str {
    let is_openai = url
        .domain()
        .is_some_and(|host| host.ends_with(".openai.com") || host.ends_with(".azure.com"));
    if is_openai || body.get("max_completion_tokens").is_some() {
        "max_completion_tokens"
    } else {
        "max_tokens"
    }
}

fn message(message: &Message) -> Value {
    let call = |call: &ToolCall| {
        let function =
            json!({"name": call.name, "arguments": numbers::to_string(&call.parsed_or_empty())});
        let mut wire = json!({"id": call.id, "type": "function", "function": function});
        call.extra
            .iter()
            .for_each(|extra| wire["extra_content"] = extra.clone());
        wire
    };
    match message.role {
        Role::Tool => {
            let content = if message.is_error {
                format!("Error: {}", message.text)
            } else {
                message.text.clone()
            };
            json!({"role": "tool", "tool_call_id": message.tool_call_id, "content": content})
        }
        role if message.tool_calls.is_empty() => json!({"role": role, "content": message.text}),
        role => {
            json!({"role": role, "content": message.text, "tool_calls": message.tool_calls.iter().map(call).collect::<Value>()})
        }
    }
}

pub fn body(model: &Model, request: &Request, tools: &[Offered]) -> Value {
    let system = request
        .system
        .iter()
        .map(|text| json!({"role": "system", "content": text}));
    let mut body =
        json!({"messages": system.chain(request.messages.iter().map(message)).collect::<Value>()});
    if !tools.is_empty() {
        let function = |tool: &Offered| json!({"name": tool.name, "description": tool.info.description, "parameters": tool.parameters()});
        body["tools"] = tools
            .iter()
            .map(|tool| json!({"type": "function", "function": function(tool)}))
            .collect();
    }
    if let Some(schema) = &request.output {
        body["response_format"] =
            json!({"type": "json_schema", "json_schema": {"name": "output", "schema": schema}});
    }
    if model.stream {
        body["stream_options"] = json!({"include_usage": true});
    }
    body
}

/// Takes a whole answer, whose choice has a `message`, or one event, whose choice has a `delta`.
pub fn take(answer: &Value, member: &str, draft: &mut Draft) -> Result<(), Fault> {
    if !answer["error"].is_null() {
        return Err(Fault::reported(None, answer));
    }
    let choice = &answer["choices"][0];
    let usage = &answer["usage"];
    let part = &choice[member];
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
    match &part["content"] {
        Value::Array(pieces) => draft
            .text
            .extend(pieces.iter().filter_map(|piece| piece["text"].as_str())),
        content => draft.text.extend(content.as_str()),
    }
    draft.unseen_bytes += part["reasoning_content"]
        .as_str()
        .or(part["reasoning"].as_str())
        .map_or(0, str::len);
    for piece in part["tool_calls"].as_array().into_iter().flatten() {
        take_call(piece, member == "message", draft)?;
    }
    let refusal = part["refusal"]
        .as_str()
        .filter(|refusal| !refusal.is_empty());
    draft.text.extend(refusal);
    draft.stop = match choice["finish_reason"]
        .as_str()
        .filter(|reason| !reason.is_empty())
    {
        _ if refusal.is_some() || draft.stop == Some(Stop::Refusal) => Some(Stop::Refusal),
        Some("content_filter") => Some(Stop::Refusal),
        Some("length") => Some(Stop::Length),
        Some(reason @ ("error" | "abort")) => {
            return Err(Fault::temporary(
                "provider_error",
                format_args!("its answer ended with `{reason}`"),
            ));
        }
        Some(_) => Some(Stop::End),
        None => draft
            .stop
            .or((member == "message" && part.is_object()).then_some(Stop::End)),
    };
    Ok(())
}

/// Servers leave out the index or the id, give every call index 0, or give every piece a new id or the name again.
/// So a piece begins a call if its index is new, or if it has a name and the last call under that index is whole.
fn take_call(piece: &Value, is_whole: bool, draft: &mut Draft) -> Result<(), Fault> {
    let index = piece["index"].as_u64();
    let id = piece["id"].as_str().unwrap_or_default();
    let name = piece["function"]["name"].as_str().unwrap_or_default();
    let arguments = match &piece["function"]["arguments"] {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        object => numbers::to_string(object),
    };
    let follows = |(_, earlier): &(_, ToolCall)| {
        let is_complete = || {
            earlier.arguments.ends_with('}') && !arguments.is_empty() && earlier.parsed().is_ok()
        };
        let is_other =
            earlier.name != name || (!id.is_empty() && id != earlier.id) || is_complete();
        !is_whole && (name.is_empty() || earlier.name.is_empty() || !is_other)
    };
    let last = draft
        .calls
        .iter()
        .rposition(|(known, _)| index.is_none() || *known == index);
    let at = last
        .filter(|at| follows(&draft.calls[*at]))
        .unwrap_or_else(|| {
            draft.calls.push((index, ToolCall::default()));
            draft.calls.len() - 1
        });
    let call = &mut draft.calls[at].1;
    for (known, given) in [(&mut call.id, id), (&mut call.name, name)] {
        if known.is_empty() {
            known.push_str(given);
        }
    }
    call.arguments.push_str(&arguments);
    call.extra = piece.get("extra_content").cloned().or(call.extra.take());
    draft.check_parts()
}
