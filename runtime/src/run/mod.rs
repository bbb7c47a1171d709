//! Runs: durable functions of actors. Each is a cell whose log is its only state, and which
//! resumes by replay.
//!
//! [`Runs`] holds what all of a node's runs share, and a `Journal` is one turn of one run. The
//! rest is functions over those two. Each folder imports only from the folders listed before it:
//!
//! | Folder | What it holds |
//! |---|---|
//! | `log` | What a run stores, and the journal that writes it |
//! | `scheduling` | The queue of ready runs, and the workers that have an instance |
//! | `messages` | The mail that a run receives, and what it sends to its governor |
//! | `spending` | Charging usage to accounts, and counting a tree's spawns |
//! | `report` | What a run leaves for observers: its report, incidents, causes and scores |
//! | `lifecycle` | Leases, signals, stopping and ending |
//! | `query` | Reading and listing runs |
//! | `feed` | What a run's models, tools and children do, for clients that follow it |
//! | `approval` | Requests for approval, and their decisions |
//! | `effects` | What a guest can ask of the host |
//! | `exec` | A worker: lease the run, call its guest, record the result |
//! | `start` | Admitting and creating a run |
//! | `rerun` | Forks, restarts, redrives and replays |
//! | `chat` | The runs that answer a chat's messages, one at a time |
//! | `control` | What an operator does to a run |
//!
//! `service`, `delivery` and `requests` connect these to a cell's timers, mail and requests.

pub mod approval;
pub mod chat;
pub mod control;
mod delivery;
mod effects;
pub mod erasure;
mod exec;
pub mod feed;
mod lifecycle;
mod log;
mod messages;
mod query;
pub mod report;
pub mod requests;
pub mod rerun;
mod runs;
mod scheduling;
mod service;
pub mod spending;
pub mod start;

pub use self::approval::{Approval, Question, locate as locate_approval};
pub use self::effects::budget::{Cut, Denial, PlannedCall, Reservation, reserve_call};
pub use self::effects::children::{ChildRequest, spawn_child};

pub use self::effects::payer::{ModelRoute, Payer, Reserved, RunPayer};
pub use self::effects::permission::ask_reviewer;
pub use self::effects::post::{Sender, post};
pub use self::effects::set::{EffectSet, Launch, Member, Occurrence, SetChange, SetEntry};
pub use self::effects::waits::Condition;
pub use self::effects::{
    AgentHost, Answer, EffectRequest, EffectResult, Effects, EndedSpan, Exit, OpenEffect,
    RunContext, RunScope, answer_of, refuse, result_of,
};
pub use self::exec::check_replay;
#[cfg(any(test, feature = "__fuzz"))]
pub use self::log::StoredEntry;
pub use self::log::{
    AdmissionState, Artifact, Asker, Checkpoint, Child, Decision, Effect, Head, Origin, RunOutcome,
    StartOptions, State, Status, cell, list_prefix, wake_names,
};
pub use self::messages::{
    AdmissionDecision, AdmissionRequest, CallUpdate, Charge, EVALUATOR_PREFIX, Evaluation,
    EvaluationPoint, Governor, GovernorMessage, LeasedCall, Mail, Report, RunEvent, Score, Start,
    ToolUse, grant_mail, rejection,
};
pub use self::query::{Job, Lease, LogEntry, RunArtifact, RunFilter, RunInfo};
pub use self::rerun::{Code, Rerun};
pub use self::runs::{QueuePlace, Runs, ToolServices};
