//! The AG-UI protocol. Each model call is a message, and each child a subagent.
//!
//! A client checks each response by itself: what a response continues it must start again, and what
//! it starts it must end.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::{Confirmation, Protocol, as_value};
use crate::run::feed::event::FeedEventKind;
use crate::run::feed::options::FeedOptions;
use crate::run::log::Status;

#[derive(Default)]
pub struct AgUi {
    run: String,
    thread_id: String,
    run_id: String,
    /// The client's messages from before this run, if it has sent them.
    history: Option<Vec<Value>>,
    /// Whether the client has messages of this run, which the feed is about to repeat.
    is_replay: bool,
    /// The ids of the messages that are open.
    text: Option<String>,
    reasoning: Option<String>,
    /// A message of reasoning of this run that the client has.
    first_reasoning: Option<String>,
    /// The subagents that this response has started, and those of them that have not finished.
    started: HashSet<String>,
    active: Vec<String>,
}

impl AgUi {
    pub fn new(run: &str, options: &mut FeedOptions) -> Self {
        let mut history = options.messages.take();
        let mut own = Vec::new();
        if let Some(messages) = &mut history {
            let is_own = |message: &mut Value| {
                let id = message["id"].as_str().unwrap_or_default();
                id.starts_with(run)
            };
            own.extend(messages.extract_if(.., is_own));
        }
        let reasoning = own.iter().find(|message| message["role"] == "reasoning");
        Self {
            run: run.into(),
            thread_id: options.thread_id.take().unwrap_or_else(|| run.into()),
            run_id: options.run_id.take().unwrap_or_else(|| run.into()),
            history,
            is_replay: !own.is_empty() && options.after.as_deref().is_none_or(str::is_empty),
            first_reasoning: reasoning.and_then(|message| Some(message["id"].as_str()?.into())),
            ..Self::default()
        }
    }

    /// The id of a message. It begins with that of the feed's run, even if a child wrote it.
    fn message_id(&self, run: &str, id: &str) -> String {
        if run == self.run {
            id.into()
        } else {
            format!("{}-{id}", self.run)
        }
    }

    /// Marks an event as a subagent's, if a child is its cause.
    fn by(&self, run: &str, mut event: Value) -> Value {
        if run != self.run {
            event["subagentRunId"] = run.into();
        }
        event
    }

    fn end_reasoning(&mut self, out: &mut Vec<Value>) {
        if let Some(id) = self.reasoning.take() {
            out.push(json!({"type": "REASONING_MESSAGE_END", "messageId": id}));
            out.push(json!({"type": "REASONING_END", "messageId": id}));
        }
    }

    fn end_messages(&mut self, out: &mut Vec<Value>) {
        self.end_reasoning(out);
        if let Some(id) = self.text.take() {
            out.push(json!({"type": "TEXT_MESSAGE_END", "messageId": id}));
        }
    }

    fn write_reasoning(&mut self, run: &str, call: &str, text: &str, out: &mut Vec<Value>) {
        let id = self.message_id(run, &format!("{call}-reasoning"));
        if self.reasoning.replace(id.clone()).is_none() {
            self.first_reasoning.get_or_insert_with(|| id.clone());
            out.push(self.by(run, json!({"type": "REASONING_START", "messageId": id})));
            let start =
                json!({"type": "REASONING_MESSAGE_START", "messageId": id, "role": "reasoning"});
            out.push(self.by(run, start));
        }
        out.push(json!({"type": "REASONING_MESSAGE_CONTENT", "messageId": id, "delta": text}));
    }

    fn write_text(&mut self, run: &str, call: &str, text: &str, out: &mut Vec<Value>) {
        self.end_reasoning(out);
        let id = self.message_id(run, call);
        if self.text.replace(id.clone()).is_none() {
            let start = json!({"type": "TEXT_MESSAGE_START", "messageId": id, "role": "assistant"});
            out.push(self.by(run, start));
        }
        out.push(json!({"type": "TEXT_MESSAGE_CONTENT", "messageId": id, "delta": text}));
    }

    fn start_subagent(&mut self, parent: &str, child: String, name: &str, out: &mut Vec<Value>) {
        if !self.started.insert(child.clone()) {
            return;
        }
        let mut event = json!({"type": "SUBAGENT_STARTED", "subagentRunId": child, "name": name});
        if parent != self.run {
            event["parentSubagentRunId"] = parent.into();
        }
        out.push(event);
        self.active.push(child);
    }

    fn end_subagent(&mut self, child: &str, status: Status, out: &mut Vec<Value>) {
        let Some(index) = self.active.iter().position(|id| id == child) else {
            return;
        };
        self.active.remove(index);
        out.push(match status {
            Status::Completed => json!({"type": "SUBAGENT_FINISHED", "subagentRunId": child}),
            _ => json!({"type": "SUBAGENT_ERROR", "subagentRunId": child, "message": status}),
        });
    }

    fn finish(&mut self, outcome: Value, out: &mut Vec<Value>) {
        for child in self.active.drain(..).rev() {
            out.push(json!({
                "type": "SUBAGENT_FINISHED",
                "subagentRunId": child,
                "outcome": {"type": "suspended"},
            }));
        }
        out.push(json!({
            "type": "RUN_FINISHED",
            "threadId": self.thread_id,
            "runId": self.run_id,
            "outcome": outcome,
        }));
    }
}

fn custom(name: &str, value: Value) -> Value {
    json!({"type": "CUSTOM", "name": name, "value": value})
}

impl Protocol for AgUi {
    fn begin(&mut self, earlier: Vec<(String, FeedEventKind)>, out: &mut Vec<Value>) {
        out.push(json!({"type": "RUN_STARTED", "threadId": self.thread_id, "runId": self.run_id}));
        if self.is_replay {
            self.start_over(out);
        }
        for (run, event) in earlier {
            if let FeedEventKind::ChildStarted { child, name } = event {
                self.start_subagent(&run, child, &name, out);
            }
        }
    }

    fn write(&mut self, run: &str, event: FeedEventKind, out: &mut Vec<Value>) {
        match event {
            FeedEventKind::CallStarted { .. } => {}
            FeedEventKind::Reasoning { call, text } => self.write_reasoning(run, &call, &text, out),
            FeedEventKind::Text { call, text } => self.write_text(run, &call, &text, out),
            FeedEventKind::ToolCall {
                call,
                id,
                name,
                input,
            } => {
                self.end_messages(out);
                let start = json!({
                    "type": "TOOL_CALL_START",
                    "toolCallId": id,
                    "toolCallName": name,
                    "parentMessageId": self.message_id(run, call.as_ref().unwrap_or(&id)),
                });
                out.push(self.by(run, start));
                out.push(json!({"type": "TOOL_CALL_ARGS", "toolCallId": id, "delta": input.get()}));
                out.push(json!({"type": "TOOL_CALL_END", "toolCallId": id}));
            }
            FeedEventKind::CallEnded { .. } => self.end_messages(out),
            FeedEventKind::CallDiscarded { call } => {
                self.end_messages(out);
                let value = json!({"messageId": self.message_id(run, &call)});
                out.push(custom("torpor.discarded", value));
            }
            FeedEventKind::ToolResult {
                id, output, error, ..
            } => {
                let content = error.unwrap_or_else(|| match as_value(&output) {
                    Value::String(text) => text,
                    _ => output.get().into(),
                });
                let result = json!({
                    "type": "TOOL_CALL_RESULT",
                    "messageId": self.message_id(run, &format!("{id}-result")),
                    "toolCallId": id,
                    "role": "tool",
                    "content": content,
                });
                out.push(self.by(run, result));
            }
            FeedEventKind::ApprovalRequested { id, tool_call, .. } => {
                let value = json!({"id": id, "status": "pending", "toolCallId": tool_call});
                out.push(custom("torpor.approval", value));
            }
            FeedEventKind::ApprovalDecided { id, approved, .. } => {
                let status = if approved { "approved" } else { "rejected" };
                out.push(custom(
                    "torpor.approval",
                    json!({"id": id, "status": status}),
                ));
            }
            FeedEventKind::ChildStarted { child, name } => {
                self.start_subagent(run, child, &name, out);
            }
            FeedEventKind::ChildEnded { child, status, .. } => {
                self.end_subagent(&child, status, out);
            }
            FeedEventKind::End { status, error, .. } => match status {
                Status::Completed => self.finish(json!({"type": "success"}), out),
                Status::Cancelled => self.finish(json!({"type": "cancelled"}), out),
                _ => {
                    let error = error.unwrap_or_default();
                    let (code, message) = error.split_once(": ").unwrap_or(("", &error));
                    out.push(json!({"type": "RUN_ERROR", "code": code, "message": message}));
                }
            },
        }
    }

    fn interrupt(&mut self, question: Confirmation, out: &mut Vec<Value>) {
        let mut interrupt = json!({
            "id": question.id,
            "reason": "tool_call",
            "message": question.reason,
            "toolCallId": question.tool_call,
            "responseSchema": {
                "type": "object",
                "properties": {"approved": {"type": "boolean"}, "reason": {"type": "string"}},
                "required": ["approved"],
            },
        });
        if let Some(deadline) = question.deadline {
            interrupt["expiresAt"] = json!(deadline);
        }
        self.finish(json!({"type": "interrupt", "interrupts": [interrupt]}), out);
    }

    fn start_over(&mut self, out: &mut Vec<Value>) -> bool {
        let Some(mut messages) = self.history.clone() else {
            return false;
        };
        self.end_messages(out);
        // A client keeps all its reasoning unless the snapshot has some.
        let has_reasoning = messages.iter().any(|it| it["role"] == "reasoning");
        if let Some(id) = self.first_reasoning.take().filter(|_| !has_reasoning) {
            messages.push(json!({"id": id, "role": "reasoning", "content": ""}));
        }
        out.push(json!({"type": "MESSAGES_SNAPSHOT", "messages": messages}));
        true
    }
}
