//! The events of a feed.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::run::log::Status;
use crate::sandbox::without_stack_trace;
use crate::{Error, ErrorKind, Timestamp};

/// One event of a run's feed.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct FeedEvent {
    /// Pass it as `after` to get the events that follow this one.
    pub position: String,
    /// The run that it is about: the feed's own, or a descendant.
    pub run: String,
    /// What happened.
    #[serde(flatten)]
    pub kind: FeedEventKind,
}

/// What happened. A model call's events come together, from its start to its end.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum FeedEventKind {
    /// A model begins a message.
    CallStarted {
        /// The call's id.
        call: String,
        /// The model's name in the manifest.
        model: String,
    },
    /// The next piece of a model's reasoning.
    Reasoning {
        /// The call's id.
        call: String,
        /// The piece.
        text: String,
    },
    /// The next piece of a model's text.
    Text {
        /// The call's id.
        call: String,
        /// The piece.
        text: String,
    },
    /// A model asks for a tool.
    ToolCall {
        /// The model's call. A confirmation that no model asked for has none.
        call: Option<String>,
        /// The tool call's id, which no other has.
        id: String,
        /// The tool's name.
        name: String,
        /// The arguments.
        input: Box<RawValue>,
    },
    /// A model's message is complete.
    CallEnded {
        /// The call's id.
        call: String,
        /// Why the model stopped writing.
        stop: CallStop,
    },
    /// A call does not count, as when it failed or is made again. Drop all that it showed.
    CallDiscarded {
        /// The call's id.
        call: String,
    },
    /// A tool call has ended.
    ToolResult {
        /// The tool call's id.
        id: String,
        /// What the tool returned; `null` if it failed.
        output: Box<RawValue>,
        /// Why it failed.
        error: Option<String>,
        /// Whether it was refused, by a rule or a person.
        denied: bool,
    },
    /// The run waits for a decision.
    ApprovalRequested {
        /// The approval's id.
        id: String,
        /// The id of the tool call that it is about.
        tool_call: Option<String>,
        /// Whether the run's end user decides it.
        for_user: bool,
        /// Why approval is needed.
        reason: String,
        /// When it counts as rejected.
        deadline: Option<Timestamp>,
    },
    /// An approval has been decided.
    ApprovalDecided {
        /// The approval's id.
        id: String,
        /// Whether the run may go ahead.
        approved: bool,
        /// Whether it was the end user's to decide.
        for_user: bool,
    },
    /// The run has started a child, whose events follow.
    ChildStarted {
        /// The child's id.
        child: String,
        /// Its class and handler, as `CLASS.HANDLER`.
        name: String,
    },
    /// A child has ended, after all its events.
    ChildEnded {
        /// The child's id.
        child: String,
        /// As in its start.
        name: String,
        /// How it ended.
        status: Status,
    },
    /// The feed's run has ended. This is the last event.
    End {
        /// How it ended.
        status: Status,
        /// Why it did not complete, as `CODE: message`.
        error: Option<String>,
        /// The run that it goes on as, which has a feed of its own.
        continued_as: Option<String>,
    },
}

/// Why a model stopped writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CallStop {
    /// Its message was complete.
    End,
    /// It reached its cap on tokens.
    Length,
    /// The run was stopped, or gave the call up.
    Stopped,
}

/// An error as a feed shows it. Its message may name hosts, accounts or code, so an end user gets
/// only its code.
pub fn describe_error(error: &Error, with_details: bool) -> String {
    if with_details {
        return without_stack_trace(error);
    }
    // An error that a guest has passed on keeps its code, but not its kind.
    let words = match ErrorKind::from(error.code().to_owned()) {
        ErrorKind::Cancelled => "It was stopped.",
        ErrorKind::ApprovalRejected => "It was not approved.",
        ErrorKind::UpstreamFailure => "The model did not answer.",
        ErrorKind::Timeout | ErrorKind::BudgetTime => "It took too long.",
        ErrorKind::LimitExceeded | ErrorKind::QuotaExceeded | ErrorKind::BudgetCeilingExceeded => {
            "A usage limit was reached."
        }
        _ => "Something went wrong.",
    };
    format!("{}: {words}", error.code())
}
