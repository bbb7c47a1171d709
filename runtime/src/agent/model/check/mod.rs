//! One small call of a model, outside any run, which shows what works.
//!
//! It is written and sent as a run's call is. The caller reserves for it and charges it. `report`
//! has what users are told.

mod report;

use std::sync::LazyLock;

use serde_json::json;

pub use self::report::{ModelCheck, ModelCheckFailure};
use super::call::scrubber_of;
use super::need::need_of;
use super::send::send;
use super::{ChatOperation, EmbedOperation, Operation, TokensOut, embedder_of};
use crate::Result;
use crate::agent::message::{Origin, Reply, Role, Stop};
use crate::agent::provider::{
    Chat, ChatMessage, ChatTool, Content, Draft, EmbeddingBatch, Exchange, Fault, Outgoing,
};
use crate::agent::request::ToolChoice;
use crate::base::clock::{Clock, whole_ms};
use crate::base::text;
use crate::manifest::{Learned, Model, ModelKind};
use crate::metering::{Need, Usage};
use crate::sandbox::egress::Egress;

const TOOL: &str = "add";
const PROMPT: &str = "Call the tool `add` with a = 2 and b = 3. Write nothing else.";
/// Leaves room for a model that thinks before it calls the tool.
const MAX_TOKENS: u64 = 4096;

/// A call that has been written, and not sent yet.
pub struct TrialCall<'a> {
    model: &'a Model,
    operation: Box<dyn Operation + Send + 'a>,
    request: (Outgoing, Learned),
    pub need: Need,
}

impl<'a> TrialCall<'a> {
    pub fn new(model: &'a Model) -> Result<Self> {
        let operation: Box<dyn Operation + Send> = match model.kind {
            ModelKind::Chat => Box::new(call_of_a_tool(model)),
            ModelKind::Embedding => Box::new(embedding_of_a_text(model)?),
        };
        let learned = model.learned.lock().clone();
        let outgoing = operation.write(&learned.quirks)?;
        let mut need = need_of(model, &operation.tokens(outgoing.body.size()), &learned);
        need.tokens_out = need.tokens_out.min(MAX_TOKENS);
        Ok(Self {
            model,
            operation,
            request: (outgoing, learned),
            need,
        })
    }

    /// Makes one attempt, which has the model's `timeout` in all.
    pub async fn make(self, egress: &Egress, clock: &Clock, max_tokens: u64) -> ModelCheck {
        let model = self.model;
        let started_at = clock.monotonic();
        let mut exchange = Exchange {
            model,
            egress,
            clock,
            max_tokens,
            trace: None,
            on_text: &mut |_, _| {},
        };
        let mut draft = Draft::default();
        let is_flexible = self.need.flexible;
        let sending = send(
            &*self.operation,
            &mut exchange,
            self.request,
            is_flexible,
            &mut draft,
        );
        let fault = tokio::select! {
            result = sending => result.err(),
            () = clock.sleep(model.timeout) => Some(Fault::timeout(model.timeout)),
        };
        let duration = clock.monotonic().saturating_sub(started_at);

        // The provider may well bill a call that was abandoned before it had sent anything.
        let was_abandoned = fault
            .as_ref()
            .is_some_and(|fault| fault.cause == "provider_timeout");
        let usage = if was_abandoned && !draft.has_begun() {
            self.need.unseen_usage(Usage::default(), max_tokens)
        } else {
            draft.usage(&model.prices, self.need.tokens_in, fault.is_none())
        };
        let mut check = ModelCheck::of(model);
        check.duration_ms = whole_ms(duration);
        check.set_usage(model, usage);
        if fault.is_none() {
            check.set_answered(model, draft.was_streamed());
        }
        let outcome = match fault.or_else(|| draft.take_failure()) {
            Some(fault) => Err(fault),
            None if model.kind == ModelKind::Embedding => Ok(()),
            None => {
                let reply = draft.into_reply(usage, &scrubber_of(model), 0);
                let called = check_tool_call(&reply);
                check.called_tool = Some(called.is_ok());
                called
            }
        };
        match outcome {
            Ok(()) => check.ok = true,
            Err(fault) => check.set_fault(model, &fault),
        }
        check
    }
}

fn call_of_a_tool(model: &Model) -> ChatOperation<'_> {
    let tool = ChatTool {
        name: TOOL.into(),
        description: "Adds two whole numbers.".into(),
        parameters: json!({
            "type": "object",
            "properties": {"a": {"type": "integer"}, "b": {"type": "integer"}},
            "required": ["a", "b"],
        }),
    };
    let prompt = ChatMessage {
        role: Role::User,
        content: vec![Content::Text(PROMPT.into())],
        ..ChatMessage::default()
    };
    let chat = Chat {
        model,
        system: None,
        messages: vec![prompt],
        tools: vec![tool],
        tool_choice: ToolChoice::Auto,
        output: None,
        is_correction: false,
        reasoning: model.reasoning,
        temperature: None,
    };
    ChatOperation {
        chat,
        origin: Origin::default(),
        tokens_out: TokensOut::Flexible,
        min_tokens_in: 0,
    }
}

fn embedding_of_a_text(model: &Model) -> Result<EmbedOperation<'_>> {
    static TEXTS: LazyLock<[String; 1]> = LazyLock::new(|| ["A short text.".into()]);
    let batch = EmbeddingBatch {
        model,
        texts: &*TEXTS,
        dimensions: None,
        purpose: None,
    };
    Ok(EmbedOperation::new(embedder_of(model)?, batch, None))
}

/// Checks that the model has called the tool, with arguments that fit its schema.
fn check_tool_call(reply: &Reply) -> Result<(), Fault> {
    let said = text::excerpt(&reply.message.text, 200);
    let (cause, detail) = match (reply.stop, reply.message.tool_calls.first()) {
        (Stop::Length, _) => {
            let tokens = reply.usage.tokens_out;
            (
                "truncated",
                format!("its answer was cut off after {tokens} tokens"),
            )
        }
        (Stop::Refusal, _) => ("refusal", format!("it declined to answer: {said}")),
        (Stop::End, None) => (
            "no_tool_call",
            format!("it called no tool, and said {said:?}"),
        ),
        (Stop::End, Some(call)) => {
            let arguments = call.parsed_or_empty();
            if call.name == TOOL && arguments["a"].is_i64() && arguments["b"].is_i64() {
                return Ok(());
            }
            let detail = format!(
                "it called `{:.100}` with {:.200}, where `{TOOL}` takes the integers `a` and `b`",
                call.name, call.arguments
            );
            ("invalid_tool_call", detail)
        }
    };
    Err(Fault::permanent(cause, detail))
}
