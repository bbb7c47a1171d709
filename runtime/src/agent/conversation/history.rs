//! The messages of a conversation: those that the run's actor stores, and then the run's own.
//!
//! Of the stored ones the log has only their number. A replay needs no more, since it calls no
//! model, so they are read only when a call is about to be made.

use serde::{Deserialize, Serialize};

use super::stored::encode_for_storage;
use crate::actor::conversations::{self, Change, ConversationSummary, Update};
use crate::agent::files::Files;
use crate::agent::message::Message;
use crate::base::text;
use crate::run::{Answer, EffectRequest, EffectResult, Effects, RunContext, result_of};
use crate::store::record;
use crate::{ErrorKind, Limit, Result};

/// A stored conversation as it was when the run began to use it.
#[derive(Serialize, Deserialize)]
pub struct Reference {
    name: String,
    /// `None` if there was none yet.
    id: Option<String>,
    messages: u64,
}

impl Reference {
    pub async fn to(context: &RunContext, name: &str) -> Result<Self> {
        conversations::check_name(name, context.limits())?;
        let actor = context.cells().view(&context.actor()).await?;
        let head = conversations::head(&actor, name).await?;
        Ok(Self {
            name: name.into(),
            messages: head.as_ref().map_or(0, |head| head.messages),
            id: head.map(|head| head.id),
        })
    }
}

/// A message's position counts from the first stored message, through the run's own.
pub struct History {
    reference: Option<Reference>,
    /// The stored messages that no summary stood for when they were read, with their positions.
    loaded: Option<Vec<(u64, Message)>>,
    /// The prompt's messages, and those that have followed.
    pub own: Vec<Message>,
    /// How many of `own` the actor has.
    saved: usize,
    summary: Option<ConversationSummary>,
    /// Whether the model has declined to write a summary. It is not asked again.
    pub is_summary_refused: bool,
}

impl History {
    pub fn new(reference: Option<Reference>, own: Vec<Message>) -> Self {
        Self {
            reference,
            loaded: None,
            own,
            saved: 0,
            summary: None,
            is_summary_refused: false,
        }
    }

    /// The position of the first of the run's own messages.
    pub fn stored_messages(&self) -> u64 {
        self.reference
            .as_ref()
            .map_or(0, |reference| reference.messages)
    }

    pub fn summary(&self) -> Option<&ConversationSummary> {
        self.summary.as_ref()
    }

    fn summarised_messages(&self) -> u64 {
        self.summary.as_ref().map_or(0, |summary| summary.messages)
    }

    /// The messages that the summary does not stand for, once they have been [loaded](Self::load).
    pub fn recent(&self) -> impl Iterator<Item = (u64, &Message)> {
        let stored = self.loaded.iter().flatten();
        let stored = stored.map(|(position, message)| (*position, message));
        let own = (self.stored_messages()..).zip(&self.own);
        let first = self.summarised_messages();
        stored
            .chain(own)
            .filter(move |(position, _)| *position >= first)
    }

    /// Reads the stored messages and their summary, unless that has been done. A conversation that
    /// has been deleted since the run began to use it has none.
    pub async fn load(&mut self, context: &RunContext) -> Result<()> {
        let (Some(reference), None) = (&self.reference, &self.loaded) else {
            return Ok(());
        };
        let actor = context.cells().view(&context.actor()).await?;
        let head = conversations::head(&actor, &reference.name).await?;
        let Some(mut head) = head.filter(|head| Some(&head.id) == reference.id.as_ref()) else {
            if self.own.is_empty() {
                return Err(ErrorKind::InvalidRequest.error(format!(
                    "a request to a model needs a message, and the conversation `{}` has none",
                    reference.name
                )));
            }
            self.loaded = Some(Vec::new());
            return Ok(());
        };
        if let Some(mut summary) = head.summary.take() {
            // Another run may have summarised messages that came after this run's.
            summary.messages = summary.messages.min(reference.messages);
            if summary.messages > self.summarised_messages() {
                self.summary = Some(summary);
            }
        }

        let mut loaded = Vec::new();
        let mut position = self.summarised_messages();
        let mut bytes = 0;
        loop {
            let page = head.page(&actor, position..reference.messages).await?;
            if page.is_empty() {
                break;
            }
            for json in page {
                bytes += json.len();
                let message = serde_json::from_slice(&json).map_err(record::damaged)?;
                loaded.push((position, message));
                position += 1;
            }
            let what = "the part of the conversation that has no summary";
            context.limits().check(Limit::HttpBodySize, bytes, what)?;
            tokio::task::yield_now().await;
        }
        self.loaded = Some(loaded);
        Ok(())
    }

    /// Takes a new summary. If it stands only for stored messages, the actor gets it at once.
    pub async fn set_summary(
        &mut self,
        effects: &mut Effects,
        summary: ConversationSummary,
    ) -> EffectResult<()> {
        self.summary = Some(summary.clone());
        if summary.messages > self.stored_messages() {
            return Ok(());
        }
        result_of(self.update(effects, Vec::new(), Some(summary)).await)
    }

    /// Adds the run's own messages to the stored conversation, if there is one. A summary that
    /// stands for some of them goes with them.
    pub async fn save(&mut self, effects: &mut Effects) -> EffectResult<()> {
        if self.reference.is_none() {
            return Ok(());
        }
        let new = self.own[self.saved..].to_vec();
        let has_own_summary =
            self.saved == 0 && self.summarised_messages() > self.stored_messages();
        let summary = self.summary.clone().filter(|_| has_own_summary);
        self.saved = self.own.len();
        result_of(self.update(effects, new, summary).await)
    }

    /// Performs the `conversation` effect, which changes the stored conversation exactly once.
    async fn update(
        &self,
        effects: &mut Effects,
        messages: Vec<Message>,
        summary: Option<ConversationSummary>,
    ) -> EffectResult<Answer> {
        let Some(reference) = &self.reference else {
            return Ok(Ok("null".into()));
        };
        let mut effect = effects
            .begin(EffectRequest::new("conversation", &reference.name, "null"))
            .await?;
        let context = effects.context();
        let actor = context.actor();
        let id = effect.id().to_owned();
        effect.note_actor_called(&actor, &id);
        let pending = effect.commit().await?;

        let result = match encode_for_storage(Files::of(context), messages).await {
            Ok(messages) => {
                let update = Update {
                    name: reference.name.clone(),
                    run: context.spec.id.clone(),
                    effect: id.clone(),
                    change: Change {
                        id: reference.id.clone(),
                        expected_position: reference.messages,
                        messages,
                        summary,
                    },
                };
                let actors = &context.tool_services().actors;
                context.cells().ask(actors.as_ref(), &actor, update).await
            }
            Err(error) => Err(error),
        };
        let mut effect = pending.resume(effects).await?;
        if result.is_ok() {
            effect.note_actor_answered(&actor, &id).await?;
        }
        effect
            .complete(effects, result.and_then(text::to_json))
            .await
    }
}
