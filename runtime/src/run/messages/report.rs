//! What is said of a run that has ended: its report, its event and its scores.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::run::log::{Artifact, RunOutcome};
use crate::{Error, Timestamp, Usd};

/// An evaluator's runs have this, followed by its name, as their principal and their source.
pub const EVALUATOR_PREFIX: &str = "evaluator:";

/// The report on a run that has ended. It is written with the end, and never changes.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Report {
    /// The run's id.
    pub run: String,
    /// Its actor, as `class/name`.
    pub actor: String,
    /// Its handler.
    pub handler: String,
    /// The version of the app that it ended on.
    pub version: u64,
    /// On whose authority it acted.
    pub principal: String,
    /// The end user for whom it was started.
    pub on_behalf_of: Option<String>,
    /// How it ended.
    pub outcome: RunOutcome,
    /// How it ended, in a sentence.
    pub summary: String,
    /// Why it did not complete.
    pub error: Option<Error>,
    /// The node at which a flow failed.
    pub node: Option<String>,
    /// Its steps, or a flow's nodes, that completed.
    pub steps: u64,
    /// Its calls of tools.
    pub tool_calls: u64,
    /// Its calls of models.
    pub model_calls: u64,
    /// What it cost, without its children.
    pub cost_usd: Usd,
    /// Where its result is stored.
    pub artifact: Option<Artifact>,
    /// The run as which it goes on.
    pub continued_as: Option<String>,
    /// When it was started.
    pub started_at: Timestamp,
    /// When it ended.
    pub ended_at: Timestamp,
}

impl Report {
    pub(crate) fn duration(&self) -> Duration {
        self.ended_at.since(self.started_at)
    }
}

/// What an app's event stream says of a run that has ended.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RunEvent {
    /// Its number in the stream, from 1.
    pub seq: u64,
    /// An id that no other event of any app has.
    pub event_id: String,
    /// The run's id.
    pub run: String,
    /// Its app.
    pub app: String,
    /// Its class.
    pub class: String,
    /// Its handler.
    pub handler: String,
    /// The id that its caller gave the job.
    pub job_id: Option<String>,
    /// Its first 200 tool calls.
    pub tool_calls: Vec<ToolUse>,
    /// Tokens sent.
    pub tokens_in: u64,
    /// Tokens received.
    pub tokens_out: u64,
    /// How it ended.
    pub outcome: RunOutcome,
    /// The limit that stopped it.
    pub limit_hit: Option<String>,
    /// How often it, a step or a model call was tried again.
    pub retries: u64,
    /// How many effects it recorded, each a point from which it could resume.
    pub checkpoints: u64,
    /// From its start to its end, in milliseconds.
    pub duration_ms: u64,
    /// When it ended.
    pub at: Timestamp,
}

/// A tool call that has ended. Its input and output are cut at 2 KiB.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolUse {
    /// The tool.
    pub tool: String,
    /// Its arguments, as JSON text.
    pub input: String,
    /// Its result or its error, as the model got it.
    pub output: String,
    /// Whether it failed.
    pub is_error: bool,
    /// How long it took, in milliseconds.
    pub duration_ms: u64,
}

/// The score that an evaluator gave a run.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Score {
    /// The evaluator's name in the manifest.
    pub evaluator: String,
    /// The score, on the evaluator's own scale.
    pub score: f64,
    /// The evaluator's comment.
    pub comment: Option<String>,
    /// The evaluator's run.
    pub by_run: String,
    /// When the evaluator's run ended.
    pub at: Timestamp,
}
