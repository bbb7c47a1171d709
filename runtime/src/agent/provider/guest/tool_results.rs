//! The results of tool calls that a request brings to the model, in one form for all formats.
//!
//! A guest's own library calls its tools itself, so this is all that the host learns of them.

use serde::Serialize;
use serde_json::Value;

use crate::base::{numbers, text};

const MAX_RESULTS: usize = 512;
const MAX_TEXT_BYTES: usize = 64 << 10;

#[derive(Serialize)]
pub struct ToolResult {
    /// The model's id of the call.
    id: String,
    /// The tool's name, which only Gemini's format has here.
    #[serde(skip_serializing_if = "String::is_empty")]
    name: String,
    text: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_error: bool,
}

/// The results that follow the model's last message in a request's body.
pub fn new_results(body: &Value) -> Vec<ToolResult> {
    let lists = ["messages", "input", "contents"].into_iter();
    let items = lists.filter_map(|name| body[name].as_array()).flatten();
    let mut new_items: Vec<_> = items.rev().take_while(|item| !is_models(item)).collect();
    new_items.reverse();
    let candidates = new_items.into_iter().flat_map(|item| {
        let parts = item.get("parts").unwrap_or(&item["content"]);
        std::iter::once(item).chain(parts.as_array().into_iter().flatten())
    });
    candidates.filter_map(read).take(MAX_RESULTS).collect()
}

fn is_models(item: &Value) -> bool {
    let kind = item["type"].as_str().unwrap_or_default();
    item["role"] == "assistant"
        || item["role"] == "model"
        || kind.ends_with("_call")
        || kind == "item_reference"
}

/// `None` unless the message or part is a tool's result.
fn read(item: &Value) -> Option<ToolResult> {
    let gemini = &item["functionResponse"];
    let (id, content) = if item["role"] == "tool" {
        (&item["tool_call_id"], &item["content"])
    } else if item["type"] == "function_call_output" {
        (&item["call_id"], &item["output"])
    } else if item["type"] == "tool_result" {
        (&item["tool_use_id"], &item["content"])
    } else if gemini.is_object() {
        (&gemini["id"], &gemini["response"])
    } else {
        return None;
    };
    let content = match content {
        Value::String(content) => content.clone(),
        Value::Array(parts) => {
            let texts = parts.iter().filter_map(|part| part["text"].as_str());
            texts.collect::<Vec<_>>().join("\n")
        }
        other => numbers::to_string(other),
    };
    let short = |value: &Value| text::excerpt(value.as_str().unwrap_or_default(), 512);
    Some(ToolResult {
        id: short(id),
        name: short(&gemini["name"]),
        text: text::excerpt(&content, MAX_TEXT_BYTES),
        is_error: item["is_error"] == true,
    })
}
