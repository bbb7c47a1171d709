//! Calling models and tools, and waiting for approvals and pools. The host makes each call, within
//! the run's limits, and records it.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::value::RawValue;

use super::{Run, after_effect};
use crate::bindings::{agent, chat, embeddings, run};
use crate::time::whole_ms;
use crate::{
    Answer, ChatMessage, Decision, EmbedOptions, Embeddings, Error, Prompt, Reply, Result,
    ToolCall, ToolInfo, Usage, json,
};

/// Decodes the result of an effect. A replay would get the same JSON, so a failure is permanent.
fn decode_effect<T: DeserializeOwned>(result: String) -> Result<T> {
    let result = after_effect(result);
    json::decode(result.as_bytes(), "the host's answer").map_err(Error::permanent)
}

impl Run {
    /// Calls the model, and the tools that it chooses, until it answers. After a crash the run
    /// resumes after the last call that ended.
    pub fn submit(&self, prompt: impl Into<Prompt>) -> Result<Answer> {
        let result = agent::submit(&json::encode(&prompt.into())?)?;
        let answer: Answer<IgnoredAny> = decode_effect(result)?;
        Ok(answer.with_output(()))
    }

    /// Like [`Run::submit`], with an answer that is a `T`. If it does not fit the schema, or `T`
    /// refuses to be read from it, the model is told why and answers again.
    ///
    /// The model writes fields in the order of their declaration. Only one that has
    /// `skip_serializing_if` comes last, if it is in or under a flattened field, an enum with `tag`
    /// or `untagged`, or a tuple.
    pub fn submit_for<T: DeserializeOwned + JsonSchema>(
        &self,
        prompt: impl Into<Prompt>,
    ) -> Result<Answer<T>> {
        let prompt = prompt.into().output_of::<T>();
        let mut result = agent::submit(&json::encode(&prompt)?)?;
        loop {
            let answer: Answer<Box<RawValue>> = decode_effect(result)?;
            match json::parse(answer.output.get().as_bytes()) {
                Ok(output) => return Ok(answer.with_output(output)),
                Err(fault) => result = agent::correct(&fault)?,
            }
        }
    }

    /// About `last` of the newest messages of a conversation that the run's actor stores, oldest
    /// first, with the bytes of their files. It is for a library that calls the model by itself.
    pub fn history(&self, conversation: &str, last: u32) -> Result<Vec<ChatMessage>> {
        let options = serde_json::json!({"last": last}).to_string();
        decode_effect(chat::history(conversation, &options)?)
    }

    /// Calls the model once, for a loop of your own.
    pub fn complete(&self, prompt: &Prompt) -> Result<Reply> {
        decode_effect(agent::complete(&json::encode(prompt)?)?)
    }

    /// Makes the tool calls of a [`Reply`] concurrently, through the same checks as
    /// [`Run::submit`], and returns a message for each.
    pub fn call_tools(&self, calls: &[ToolCall]) -> Result<Vec<ChatMessage>> {
        decode_effect(agent::call_tools(&json::encode(calls)?)?)
    }

    /// The tools that [`Run::call_tools`] can call, with those of the class's MCP servers.
    pub fn list_tools(&self) -> Result<Vec<ToolInfo>> {
        decode_effect(agent::list_tools("{}")?)
    }

    /// The bytes of a file that a message has as an artifact. It needs no step, and the log does
    /// not hold them.
    pub fn read_file(&self, artifact: &str) -> Result<Vec<u8>> {
        Ok(after_effect(agent::read_file(artifact)?))
    }

    /// One vector for each text, in their order, from the class's first embedding model. The host
    /// sends the texts in batches, and their tokens count against the run's `max_tokens_in`.
    pub fn embed(&self, texts: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Embeddings> {
        self.embed_with(texts, EmbedOptions::default())
    }

    /// Like [`Run::embed`], with a model, a size or a purpose.
    pub fn embed_with(
        &self,
        texts: impl IntoIterator<Item = impl AsRef<str>>,
        options: EmbedOptions,
    ) -> Result<Embeddings> {
        let texts = Vec::from_iter(texts.into_iter().map(|text| text.as_ref().to_owned()));
        let embedded = embeddings::embed(&texts, &json::encode(&options)?)?;
        Ok(Embeddings {
            vectors: embedded.vectors,
            usage: decode_effect(embedded.usage)?,
        })
    }

    /// What this run has used so far.
    pub fn usage(&self) -> Result<Usage> {
        decode_effect(agent::usage()?)
    }

    /// Waits until someone approves or rejects `subject`. If `timeout` comes first, that is a
    /// rejection.
    pub fn approval(
        &self,
        reason: &str,
        subject: impl Serialize,
        timeout: Option<Duration>,
    ) -> Result<Decision> {
        let subject = json::encode(&subject)?;
        decode_effect(run::approval(reason, &subject, timeout.map(whole_ms))?)
    }

    /// Like [`Run::approval`], but asks the run's end user. If it has none, an operator is asked.
    pub fn user_approval(
        &self,
        reason: &str,
        subject: impl Serialize,
        timeout: Option<Duration>,
    ) -> Result<Decision> {
        let subject = json::encode(&subject)?;
        decode_effect(run::user_approval(reason, &subject, timeout.map(whole_ms))?)
    }

    /// Waits for a slot of a resource pool, and holds it until `work` returns, also while `work`
    /// waits.
    pub fn with_slot<T>(&self, pool: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let claim = after_effect(run::acquire_slot(pool)?);
        let result = work();
        run::release_slot(claim)?;
        result
    }
}
