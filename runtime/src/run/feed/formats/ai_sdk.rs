//! The AI SDK's UI message stream. A feed is one message, whose id is the run's, and each model
//! call is one step of it.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::{Confirmation, Protocol, as_value};
use crate::run::feed::event::{CallStop, FeedEventKind};
use crate::run::log::Status;

#[derive(Default)]
pub struct AiSdk {
    run: String,
    /// The call that is being shown.
    call: Option<String>,
    /// The call whose parts, and no others, are in the message's last step.
    last_step: Option<String>,
    /// Whether the last step has been emptied, and so can serve the next call.
    is_step_empty: bool,
    /// Which of the call's parts are open.
    has_reasoning: bool,
    has_text: bool,
    was_cut_off: bool,
    /// Whether the user has just declined a call, whose result comes next.
    was_declined: bool,
    /// The approvals whose request this response has shown.
    approvals: HashSet<String>,
}

impl AiSdk {
    pub fn new(run: &str) -> Self {
        Self {
            run: run.into(),
            ..Self::default()
        }
    }

    /// Marks the part that `chunk` begins, if a child has written it.
    fn by(&self, run: &str, mut chunk: Value) -> Value {
        if run != self.run {
            chunk["providerMetadata"] = json!({"torpor": {"run": run}});
        }
        chunk
    }

    fn start_step(&mut self, out: &mut Vec<Value>) {
        if !std::mem::take(&mut self.is_step_empty) {
            out.push(json!({"type": "start-step"}));
        }
    }

    fn end_reasoning(&mut self, call: &str, out: &mut Vec<Value>) {
        if std::mem::take(&mut self.has_reasoning) {
            out.push(json!({"type": "reasoning-end", "id": call}));
        }
    }

    fn end_parts(&mut self, call: &str, out: &mut Vec<Value>) {
        self.end_reasoning(call, out);
        if std::mem::take(&mut self.has_text) {
            out.push(json!({"type": "text-end", "id": call}));
        }
    }

    fn reasoning(&mut self, run: &str, call: &str, text: &str, out: &mut Vec<Value>) {
        if !std::mem::replace(&mut self.has_reasoning, true) {
            out.push(self.by(run, json!({"type": "reasoning-start", "id": call})));
        }
        out.push(json!({"type": "reasoning-delta", "id": call, "delta": text}));
        // A position does not tell which came last, so no reasoning stays open beside text.
        if self.has_text {
            self.end_reasoning(call, out);
        }
    }

    fn text(&mut self, run: &str, call: &str, text: &str, out: &mut Vec<Value>) {
        self.end_reasoning(call, out);
        if !std::mem::replace(&mut self.has_text, true) {
            out.push(self.by(run, json!({"type": "text-start", "id": call})));
        }
        out.push(json!({"type": "text-delta", "id": call, "delta": text}));
    }

    /// Only the last step can be taken back. An earlier one stays until the feed is read again.
    fn discard(&mut self, call: &str, out: &mut Vec<Value>) {
        if self.last_step.take_if(|last| *last == call).is_some() {
            out.push(json!({"type": "reset-step"}));
            self.call = None;
            self.has_reasoning = false;
            self.has_text = false;
            self.is_step_empty = true;
        }
    }

    fn end(&self, status: Status, error: Option<String>, out: &mut Vec<Value>) {
        let reason = match status {
            Status::Completed if self.was_cut_off => "length",
            Status::Completed => "stop",
            Status::Cancelled => {
                out.push(json!({"type": "abort"}));
                "other"
            }
            _ => {
                out.push(json!({"type": "error", "errorText": error.unwrap_or_default()}));
                "error"
            }
        };
        out.push(json!({"type": "finish", "finishReason": reason}));
    }
}

fn approval_request(id: &str, tool_call: &str, reason: &str) -> Value {
    json!({
        "type": "tool-approval-request",
        "approvalId": id,
        "toolCallId": tool_call,
        "reason": reason,
    })
}

/// A part that a later chunk with the same `id` replaces.
fn data_part(kind: &str, id: &str, data: Value) -> Value {
    json!({"type": format!("data-{kind}"), "id": id, "data": data})
}

impl Protocol for AiSdk {
    fn begin(&mut self, earlier: Vec<(String, FeedEventKind)>, out: &mut Vec<Value>) {
        out.push(json!({"type": "start", "messageId": self.run}));
        for (run, event) in earlier {
            self.write(&run, event, &mut Vec::new());
        }
    }

    fn write(&mut self, run: &str, event: FeedEventKind, out: &mut Vec<Value>) {
        match event {
            FeedEventKind::CallStarted { call, .. } => {
                self.start_step(out);
                self.last_step = Some(call.clone());
                self.call = Some(call);
            }
            FeedEventKind::Reasoning { call, text } => self.reasoning(run, &call, &text, out),
            FeedEventKind::Text { call, text } => self.text(run, &call, &text, out),
            FeedEventKind::ToolCall {
                call,
                id,
                name,
                input,
            } => {
                // A call that is shown late gets a step of its own, in case it must be confirmed.
                if call.is_none() || call != self.call {
                    self.start_step(out);
                    self.last_step = None;
                }
                let chunk = json!({
                    "type": "tool-input-available",
                    "toolCallId": id,
                    "toolName": name,
                    "input": as_value(&input),
                });
                out.push(self.by(run, chunk));
            }
            FeedEventKind::CallEnded { call, stop } => {
                self.end_parts(&call, out);
                self.call = None;
                self.was_cut_off = stop == CallStop::Length;
                out.push(json!({"type": "finish-step"}));
            }
            FeedEventKind::CallDiscarded { call } => self.discard(&call, out),
            FeedEventKind::ToolResult {
                id,
                output,
                error,
                denied,
            } => out.push(match error {
                // The SDK's state for a denial is only for what the user was asked.
                Some(_) if std::mem::take(&mut self.was_declined) && denied => {
                    json!({"type": "tool-output-denied", "toolCallId": id})
                }
                Some(error) => {
                    json!({"type": "tool-output-error", "toolCallId": id, "errorText": error})
                }
                None => json!({
                    "type": "tool-output-available",
                    "toolCallId": id,
                    "output": as_value(&output),
                }),
            }),
            FeedEventKind::ApprovalRequested {
                id,
                tool_call: Some(tool_call),
                for_user: true,
                reason,
                ..
            } => {
                out.push(approval_request(&id, &tool_call, &reason));
                self.approvals.insert(id);
            }
            FeedEventKind::ApprovalRequested { id, tool_call, .. } => {
                self.last_step = None;
                let data = json!({"status": "pending", "toolCallId": tool_call});
                out.push(data_part("review", &id, data));
            }
            FeedEventKind::ApprovalDecided {
                id,
                approved,
                for_user: true,
            } => {
                self.was_declined = !approved;
                // Otherwise the client has sent this decision itself.
                if self.approvals.remove(&id) {
                    out.push(json!({
                        "type": "tool-approval-response",
                        "approvalId": id,
                        "approved": approved,
                    }));
                }
            }
            FeedEventKind::ApprovalDecided { id, approved, .. } => {
                let status = if approved { "approved" } else { "rejected" };
                out.push(data_part("review", &id, json!({"status": status})));
            }
            FeedEventKind::ChildStarted { child, name } => {
                self.last_step = None;
                let data = json!({"name": name, "status": "running"});
                out.push(data_part("run", &child, data));
            }
            FeedEventKind::ChildEnded {
                child,
                name,
                status,
            } => out.push(data_part(
                "run",
                &child,
                json!({"name": name, "status": status}),
            )),
            FeedEventKind::End { status, error, .. } => self.end(status, error, out),
        }
    }

    fn interrupt(&mut self, question: Confirmation, out: &mut Vec<Value>) {
        out.push(approval_request(
            &question.id,
            &question.tool_call,
            &question.reason,
        ));
        out.push(json!({"type": "finish", "finishReason": "tool-calls"}));
    }

    fn trailer(&self) -> &'static str {
        "data: [DONE]\n\n"
    }
}
