//! A chat with an end user: a stored conversation, as the AI SDK's and AG-UI's clients see it.
//!
//! `post` reads what a client sends, and `content` the user's message in that. `run::chat` queues
//! the message and keeps its answer. `render` writes stored messages for a client, or through
//! `history` for a run's own library.

mod content;
mod history;
mod post;
mod render;

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Map, Value};

pub use self::history::history_effect;
pub use self::post::{Confirmation, Intent, Post, UserMessage};
pub use self::render::Format;
use self::render::{Audience, Shown};
use super::conversation::encode_for_storage;
use super::files::Files;
use super::message::Message;
use super::part::{Location, PartContent};
use crate::actor::conversations::queue::Stage;
use crate::actor::conversations::{self, ChatIds};
use crate::app::{Class, Deployment};
use crate::base::{numbers, text};
use crate::blobs;
use crate::cell::{CellId, View};
use crate::run::chat::{self, Enqueue, Stop};
use crate::run::{Head, Runs, Start, StartOptions, cell, locate_approval};
use crate::sandbox::egress::Egress;
use crate::store::keys::Table;
use crate::store::record;
use crate::telemetry::Provenance;
use crate::{ErrorKind, Result};

/// A client names its chat. This prefix keeps it from the actor's other conversations.
const PREFIX: &str = "chat:";
/// Comes before the name of a model that is to be hidden.
const MODEL_PREFIX: &str = "model:";
/// The most bytes of files in a history. A stock client sends them all back with each message, so
/// they must fit in a request.
const MAX_SHOWN_FILE_BYTES: usize = 3 << 20;

/// What the app says about the runs that answer, and about what its users see of them.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ChatOptions {
    /// Further members of each run's input.
    input: Option<Map<String, Value>>,
    start: Option<StartOptions>,
    /// What an end user is kept from seeing, in the feed and in the history alike.
    hide: Option<Vec<String>>,
}

impl ChatOptions {
    /// A mistyped name would hide nothing, so it is refused.
    pub fn check(&self, deployment: &Deployment) -> Result<()> {
        for name in self.hide.iter().flatten() {
            if let Some(model) = name.strip_prefix(MODEL_PREFIX) {
                deployment.find(&deployment.registry.models, "model", model)?;
            } else if !matches!(name.as_str(), "reasoning" | "tools" | "children") {
                return Err(ErrorKind::InvalidRequest.error(format!(
                    "a chat cannot hide {name:.64?}; `hide` takes `reasoning`, `tools`, \
                     `children` and `model:NAME`"
                )));
            }
        }
        Ok(())
    }

    /// The feed's option `hide`.
    pub fn hidden_in_feed(&self) -> Option<String> {
        Some(self.hide.as_ref()?.join(","))
    }

    fn hides_tools(&self) -> bool {
        self.hide.iter().flatten().any(|name| name == "tools")
    }

    fn hidden_models(&self) -> Vec<String> {
        let names = self.hide.iter().flatten();
        let models = names.filter_map(|name| name.strip_prefix(MODEL_PREFIX));
        models.map(String::from).collect()
    }
}

/// One chat of one actor.
pub struct Chat {
    runs: Arc<Runs>,
    actor: CellId,
    class: Arc<Class>,
    conversation: String,
}

impl Chat {
    /// `id` comes from a client.
    pub fn new(runs: Arc<Runs>, actor: CellId, class: Arc<Class>, id: &str) -> Result<Self> {
        let conversation = format!("{PREFIX}{id}");
        text::check_name(&conversation, "the chat's id", class.limits())?;
        Ok(Self {
            runs,
            actor,
            class,
            conversation,
        })
    }

    /// Describes the run of `handler` that is to answer a message with this text.
    pub fn describe_run(
        &self,
        handler: &str,
        message_text: &str,
        options: &ChatOptions,
        provenance: Provenance,
    ) -> Result<Start> {
        let class = &self.class;
        let signature = class.find(&class.info.runs, "run handler", handler)?;
        let mut input = options.input.clone().unwrap_or_default();
        input.insert("conversation".into(), self.conversation.as_str().into());
        if signature.input["properties"].get("text").is_some() {
            input.insert("text".into(), message_text.into());
        }
        let input = numbers::to_string(&input.into());
        let options = options.start.clone().unwrap_or_default();
        Start::new(&self.actor, class, handler, &input, &options, provenance).map_err(|error| {
            error
                .context("a chat's run handler takes `conversation`, a string, and may take `text`")
        })
    }

    /// Queues a message, and returns the id of the run that answers it, once that run exists.
    pub async fn send(
        &self,
        sent: UserMessage,
        start: Start,
        options: &ChatOptions,
    ) -> Result<String> {
        let mut message = sent.message;
        let message_id = sent.id.unwrap_or_else(text::random_id);
        text::check_name(&message_id, "the message's id", self.class.limits())?;
        for part in &message.parts {
            if part.url.is_some()
                && let PartContent::File(_, Location::Url(url)) = part.read()?
                && Egress::check(&self.class.grants, url.as_str()).is_err()
            {
                return Err(ErrorKind::InvalidRequest.error(format!(
                    "this app takes no file from {:.200}; send its bytes in a data URL",
                    url.as_str()
                )));
            }
        }
        let fingerprint = blobs::digest(text::to_json((&message_id, &message))?.as_bytes());
        message.chat = Some(ChatIds {
            id: message_id.clone(),
            run: start.spec.id.clone(),
        });
        let mut encoded = encode_for_storage(self.files(), vec![message]).await?;
        let request = Enqueue {
            conversation: self.conversation.clone(),
            message_id,
            fingerprint,
            message: encoded.json.pop().unwrap_or_default(),
            files: encoded.files,
            replaces: sent.replaces,
            hidden_models: options.hidden_models(),
            start,
        };
        chat::current_queue(&self.runs, &self.actor, &self.conversation).await?;
        let run = self
            .runs
            .cells
            .ask(&self.runs, &self.actor, request)
            .await?;
        self.await_creation(&run).await?;
        Ok(run)
    }

    /// The id of the run that is answering now.
    pub async fn answering_run(&self) -> Result<Option<String>> {
        let queued = chat::current_queue(&self.runs, &self.actor, &self.conversation).await?;
        let Some(first) = queued.into_iter().next() else {
            return Ok(None);
        };
        self.await_creation(&first.run).await?;
        Ok(Some(first.run))
    }

    /// The id of the run that answers a recent message, or has answered it, if that run is kept.
    pub async fn run_for(&self, message_id: &str) -> Result<Option<String>> {
        let queued = chat::current_queue(&self.runs, &self.actor, &self.conversation).await?;
        if let Some(found) = queued.into_iter().find(|one| one.message_id == message_id) {
            self.await_creation(&found.run).await?;
            return Ok(Some(found.run));
        }
        let view = self.runs.cells.view(&self.actor).await?;
        let Some(head) = conversations::head(&view, &self.conversation).await? else {
            return Ok(None);
        };
        let Some((_, ids)) = chat::find_message(&view, &head, message_id).await? else {
            return Ok(None);
        };
        // A guest or an imported file can put any id there, and a copy has its original's.
        Ok(self.is_answered_by(&ids.run).await?.then_some(ids.run))
    }

    /// The id of the run in whose answer an approval was asked for, by that run or a descendant. It
    /// fails alike for an approval that does not exist and for one of another chat.
    pub async fn run_that_asked(&self, approval: &str) -> Result<String> {
        let app = self.actor.app();
        if let Ok((asker, _)) = locate_approval(app, approval)
            && let Some(asker) = self.runs.queries().find_head(&asker).await?
            && self.is_answered_by(&asker.state.spec.root).await?
        {
            return Ok(asker.state.spec.root);
        }
        Err(ErrorKind::NotFound.error("this chat has asked for no such confirmation"))
    }

    /// Whether a run of that id exists, and was started for a message of this chat.
    async fn is_answered_by(&self, run: &str) -> Result<bool> {
        let Ok(run) = cell(self.actor.app(), run) else {
            return Ok(false);
        };
        let view = self.runs.cells.view(&run).await?;
        let Some(head) = Head::read(&view).await? else {
            return Ok(false);
        };
        let conversation: Option<String> = view.json(Table::Answering, b"").await?;
        Ok(head.state.spec.actor(self.actor.app()) == self.actor
            && conversation.as_ref() == Some(&self.conversation))
    }

    /// Cancels the answer under way and the queued ones, and waits until they are stored.
    pub async fn stop(&self) -> Result<()> {
        self.stop_and_delete_if(false).await
    }

    /// As [`Chat::stop`], and deletes the conversation.
    pub async fn delete(&self) -> Result<()> {
        self.stop_and_delete_if(true).await
    }

    async fn stop_and_delete_if(&self, deletes: bool) -> Result<()> {
        let request = Stop {
            conversation: self.conversation.clone(),
            deletes,
        };
        chat::stop(&self.runs, &self.actor, request).await
    }

    /// The JSON of the `last` stored messages, and of those that wait. An answer that is under way
    /// is left out, since the client gets all of it from its run's feed.
    pub async fn messages(
        &self,
        format: Format,
        last: usize,
        options: &ChatOptions,
    ) -> Result<String> {
        let mut queued = chat::current_queue(&self.runs, &self.actor, &self.conversation).await?;
        let view = self.runs.cells.view(&self.actor).await?;
        let Some(head) = conversations::head(&view, &self.conversation).await? else {
            return Ok("[]".into());
        };
        queued.retain(|one| one.conversation_id == head.id);
        let end = match queued.first().map(|first| &first.stage) {
            Some(Stage::Answering { position, .. }) => position + 1,
            _ => head.messages,
        };

        let mut shown = history::read_recent(&view, &head, end, last).await?;
        let mut awaited_run = None;
        for (position, one) in (end..).zip(queued) {
            let mut has_ended = false;
            if let Stage::Waiting {
                message,
                has_run_ended,
            } = one.stage
            {
                shown.extend(awaited_run.take().map(Shown::Awaited));
                let message: Message = serde_json::from_str(&message).map_err(record::damaged)?;
                shown.push(Shown::Message(position, Box::new(message)));
                has_ended = has_run_ended;
            }
            awaited_run = (!has_ended).then_some(one.run);
        }
        if options.hides_tools() {
            shown.retain_mut(Shown::remove_tools);
        }
        let mut rendered = render::messages(format, Audience::EndUser, &shown);
        render::inline_files(self.files(), format, &mut rendered, MAX_SHOWN_FILE_BYTES).await?;
        Ok(numbers::to_string(&rendered))
    }

    async fn await_creation(&self, run: &str) -> Result<()> {
        let run = cell(self.actor.app(), run)?;
        let exists = |view: View| async move { Ok(Head::read(&view).await?.map(drop)) };
        tokio::select! {
            created = self.runs.cells.until(&run, exists) => created,
            // This ends the wait for a run that has been removed.
            () = self.runs.cells.delivered(&self.actor, &run) => Ok(()),
        }
    }

    fn files(&self) -> Files<'_> {
        Files {
            cells: &self.runs.cells,
            app: self.actor.app(),
            limits: self.class.limits(),
        }
    }
}
