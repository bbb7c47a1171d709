//! The `chat` import. For a handler, it maps a chat client's requests to what `agent::chat` does.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;
use percent_encoding::percent_decode_str;
use serde_json::json;

use super::handover::{self, Handover};
use super::scope::WebRequest;
use crate::agent::chat::{Chat, ChatOptions, Confirmation, Format, Intent, Post, history_effect};
use crate::app::Class;
use crate::base::{numbers, text};
use crate::cell::CellId;
use crate::run::RunScope;
use crate::sandbox::Guest;
use crate::sandbox::bindings::chat::{self, ChatResponse};
use crate::sandbox::bindings::{Address, Failure};
use crate::{Error, ErrorKind, FeedFormat, FeedOptions, Result};

/// How many stored messages a history has, unless the client asks for another number.
const DEFAULT_MESSAGES: usize = 200;

impl chat::Host for Guest {
    async fn serve(
        &mut self,
        to: Address,
        handler: String,
        method: String,
        path: String,
        body: String,
        options: String,
    ) -> Result<ChatResponse, Failure> {
        let request = WebRequest::of(self)?;
        let endpoint = Endpoint::new(request, &to, handler, &options).map_err(misconfigured)?;
        match endpoint.serve(&method, &path, &body).boxed().await {
            Ok(response) => Ok(response),
            Err(Fault::Client(error)) if is_refusal(&error) => Ok(refusal(&error)),
            Err(Fault::Client(error)) => Err(error.into()),
            Err(Fault::App(error)) => Err(misconfigured(error).into()),
        }
    }

    async fn history(&mut self, conversation: String, options: String) -> Result<String, Failure> {
        let effects = RunScope::of(self)?.effects_mut();
        let result = history_effect(effects, &conversation, &options)
            .boxed()
            .await;
        Ok(effects.answer(result).await?)
    }
}

/// Whom an error is for.
enum Fault {
    /// The client is told, unless the host itself has failed.
    Client(Error),
    /// The app's code is wrong, which its users are not told.
    App(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Client(error)
    }
}

/// An SDK would show an error such as `invalid_arguments` to the client, as the client's own.
fn misconfigured(error: Error) -> Error {
    Error::custom("chat_misconfigured", error.message()).with_permanent(true)
}

/// The chats of one actor, as one request's handler has offered them.
struct Endpoint {
    request: Arc<WebRequest>,
    actor: CellId,
    class: Arc<Class>,
    handler: String,
    options: ChatOptions,
}

impl Endpoint {
    fn new(request: Arc<WebRequest>, to: &Address, handler: String, options: &str) -> Result<Self> {
        let deployment = request.app.parts().apps.current(request.app.name())?;
        let (actor, class) = deployment.actor(&to.class_name, &to.name)?;
        class.check_startable(&handler)?;
        let options = text::payload(options, "the options", request.handler.limits())?;
        let options: ChatOptions = text::options(&numbers::protect(&options))?;
        options.check(&deployment)?;
        Ok(Self {
            actor,
            class: class.clone(),
            handler,
            options,
            request,
        })
    }

    /// A route is known by the end of its path, so the app can put the chat under any prefix.
    async fn serve(&self, method: &str, target: &str, body: &str) -> Result<ChatResponse, Fault> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let mut segments = path.rsplit('/');
        let action = segments.next().unwrap_or_default();
        let id = percent_decode_str(segments.next().unwrap_or_default()).decode_utf8_lossy();
        let query: HashMap<String, String> = url::form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect();
        match (method, action) {
            ("GET", "stream") => Ok(self.stream(&id, &query).await?),
            ("GET", "messages") => Ok(self.messages(&id, &query).await?),
            ("DELETE", "messages") => {
                self.chat(&id)?.delete().await?;
                Ok(no_content())
            }
            ("POST", "stop") => {
                self.chat(&id)?.stop().await?;
                Ok(no_content())
            }
            ("POST", _) => self.post(body).await,
            _ => Err(Fault::Client(ErrorKind::NotFound.error(
                "a chat has no such route; POST a message, or use ID/stream, ID/messages or ID/stop",
            ))),
        }
    }

    async fn post(&self, body: &str) -> Result<ChatResponse, Fault> {
        let post = Post::read(&text::well_formed(body))?;
        let chat = self.chat(&post.chat_id)?;
        let mut feed = self.feed_options(post.format, &post.chat_id);
        feed.run_id = post.client_run_id;
        feed.messages = post.client_messages;
        let run = match post.intent {
            Intent::Send(message) => {
                let provenance = self.request.app.provenance();
                let start = chat
                    .describe_run(&self.handler, message.text(), &self.options, provenance)
                    .map_err(Fault::App)?;
                chat.send(*message, start, &self.options).await?
            }
            Intent::Confirm(confirmations) => {
                // The client has the answer up to the request, and adds to that.
                feed.after = confirmations.last().map(|last| last.id.clone());
                self.decide(&chat, confirmations).await?
            }
        };
        Ok(self.hand_over(&run, feed)?)
    }

    /// Records the user's decisions, and returns the run whose answer they are part of.
    async fn decide(&self, chat: &Chat, confirmations: Vec<Confirmation>) -> Result<String> {
        let mut run = String::new();
        for confirmation in confirmations {
            let id = &confirmation.id;
            run = chat.run_that_asked(id).await?;
            let comment = confirmation.reason.unwrap_or_default();
            let app = &self.request.app;
            match app.decide(id, confirmation.approved, &comment).await {
                // The first decision stands, and the rest of the answer shows what it was.
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                decided => drop(decided?),
            }
        }
        Ok(run)
    }

    async fn stream(&self, id: &str, query: &HashMap<String, String>) -> Result<ChatResponse> {
        let chat = self.chat(id)?;
        let mut feed = self.feed_options(format_in(query)?, id);
        feed.after.clone_from(&self.request.last_event_id);
        let run = match query.get("message") {
            Some(message) => chat.run_for(message).await?,
            None => chat.answering_run().await?,
        };
        match run {
            Some(run) => self.hand_over(&run, feed),
            None => Ok(no_content()),
        }
    }

    async fn messages(&self, id: &str, query: &HashMap<String, String>) -> Result<ChatResponse> {
        let last = match query.get("last") {
            Some(last) => last.parse().map_err(|_| {
                ErrorKind::InvalidRequest.error("`last` must be a number of messages")
            })?,
            None => DEFAULT_MESSAGES,
        };
        let chat = self.chat(id)?;
        let messages = chat
            .messages(format_in(query)?, last, &self.options)
            .await?;
        Ok(json_response(200, messages))
    }

    fn chat(&self, id: &str) -> Result<Chat> {
        let runs = self.request.app.parts().runs.clone();
        Chat::new(runs, self.actor.clone(), self.class.clone(), id)
    }

    fn feed_options(&self, format: Format, chat_id: &str) -> FeedOptions {
        FeedOptions {
            format: match format {
                Format::AgUi => FeedFormat::AgUi,
                Format::AiSdk | Format::Torpor => FeedFormat::AiSdk,
            },
            hide: self.options.hidden_in_feed(),
            thread_id: Some(chat_id.into()),
            ..FeedOptions::default()
        }
    }

    /// The handler has let the client into this actor's chats, so the run may be another user's
    /// who shares them.
    fn hand_over(&self, run: &str, options: FeedOptions) -> Result<ChatResponse> {
        let run = self.request.app.run(run);
        let token = self
            .request
            .handovers
            .prepare(Handover::Feed(run, options))?;
        Ok(ChatResponse {
            status: 200,
            headers: vec![(handover::HEADER.into(), token)],
            body: String::new(),
        })
    }
}

fn format_in(query: &HashMap<String, String>) -> Result<Format> {
    match query.get("format").map(String::as_str) {
        None | Some("ai-sdk") => Ok(Format::AiSdk),
        Some("ag-ui") => Ok(Format::AgUi),
        Some(_) => Err(ErrorKind::InvalidRequest.error("`format` must be `ai-sdk` or `ag-ui`")),
    }
}

fn no_content() -> ChatResponse {
    ChatResponse {
        status: 204,
        headers: vec![not_cached()],
        body: String::new(),
    }
}

fn json_response(status: u16, body: String) -> ChatResponse {
    let content_type = ("content-type".into(), "application/json".into());
    ChatResponse {
        status,
        headers: vec![content_type, not_cached()],
        body,
    }
}

/// Whether the request was refused, as opposed to the host having failed.
fn is_refusal(error: &Error) -> bool {
    error.kind().http_status() < 500 || error.kind() == ErrorKind::DiskQuotaExceeded
}

fn refusal(error: &Error) -> ChatResponse {
    let body = json!({"error": {"code": error.code(), "message": error.message()}});
    json_response(error.kind().http_status(), body.to_string())
}

/// Each user has other chats under the same URLs.
fn not_cached() -> (String, String) {
    ("cache-control".into(), "no-store".into())
}
