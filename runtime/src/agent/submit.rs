//! The agent loop, and the single call for authors who write their own.

use std::sync::Arc;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::catalog::Offered;
use super::message::{KNOWN_MEMBERS, Message, Reply, Request, Stop};
use super::model_call::ModelCall;
use super::provider::{Draft, Fault};
use crate::base::{numbers, text};
use crate::manifest::{Model, Schema};
use crate::metering::Usage;
use crate::run::{Answer, EffectResult, RunScope, refuse, result_of};
use crate::{ErrorKind, Limit, Result};

/// How often a model may mend an answer that does not fit its schema.
const MAX_CORRECTIONS: u32 = 2;

/// The entry with which a conversation begins.
#[derive(Serialize, Deserialize)]
struct Opening {
    working_ms: u64,
    /// The last message, for those who read the log. Earlier ones are in it already, or are the actor's.
    prompt: Option<Message>,
}

struct Conversation {
    model: Arc<Model>,
    request: Request,
    tools: Vec<Offered>,
    until_ms: Option<u64>,
}

/// The schema of a typed result. Providers want an object, so any other goes inside one.
struct Output {
    schema: Schema,
    is_wrapped: bool,
}

impl Output {
    async fn new(wanted: &mut Value) -> Result<Self> {
        let is_wrapped = wanted["type"] != "object";
        if is_wrapped {
            let definitions = wanted.as_object_mut().and_then(|members| {
                members.remove("$schema");
                members.remove("$defs")
            });
            *wanted = json!({"type": "object", "properties": {"value": wanted.take()}, "required": ["value"]});
            definitions
                .into_iter()
                .for_each(|definitions| wanted["$defs"] = definitions);
        }
        Ok(Self {
            schema: Schema::compile(wanted.clone()).await?,
            is_wrapped,
        })
    }

    /// Models that have no structured mode put a code fence around it.
    fn read(&self, text: &str) -> Result<Value> {
        let json = text.trim().trim_start_matches("```json").trim_matches('`');
        self.schema.check(json, "the answer")?;
        let mut value: Value = numbers::parse(json)?;
        Ok(if self.is_wrapped {
            value["value"].take()
        } else {
            value
        })
    }
}

impl Conversation {
    fn call(&self, least_tokens_in: u64) -> ModelCall<'_> {
        ModelCall {
            model: &self.model,
            request: &self.request,
            tools: &self.tools,
            until_ms: self.until_ms,
            least_tokens_in,
        }
    }
}

impl RunScope {
    fn model(&self, name: Option<&str>) -> Result<Arc<Model>> {
        let models = &self.class.agent.models;
        models.iter().find(|model| name.is_none_or(|name| model.name == name)).cloned().ok_or_else(|| {
            let table = &self.class.grants.table;
            let name = name.unwrap_or("NAME");
            ErrorKind::Forbidden.error(format!(
                "`{table}` has no such model\n  declare it under [models.{name}] in torpor.toml, and add:\n    [{table}]\n    models = [{name:?}]"
            ))
        })
    }

    async fn converse(&mut self, json: &str) -> EffectResult<Conversation> {
        let json = text::payload(json, "the request", self.class.limits()).map_err(refuse)?;
        let request: Request = text::options(&json).map_err(refuse)?;
        if request.messages.is_empty() {
            return Err(refuse(
                ErrorKind::InvalidRequest.error("a request to a model needs a message"),
            ));
        }
        let model = self.model(request.model.as_deref()).map_err(refuse)?;
        let opening = async {
            let (effect, journal) = self.begin("prompt", &model.name, &json).await?;
            // This refusal is the effect's result, so a log in which the request was accepted still replays.
            if let Err(error) = text::check_members::<Request>(&json, KNOWN_MEMBERS) {
                return self.record(journal, effect, Err(error)).await;
            }
            let working_ms = journal.working_ms();
            self.record(
                journal,
                effect,
                text::to_json(Opening {
                    working_ms,
                    prompt: request.messages.last().cloned(),
                }),
            )
            .await
        };
        let opening: Opening = result_of(opening.await)?;
        let until_ms = request
            .budget_ms
            .map(|budget| opening.working_ms.saturating_add(budget));
        Ok(Conversation {
            tools: self.offered(request.tools.as_deref()).await?,
            model,
            request,
            until_ms,
        })
    }

    pub(super) async fn complete(&mut self, request: &str) -> EffectResult<Answer> {
        let conversation = self.converse(request).await?;
        self.call_model(&conversation.call(0), "null").await
    }

    pub(super) async fn submit(&mut self, request: &str) -> EffectResult<Answer> {
        let answer = self.talk_to_the_end(request).await?;
        self.record_answer("submit", answer).await
    }

    /// The host words this from earlier effects, and the guest may pass it to later ones. So a replay must get the very
    /// same text, even on a release that would word it otherwise.
    pub(super) async fn record_answer(
        &mut self,
        name: &str,
        answer: Answer,
    ) -> EffectResult<Answer> {
        let (effect, journal) = self.begin("answer", name, "null").await?;
        self.record(journal, effect, answer).await
    }

    async fn talk_to_the_end(&mut self, request: &str) -> EffectResult<Answer> {
        let mut talk = self.converse(request).await?;
        let output = match &mut talk.request.output {
            Some(schema) => Some(Output::new(schema).await.map_err(refuse)?),
            None => None,
        };
        let given = talk.request.messages.len();
        let mut usage = Usage::default();
        let mut known_tokens = 0;
        let mut corrections = 0;
        loop {
            let reply: Reply = result_of(
                self.call_model(&talk.call(known_tokens), "null")
                    .boxed()
                    .await,
            )?;
            let failed = |cause, detail: &str| {
                Ok(Err(Fault::permanent(cause, detail).into_error(&talk.model)))
            };
            let text = &reply.message.text;
            usage = usage.plus(Usage {
                tool_calls: reply.message.tool_calls.len() as u64,
                ..reply.usage
            });
            let next = match (
                reply.stop,
                output.as_ref().map(|output| output.read(text)).transpose(),
            ) {
                (Stop::Length, _) => {
                    return failed("truncated", "its answer was cut off; raise `max_tokens`");
                }
                (Stop::Refusal, _) => {
                    return failed("refusal", &format!("it declined to answer: {text}"));
                }
                _ if !reply.message.tool_calls.is_empty() => {
                    self.call_tools(&reply.message.tool_calls, &talk.tools)
                        .boxed()
                        .await?
                }
                (_, Err(misfit)) if corrections == MAX_CORRECTIONS => {
                    return failed("invalid_output", misfit.message());
                }
                (_, Err(misfit)) => {
                    corrections += 1;
                    vec![Message::user(format!(
                        "{}. Answer again, with only JSON that fits.",
                        misfit.message()
                    ))]
                }
                (_, Ok(output)) => {
                    talk.request.messages.push(reply.message.clone());
                    let messages = &talk.request.messages[given..];
                    let answer = json!({"text": text, "output": output, "usage": usage, "messages": messages});
                    return Ok(Ok(numbers::to_string(&answer)));
                }
            };
            known_tokens = reply.usage.tokens_in.saturating_add(Draft::estimate(
                reply.message.bytes() + next.iter().map(Message::bytes).sum::<usize>(),
            ));
            talk.request
                .messages
                .extend([reply.message].into_iter().chain(next));
            let bytes = talk.request.messages.iter().map(Message::bytes).sum();
            if let Err(error) =
                self.class
                    .limits()
                    .check(Limit::HttpBodySize, bytes, "the conversation")
            {
                return Ok(Err(error));
            }
        }
    }
}
