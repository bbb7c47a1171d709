//! Turning one run's entries into events. A reader that resumes folds the log again up to its
//! position, so the same entries must always give the same events.

use std::collections::{BTreeMap, BTreeSet};

use super::entry::{Call, Entry, Request};
use super::event::{CallStop, FeedEventKind, describe_error};
use super::options::Filter;
use super::position::OpenCall;
use super::tools::{Output, Tools};
use crate::run::log::Outcome;

pub struct Fold {
    run: String,
    is_child: bool,
    /// The number of the next model call. An attempt that was given up leaves a hole.
    call_number: u64,
    /// The ids of the guest's own calls that have been shown, by their entries.
    guest_calls: BTreeMap<u64, String>,
    tools: Tools,
    /// The entries of the requests for approval that the end user has yet to decide.
    confirmations: BTreeSet<u64>,
    /// The children that have not ended, each with its name, the oldest first.
    pub children: Vec<(String, String)>,
    pub effect_of_last_call: u64,
    pub has_ended: bool,
}

/// The number within its run of the call with this id.
pub fn call_number(call: &str) -> u64 {
    let number = call.rsplit_once("-m").map(|(_, number)| number.parse());
    number.and_then(Result::ok).unwrap_or_default()
}

impl Fold {
    pub fn new(run: &str, is_child: bool) -> Self {
        Self {
            run: run.into(),
            is_child,
            call_number: 0,
            guest_calls: BTreeMap::new(),
            tools: Tools::default(),
            confirmations: BTreeSet::new(),
            children: Vec::new(),
            effect_of_last_call: 0,
            has_ended: false,
        }
    }

    /// The id of the next model call.
    pub fn next_call(&self) -> String {
        format!("{}-m{}", self.run, self.call_number)
    }

    /// Takes back the call in entry `seq`, if it has been shown.
    pub fn discard(&mut self, seq: u64) -> Option<FeedEventKind> {
        let call = self.guest_calls.remove(&seq)?;
        self.tools.discard(&call);
        Some(FeedEventKind::CallDiscarded { call })
    }

    /// The events of entry `seq`. If it is the call that is `open`, they are the rest of that.
    pub fn apply(
        &mut self,
        seq: u64,
        entry: Entry,
        open: Option<&OpenCall>,
        filter: &Filter,
    ) -> Vec<FeedEventKind> {
        let mut output = Output {
            events: Vec::new(),
            filter,
        };
        match entry {
            Entry::Call(call) => self.on_call(seq, call, open, &mut output),
            Entry::NewAttempt => self.call_number += 1,
            Entry::ToolChecked(name, check) => self.tools.on_check(&name, check, &mut output),
            Entry::ToolRefused(name, reason) => self.tools.on_refusal(&name, reason, &mut output),
            Entry::Tool(progress) => self.tools.on_progress(progress, &mut output),
            Entry::ToolResults(results) => {
                for result in results {
                    self.tools.on_guest_result(result, &mut output);
                }
            }
            Entry::ApprovalRequested(request) => self.on_request(seq, request, &mut output),
            Entry::ApprovalDecided { approval, approved } => {
                let for_user = self.confirmations.remove(&approval);
                let id = self.approval_id(approval);
                output.events.push(FeedEventKind::ApprovalDecided {
                    id,
                    approved,
                    for_user,
                });
                self.tools.on_decision(approval, approved, &mut output);
            }
            Entry::ChildStarted { run, name } if !filter.hides_children => {
                self.children.push((run.clone(), name.clone()));
                output
                    .events
                    .push(FeedEventKind::ChildStarted { child: run, name });
            }
            Entry::ChildEnded(child, outcome) => {
                // A run can also wait for one that it did not start.
                if let Some(index) = self.children.iter().position(|(id, _)| *id == child) {
                    let (_, name) = self.children.remove(index);
                    let status = outcome.status;
                    output.events.push(FeedEventKind::ChildEnded {
                        child,
                        name,
                        status,
                    });
                }
            }
            Entry::Ended(outcome) => self.on_end(outcome, &mut output),
            Entry::ChildStarted { .. } | Entry::Other => {}
        }
        output.events
    }

    /// The events that show the run's result as if a model had written it.
    pub fn result_as_text(&self, text: String) -> Vec<FeedEventKind> {
        let call = self.next_call();
        vec![
            FeedEventKind::CallStarted {
                call: call.clone(),
                model: String::new(),
            },
            FeedEventKind::Text {
                call: call.clone(),
                text,
            },
            FeedEventKind::CallEnded {
                call,
                stop: CallStop::End,
            },
        ]
    }

    fn approval_id(&self, seq: u64) -> String {
        format!("{}-{seq}", self.run)
    }

    fn on_call(&mut self, seq: u64, logged: Call, open: Option<&OpenCall>, output: &mut Output) {
        let call = self.next_call();
        self.call_number += 1;
        self.effect_of_last_call = logged.effect;
        let filter = output.filter;
        let is_hidden = filter.hidden_models.contains(&logged.model);
        let Some(stop) = logged.stop.filter(|_| !is_hidden) else {
            if open.is_some() {
                output.events.push(FeedEventKind::CallDiscarded { call });
            }
            return;
        };
        if logged.is_guests {
            self.guest_calls.insert(seq, call.clone());
        }
        if open.is_none() {
            output.events.push(FeedEventKind::CallStarted {
                call: call.clone(),
                model: logged.model,
            });
        }
        let had = open.cloned().unwrap_or_default();
        let reasoning = had.reasoning.rest_of(&logged.reasoning).unwrap_or_default();
        let text = had.text.rest_of(&logged.message.text).unwrap_or_default();
        output.events.extend(pieces(&call, reasoning, text, filter));

        let asked = logged.message.tool_calls;
        let is_deferred = filter.defers_tools && (asked.len() > 1 || self.is_child);
        for (index, tool) in asked.into_iter().enumerate() {
            let id = format!("{}-t{seq}-{index}", self.run);
            self.tools
                .add(id, seq, Some(call.clone()), tool, logged.is_guests);
            if !is_deferred {
                self.tools.show_last(output);
            }
        }
        output.events.push(FeedEventKind::CallEnded { call, stop });
    }

    fn on_request(&mut self, seq: u64, request: Request, output: &mut Output) {
        let new_id = format!("{}-t{seq}", self.run);
        let tool_call = self.tools.on_request(seq, &request, new_id, output);
        if request.for_user {
            self.confirmations.insert(seq);
        }
        let shows_reason = request.for_user || output.filter.has_details;
        output.events.push(FeedEventKind::ApprovalRequested {
            id: self.approval_id(seq),
            tool_call,
            for_user: request.for_user,
            reason: if shows_reason {
                request.reason
            } else {
                String::new()
            },
            deadline: request.deadline,
        });
    }

    fn on_end(&mut self, outcome: Outcome, output: &mut Output) {
        self.has_ended = true;
        self.tools.on_end(outcome.error.as_ref(), output);
        if self.is_child {
            return;
        }
        let has_details = output.filter.has_details;
        let error = outcome.error.as_ref();
        output.events.push(FeedEventKind::End {
            status: outcome.status,
            error: error.map(|error| describe_error(error, has_details)),
            continued_as: outcome.continued_as,
        });
    }
}

/// The events for some reasoning and some text, without those that are empty or hidden.
pub fn pieces(call: &str, reasoning: &str, text: &str, filter: &Filter) -> Vec<FeedEventKind> {
    let mut events = Vec::new();
    if !reasoning.is_empty() {
        events.push(FeedEventKind::Reasoning {
            call: call.into(),
            text: reasoning.into(),
        });
    }
    if !text.is_empty() {
        events.push(FeedEventKind::Text {
            call: call.into(),
            text: text.into(),
        });
    }
    events.retain(|event| !filter.hides(event));
    events
}
