//! Writes stored messages as the AI SDK's UI messages, as AG-UI's, or as Torpor's own.
//!
//! That takes two steps. [`messages`] leaves each stored file as a part with the member `artifact`,
//! and [`inline_files`] puts its bytes there.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::agent::files::Files;
use crate::agent::guardrails::is_rejection_by_user;
use crate::agent::message::{Message, Role, ToolCall};
use crate::agent::part::Part;
use crate::base::{numbers, text};
use crate::{ErrorKind, Result};

/// An error's own words may tell of the app's insides.
const FAILED: &str = "The tool call failed.";
const GIVEN_UP: &str = "The tool call was stopped before it had a result.";
/// A tool's result that is nested deeper stays a text, so that the messages can be parsed again.
const MAX_RESULT_DEPTH: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    Torpor,
    AiSdk,
    AgUi,
}

/// Who is to read the messages.
#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    EndUser,
    Model,
}

pub enum Shown {
    /// A message, with its position in the conversation.
    Message(u64, Box<Message>),
    /// The place of the answer that this run has yet to give. A client fills it in by its id.
    Awaited(String),
}

impl Shown {
    /// Removes its tool calls, and returns whether anything is left to show.
    pub fn remove_tools(&mut self) -> bool {
        let Self::Message(_, message) = self else {
            return true;
        };
        message.tool_calls.clear();
        message.role != Role::Tool && !(message.text.is_empty() && message.parts.is_empty())
    }
}

/// A list in that format.
pub fn messages(format: Format, audience: Audience, shown: &[Shown]) -> Value {
    let mut writer = Writer {
        audience,
        written: Vec::new(),
        answer_id: None,
        is_answer_open: false,
    };
    for (index, one) in shown.iter().enumerate() {
        match (format, one) {
            (Format::Torpor, Shown::Message(_, message)) => writer.written.push(json!(message)),
            (Format::AiSdk, Shown::Message(position, message)) => {
                writer.push_ui_message(*position, message, &shown[index + 1..]);
            }
            (Format::AgUi, Shown::Message(position, message)) => {
                writer.push_ag_ui_message(*position, message, &shown[index + 1..]);
            }
            (Format::AiSdk, Shown::Awaited(run)) => {
                let parts = [json!({"type": "step-start"})];
                let place = json!({"id": run, "role": "assistant", "parts": parts});
                writer.written.push(place);
            }
            (Format::Torpor | Format::AgUi, Shown::Awaited(_)) => {}
        }
    }
    writer.written.into()
}

struct Writer {
    audience: Audience,
    written: Vec<Value>,
    /// The run that answered the user's last message, until a message has taken that id.
    answer_id: Option<String>,
    /// Whether the model's last message called tools, so that its next is part of the same answer.
    is_answer_open: bool,
}

impl Writer {
    /// One UI message holds all the steps of an answer, and each tool call holds its result.
    fn push_ui_message(&mut self, position: u64, message: &Message, following: &[Shown]) {
        let mut parts = Vec::new();
        if message.role == Role::Assistant {
            parts.push(json!({"type": "step-start"}));
        }
        for part in content_of(message) {
            parts.push(ui_part(&part));
        }
        match message.role {
            Role::Tool => {}
            Role::User => {
                let id = self.begin_exchange(position, message);
                let written = json!({"id": id, "role": "user", "parts": parts});
                self.written.push(written);
            }
            Role::Assistant => {
                let results = results_among(following);
                for call in &message.tool_calls {
                    parts.push(self.ui_tool_part(call, results.get(call.id.as_str()).copied()));
                }
                let answer = self.written.last_mut().filter(|_| self.is_answer_open);
                if let Some(earlier) = answer.and_then(|answer| answer["parts"].as_array_mut()) {
                    earlier.extend(parts);
                } else {
                    let id = self.take_answer_id(position);
                    let written = json!({"id": id, "role": "assistant", "parts": parts});
                    self.written.push(written);
                }
                self.is_answer_open = !message.tool_calls.is_empty();
            }
        }
    }

    fn ui_tool_part(&self, call: &ToolCall, result: Option<&Message>) -> Value {
        let mut part = json!({
            "type": format!("tool-{}", call.name),
            "toolCallId": call.id,
            "input": parse_shallow(&call.arguments).unwrap_or_else(|| json!({})),
        });
        let is_declined = result.is_some_and(|result| is_rejection(&result.text));
        match self.outcome(result) {
            Ok(output) => {
                part["state"] = "output-available".into();
                part["output"] = parse_shallow(&output).unwrap_or(Value::String(output));
            }
            // As the feed showed it. The client needs an approval's id, but has no more use for it.
            Err(_) if is_declined && self.audience == Audience::EndUser => {
                part["state"] = "output-denied".into();
                part["approval"] = json!({"id": call.id, "approved": false});
            }
            Err(error) => {
                part["state"] = "output-error".into();
                part["errorText"] = error.into();
            }
        }
        part
    }

    fn push_ag_ui_message(&mut self, position: u64, message: &Message, following: &[Shown]) {
        match message.role {
            Role::Tool => {}
            Role::User => {
                let id = self.begin_exchange(position, message);
                let content = match message.parts.as_slice() {
                    [] => json!(message.text),
                    _ => content_of(message).iter().map(ag_ui_part).collect(),
                };
                let written = json!({"id": id, "role": "user", "content": content});
                self.written.push(written);
            }
            Role::Assistant => {
                let id = self.take_answer_id(position);
                let mut written =
                    json!({"id": id, "role": "assistant", "content": text_of(message)});
                if !message.tool_calls.is_empty() {
                    written["toolCalls"] = message.tool_calls.iter().map(ag_ui_call).collect();
                }
                self.written.push(written);

                let results = results_among(following);
                for (index, call) in message.tool_calls.iter().enumerate() {
                    let outcome = self.outcome(results.get(call.id.as_str()).copied());
                    let (Ok(content) | Err(content)) = &outcome;
                    let mut written = json!({
                        "id": format!("{id}-result-{index}"),
                        "role": "tool",
                        "toolCallId": call.id,
                        "content": content,
                    });
                    if let Err(error) = outcome {
                        written["error"] = error.into();
                    }
                    self.written.push(written);
                }
            }
        }
    }

    /// Returns the id of a user's message.
    fn begin_exchange(&mut self, position: u64, message: &Message) -> String {
        let ids = message.chat.as_ref();
        self.is_answer_open = false;
        self.answer_id = ids.map(|ids| ids.run.clone());
        ids.map_or_else(|| id_at(position), |ids| ids.id.clone())
    }

    fn take_answer_id(&mut self, position: u64) -> String {
        self.answer_id.take().unwrap_or_else(|| id_at(position))
    }

    /// A tool call's output, or its error.
    fn outcome(&self, result: Option<&Message>) -> Result<String, String> {
        match result {
            None => Err(GIVEN_UP.into()),
            Some(result) if !result.is_error => Ok(text_of(result)),
            Some(_) if self.audience == Audience::EndUser => Err(FAILED.into()),
            Some(result) => Err(text_of(result)),
        }
    }
}

/// `submit` has its own words for that. An answer that was stored from its feed has the error's.
fn is_rejection(error: &str) -> bool {
    is_rejection_by_user(error) || error.starts_with(ErrorKind::ApprovalRejected.code())
}

fn id_at(position: u64) -> String {
    format!("message-{position}")
}

/// The tools' messages that come next, by the id of the call that each answers.
fn results_among(following: &[Shown]) -> HashMap<&str, &Message> {
    let results = following.iter().map_while(|next| match next {
        Shown::Message(_, message) if message.role == Role::Tool => Some(&**message),
        _ => None,
    });
    results
        .filter_map(|result| Some((result.tool_call_id.as_deref()?, result)))
        .collect()
}

/// A message's text, if it has any, and then its parts.
fn content_of(message: &Message) -> Vec<Part> {
    let text = (!message.text.is_empty()).then(|| Part::of_text(message.text.clone()));
    text.into_iter().chain(message.parts.clone()).collect()
}

fn text_of(message: &Message) -> String {
    let texts: Vec<_> = content_of(message).iter().map(Part::text_or_name).collect();
    texts.join("\n")
}

fn parse_shallow(json: &str) -> Option<Value> {
    let json = text::well_formed(json);
    (text::depth(&json) <= MAX_RESULT_DEPTH)
        .then(|| numbers::parse(&json).ok())
        .flatten()
}

fn ui_part(part: &Part) -> Value {
    let Some(url) = remote_url(part) else {
        return text_or_artifact(part);
    };
    ui_file(part, url)
}

fn ui_file(part: &Part, url: &str) -> Value {
    let mut file = json!({"type": "file", "mediaType": part.media_type, "url": url});
    if let Some(name) = &part.name {
        file["filename"] = name.as_str().into();
    }
    file
}

fn ag_ui_part(part: &Part) -> Value {
    let Some(url) = remote_url(part) else {
        return text_or_artifact(part);
    };
    ag_ui_file(part, "url", url)
}

fn ag_ui_file(part: &Part, source: &str, value: &str) -> Value {
    let media_type = part.media_type.as_deref().unwrap_or_default();
    let kind = ["image", "audio", "video"]
        .into_iter()
        .find(|kind| media_type.split('/').next() == Some(kind))
        .unwrap_or("document");
    json!({"type": kind, "source": {"type": source, "value": value, "mimeType": media_type}})
}

fn ag_ui_call(call: &ToolCall) -> Value {
    let function = json!({"name": call.name, "arguments": call.arguments});
    json!({"id": call.id, "type": "function", "function": function})
}

fn remote_url(part: &Part) -> Option<&str> {
    part.url.as_deref().filter(|_| part.is_file())
}

fn text_or_artifact(part: &Part) -> Value {
    match part.artifact {
        Some(_) => json!(part),
        None => json!({"type": "text", "text": part.text_or_name()}),
    }
}

/// The digests of the files that [`inline_files`] would look up.
pub fn artifacts(rendered: &Value) -> Vec<String> {
    let messages = rendered.as_array().into_iter().flatten();
    let parts = messages.flat_map(|message| message[parts_member(message)].as_array());
    let digests = parts.flatten().filter_map(|part| part["artifact"].as_str());
    digests.map(String::from).collect()
}

fn parts_member(message: &Value) -> &'static str {
    match message.get("parts") {
        Some(_) => "parts",
        None => "content",
    }
}

/// Gives files their bytes, from the newest back, up to `max_bytes` in all. Each of the others
/// becomes a text that names it.
pub async fn inline_files(
    files: Files<'_>,
    format: Format,
    rendered: &mut Value,
    max_bytes: usize,
) -> Result<()> {
    let mut bytes_left = max_bytes;
    let Some(messages) = rendered.as_array_mut() else {
        return Ok(());
    };
    for message in messages.iter_mut().rev() {
        let member = parts_member(message);
        let Some(parts) = message.get_mut(member).and_then(Value::as_array_mut) else {
            continue;
        };
        for slot in parts.iter_mut().rev() {
            let Some(digest) = slot["artifact"].as_str() else {
                continue;
            };
            let part = Part::deserialize(&*slot).unwrap_or_default();
            let mut content = None;
            if bytes_left > 0 {
                match files.load(&part, digest).await {
                    Ok(bytes) if bytes.len() <= bytes_left => {
                        bytes_left -= bytes.len();
                        content = Some(STANDARD.encode(bytes));
                    }
                    // No older file is read, so the work is bounded too.
                    Ok(_) => bytes_left = 0,
                    Err(error) if error.is_host_fault() => return Err(error),
                    Err(_) => {}
                }
            }
            *slot = file_part(format, part, content);
        }
    }
    Ok(())
}

fn file_part(format: Format, part: Part, base64: Option<String>) -> Value {
    match (format, base64) {
        (Format::Torpor, None) => json!({"text": part.text_or_name()}),
        (_, None) => json!({"type": "text", "text": part.text_or_name()}),
        (Format::Torpor, data) => json!(Part {
            data,
            artifact: None,
            ..part
        }),
        (Format::AiSdk, Some(data)) => {
            let media_type = part.media_type.as_deref().unwrap_or_default();
            ui_file(&part, &format!("data:{media_type};base64,{data}"))
        }
        (Format::AgUi, Some(data)) => ag_ui_file(&part, "data", &data),
    }
}
