//! Models and tools. The host makes each call, within the run's limits, and records it.

mod conversation;

use std::time::Duration;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::conversation::{ChatMessage, Prompt, Role, ToolCall};
use crate::alarm::whole_ms;
use crate::bindings::{agent, run};
use crate::{Result, Run, Scope, json};

/// What an agent came to.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Answer<T = ()> {
    /// The model's last text.
    pub text: String,
    /// That text as the type that was asked for.
    pub output: T,
    /// The messages that were added to the conversation. Keep them in the actor, to go on in a later run.
    pub messages: Vec<ChatMessage>,
    /// What it took, without the price of tools or the use of other agents.
    pub usage: Usage,
}

/// What one call of a model gave.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Reply {
    /// Its text, and the tools that it wants called.
    pub message: ChatMessage,
    /// `end`, `length` or `refusal`.
    pub stop: String,
    /// What it took.
    pub usage: Usage,
}

/// What was used.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Usage {
    /// Calls of models.
    pub model_calls: u64,
    /// Calls of tools, refused ones included.
    pub tool_calls: u64,
    /// Tokens sent, cached ones included.
    pub tokens_in: u64,
    /// Those of them that the provider had cached.
    pub tokens_cached: u64,
    /// Tokens received.
    pub tokens_out: u64,
    /// The cost, in billionths of a US dollar.
    pub cost_nanousd: u64,
    /// Whether some of it is an estimate.
    pub estimated: bool,
}

/// The answer to a request for approval.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Decision {
    /// Whether it may go ahead.
    pub approved: bool,
    /// Who decided; `None` if the time-out came first.
    pub by: Option<String>,
    /// What they said.
    pub comment: String,
}

/// One call of a function that is marked `#[tool]`, which gets it by taking a `&ToolContext`.
pub struct ToolContext(Scope);

impl std::ops::Deref for ToolContext {
    type Target = Scope;

    fn deref(&self) -> &Scope {
        &self.0
    }
}

#[doc(hidden)]
pub fn tool_context() -> ToolContext {
    ToolContext(Scope::new(false))
}

#[doc(hidden)]
pub fn tool_result(result: Result<impl Serialize>) -> Result<String> {
    json::encode(&result?)
}

impl ToolContext {
    /// The same if this call is made again. It is an idempotency key, and the name of the signal that ends its job.
    pub fn key(&self) -> &str {
        &self.info().key
    }

    /// The id of the run whose model chose this call.
    pub fn run_id(&self) -> &str {
        &self.info().run
    }
}

fn decoded<T: DeserializeOwned>(json: String) -> Result<T> {
    json::decode(
        crate::run::after_effect(json).as_bytes(),
        "the host's answer",
    )
    .map_err(crate::Error::permanent)
}

impl Run {
    /// Calls the model, and the tools that it chooses, until it answers. A crash resumes after the last call that ended.
    pub fn submit(&self, prompt: impl Into<Prompt>) -> Result<Answer> {
        decoded(agent::submit(&json::encode(&prompt.into())?)?)
    }

    /// As [`Run::submit`], with an answer that fits the schema of `T`.
    pub fn submit_for<T: DeserializeOwned + JsonSchema>(
        &self,
        prompt: impl Into<Prompt>,
    ) -> Result<Answer<T>> {
        decoded(agent::submit(&json::encode(
            &prompt.into().output(json::input_schema::<T>()),
        )?)?)
    }

    /// Calls the model once, for a loop of your own.
    pub fn complete(&self, prompt: &Prompt) -> Result<Reply> {
        decoded(agent::complete(&json::encode(prompt)?)?)
    }

    /// Makes the calls of a [`Reply`] at once, through the same checks as [`Run::submit`], and gives a message for each.
    pub fn call_tools(&self, calls: &[ToolCall]) -> Result<Vec<ChatMessage>> {
        decoded(agent::call_tools(&json::encode(calls)?)?)
    }

    /// What this run has used so far.
    pub fn usage(&self) -> Result<Usage> {
        decoded(agent::usage()?)
    }

    /// Waits until someone approves or rejects `subject`. If `timeout` comes first, that is a rejection.
    pub fn approval(
        &self,
        reason: &str,
        subject: impl Serialize,
        timeout: Option<Duration>,
    ) -> Result<Decision> {
        decoded(run::approval(
            reason,
            &json::encode(&subject)?,
            timeout.map(whole_ms),
        )?)
    }

    /// Waits for a slot of a resource pool, and holds it through `work`, whose waits included.
    pub fn with_slot<T>(&self, pool: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let claim = crate::run::after_effect(run::acquire_slot(pool)?);
        let result = work();
        run::release_slot(claim)?;
        result
    }
}

pub fn describe_tool(handler: &crate::registry::Handler, marks: &[&str]) -> Value {
    let repeatable = marks.contains(&"repeatable");
    let read_only = marks.contains(&"read_only");
    serde_json::json!({"description": handler.docs, "input": (handler.input)(), "repeatable": repeatable, "read_only": read_only})
}
