//! What matters to a feed in an entry of a log.
//!
//! The results of effects are JSON that `agent` writes, and the types here read a part of it.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;

use super::event::CallStop;
use crate::base::text;
use crate::cell::{CellId, Cells};
use crate::manifest::Verdict;
use crate::run::log::{Effect, EffectMetadata, Event, Outcome, Payload};
use crate::{Error, ErrorKind, Result, Timestamp};

pub enum Entry {
    Call(Call),
    /// Any call in progress is over, and the next one gets another id.
    NewAttempt,
    /// The rules have seen the next call of this tool.
    ToolChecked(String, ToolCheck),
    /// An account refuses the next call of this tool, for this reason.
    ToolRefused(String, String),
    Tool(ToolProgress),
    /// The results that a guest's own library has sent to a model.
    ToolResults(Vec<GuestResult>),
    ApprovalRequested(Request),
    ApprovalDecided {
        approval: u64,
        approved: bool,
    },
    ChildStarted {
        run: String,
        name: String,
    },
    ChildEnded(String, Outcome),
    Ended(Outcome),
    Other,
}

pub struct Call {
    pub effect: u64,
    pub model: String,
    pub reasoning: String,
    pub message: Message,
    /// `None` if the call does not count: it failed, or its provider withheld the answer.
    pub stop: Option<CallStop>,
    /// Whether a guest's own library made it, and so handles its tool calls.
    pub is_guests: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Message {
    pub text: String,
    pub tool_calls: Vec<ToolCall>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct ToolCall {
    pub id: String,
    pub name: String,
    pub arguments: String,
}

/// The result of a `model` effect, or the record of a guest's own call.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Reply {
    operation: String,
    message: Message,
    reasoning: String,
    stop: Option<String>,
    error: Option<Error>,
    is_repeated: bool,
}

#[derive(Deserialize)]
pub struct ToolCheck {
    pub key: String,
    pub verdict: Verdict,
    pub reason: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ToolProgress {
    Started {
        key: String,
    },
    Ended {
        key: String,
        output: Option<Box<RawValue>>,
        error: Option<Error>,
    },
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct GuestResult {
    pub id: String,
    pub name: String,
    pub text: String,
    pub is_error: bool,
}

pub struct Request {
    pub for_user: bool,
    /// The model's id of the tool call that it is about.
    pub tool_call: Option<String>,
    pub reason: String,
    pub subject: Value,
    pub deadline: Option<Timestamp>,
}

/// Reads the payloads of one run's entries.
pub struct EntryReader<'a> {
    pub cells: &'a Cells,
    pub run: &'a CellId,
}

impl EntryReader<'_> {
    pub async fn read(&self, event: Event) -> Result<Entry> {
        Ok(match event {
            Event::EffectCompleted {
                effect,
                output,
                metadata,
            } => self.read_result(effect, &output, metadata).await?,
            Event::EffectFailed {
                effect, metadata, ..
            } if effect.kind == "model" => stopped_call(effect, metadata),
            Event::ModelCalled {
                effect,
                model,
                call,
            } => match self.parse::<Reply>(&call).await? {
                Some(reply) if reply.operation != "embeddings" => {
                    Entry::Call(reply.into_call(effect, model, true))
                }
                _ => Entry::Other,
            },
            Event::ToolResults { results } => {
                Entry::ToolResults(self.parse(&results).await?.unwrap_or_default())
            }
            Event::ApprovalRequested {
                reason,
                subject,
                deadline,
                for_user,
                tool_call,
                ..
            } => Entry::ApprovalRequested(Request {
                for_user,
                tool_call,
                reason,
                subject: self.parse(&subject).await?.unwrap_or_default(),
                deadline,
            }),
            Event::Decided { approval, decision } => Entry::ApprovalDecided {
                approval,
                approved: decision.approved,
            },
            Event::Leased { .. } | Event::EffectRetrying { .. } => Entry::NewAttempt,
            Event::ChildEnded { run, outcome } => Entry::ChildEnded(run, outcome),
            Event::Ended(outcome) => Entry::Ended(outcome),
            _ => Entry::Other,
        })
    }

    async fn read_result(
        &self,
        effect: Effect,
        output: &Payload,
        metadata: EffectMetadata,
    ) -> Result<Entry> {
        if let Some(run) = metadata.child {
            // The effect is named `CLASS/ACTOR HANDLER`. An actor's name may be someone else's.
            let class = effect.name.split('/').next().unwrap_or_default();
            let handler = effect.name.rsplit(' ').next().unwrap_or_default();
            let name = format!("{class}.{handler}");
            return Ok(Entry::ChildStarted { run, name });
        }
        let entry = match effect.kind.as_str() {
            "model" => self.parse::<Reply>(output).await?.map(|mut reply| {
                reply.reasoning = metadata.written.unwrap_or_default().reasoning;
                Entry::Call(reply.into_call(effect.number, effect.name, false))
            }),
            "tool-claim" => {
                let check = self.parse(output).await?;
                check.map(|check| Entry::ToolChecked(effect.name, check))
            }
            "tool-grant" => {
                let refusal = self.parse(output).await?;
                refusal.map(|refusal| Entry::ToolRefused(effect.name, refusal))
            }
            "tool" => self.parse(output).await?.map(Entry::Tool),
            _ => None,
        };
        Ok(entry.unwrap_or(Entry::Other))
    }

    /// `None` if the payload has another shape.
    async fn parse<T: DeserializeOwned>(&self, payload: &Payload) -> Result<Option<T>> {
        let json = payload.text(self.cells, self.run.app()).await?;
        Ok(serde_json::from_str(&text::well_formed(&json)).ok())
    }
}

fn stopped_call(effect: Effect, metadata: EffectMetadata) -> Entry {
    let written = metadata.written.unwrap_or_default();
    let Some(text) = written.partial_text else {
        return Entry::NewAttempt;
    };
    Entry::Call(Call {
        effect: effect.number,
        model: effect.name,
        reasoning: written.reasoning,
        message: Message {
            text,
            tool_calls: Vec::new(),
        },
        stop: Some(CallStop::Stopped),
        is_guests: false,
    })
}

impl Reply {
    fn into_call(mut self, effect: u64, model: String, is_guests: bool) -> Call {
        let was_stopped = self.error.as_ref().is_some_and(|error| {
            matches!(
                error.kind(),
                ErrorKind::Cancelled | ErrorKind::LimitExceeded | ErrorKind::BudgetCeilingExceeded
            )
        });
        let has_written = !self.message.text.is_empty() || !self.reasoning.is_empty();
        let stop = match self.stop.as_deref() {
            _ if self.is_repeated => None,
            Some("end") => Some(CallStop::End),
            Some("length") => Some(CallStop::Length),
            None if was_stopped && has_written => Some(CallStop::Stopped),
            _ => None,
        };
        // The tool calls of a message that was cut off are not made.
        if stop != Some(CallStop::End) {
            self.message.tool_calls.clear();
        }
        Call {
            effect,
            model,
            reasoning: self.reasoning,
            message: self.message,
            stop,
            is_guests,
        }
    }
}
