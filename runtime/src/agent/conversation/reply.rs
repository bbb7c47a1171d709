//! Getting a conversation's next message, from its model or from one that stands in for it.

use std::sync::Arc;

use futures_util::FutureExt;

use super::Conversation;
use super::summary::{self, Room};
use crate::agent::catalog::OfferedTool;
use crate::agent::files::Files;
use crate::agent::model::{ChatOperation, ModelCall, Preparer, TokensOut, granted_model};
use crate::agent::provider::{Chat, Fault};
use crate::agent::request::ToolChoice;
use crate::app::Class;
use crate::manifest::{Model, ModelKind};
use crate::run::{Answer, EffectRequest, EffectResult, Effects, RunContext, answer_of};
use crate::{Error, Result};

/// The models that stand in for `model` one after another, in reverse. `first` replaces its own.
pub fn fallbacks(class: &Class, model: &Model, first: Option<&str>) -> Result<Vec<Arc<Model>>> {
    let mut chain: Vec<Arc<Model>> = Vec::new();
    let mut next = first.or(model.fallback.as_deref()).map(String::from);
    while let Some(name) = next
        && name != model.name
        && chain.iter().all(|earlier| earlier.name != name)
    {
        let fallback = granted_model(class, ModelKind::Chat, Some(&name))?;
        next = fallback.fallback.clone();
        chain.push(fallback);
    }
    chain.reverse();
    Ok(chain)
}

impl Conversation {
    /// Gets the model's next message, and answers with its `Reply`.
    pub async fn call_model(&mut self, effects: &mut Effects) -> EffectResult<Answer> {
        let mut room = Room::Usual;
        loop {
            let has_shortened = self.shorten(effects, &mut room).boxed().await?;
            if let Room::Exceeded { refusal, .. } = room
                && !has_shortened
            {
                return Ok(Err(refusal));
            }
            room = match answer_of(self.perform_chat(effects).boxed().await)? {
                Err(error) if self.fall_back(effects, &error) => Room::Usual,
                Err(refusal) if summary::is_too_long(&refusal) => Room::Exceeded {
                    tokens: None,
                    refusal,
                },
                answer => return Ok(answer),
            };
        }
    }

    /// Changes to the next fallback for the rest of the conversation, if `error` is an outage.
    pub(super) fn fall_back(&mut self, effects: &Effects, error: &Error) -> bool {
        if !Fault::is_outage(error) {
            return false;
        }
        let Some(fallback) = self.fallbacks.pop() else {
            return false;
        };
        if effects.has_recorded() {
            effects.context().note(format_args!(
                "{}; going on with `{}`",
                error.message(),
                fallback.name
            ));
        }
        self.model = fallback;
        true
    }

    /// Performs the `model` effect.
    async fn perform_chat(&mut self, effects: &mut Effects) -> EffectResult<Answer> {
        let request = EffectRequest::new("model", &self.model.name, "null");
        let effect = effects.begin(request).await?;
        if let Err(error) = self.history.load(effects.context()).await {
            return effect.complete(effects, Err(error)).await;
        }
        let operation = match self.chat_operation(effects.context()).await {
            Ok(operation) => operation,
            Err(error) => return effect.complete(effects, Err(error)).await,
        };
        let call = ModelCall {
            model: &self.model,
            operation: &operation,
            until_ms: self.until_ms,
        };
        call.perform(effects, effect).await
    }

    async fn chat_operation<'a>(&'a self, context: &RunContext) -> Result<ChatOperation<'a>> {
        let request = &self.request;
        let tools: Vec<_> = self.tools.iter().map(OfferedTool::for_model).collect();
        let summary = self.history.summary().map(summary::as_message);
        let recent = self.history.recent().map(|(_, message)| message);
        let messages: Vec<_> = summary.iter().chain(recent).collect();

        let system = request.system.as_deref();
        let schema = request.output.as_ref().map(ToString::to_string);
        let instructions = [system, schema.as_deref()].map(Option::unwrap_or_default);
        let preparer = Preparer::new(&self.model, Files::of(context), &context.class.grants);
        let (messages, origin) = preparer.prepare(&instructions, &tools, &messages).await?;

        let tool_choice = match &request.tool_choice {
            Some(choice) if !tools.is_empty() => choice.clone(),
            _ => ToolChoice::Auto,
        };
        let chat = Chat {
            model: &self.model,
            system,
            messages,
            tools,
            tool_choice,
            output: request.output.as_ref(),
            is_correction: self.is_correcting,
            reasoning: request.reasoning.or(self.model.reasoning),
            temperature: request.temperature,
        };
        Ok(ChatOperation {
            chat,
            origin,
            tokens_out: match request.max_tokens {
                Some(tokens) => TokensOut::Exactly(tokens.get().into()),
                None => TokensOut::Flexible,
            },
            min_tokens_in: self.min_tokens_in,
        })
    }
}
