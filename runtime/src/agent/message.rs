//! Messages and requests to a model, in a form that is the same for all providers.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Usage;
use crate::base::numbers;

/// The hint in the error for a message that has an unknown member.
pub const KNOWN_MEMBERS: &str = "a message has `role`, `text`, `tool_calls`, `tool_call_id` and \
                                 `is_error`, and a tool call has `id`, `name` and `arguments`";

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
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tool_calls: Vec<ToolCall>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tool_call_id: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_error: bool,
    /// Blocks of reasoning, which their provider wants back unchanged.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub thinking: Vec<Value>,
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

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Request {
    pub model: Option<String>,
    pub system: Option<String>,
    pub messages: Vec<Message>,
    pub tools: Option<Vec<String>>,
    pub output: Option<Value>,
    pub max_tokens: Option<std::num::NonZeroU32>,
    pub temperature: Option<f64>,
    pub budget_ms: Option<u64>,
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
        self.text.len() + self.tool_calls.iter().map(call_bytes).sum::<usize>()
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
        match serde_json::from_str(&numbers::protect(json)) {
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
