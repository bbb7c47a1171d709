//! The reasoning that compatible servers give with a message, and want back with it.
//!
//! It is kept as one block of `thinking`, which has the members that the server used. So a server
//! is never sent a member that it did not write itself.

use serde_json::{Map, Value, json};

use crate::agent::provider::Draft;

/// OpenRouter's list of signed or encrypted blocks.
const DETAILS: &str = "reasoning_details";
/// The names under which servers give reasoning as plain text.
const PLAIN: [&str; 2] = ["reasoning_content", "reasoning"];
/// The members of a detail that a stream sends in pieces.
const DETAIL_TEXTS: [&str; 2] = ["text", "summary"];

/// Adds the reasoning in a whole message, or with `is_piece` in one event of a stream, to `draft`.
pub fn read(message: &Value, is_piece: bool, draft: &mut Draft) {
    let plain = PLAIN
        .into_iter()
        .find_map(|name| Some((name, text_in(message, name)?)));
    let details = message[DETAILS].as_array().map_or(&[][..], Vec::as_slice);
    if plain.is_none() && details.is_empty() {
        return;
    }
    if draft.thinking.is_empty() {
        draft.thinking.push(json!({}));
    }
    let block = &mut draft.thinking[0];
    if let Some((name, text)) = plain {
        draft.reasoning.push_str(text);
        draft.reasoning_bytes += text.len();
        append(&mut block[name], text);
    }
    for detail in details.iter().filter(|detail| detail.is_object()) {
        match &mut block[DETAILS] {
            Value::Array(kept) => add_detail(kept, detail, is_piece),
            absent => *absent = json!([detail]),
        }
    }
    // Beside the details, `reasoning` only repeats their text.
    if let Some(members) = block.as_object_mut()
        && members.contains_key(DETAILS)
    {
        members.remove("reasoning");
    }
}

/// The members to send back with a message whose reasoning is `thinking`.
pub fn members(thinking: &[Value]) -> Map<String, Value> {
    let blocks = thinking.iter().filter_map(Value::as_object);
    blocks
        .flatten()
        .filter(|(name, _)| *name == DETAILS || PLAIN.contains(&name.as_str()))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// A signature covers the whole of a block's text, so the block's pieces must be joined again.
fn add_detail(kept: &mut Vec<Value>, detail: &Value, is_piece: bool) {
    let last = kept.last_mut();
    let Some(last) = last.filter(|last| is_piece && continues(last, detail)) else {
        kept.push(detail.clone());
        return;
    };
    for (name, value) in detail.as_object().into_iter().flatten() {
        match value.as_str() {
            Some(text) if DETAIL_TEXTS.contains(&name.as_str()) => append(&mut last[name], text),
            Some("") => {}
            _ if value.is_null() => {}
            _ => last[name] = value.clone(),
        }
    }
}

/// An encrypted block always comes whole, and a signature ends a block of text.
fn continues(last: &Value, piece: &Value) -> bool {
    let agrees =
        |name: &str| last[name].is_null() || piece[name].is_null() || last[name] == piece[name];
    let follows_signature =
        text_in(last, "signature").is_some() && text_in(piece, "text").is_some();
    let comes_in_pieces = matches!(
        piece["type"].as_str(),
        Some("reasoning.text" | "reasoning.summary")
    );
    comes_in_pieces && !follows_signature && ["type", "index", "id"].into_iter().all(agrees)
}

fn text_in<'a>(object: &'a Value, name: &str) -> Option<&'a str> {
    object[name].as_str().filter(|text| !text.is_empty())
}

fn append(member: &mut Value, text: &str) {
    match member {
        Value::String(earlier) => earlier.push_str(text),
        absent => *absent = text.into(),
    }
}
