//! Reading the answers of the Gemini API's `generateContent`.

use serde_json::{Map, Value, json};

use super::SIGNATURE;
use crate::agent::message::{Stop, ToolCall};
use crate::agent::provider::events::parse_event;
use crate::agent::provider::{Draft, Fault, Reader, layout};
use crate::base::numbers;

const CACHED_PRICE_PERCENT: u64 = 10;

/// The finish reasons that mean that a filter stopped the answer.
const FILTERS: &[&str] = &[
    "SAFETY",
    "RECITATION",
    "LANGUAGE",
    "BLOCKLIST",
    "PROHIBITED_CONTENT",
    "SPII",
    "IMAGE_SAFETY",
    "IMAGE_PROHIBITED_CONTENT",
    "IMAGE_RECITATION",
    "ESCALATION",
    "PUP_LIMITED_DISABLED",
    "MODEL_ARMOR",
];

pub struct GeminiReader;

impl Reader for GeminiReader {
    fn read_answer(&self, answer: &Value, draft: &mut Draft) -> Result<(), Fault> {
        if !answer["error"].is_null() {
            return Err(Fault::reported(None, answer));
        }
        read_usage(&answer["usageMetadata"], draft);
        if let Some(reason) = answer["promptFeedback"]["blockReason"].as_str() {
            draft.decline(&format!("the prompt was blocked for `{reason:.200}`"));
        }
        // Options can ask for several candidates, whose chunks a stream mixes.
        let mut candidates = answer["candidates"].as_array().into_iter().flatten();
        let is_first = |candidate: &&Value| candidate["index"].as_u64().unwrap_or(0) == 0;
        if let Some(candidate) = candidates.find(is_first) {
            for part in candidate["content"]["parts"]
                .as_array()
                .into_iter()
                .flatten()
            {
                read_part(part, draft);
                draft.check_parts()?;
            }
            read_finish(candidate, draft);
        }
        Ok(())
    }

    /// Each event has the form of an answer. None says that it is the last.
    fn read_event(&self, data: &str, draft: &mut Draft) -> Result<bool, Fault> {
        self.read_answer(&parse_event(data)?, draft)?;
        Ok(false)
    }

    fn is_complete_at_close(&self, draft: &Draft) -> bool {
        draft.stop.is_some()
    }
}

/// The API counts thoughts apart from the answer, and what its own tools found apart from the
/// prompt. The prompt's count includes the cached tokens.
fn read_usage(usage: &Value, draft: &mut Draft) {
    let sum = |names: [&str; 2]| {
        let counts = names.into_iter().filter_map(|name| usage[name].as_u64());
        counts.reduce(u64::saturating_add)
    };
    // A chunk can leave out a figure that an earlier one gave.
    let tokens_in = sum(["promptTokenCount", "toolUsePromptTokenCount"]);
    let tokens_out = sum(["candidatesTokenCount", "thoughtsTokenCount"]);
    draft.tokens_in = tokens_in.or(draft.tokens_in);
    draft.tokens_out = tokens_out.max(draft.tokens_out);
    let tokens_cached = usage["cachedContentTokenCount"].as_u64();
    draft.tokens_cached = tokens_cached.unwrap_or(draft.tokens_cached);
    draft.cached_price_percent = Some(CACHED_PRICE_PERCENT);
}

fn read_part(part: &Value, draft: &mut Draft) {
    let signature = part[SIGNATURE].as_str();
    let text = part["text"].as_str().unwrap_or_default();
    let mut kept = Map::new();
    kept.extend(signature.map(|signature| (SIGNATURE.into(), signature.into())));

    if let Some(call) = part.get("functionCall").filter(|call| call.is_object()) {
        let call = ToolCall {
            id: call["id"].as_str().unwrap_or_default().into(),
            name: call["name"].as_str().unwrap_or_default().into(),
            arguments: numbers::to_string(call.get("args").unwrap_or(&json!({}))),
            extra: signature.map(|_| kept.into()),
        };
        draft.calls.push((None, call));
    } else if part["thought"] == true {
        draft.add_reasoning(text);
        if signature.is_some() {
            kept.insert("thought".into(), true.into());
            kept.insert("text".into(), text.into());
            layout::keep(draft, kept, None);
        }
    } else if let Some(file) = [&part["inlineData"], &part["fileData"]]
        .into_iter()
        .find(|file| file.is_object())
    {
        let media_type = file["mimeType"].as_str().unwrap_or("of no type");
        let detail = format!(
            "its answer has a file ({media_type:.100}), and a model's message can hold only text; \
             call the model from a step over HTTP, or add to its table:\n    \
             options = {{ generationConfig = {{ responseModalities = [\"TEXT\"] }} }}"
        );
        draft.failure = Some(Fault::permanent("unsupported_answer", detail));
    } else if signature.is_some() {
        layout::keep(draft, kept, Some(text));
    } else {
        draft.text.push_str(text);
    }
}

fn read_finish(candidate: &Value, draft: &mut Draft) {
    match candidate["finishReason"].as_str() {
        None | Some("FINISH_REASON_UNSPECIFIED") => {}
        Some("STOP") => draft.stop = draft.stop.or(Some(Stop::End)),
        Some("MAX_TOKENS" | "CONTINUATION") => draft.stop = Some(Stop::Length),
        Some(reason) if FILTERS.contains(&reason) => {
            draft.decline(&format!("the answer was blocked for `{reason}`"));
        }
        Some(reason) => draft.fail_with(reason),
    }
}
