//! A conversation with a model, and the agent loop that takes it to its end.

use std::sync::Arc;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::catalog::OfferedTool;
use super::message::{KNOWN_MEMBERS, Message, Reply, Request, Stop};
use super::model_call::ModelCall;
use super::provider::{Draft, Fault};
use super::state::Agent;
use crate::app::Class;
use crate::base::{numbers, text};
use crate::manifest::{Model, Schema};
use crate::metering::Usage;
use crate::run::{Answer, EffectRequest, EffectResult, Effects, refuse, result_of};
use crate::{Error, ErrorKind, Limit, Result};

/// How often a model may correct an answer that does not fit its schema.
const MAX_CORRECTIONS: u32 = 2;

/// The result of the `prompt` effect, with which a conversation begins.
#[derive(Serialize, Deserialize)]
struct Opening {
    working_ms: u64,
    /// The last message, for people who read the log. Earlier messages are in the log already, or
    /// in the actor's state.
    prompt: Option<Message>,
}

pub struct Conversation {
    model: Arc<Model>,
    request: Request,
    tools: Vec<OfferedTool>,
    /// The run's working time at which the request's time budget ends.
    until_ms: Option<u64>,
}

impl Conversation {
    /// Begins a conversation from a [`Request`] as JSON.
    pub async fn open(agent: &mut Agent, effects: &mut Effects, json: &str) -> EffectResult<Self> {
        let context = effects.context();
        let json = text::payload(json, "the request", context.limits()).map_err(refuse)?;
        let request: Request = text::options(&json).map_err(refuse)?;
        if request.messages.is_empty() {
            let message = "a request to a model needs a message";
            return Err(refuse(ErrorKind::InvalidRequest.error(message)));
        }
        let model = granted_model(&context.class, request.model.as_deref()).map_err(refuse)?;
        let opening: Opening = result_of(record_prompt(effects, &model, &request, &json).await)?;
        let tools = agent
            .offered_tools(effects, request.tools.as_deref())
            .await?;
        let until_ms = request
            .budget_ms
            .map(|budget| opening.working_ms.saturating_add(budget));
        Ok(Self {
            model,
            request,
            tools,
            until_ms,
        })
    }

    /// Makes one call with the messages so far, and answers with its [`Reply`].
    pub async fn call_model(
        &self,
        effects: &mut Effects,
        min_tokens_in: u64,
    ) -> EffectResult<Answer> {
        let call = ModelCall {
            model: &self.model,
            request: &self.request,
            tools: &self.tools,
            until_ms: self.until_ms,
            min_tokens_in,
        };
        call.perform(effects).boxed().await
    }

    /// Calls the model, and the tools that it asks for, until it gives a final answer.
    pub async fn run_to_end(
        mut self,
        agent: &Agent,
        effects: &mut Effects,
    ) -> EffectResult<Answer> {
        let schema = match &mut self.request.output {
            Some(wanted) => Some(OutputSchema::new(wanted).await.map_err(refuse)?),
            None => None,
        };
        let given_messages = self.request.messages.len();
        let mut bytes: usize = self.request.messages.iter().map(Message::bytes).sum();
        let mut usage = Usage::default();
        let mut min_tokens_in = 0;
        let mut corrections = 0;
        loop {
            let reply: Reply = result_of(self.call_model(effects, min_tokens_in).await)?;
            let message = reply.message;
            usage = usage.plus(Usage {
                tool_calls: message.tool_calls.len() as u64,
                ..reply.usage
            });
            match reply.stop {
                Stop::End => {}
                Stop::Length => {
                    let detail = "its answer was cut off; raise `max_tokens`";
                    return Ok(Err(self.failure("truncated", detail)));
                }
                Stop::Refusal => {
                    let detail = format!("it declined to answer: {}", message.text);
                    return Ok(Err(self.failure("refusal", &detail)));
                }
            }

            let responses = if message.tool_calls.is_empty() {
                match schema
                    .as_ref()
                    .map(|schema| schema.read(&message.text))
                    .transpose()
                {
                    Ok(output) => {
                        let text = message.text.clone();
                        self.request.messages.push(message);
                        let answer = json!({
                            "text": text,
                            "output": output,
                            "usage": usage,
                            "messages": &self.request.messages[given_messages..],
                        });
                        return Ok(Ok(numbers::to_string(&answer)));
                    }
                    Err(invalid) if corrections == MAX_CORRECTIONS => {
                        return Ok(Err(self.failure("invalid_output", invalid.message())));
                    }
                    Err(invalid) => {
                        corrections += 1;
                        let fault = invalid.message();
                        let text = format!("{fault}. Answer again, with only JSON that fits.");
                        vec![Message::user(text)]
                    }
                }
            } else {
                agent
                    .make_tool_calls(effects, &message.tool_calls, &self.tools)
                    .boxed()
                    .await?
            };

            let new_bytes = message.bytes() + responses.iter().map(Message::bytes).sum::<usize>();
            min_tokens_in = reply
                .usage
                .tokens_in
                .saturating_add(Draft::estimate(new_bytes));
            bytes += new_bytes;
            self.request.messages.push(message);
            self.request.messages.extend(responses);
            let limits = effects.context().limits();
            if let Err(error) = limits.check(Limit::HttpBodySize, bytes, "the conversation") {
                return Ok(Err(error));
            }
        }
    }

    fn failure(&self, cause: &'static str, detail: &str) -> Error {
        Fault::permanent(cause, detail).into_error(&self.model)
    }
}

/// The class's model with that name, or else its first.
fn granted_model(class: &Class, name: Option<&str>) -> Result<Arc<Model>> {
    let mut models = class.agent.models.iter();
    if let Some(model) = models.find(|model| name.is_none_or(|name| model.name == name)) {
        return Ok(model.clone());
    }
    let table = &class.grants.table;
    let name = name.unwrap_or("NAME");
    Err(ErrorKind::Forbidden.error(format!(
        "`{table}` has no such model\n  declare it under [models.{name}] in torpor.toml, and \
         add:\n    [{table}]\n    models = [{name:?}]"
    )))
}

/// Performs the `prompt` effect. `json` is the text that `request` was read from.
async fn record_prompt(
    effects: &mut Effects,
    model: &Model,
    request: &Request,
    json: &str,
) -> EffectResult<Answer> {
    let effect = effects
        .begin(EffectRequest::new("prompt", &model.name, json))
        .await?;
    // This refusal is the effect's result, so a log in which the request was accepted still
    // replays.
    if let Err(error) = text::check_members::<Request>(json, KNOWN_MEMBERS) {
        return effect.complete(effects, Err(error)).await;
    }
    let opening = Opening {
        working_ms: effect.working_ms(),
        prompt: request.messages.last().cloned(),
    };
    effect.complete(effects, text::to_json(opening)).await
}

/// The schema of a typed result. Providers want an object, so any other type is wrapped in one.
struct OutputSchema {
    schema: Schema,
    is_wrapped: bool,
}

impl OutputSchema {
    /// Rewrites `wanted` into the schema that the provider is sent.
    async fn new(wanted: &mut Value) -> Result<Self> {
        let is_wrapped = wanted["type"] != "object";
        if is_wrapped {
            let mut definitions = None;
            if let Some(members) = wanted.as_object_mut() {
                members.remove("$schema");
                definitions = members.remove("$defs");
            }
            *wanted = json!({
                "type": "object",
                "properties": {"value": wanted.take()},
                "required": ["value"],
            });
            if let Some(definitions) = definitions {
                wanted["$defs"] = definitions;
            }
        }
        let schema = Schema::compile(wanted.clone()).await?;
        Ok(Self { schema, is_wrapped })
    }

    fn read(&self, text: &str) -> Result<Value> {
        // Models that have no structured mode put a code fence around the JSON.
        let json = text.trim().trim_start_matches("```json").trim_matches('`');
        self.schema.check(json, "the answer")?;
        let mut value: Value = numbers::parse(json)?;
        if self.is_wrapped {
            value = value["value"].take();
        }
        Ok(value)
    }
}
