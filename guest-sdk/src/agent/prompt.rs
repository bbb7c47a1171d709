//! A request to a model.

use std::time::Duration;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::output::OutputSchema;
use super::{ChatMessage, Part};
use crate::time::whole_ms;

/// How hard a model is to think before it answers. A provider takes the nearest that it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names are the scale")]
pub enum Reasoning {
    None,
    Minimal,
    Low,
    Medium,
    High,
    XHigh,
    Max,
}

/// Whether a model may or must call a tool. In `submit`, only its first answer must.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ToolChoice {
    /// It decides for itself.
    Auto,
    /// It must call none.
    None,
    /// It must call some tool.
    Required,
    /// It must call the tool with this name.
    Tool(String),
}

/// A request to a model: `Prompt::new(question).system("Be brief.")`. A string converts into one.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Prompt {
    model: Option<String>,
    system: Option<String>,
    messages: Vec<ChatMessage>,
    tools: Option<Vec<String>>,
    output: Option<OutputSchema>,
    max_tokens: Option<u32>,
    temperature: Option<f64>,
    budget_ms: Option<u64>,
    // A request's JSON identifies it in a run's log, so a member that is not set is left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    conversation: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fallback: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reasoning: Option<Reasoning>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tool_choice: Option<ToolChoice>,
}

impl Prompt {
    /// One message from the user.
    pub fn new(text: impl Into<String>) -> Self {
        Self {
            messages: vec![ChatMessage::user(text)],
            ..Self::default()
        }
    }

    /// Asks for an answer to a stored conversation as it is, such as a chat's, which ends with the
    /// user's message. `submit` adds the answer to it.
    pub fn continuing(conversation: impl Into<String>) -> Self {
        Self::default().conversation(conversation)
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

    /// The model to go on with if the first is down, in place of the manifest's `fallback`.
    pub fn fallback(self, name: &str) -> Self {
        Self {
            fallback: Some(name.into()),
            ..self
        }
    }

    /// Adds a file, or a further text, to the last message.
    pub fn attach(mut self, part: Part) -> Self {
        let last = self.messages.pop().unwrap_or_default();
        self.messages.push(last.attach(part));
        self
    }

    /// Goes on with the conversation that the run's actor stores under this name. `submit` adds
    /// this prompt and the answer to it.
    pub fn conversation(self, name: impl Into<String>) -> Self {
        Self {
            conversation: Some(name.into()),
            ..self
        }
    }

    /// How hard the model is to think.
    pub fn reasoning(self, effort: Reasoning) -> Self {
        Self {
            reasoning: Some(effort),
            ..self
        }
    }

    /// Whether the model may or must call a tool.
    pub fn tool_choice(self, choice: ToolChoice) -> Self {
        Self {
            tool_choice: Some(choice),
            ..self
        }
    }

    /// Puts earlier messages first.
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

    /// Asks for JSON that fits this JSON Schema. The model writes the members of an object in the
    /// order of its `propertyOrdering`, or else of its `required`.
    pub fn output(self, schema: Value) -> Self {
        Self {
            output: Some(schema.into()),
            ..self
        }
    }

    /// Asks for the JSON of a `T`.
    pub(crate) fn output_of<T: DeserializeOwned + JsonSchema>(self) -> Self {
        Self {
            output: Some(OutputSchema::of::<T>()),
            ..self
        }
    }

    /// Reserves this many output tokens for each call, which hits the limit if fewer are left. By
    /// default a call takes what is left.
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
