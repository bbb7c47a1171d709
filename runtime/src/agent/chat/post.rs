//! Reads the body that the AI SDK's `useChat` or AG-UI's `HttpAgent` posts.
//!
//! Both send the whole history, with any system messages, tools and state. None of that is taken:
//! only the user's last message is, or else the user's answers to requests for confirmation.

use std::collections::VecDeque;
use std::marker::PhantomData;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Format, content};
use crate::agent::message::Message;
use crate::{Error, ErrorKind, Result};

/// The chat of a client that names none.
const DEFAULT_CHAT: &str = "main";
/// How many items of any list in the body are held in memory.
pub(super) const MAX_ITEMS: usize = 256;
const MAX_RUN_ID_BYTES: usize = 512;
/// The largest body whose messages are kept while its answer lasts.
const MAX_KEPT_BYTES: usize = 128 << 10;

/// What a client has posted.
pub struct Post {
    pub chat_id: String,
    pub format: Format,
    /// AG-UI's own id for this request, which its events repeat.
    pub client_run_id: Option<String>,
    /// The messages that an AG-UI client has, unless they are large. They are only sent back to it.
    pub client_messages: Option<Vec<Value>>,
    pub intent: Intent,
}

pub enum Intent {
    Send(Box<UserMessage>),
    /// There is at least one.
    Confirm(Vec<Confirmation>),
}

pub struct UserMessage {
    pub(super) id: Option<String>,
    pub(super) message: Message,
    /// Whether the user has edited a message, or wants another answer to it.
    pub(super) replaces: bool,
}

impl UserMessage {
    pub fn text(&self) -> &str {
        &self.message.text
    }
}

/// The user's decision on a request for confirmation.
#[derive(Deserialize)]
pub struct Confirmation {
    /// The approval's id.
    pub id: String,
    pub approved: bool,
    pub reason: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Body<'a> {
    id: Option<String>,
    #[serde(borrow)]
    messages: Option<Tail<ClientMessage<'a>>>,
    /// The AI SDK's manual has clients send this in place of `messages`, to save bytes.
    #[serde(borrow)]
    message: Option<ClientMessage<'a>>,
    trigger: Option<String>,
    message_id: Option<String>,
    // The rest is AG-UI's.
    thread_id: Option<String>,
    run_id: Option<String>,
    resume: Option<Tail<Resume>>,
}

#[derive(Deserialize)]
struct ClientMessage<'a> {
    id: Option<String>,
    role: String,
    #[serde(borrow)]
    parts: Option<&'a RawValue>,
    #[serde(borrow)]
    content: Option<&'a RawValue>,
}

/// What the host reads of a part of the assistant's message.
#[derive(Deserialize)]
struct ToolPart<'a> {
    state: Option<String>,
    #[serde(borrow)]
    approval: Option<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Resume {
    interrupt_id: String,
    status: String,
    payload: Option<ResumePayload>,
}

#[derive(Default, Deserialize)]
struct ResumePayload {
    approved: Option<bool>,
    reason: Option<String>,
}

pub(super) fn malformed(fault: impl std::fmt::Display) -> Error {
    let fault = fault.to_string();
    ErrorKind::InvalidRequest.error(format!("the chat request is malformed: {fault:.500}"))
}

impl Post {
    pub fn read(json: &str) -> Result<Self> {
        let mut body: Body = serde_json::from_str(json).map_err(malformed)?;
        let format = match body.thread_id {
            Some(_) => Format::AgUi,
            None => Format::AiSdk,
        };
        if body
            .run_id
            .as_ref()
            .is_some_and(|id| id.len() > MAX_RUN_ID_BYTES)
        {
            return Err(malformed("`runId` is too long"));
        }
        let chat_id = body.thread_id.take().or(body.id.take());
        Ok(Self {
            chat_id: chat_id.unwrap_or_else(|| DEFAULT_CHAT.into()),
            format,
            client_run_id: body.run_id.take(),
            client_messages: (format == Format::AgUi)
                .then(|| all_messages(json))
                .flatten(),
            intent: body.intent()?,
        })
    }
}

fn all_messages(json: &str) -> Option<Vec<Value>> {
    #[derive(Deserialize)]
    struct WithMessages {
        messages: Vec<Value>,
    }

    if json.len() > MAX_KEPT_BYTES {
        return None;
    }
    let body: WithMessages = serde_json::from_str(json).ok()?;
    Some(body.messages)
}

impl Body<'_> {
    fn intent(self) -> Result<Intent> {
        let resumed = self.resume.unwrap_or_default().items;
        if !resumed.is_empty() {
            let confirmations = resumed.into_iter().map(Resume::into_confirmation);
            return Ok(Intent::Confirm(confirmations.collect()));
        }

        let mut messages = self.messages.unwrap_or_default().items;
        messages.extend(self.message);
        let is_named =
            |message: &ClientMessage| message.id.is_some() && message.id == self.message_id;
        // The message that asked is not the last if the user has sent another since.
        let asker = messages.iter().find(|message| is_named(message));
        if let Some(asker) = asker.or(messages.back())
            && asker.role == "assistant"
        {
            let confirmations = asker.confirmations()?;
            if !confirmations.is_empty() {
                return Ok(Intent::Confirm(confirmations));
            }
        }

        let Some(last) = messages.pop_back().filter(|last| last.role == "user") else {
            return Err(malformed(
                "`messages` must end with the user's message, or with an answer to a confirmation",
            ));
        };
        let replaces = self.trigger.as_deref() == Some("regenerate-message") || is_named(&last);
        let message = content::read(last.parts.or(last.content))?;
        Ok(Intent::Send(Box::new(UserMessage {
            id: last.id,
            message,
            replaces,
        })))
    }
}

impl ClientMessage<'_> {
    fn confirmations(&self) -> Result<Vec<Confirmation>> {
        let Some(parts) = self.parts else {
            return Ok(Vec::new());
        };
        let parts: Tail<ToolPart> = serde_json::from_str(parts.get()).map_err(malformed)?;
        let mut confirmations = Vec::new();
        for part in parts.items {
            if let (Some("approval-responded"), Some(approval)) =
                (part.state.as_deref(), part.approval)
            {
                confirmations.push(serde_json::from_str(approval.get()).map_err(malformed)?);
            }
        }
        Ok(confirmations)
    }
}

impl Resume {
    /// Only a plain yes approves.
    fn into_confirmation(self) -> Confirmation {
        let payload = self.payload.unwrap_or_default();
        Confirmation {
            id: self.interrupt_id,
            approved: self.status == "resolved" && payload.approved == Some(true),
            reason: payload.reason,
        }
    }
}

/// The last [`MAX_ITEMS`] of a JSON list, so that millions of tiny items take no memory.
pub(super) struct Tail<T> {
    pub items: VecDeque<T>,
    pub has_dropped: bool,
}

impl<T> Default for Tail<T> {
    fn default() -> Self {
        Self {
            items: VecDeque::new(),
            has_dropped: false,
        }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Tail<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(TailVisitor(PhantomData))
    }
}

struct TailVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for TailVisitor<T> {
    type Value = Tail<T>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Tail<T>, A::Error> {
        let mut tail = Tail::default();
        while let Some(item) = list.next_element()? {
            if tail.items.len() == MAX_ITEMS {
                tail.items.pop_front();
                tail.has_dropped = true;
            }
            tail.items.push_back(item);
        }
        Ok(tail)
    }
}
