//! Prompts, and the messages of a conversation with a model.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::time::whole_ms;

/// Who a message is from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// The agent's user.
    #[default]
    User,
    /// The model.
    Assistant,
    /// A tool.
    Tool,
}

/// One message of a conversation.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct ChatMessage {
    /// Who it is from.
    pub role: Role,
    /// What it says.
    #[serde(default)]
    pub text: String,
    /// The tools that the model wants called.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tool_calls: Vec<ToolCall>,
    /// The call that a tool's message answers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tool_call_id: Option<String>,
    /// Whether that call was refused or failed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_error: bool,
    /// What the provider wants back unchanged.
    #[serde(flatten)]
    rest: BTreeMap<String, Value>,
}

/// A call that a model chose.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ToolCall {
    /// Its id within the conversation.
    pub id: String,
    /// The tool.
    pub name: String,
    /// As the model wrote them, so perhaps not JSON.
    pub arguments: String,
    #[serde(flatten)]
    rest: BTreeMap<String, Value>,
}

impl ChatMessage {
    /// A message from the user.
    pub fn user(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            ..Self::default()
        }
    }

    /// A message as if from the model.
    pub fn assistant(text: impl Into<String>) -> Self {
        Self {
            role: Role::Assistant,
            ..Self::user(text)
        }
    }
}

/// A request to a model: `Prompt::new(question).system("Be brief.")`. A string converts into one.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Prompt {
    model: Option<String>,
    system: Option<String>,
    messages: Vec<ChatMessage>,
    tools: Option<Vec<String>>,
    output: Option<Value>,
    max_tokens: Option<u32>,
    temperature: Option<f64>,
    budget_ms: Option<u64>,
}

impl Prompt {
    /// One message from the user.
    pub fn new(text: impl Into<String>) -> Self {
        Self {
            messages: vec![ChatMessage::user(text)],
            ..Self::default()
        }
    }

    /// Chooses one of the class's `models`. The default is the first.
    pub fn model(self, name: &str) -> Self {
        Self {
            model: Some(name.into()),
            ..self
        }
    }

    /// The system prompt.
    pub fn system(self, text: impl Into<String>) -> Self {
        Self {
            system: Some(text.into()),
            ..self
        }
    }

    /// Puts an earlier conversation first.
    pub fn after(self, history: impl IntoIterator<Item = ChatMessage>) -> Self {
        Self {
            messages: history.into_iter().chain(self.messages).collect(),
            ..self
        }
    }

    /// Adds messages at the end.
    pub fn extend(&mut self, messages: impl IntoIterator<Item = ChatMessage>) {
        self.messages.extend(messages);
    }

    /// Offers only these of the class's tools; by default all.
    pub fn tools(self, names: &[&str]) -> Self {
        Self {
            tools: Some(names.iter().map(|name| (*name).into()).collect()),
            ..self
        }
    }

    /// Asks for JSON that fits this JSON Schema.
    pub fn output(self, schema: Value) -> Self {
        Self {
            output: Some(schema),
            ..self
        }
    }

    /// Reserves this many output tokens for each call, which hits the limit if fewer are left. By
    /// default a call takes what is left, up to the model's maximum.
    pub fn max_tokens(self, max_tokens: u32) -> Self {
        Self {
            max_tokens: Some(max_tokens),
            ..self
        }
    }

    /// The sampling temperature.
    pub fn temperature(self, temperature: f64) -> Self {
        Self {
            temperature: Some(temperature),
            ..self
        }
    }

    /// Fails with `agent.aborted.budget_time` after this much working time.
    pub fn budget(self, time: Duration) -> Self {
        Self {
            budget_ms: Some(whole_ms(time)),
            ..self
        }
    }
}

impl From<String> for Prompt {
    fn from(text: String) -> Self {
        Self::new(text)
    }
}

impl From<&str> for Prompt {
    fn from(text: &str) -> Self {
        Self::new(text)
    }
}
