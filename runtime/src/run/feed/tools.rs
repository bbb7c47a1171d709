//! Pairing a run's tool calls with their approvals and results.
//!
//! The log has no one id that all of those share. The host checks a message's calls in their order,
//! and gives each a key. A guest's own library is known only by what it sends to the model next.

use serde::de::IgnoredAny;
use serde_json::Value;
use serde_json::value::RawValue;

use super::entry::{GuestResult, Request, ToolCall, ToolCheck, ToolProgress};
use super::event::{FeedEventKind, describe_error};
use super::options::Filter;
use crate::base::text;
use crate::manifest::Verdict;
use crate::{Error, ErrorKind};

/// Beyond this many calls without a result, the oldest is forgotten.
const MAX_OPEN_TOOLS: usize = 1024;

/// The tool calls of one run that have no result yet, the oldest first.
#[derive(Default)]
pub struct Tools(Vec<Tool>);

struct Tool {
    id: String,
    /// The entry that has it.
    seq: u64,
    /// The model's call. Without one, this is a confirmation that stands alone.
    call: Option<String>,
    asked: ToolCall,
    is_guests: bool,
    /// The key that the host gave it when it checked it.
    key: Option<String>,
    /// The entry of its last request for approval.
    approval: Option<u64>,
    is_shown: bool,
}

/// The events of one entry so far, and the filter that they must pass.
pub struct Output<'a> {
    pub events: Vec<FeedEventKind>,
    pub filter: &'a Filter,
}

/// The text as it is if it is JSON, and else as a JSON string.
fn as_json(content: &str) -> Box<RawValue> {
    let content = text::well_formed(content.trim());
    if serde_json::from_str::<IgnoredAny>(&content).is_ok() {
        return text::raw_json(content.into_owned());
    }
    text::raw_json(Value::from(content).to_string())
}

impl Tool {
    fn show(&mut self, events: &mut Vec<FeedEventKind>) {
        if self.is_shown {
            return;
        }
        self.is_shown = true;
        let arguments = self.asked.arguments.trim();
        events.push(FeedEventKind::ToolCall {
            call: self.call.clone(),
            id: self.id.clone(),
            name: self.asked.name.clone(),
            input: as_json(if arguments.is_empty() {
                "{}"
            } else {
                arguments
            }),
        });
    }

    fn show_unless_hidden(&mut self, output: &mut Output) {
        if !output.filter.hides_tools {
            self.show(&mut output.events);
        }
    }

    fn has_arguments(&self, arguments: &Value) -> bool {
        serde_json::from_str::<Value>(&self.asked.arguments).is_ok_and(|own| own == *arguments)
    }
}

impl Tools {
    /// Adds a call from entry `seq`, which the model's call `call` asks for.
    pub fn add(
        &mut self,
        id: String,
        seq: u64,
        call: Option<String>,
        asked: ToolCall,
        is_guests: bool,
    ) {
        if self.0.len() == MAX_OPEN_TOOLS {
            self.0.remove(0);
        }
        self.0.push(Tool {
            id,
            seq,
            call,
            asked,
            is_guests,
            key: None,
            approval: None,
            is_shown: false,
        });
    }

    pub fn show_last(&mut self, output: &mut Output) {
        if let Some(tool) = self.0.last_mut() {
            tool.show_unless_hidden(output);
        }
    }

    /// Forgets the calls that a discarded message asked for.
    pub fn discard(&mut self, call: &str) {
        self.0.retain(|tool| tool.call.as_deref() != Some(call));
    }

    pub fn on_check(&mut self, name: &str, check: ToolCheck, output: &mut Output) {
        let is_next = |tool: &Tool| !tool.is_guests && tool.key.is_none();
        let Some(index) = self.find(|tool| is_next(tool) && tool.asked.name == name) else {
            return;
        };
        self.0[index].key = Some(check.key);
        if check.verdict == Verdict::Deny {
            let error = ErrorKind::Forbidden.error(check.reason);
            self.close(index, Err(error), true, output);
        }
    }

    pub fn on_refusal(&mut self, name: &str, reason: String, output: &mut Output) {
        // Calls are paid for in order, so an account that runs out refuses the last ones.
        let is_checked = |tool: &Tool| tool.key.is_some() && tool.asked.name == name;
        if let Some(index) = self.0.iter().rposition(is_checked) {
            let error = ErrorKind::QuotaExceeded.error(reason);
            self.close(index, Err(error), false, output);
        }
    }

    pub fn on_progress(&mut self, progress: ToolProgress, output: &mut Output) {
        let (ToolProgress::Started { key } | ToolProgress::Ended { key, .. }) = &progress;
        let Some(index) = self.find(|tool| tool.key.as_ref() == Some(key)) else {
            return;
        };
        match progress {
            ToolProgress::Started { .. } => self.0[index].show_unless_hidden(output),
            ToolProgress::Ended {
                output: json,
                error,
                ..
            } => {
                let result = error.map_or(Ok(json.unwrap_or_default()), Err);
                self.close(index, result, false, output);
            }
        }
    }

    pub fn on_guest_result(&mut self, result: GuestResult, output: &mut Output) {
        // Gemini's results may have no id, or one that the library has made up.
        let found = self
            .find(|tool| tool.is_guests && tool.asked.id == result.id)
            .or_else(|| self.find(|tool| tool.is_guests && tool.asked.name == result.name));
        let Some(index) = found else {
            return;
        };
        let result = if result.is_error {
            Err(ErrorKind::Guest.error(result.text))
        } else {
            Ok(as_json(&result.text))
        };
        self.close(index, result, false, output);
    }

    /// Takes the request in entry `seq`, and returns the id of the call that it is about. An end
    /// user confirms only tool calls, so one is made up with `new_id` if there is none.
    pub fn on_request(
        &mut self,
        seq: u64,
        request: &Request,
        new_id: String,
        output: &mut Output,
    ) -> Option<String> {
        let name = request.subject["tool"].as_str();
        let arguments = &request.subject["arguments"];
        // A reader can have had a later call early, and must pair as one that reads the log does.
        let is_earlier = |tool: &Tool| tool.call.is_some() && tool.seq < seq;
        let has_name = |tool: &Tool| is_earlier(tool) && Some(&*tool.asked.name) == name;
        let has_id = |tool: &Tool| Some(&tool.asked.id) == request.tool_call.as_ref();
        // The host asks about the call that it has checked last.
        let is_checked = |tool: &Tool| has_name(tool) && tool.key.is_some();
        let found = self.0.iter().rposition(is_checked).or_else(|| {
            let is_same = |tool: &Tool| has_name(tool) && tool.has_arguments(arguments);
            self.find(|tool| is_same(tool) && has_id(tool))
                .or_else(|| self.find(|tool| is_same(tool) && tool.approval.is_none()))
        });
        let index = match found {
            Some(index) => index,
            None if request.for_user => {
                let asked = ToolCall {
                    id: String::new(),
                    name: name.unwrap_or("confirm").into(),
                    arguments: name.map_or(&request.subject, |_| arguments).to_string(),
                };
                self.add(new_id, seq, None, asked, false);
                self.0.len() - 1
            }
            None => return None,
        };
        let tool = &mut self.0[index];
        tool.approval = Some(seq);
        if request.for_user {
            tool.show(&mut output.events);
        } else {
            tool.show_unless_hidden(output);
        }
        tool.is_shown.then(|| tool.id.clone())
    }

    pub fn on_decision(&mut self, approval: u64, approved: bool, output: &mut Output) {
        let Some(index) = self.find(|tool| tool.approval == Some(approval)) else {
            return;
        };
        if !approved {
            let error = ErrorKind::ApprovalRejected.error("the call was not approved");
            self.close(index, Err(error), true, output);
        } else if self.0[index].call.is_none() {
            self.close(index, Ok(as_json(r#"{"approved":true}"#)), false, output);
        }
    }

    /// Shows the calls that are left when the run ends. If it ends with `error`, so do they.
    pub fn on_end(&mut self, error: Option<&Error>, output: &mut Output) {
        while !self.0.is_empty() {
            match error {
                Some(error) => self.close(0, Err(error.clone()), false, output),
                // The AI SDK would send its confirmation again and again.
                None if self.0[0].approval.is_some() => {
                    self.close(0, Ok(Box::default()), false, output);
                }
                None => self.0.remove(0).show_unless_hidden(output),
            }
        }
    }

    fn find(&self, is_wanted: impl Fn(&Tool) -> bool) -> Option<usize> {
        self.0.iter().position(is_wanted)
    }

    fn close(
        &mut self,
        index: usize,
        result: Result<Box<RawValue>, Error>,
        denied: bool,
        output: &mut Output,
    ) {
        let mut tool = self.0.remove(index);
        tool.show_unless_hidden(output);
        if !tool.is_shown {
            return;
        }
        let filter = output.filter;
        let error = result.as_ref().err();
        output.events.push(FeedEventKind::ToolResult {
            id: tool.id,
            error: error.map(|error| describe_error(error, filter.has_details)),
            output: result
                .ok()
                .filter(|_| !filter.hides_tools)
                .unwrap_or_default(),
            denied,
        });
    }
}
