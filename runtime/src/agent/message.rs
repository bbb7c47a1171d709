//! Messages to and from a model, in a form that is the same for all providers.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::part::Part;
use crate::Usage;
use crate::actor::conversations::ChatIds;
use crate::base::{numbers, text};

/// The hint in the error for a message that has an unknown member.
pub const KNOWN_MEMBERS: &str = "a message has `role`, `text`, `parts`, `tool_calls`, \
    `tool_call_id` and `is_error`; a part has `text`, or `media_type`, `name` and one of `data`, \
    `url` and `artifact`; a tool call has `id`, `name` and `arguments`";

/// The host lacks the providers' tokenisers, so it estimates.
const BYTES_PER_TOKEN: usize = 4;
/// About what providers count for a large image, or for a page.
pub const TOKENS_PER_FILE: u64 = 1600;
/// What is reserved for a file whose size the host does not know.
pub const MOST_TOKENS_PER_URL: u64 = 100_000;

/// Estimates the tokens in so many bytes of text.
pub fn tokens_in_text(bytes: usize) -> u64 {
    bytes.div_ceil(BYTES_PER_TOKEN) as u64
}

/// The inverse of [`tokens_in_text`].
pub fn bytes_of_tokens(tokens: u64) -> usize {
    usize::try_from(tokens).map_or(usize::MAX, |tokens| tokens.saturating_mul(BYTES_PER_TOKEN))
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    User,
    #[default]
    Assistant,
    Tool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Message {
    pub role: Role,
    #[serde(default)]
    pub text: String,
    /// What follows `text`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<Part>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tool_calls: Vec<ToolCall>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tool_call_id: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_error: bool,
    /// Blocks of reasoning, which their provider wants back unchanged.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub thinking: Vec<Value>,
    /// Where `thinking` and the calls' `extra` are valid. Release 0.1.0 wrote none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    /// Present if the message came from a chat's client.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chat: Option<ChatIds>,
}

/// The model that wrote a message, and what it had been sent, each as a short digest.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub model: String,
    /// Of the system prompt, the tools and the earlier messages.
    pub prefix: String,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ToolCall {
    pub id: String,
    pub name: String,
    /// As the model wrote them, so perhaps not JSON.
    pub arguments: String,
    /// Data that the provider wants back with the call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extra: Option<Value>,
}

/// Why a model stopped writing. Whether it wants tools is read from its message instead, since
/// servers differ in how they report that.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stop {
    End,
    Length,
    Refusal,
}

#[derive(Serialize, Deserialize)]
pub struct Reply {
    pub message: Message,
    pub stop: Stop,
    pub usage: Usage,
}

impl Message {
    pub fn user(text: String) -> Self {
        Self {
            role: Role::User,
            text,
            ..Self::default()
        }
    }

    pub fn result(call: &ToolCall, text: String, is_error: bool) -> Self {
        Self {
            role: Role::Tool,
            text,
            tool_call_id: Some(call.id.clone()),
            is_error,
            ..Self::default()
        }
    }

    /// The size of its text and its tool calls.
    pub fn bytes(&self) -> usize {
        let call_bytes = |call: &ToolCall| call.name.len() + call.arguments.len();
        let part_bytes = |part: &Part| part.text.as_ref().map_or(0, String::len);
        self.text.len()
            + self.parts.iter().map(part_bytes).sum::<usize>()
            + self.tool_calls.iter().map(call_bytes).sum::<usize>()
    }

    /// An estimate of its tokens, with those of its files.
    pub fn tokens(&self) -> u64 {
        let files = self.parts.iter().filter(|part| part.is_file()).count();
        tokens_in_text(self.bytes()) + files as u64 * TOKENS_PER_FILE
    }

    /// Whether it holds something that only the model which wrote it can read.
    pub fn has_reasoning(&self) -> bool {
        !self.thinking.is_empty() || self.tool_calls.iter().any(|call| call.extra.is_some())
    }
}

impl ToolCall {
    /// The arguments as an object, or why they are none. Some models write nothing for a call
    /// without arguments. Write the result with [`numbers::to_string`].
    pub fn parsed(&self) -> Result<Value, String> {
        let json = if self.arguments.trim().is_empty() {
            "null"
        } else {
            &self.arguments
        };
        match serde_json::from_str(&numbers::protect(&text::well_formed(json))) {
            Ok(Value::Null) => Ok(Value::Object(Default::default())),
            Ok(object @ Value::Object(_)) if numbers::literal_of(&object).is_none() => Ok(object),
            Ok(_) => Err("the arguments must be a JSON object".into()),
            Err(error) => Err(format!("the arguments are not valid JSON: {error}")),
        }
    }

    /// Providers refuse a conversation that has malformed arguments, so those are sent back empty.
    pub fn parsed_or_empty(&self) -> Value {
        self.parsed().unwrap_or(Value::Object(Default::default()))
    }
}
