//! Makes any list of messages fit to send to one model: each tool call has its result, each file
//! its bytes, and no reasoning is left that the provider would refuse.

use std::collections::{HashMap, VecDeque};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sha2::{Digest, Sha256};

use crate::agent::files::Files;
use crate::agent::message::{Message, Origin, Role};
use crate::agent::part::{Location, Part, PartContent};
use crate::agent::provider::{ChatMessage, ChatTool, Content, Fault, File, Source, provider_of};
use crate::manifest::Model;
use crate::sandbox::Grants;
use crate::sandbox::egress::{ContentType, Egress};
use crate::{Error, ErrorKind, Limit, Result};

const CANCELLED: &str = "cancelled: the call was given up before it had a result";
const DIGEST_BYTES: usize = 6;

pub struct Preparer<'a> {
    model: &'a Model,
    files: Files<'a>,
    /// The grants of the class, whose `egress` bounds the URLs that a provider is told to fetch.
    grants: &'a Grants,
    /// Of all that comes before the next message.
    prefix: Sha256,
    file_bytes: usize,
}

impl<'a> Preparer<'a> {
    pub fn new(model: &'a Model, files: Files<'a>, grants: &'a Grants) -> Self {
        Self {
            model,
            files,
            grants,
            prefix: Sha256::new(),
            file_bytes: 0,
        }
    }

    /// Returns the messages to send, and the origin that the model's next message will have.
    /// `instructions` is the system prompt and the typed result's schema.
    pub async fn prepare(
        mut self,
        instructions: &[&str],
        tools: &[ChatTool],
        messages: &[&Message],
    ) -> Result<(Vec<ChatMessage>, Origin)> {
        for text in instructions {
            self.extend_prefix(text);
        }
        for tool in tools {
            self.extend_prefix(&tool.name);
            self.extend_prefix(&tool.description);
            self.extend_prefix(&tool.parameters.to_string());
        }
        let last_prompt = messages
            .iter()
            .rposition(|message| message.role == Role::User);
        let mut prepared = Vec::new();
        let mut position = 0;
        // Each exchange is a message of the model with all that answers it.
        for exchange in messages.chunk_by(|_, next| next.role != Role::Assistant) {
            let is_this_turn = last_prompt.is_none_or(|prompt| prompt < position);
            self.prepare_exchange(exchange, is_this_turn, &mut prepared)
                .await?;
            position += exchange.len();
            tokio::task::consume_budget().await;
        }
        Ok((prepared, self.origin()))
    }

    async fn prepare_exchange(
        &mut self,
        exchange: &[&Message],
        is_this_turn: bool,
        prepared: &mut Vec<ChatMessage>,
    ) -> Result<()> {
        let mut rest: Vec<_> = exchange.iter().copied().map(Some).collect();
        if let Some(answer) = rest[0].take_if(|message| message.role == Role::Assistant) {
            prepared.push(self.model_message(answer, is_this_turn).await?);

            let mut results: HashMap<&str, VecDeque<usize>> = HashMap::new();
            for (index, message) in exchange.iter().enumerate() {
                if let (Role::Tool, Some(id)) = (message.role, &message.tool_call_id) {
                    results.entry(id).or_default().push_back(index);
                }
            }
            for call in &answer.tool_calls {
                let index = results
                    .get_mut(call.id.as_str())
                    .and_then(VecDeque::pop_front);
                let cancelled = Message::result(call, CANCELLED.into(), true);
                let result = index
                    .and_then(|index| rest[index].take())
                    .unwrap_or(&cancelled);
                prepared.push(ChatMessage {
                    role: Role::Tool,
                    content: self.content(result).await?,
                    tool_call_id: call.id.clone(),
                    tool_name: call.name.clone(),
                    is_error: result.is_error,
                    ..ChatMessage::default()
                });
            }
        }
        // Providers refuse a result whose call is gone, as when a history was cut.
        for message in rest.into_iter().flatten() {
            let mut content = self.content(message).await?;
            if message.role == Role::Tool {
                content.insert(
                    0,
                    Content::Text("The result of an earlier tool call:".into()),
                );
            }
            prepared.push(ChatMessage {
                role: Role::User,
                content,
                ..ChatMessage::default()
            });
        }
        Ok(())
    }

    async fn model_message(
        &mut self,
        message: &Message,
        is_this_turn: bool,
    ) -> Result<ChatMessage> {
        let here = self.origin();
        let is_bound = provider_of(self.model).binds_reasoning_to_prefix();
        let keeps_reasoning = match &message.origin {
            Some(origin) if is_bound => *origin == here,
            Some(origin) => origin.model == here.model,
            // A provider needs the reasoning behind the tool calls that it is being answered.
            None => is_this_turn,
        };
        let mut prepared = ChatMessage {
            role: Role::Assistant,
            content: self.content(message).await?,
            tool_calls: message.tool_calls.clone(),
            ..ChatMessage::default()
        };
        if keeps_reasoning {
            prepared.thinking.clone_from(&message.thinking);
        }
        // Reasoning is also bound to the reasoning before it, so none may follow a gap.
        for block in &prepared.thinking {
            self.extend_prefix(&block.to_string());
        }
        for call in &mut prepared.tool_calls {
            call.extra.take_if(|_| !keeps_reasoning);
            self.extend_prefix(&call.id);
            self.extend_prefix(&call.name);
            self.extend_prefix(&call.arguments);
        }
        Ok(prepared)
    }

    async fn content(&mut self, message: &Message) -> Result<Vec<Content>> {
        self.prefix
            .update([message.role as u8, message.is_error.into()]);
        self.extend_prefix(&message.text);
        let mut content = vec![Content::Text(message.text.clone())];
        // The model chose a tool's call, so it is the one to be told of a file that it cannot take.
        // A chat's message is stored already, so an error would also fail every later answer.
        let tells_model = message.role == Role::Tool || message.chat.is_some();
        for part in &message.parts {
            self.extend_prefix(&part.describe());
            let part = match self.part(part, message.role).await {
                Err(refusal) if tells_model && is_about_part(&refusal) => {
                    Content::Text(format!("[Not shown: {}]", refusal.message()))
                }
                part => part?,
            };
            match &part {
                Content::Text(text) => self.extend_prefix(text),
                Content::File(file) => match &file.source {
                    Source::Base64(text) | Source::Url(text) => self.extend_prefix(text),
                },
            }
            content.push(part);
        }
        content.retain(|content| !matches!(content, Content::Text(text) if text.is_empty()));
        Ok(content)
    }

    async fn part(&mut self, part: &Part, role: Role) -> Result<Content> {
        let (media_type, location) = match part.read()? {
            PartContent::Text(text) => return Ok(Content::Text(text.into())),
            PartContent::File(media_type, location) => (media_type, location),
        };
        let is_url = matches!(location, Location::Url(_));
        let provider = provider_of(self.model);
        let takes =
            |is_url| self.model.takes_file(&media_type) && provider.takes_file(&media_type, is_url);
        let is_sent_as_text = !is_url && !takes(false) && is_text(&media_type);
        let name = &self.model.name;
        if role == Role::Assistant || !(takes(is_url) || is_sent_as_text) {
            let how = match role {
                Role::Assistant => " in a message of its own; put it in one from the user",
                _ if takes(false) => " by its URL; give its bytes, or an artifact",
                _ => "; convert it, or use another model",
            };
            let message = format!("the model `{name}` cannot take {}{how}", part.describe());
            return Err(ErrorKind::InvalidRequest.error(message));
        }

        let bytes = match location {
            Location::Url(url) => {
                // A provider that fetches a URL for a guest would be a way round its allowlist.
                Egress::check(self.grants, url.as_str())?;
                return Ok(file(part, media_type, Source::Url(url.into())));
            }
            Location::Inline(bytes) => bytes,
            Location::Artifact(digest) => self.files.load(part, digest).await?,
        };
        self.count_file(part, bytes.len())?;
        if is_sent_as_text {
            let text = ContentType::parse(media_type.as_ref()).decode(&bytes);
            return Ok(Content::Text(format!(
                "Here is {}:\n{text}",
                part.describe()
            )));
        }
        Ok(file(
            part,
            media_type,
            Source::Base64(STANDARD.encode(bytes)),
        ))
    }

    /// Files that are too large only together make the conversation too long, which a summary mends.
    fn count_file(&mut self, part: &Part, bytes: usize) -> Result<()> {
        let limits = self.files.limits;
        limits.check(Limit::HttpBodySize, bytes, part.describe())?;
        self.file_bytes += bytes;
        let what = "the size of the conversation's files";
        limits
            .check(Limit::HttpBodySize, self.file_bytes, what)
            .map_err(|error| Fault::permanent("context_exceeded", error).into_error(self.model))
    }

    fn extend_prefix(&mut self, text: &str) {
        self.prefix.update(text);
        self.prefix.update([0]);
    }

    fn origin(&self) -> Origin {
        let model = self.model;
        let url = model.endpoint.url("").map(String::from).unwrap_or_default();
        let identity = format!("{} {url} {}", provider_of(model).name(), model.id);
        Origin {
            model: hex::encode(&Sha256::digest(identity)[..DIGEST_BYTES]),
            prefix: hex::encode(&self.prefix.clone().finalize()[..DIGEST_BYTES]),
        }
    }
}

/// Whether the fault is one part's own, and neither the host's nor the whole conversation's.
fn is_about_part(error: &Error) -> bool {
    !error.is_host_fault() && Fault::cause_of(error).is_none()
}

fn file(part: &Part, media_type: mime::Mime, source: Source) -> Content {
    Content::File(File {
        media_type,
        name: part.name.clone(),
        source,
    })
}

fn is_text(media_type: &mime::Mime) -> bool {
    let syntax = media_type.suffix().unwrap_or(media_type.subtype());
    media_type.type_() == mime::TEXT || matches!(syntax.as_str(), "json" | "xml" | "yaml" | "toml")
}
