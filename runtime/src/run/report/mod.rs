//! What a run's end leaves: its report, its event, its span, and an incident if it went wrong.

pub mod causes;
pub mod incidents;
pub mod scores;
pub mod tool_calls;

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use self::tool_calls::ToolUse;
use super::Runs;
use super::governor::GovernorMessage;
use super::log::event::{Outcome, Status};
use super::log::journal::{AsTurn, Head, Journal};
use super::log::payload::Artifact;
use super::log::state::State;
use crate::base::clock::whole_ms;
use crate::base::text;
use crate::cell::CellId;
use crate::manifest::Verdict;
use crate::store::keys::Table;
use crate::telemetry::{Incident, IncidentKind, Severity, Span, SpanKind, Trace};
use crate::{Error, ErrorKind, Result, Timestamp, Usd};

/// How a run ended, in one word that tells a refusal from a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RunOutcome {
    /// It returned a result.
    Completed,
    /// It failed for good.
    Failed,
    /// It reached one of its limits, that on working time included.
    LimitHit,
    /// It was cancelled.
    Cancelled,
    /// Policy did not let it begin.
    Denied,
    /// It needed an approval that was not given.
    Rejected,
}

/// The account of a run that has ended. It is written with the end, and never changes.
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
    /// The same in a sentence.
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

impl State {
    pub fn ending(&self) -> Option<RunOutcome> {
        let outcome = self.outcome.as_ref()?;
        Some(match outcome.status {
            Status::Completed => RunOutcome::Completed,
            Status::Cancelled => RunOutcome::Cancelled,
            _ if self.verdict == Verdict::Deny => RunOutcome::Denied,
            _ if outcome.limit_hit.is_some() => RunOutcome::LimitHit,
            _ if outcome
                .error
                .as_ref()
                .is_some_and(|error| error.kind() == ErrorKind::ApprovalRejected) =>
            {
                RunOutcome::Rejected
            }
            _ => RunOutcome::Failed,
        })
    }
}

impl Report {
    fn of(
        Head {
            state,
            node,
            nodes_completed,
            ..
        }: &Head,
        outcome: &Outcome,
    ) -> Self {
        let spec = &state.spec;
        let ending = state.ending().unwrap_or(RunOutcome::Failed);
        let steps = state.steps + nodes_completed;
        let count =
            |count: u64, what: &str| format!("{count} {what}{}", if count == 1 { "" } else { "s" });
        let model_calls = Some(state.usage.model_calls).filter(|calls| *calls > 0);
        let model_calls = model_calls
            .map(|calls| format!(", {}", count(calls, "model call")))
            .unwrap_or_default();
        let work = format!(
            "{}{model_calls} and {}",
            count(steps, "step"),
            count(state.usage.tool_calls, "tool call")
        );
        let context = node
            .as_ref()
            .map(|node| format!("node `{node}`: "))
            .unwrap_or_default();
        let at = node
            .as_ref()
            .map(|node| format!(" at node `{node}`"))
            .unwrap_or_default();
        let cause = outcome
            .error
            .as_ref()
            .and_then(|error| error.message().lines().next())
            .map(|line| text::excerpt(line.strip_prefix(&context).unwrap_or(line), 300));
        let summary = match (ending, cause) {
            (RunOutcome::Cancelled, _) => format!("Cancelled after {work}."),
            (_, None) => format!("Completed after {work}."),
            (RunOutcome::Denied, Some(cause)) => format!("Denied: {cause}"),
            (RunOutcome::Rejected, Some(cause)) => format!("Rejected{at}: {cause}"),
            (_, Some(cause)) => format!("Failed{at} after {work}: {cause}"),
        };
        Self {
            run: spec.id.clone(),
            actor: spec.actor_path(),
            handler: spec.handler.clone(),
            version: spec.version,
            principal: spec.provenance.principal.clone(),
            on_behalf_of: spec.options.on_behalf_of.clone(),
            outcome: ending,
            summary,
            error: outcome.error.clone(),
            node: node.clone(),
            steps,
            tool_calls: state.usage.tool_calls,
            model_calls: state.usage.model_calls,
            cost_usd: Usd::from_nanos(state.usage.cost_nanousd),
            artifact: outcome.output.clone(),
            continued_as: outcome.continued_as.clone(),
            started_at: state.created_at,
            ended_at: state.last_at,
        }
    }

    pub(crate) fn duration(&self) -> Duration {
        self.ended_at.since(self.started_at)
    }

    fn incident(&self, limit_hit: Option<&str>) -> Option<Incident> {
        let error = self.error.as_ref()?;
        let budgets = [
            ErrorKind::BudgetCeilingExceeded,
            ErrorKind::QuotaExceeded,
            ErrorKind::BudgetTime,
        ];
        let (kind, severity) = match self.outcome {
            RunOutcome::Completed | RunOutcome::Cancelled | RunOutcome::Rejected => return None,
            RunOutcome::LimitHit => (IncidentKind::BudgetOverrun, Severity::Error),
            _ if budgets.iter().any(|kind| kind.code() == error.code()) => {
                (IncidentKind::BudgetOverrun, Severity::Error)
            }
            RunOutcome::Denied => (IncidentKind::PolicyViolation, Severity::Warning),
            RunOutcome::Failed => (IncidentKind::Failure, Severity::Error),
        };
        let context = json!({"code": error.code(), "handler": self.handler, "node": self.node, "limit_hit": limit_hit});
        Some(Incident::new(kind, severity, &self.summary, context))
    }
}

impl<T: AsTurn> Journal<T> {
    /// Call it in the turn that ends the run.
    pub(super) async fn report(&mut self, outcome: &Outcome) -> Result<()> {
        let report = Report::of(&self.head, outcome);
        self.turn().put_json(Table::Report, b"", &report);
        if let Some(incident) = report.incident(outcome.limit_hit.as_deref()) {
            self.raise("end", incident).await?;
        }
        let state = self.state();
        let app = self.view().id().app();
        let event = RunEvent {
            seq: 0,
            event_id: text::random_id(),
            run: report.run.clone(),
            app: app.into(),
            class: state.spec.class.clone(),
            handler: report.handler.clone(),
            job_id: state.spec.options.job_id.clone(),
            tool_calls: if report.tool_calls > 0 {
                tool_calls::first(self.view()).await?
            } else {
                Vec::new()
            },
            tokens_in: state.usage.tokens_in,
            tokens_out: state.usage.tokens_out,
            outcome: report.outcome,
            limit_hit: outcome.limit_hit.clone(),
            retries: state.retries,
            checkpoints: state.progress.effects,
            duration_ms: whole_ms(report.duration()),
            at: report.ended_at,
        };
        if self.runs.apps.host_config().tracer.is_on() {
            let tracer = self.runs.apps.host_config().tracer.clone();
            let span = self.span(&report);
            self.turn().after_commit(move || tracer.emit(|| span));
        }
        self.start_evaluators(&report).await?;
        self.notify(&GovernorMessage::Ended(report.into(), event.into()))
            .await
    }

    fn span(&self, report: &Report) -> Span {
        let spec = &self.state().spec;
        let usage = self.state().usage;
        let mut attributes = spec.attributes(
            self.view().id().app(),
            json!({
                "torpor.outcome": report.outcome, "torpor.cost_usd": usage.cost_nanousd as f64 / 1e9,
                "torpor.node": report.node, "torpor.job_id": spec.options.job_id, "torpor.version": spec.version,
            }),
        );
        let mut name = format!("run {}/{}", spec.class, spec.handler);
        if usage.model_calls > 0 {
            name = format!("invoke_agent {}", spec.class);
            for (key, value) in [
                ("gen_ai.operation.name", Value::from("invoke_agent")),
                ("gen_ai.agent.name", spec.class.as_str().into()),
                ("gen_ai.agent.id", spec.actor_path().into()),
                ("gen_ai.usage.input_tokens", usage.tokens_in.into()),
                ("gen_ai.usage.output_tokens", usage.tokens_out.into()),
            ] {
                attributes[key] = value;
            }
        }
        let parent = spec.provenance.trace.as_ref();
        Span {
            name,
            kind: SpanKind::Run,
            own: Trace::named(parent, &spec.id),
            parent: parent.map(|parent| parent.span_id),
            started_at: report.started_at,
            duration: report.duration(),
            attributes,
            error: report.error.clone(),
        }
    }
}

impl Runs {
    pub async fn report(&self, run: &CellId) -> Result<Report> {
        self.head(run).await?;
        let none_yet = || {
            ErrorKind::NotFound.error(format!(
                "run {} has not ended, so it has no report yet",
                run.name()
            ))
        };
        self.cells
            .view(run)
            .await?
            .json(Table::Report, b"")
            .await?
            .ok_or_else(none_yet)
    }
}
