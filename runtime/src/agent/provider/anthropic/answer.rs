//! Reading the answers of Anthropic's Messages API.

use serde_json::Value;

use crate::agent::message::{Stop, ToolCall};
use crate::agent::provider::events::parse_event;
use crate::agent::provider::{Draft, Fault, Reader, layout};
use crate::base::numbers;

/// That of most models. Some of the newest charge less.
const CACHED_PRICE_PERCENT: u64 = 10;

pub struct AnthropicReader;

impl Reader for AnthropicReader {
    fn read_answer(&self, answer: &Value, draft: &mut Draft) -> Result<(), Fault> {
        if answer["type"] == "error" {
            return Err(Fault::reported(None, answer));
        }
        read_usage(&answer["usage"], draft);
        for block in answer["content"].as_array().into_iter().flatten() {
            read_block(block, None, draft)?;
        }
        read_stop(answer, draft);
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
                read_stop(&event["delta"], draft);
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

/// Reads the answer of a model that could only be asked in words to call a tool.
pub struct RequestedCallReader;

impl Reader for RequestedCallReader {
    fn read_answer(&self, answer: &Value, draft: &mut Draft) -> Result<(), Fault> {
        AnthropicReader.read_answer(answer, draft)?;
        finish_requested_call(draft);
        Ok(())
    }

    fn read_event(&self, data: &str, draft: &mut Draft) -> Result<bool, Fault> {
        let is_last = AnthropicReader.read_event(data, draft)?;
        if is_last {
            finish_requested_call(draft);
        }
        Ok(is_last)
    }

    fn is_complete_at_close(&self, draft: &Draft) -> bool {
        AnthropicReader.is_complete_at_close(draft)
    }
}

fn finish_requested_call(draft: &mut Draft) {
    // The thinking is bound to the words that asked for the call, which no later request has.
    draft.thinking.clear();
    if draft.stop == Some(Stop::End) && draft.calls.is_empty() {
        let detail = "it called no tool, though `tool_choice` asks for one";
        draft
            .failure
            .get_or_insert(Fault::temporary("unfinished_answer", detail));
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
    let for_an_hour = usage["cache_creation"]["ephemeral_1h_input_tokens"].as_u64();
    draft.tokens_written_1h = for_an_hour.unwrap_or(0).max(draft.tokens_written_1h);
    draft.cached_price_percent = Some(CACHED_PRICE_PERCENT);
}

/// Reads a message, or the last change to one.
fn read_stop(message: &Value, draft: &mut Draft) {
    match message["stop_reason"].as_str() {
        None => {}
        Some("end_turn" | "tool_use" | "stop_sequence") => draft.stop = Some(Stop::End),
        Some("max_tokens" | "model_context_window_exceeded") => draft.stop = Some(Stop::Length),
        Some("refusal") => {
            let explanation = message["stop_details"]["explanation"].as_str();
            draft.decline(explanation.unwrap_or_default());
        }
        Some(reason) => draft.fail_with(reason),
    }
}

fn read_block(block: &Value, index: Option<u64>, draft: &mut Draft) -> Result<(), Fault> {
    let text_of = |name: &str| block[name].as_str().unwrap_or_default();
    match text_of("type") {
        "text" => draft.text.push_str(text_of("text")),
        "thinking" | "redacted_thinking" => {
            draft.add_reasoning(text_of("thinking"));
            layout::keep(draft, block.as_object().cloned().unwrap_or_default(), None);
        }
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
            if member == "thinking" {
                draft.add_reasoning(piece);
            }
            let block = draft
                .thinking
                .last_mut()
                .ok_or_else(|| Fault::malformed("a delta has no block"))?;
            match &mut block[member] {
                Value::String(so_far) => so_far.push_str(piece),
                absent => *absent = piece.into(),
            }
        }
    }
    Ok(())
}
