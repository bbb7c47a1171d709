//! A conversation with a model, and the agent loop that takes it to its end.
//!
//! `opening` begins it, and `history` holds its messages. `reply` gets the model's next message,
//! before which `summary` may shorten the history, as `summary_plan` decides. `output` checks a
//! typed result.
//!
//! An actor can keep a conversation for later runs. `stored` makes messages fit for that, and
//! `import` lets a turn read and change them.

mod history;
mod import;
mod opening;
mod output;
mod reply;
mod stored;
mod summary;
mod summary_plan;

use std::sync::Arc;

use futures_util::FutureExt;
use serde_json::json;

use self::history::History;
use self::opening::{Opening, read_request, record_prompt};
use self::output::OutputSchema;
pub use self::stored::{check_stored_message, encode_for_storage};
use super::catalog::OfferedTool;
use super::message::{Message, Reply, Stop};
use super::model::granted_model;
use super::provider::Fault;
use super::request::{Request, ToolChoice};
use super::state::Agent;
use crate::base::{numbers, text};
use crate::manifest::{Model, ModelKind};
use crate::metering::Usage;
use crate::run::{Answer, EffectRequest, EffectResult, Effects, refuse, result_of};
use crate::{Error, ErrorKind, Limit, Result};

/// How often a model may correct a typed result.
const MAX_CORRECTIONS: u32 = 2;
/// How much of a guest's objection to a typed result goes to the model.
const MAX_FAULT_BYTES: usize = 4096;

pub struct Conversation {
    model: Arc<Model>,
    /// The models to go on with if `model` is down, the next one last.
    fallbacks: Vec<Arc<Model>>,
    /// Its messages have moved to `history`.
    request: Request,
    history: History,
    /// How many of the history's own messages came with the request.
    given_messages: usize,
    tools: Vec<OfferedTool>,
    /// The run's working time at which the request's time budget ends.
    until_ms: Option<u64>,
    schema: Option<OutputSchema>,
    corrections: u32,
    /// Whether the last message tells the model what is wrong with its typed result.
    is_correcting: bool,
    /// The tokens that the last call has shown the conversation to have, with what came after.
    min_tokens_in: u64,
    usage: Usage,
}

impl Conversation {
    /// Begins a conversation from a [`Request`] as JSON.
    pub async fn open(agent: &mut Agent, effects: &mut Effects, json: &str) -> EffectResult<Self> {
        let context = effects.context();
        let json = text::payload(json, "the request", context.limits()).map_err(refuse)?;
        let json = text::well_formed(&json);
        let mut request = read_request(&json).map_err(refuse)?;
        let class = &context.class;
        let model =
            granted_model(class, ModelKind::Chat, request.model.as_deref()).map_err(refuse)?;
        let fallbacks =
            reply::fallbacks(class, &model, request.fallback.as_deref()).map_err(refuse)?;

        let opening: Opening = result_of(record_prompt(effects, &model, &request, &json).await)?;
        let tools = agent
            .offered_tools(effects, request.tools.as_deref())
            .await?;
        check_tool_choice(request.tool_choice.as_ref(), &tools).map_err(refuse)?;
        let messages = std::mem::take(&mut request.messages);
        Ok(Self {
            model,
            fallbacks,
            given_messages: messages.len(),
            history: History::new(opening.conversation, messages),
            tools,
            until_ms: request
                .budget_ms
                .map(|budget| opening.working_ms.saturating_add(budget)),
            request,
            schema: None,
            corrections: 0,
            is_correcting: false,
            min_tokens_in: 0,
            usage: Usage::default(),
        })
    }

    pub fn is_typed(&self) -> bool {
        self.request.output.is_some()
    }

    /// Calls the model, and the tools that it asks for, until it gives a final answer.
    pub async fn run_to_end(
        &mut self,
        agent: &Agent,
        effects: &mut Effects,
    ) -> EffectResult<Answer> {
        if let (Some(wanted), None) = (&mut self.request.output, &self.schema) {
            self.schema = Some(OutputSchema::new(wanted).await.map_err(refuse)?);
        }
        let mut bytes: usize = self.history.own.iter().map(Message::bytes).sum();
        loop {
            let reply: Reply = result_of(self.call_model(effects).boxed().await)?;
            let message = reply.message;
            self.usage = self.usage.plus(Usage {
                tool_calls: message.tool_calls.len() as u64,
                ..reply.usage
            });
            match reply.stop {
                Stop::End => {}
                Stop::Length => {
                    let detail = "its answer was cut off; raise `max_tokens`";
                    let error = self.failure("truncated", detail);
                    if self.make_room(effects, reply.usage, &error).boxed().await? {
                        continue;
                    }
                    return Ok(Err(error));
                }
                Stop::Refusal => {
                    let detail = format!("it declined to answer: {}", message.text);
                    return Ok(Err(self.failure("refusal", &detail)));
                }
            }
            // A model that had to call a tool each time would never answer.
            self.request
                .tool_choice
                .take_if(|choice| *choice != ToolChoice::None);
            self.is_correcting = false;
            self.min_tokens_in = reply.usage.tokens_in;
            let calls = message.tool_calls.clone();
            let first_new = self.history.own.len();
            self.push(message);

            if calls.is_empty() {
                let text = &self.history.own[first_new].text;
                match self
                    .schema
                    .as_ref()
                    .map(|schema| schema.read(text))
                    .transpose()
                {
                    Ok(output) => {
                        let answer = numbers::to_string(&json!({
                            "text": text,
                            "output": output,
                            "usage": self.usage,
                            "messages": &self.history.own[self.given_messages..],
                        }));
                        self.history.save(effects).boxed().await?;
                        return Ok(Ok(answer));
                    }
                    Err(invalid) => {
                        if let Err(error) = self.ask_for_correction(invalid.message()) {
                            return Ok(Err(error));
                        }
                    }
                }
            } else {
                let results = agent
                    .make_tool_calls(effects, &calls, &self.tools)
                    .boxed()
                    .await?;
                for result in results {
                    self.push(result);
                }
            }

            let new_messages = &self.history.own[first_new..];
            bytes += new_messages.iter().map(Message::bytes).sum::<usize>();
            let limits = effects.context().limits();
            if let Err(error) = limits.check(Limit::HttpBodySize, bytes, "the conversation") {
                return Ok(Err(error));
            }
        }
    }

    /// Takes the guest's objection to the typed result that it has just been given.
    pub async fn reject_output(&mut self, effects: &mut Effects, fault: &str) -> EffectResult<()> {
        // The fault is the effect's result and no part of its id, since another build of the guest
        // may word it otherwise.
        let fault = format!(
            "the answer is not valid: {}",
            text::excerpt(fault, MAX_FAULT_BYTES)
        );
        let request = EffectRequest::new("correction", &self.model.name, "null");
        let fault: String = result_of(effects.record(request, text::to_json(fault)).await)?;
        if let Err(error) = self.ask_for_correction(&fault) {
            let request = EffectRequest::new("answer", "submit", "null");
            return result_of(effects.record(request, Err(error)).await);
        }
        Ok(())
    }

    fn ask_for_correction(&mut self, fault: &str) -> Result<()> {
        if self.corrections == MAX_CORRECTIONS {
            return Err(self.failure("invalid_output", fault));
        }
        self.corrections += 1;
        self.is_correcting = true;
        self.push(Message::user(format!(
            "{fault}. Answer again, with only JSON that fits."
        )));
        Ok(())
    }

    fn push(&mut self, message: Message) {
        self.min_tokens_in = self.min_tokens_in.saturating_add(message.tokens());
        self.history.own.push(message);
    }

    fn failure(&self, cause: &'static str, detail: &str) -> Error {
        Fault::permanent(cause, detail).into_error(&self.model)
    }
}

fn check_tool_choice(choice: Option<&ToolChoice>, tools: &[OfferedTool]) -> Result<()> {
    let can_be_met = match choice {
        Some(ToolChoice::Required) => !tools.is_empty(),
        Some(ToolChoice::Tool(name)) => tools.iter().any(|tool| tool.name == *name),
        _ => true,
    };
    if can_be_met {
        return Ok(());
    }
    let offered = text::choices(tools.iter().map(|tool| &tool.name));
    Err(ErrorKind::InvalidRequest.error(format!(
        "`tool_choice` asks for a tool that the prompt does not offer; it offers {offered}"
    )))
}
