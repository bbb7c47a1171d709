//! What a run leaves for observers. Its end writes its report, its event and its span, and an
//! incident if it went wrong.

pub mod causes;
pub mod incidents;
pub(super) mod scores;
pub(super) mod tool_calls;

use serde_json::{Value, json};

use super::log::{AsTurn, Head, Journal, Outcome, RunOutcome, State};
use super::messages::{GovernorMessage, Report, RunEvent};
use crate::base::clock::whole_ms;
use crate::base::text;
use crate::store::keys::Table;
use crate::telemetry::{Incident, IncidentKind, Severity, Span, SpanKind, Trace};
use crate::{ErrorKind, Result, Usd};

/// Writes the report, and sends it to the governor. Call it in the turn that ends the run.
pub(super) async fn write(journal: &mut Journal<impl AsTurn>, outcome: &Outcome) -> Result<()> {
    let report = report_of(journal.head(), outcome);
    journal.turn().put_json(Table::Report, b"", &report);
    if let Some(incident) = incident_of(&report, outcome.limit_hit.as_deref()) {
        incidents::raise(journal, "end", incident).await?;
    }
    let event = event_of(journal, &report, outcome).await?;
    if journal.runs().apps.host_config().tracer.is_on() {
        let tracer = journal.runs().apps.host_config().tracer.clone();
        let span = span_of(journal.app(), journal.state(), &report);
        journal.turn().after_commit(move || tracer.emit(|| span));
    }
    scores::on_end(journal, &report).await?;
    let message = GovernorMessage::Ended(report.into(), event.into());
    message.post(journal.turn()).await
}

fn report_of(head: &Head, outcome: &Outcome) -> Report {
    let state = &head.state;
    let spec = &state.spec;
    let mut report = Report {
        run: spec.id.clone(),
        actor: spec.actor_path(),
        handler: spec.handler.clone(),
        version: spec.version,
        principal: spec.provenance.principal.clone(),
        on_behalf_of: spec.options.on_behalf_of.clone(),
        outcome: state.run_outcome().unwrap_or(RunOutcome::Failed),
        summary: String::new(),
        error: outcome.error.clone(),
        node: head.node.clone(),
        steps: state.steps + head.nodes_completed,
        tool_calls: state.usage.tool_calls,
        model_calls: state.usage.model_calls,
        cost_usd: Usd::from_nanos(state.usage.cost_nanousd),
        artifact: outcome.output.clone(),
        continued_as: outcome.continued_as.clone(),
        started_at: state.created_at,
        ended_at: state.last_at,
    };
    report.summary = summary_of(&report);
    report
}

/// One sentence that says how the run ended.
fn summary_of(report: &Report) -> String {
    let mut work = counted(report.steps, "step");
    if report.model_calls > 0 {
        work += ", ";
        work += &counted(report.model_calls, "model call");
    }
    work += " and ";
    work += &counted(report.tool_calls, "tool call");
    let at = match &report.node {
        Some(node) => format!(" at node `{node}`"),
        None => String::new(),
    };
    match (report.outcome, cause_of(report)) {
        (RunOutcome::Cancelled, _) => format!("Cancelled after {work}."),
        (_, None) => format!("Completed after {work}."),
        (RunOutcome::Denied, Some(cause)) => format!("Denied: {cause}"),
        (RunOutcome::Rejected, Some(cause)) => format!("Rejected{at}: {cause}"),
        (_, Some(cause)) => format!("Failed{at} after {work}: {cause}"),
    }
}

fn counted(count: u64, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{plural}")
}

/// The first line of the error, without the node that the summary names anyway.
fn cause_of(report: &Report) -> Option<String> {
    let mut line = report.error.as_ref()?.message().lines().next()?;
    if let Some(node) = &report.node {
        line = line
            .strip_prefix(&format!("node `{node}`: "))
            .unwrap_or(line);
    }
    Some(text::excerpt(line, 300))
}

fn incident_of(report: &Report, limit_hit: Option<&str>) -> Option<Incident> {
    let error = report.error.as_ref()?;
    let budget_errors = [
        ErrorKind::BudgetCeilingExceeded,
        ErrorKind::QuotaExceeded,
        ErrorKind::BudgetTime,
    ];
    let is_over_budget = budget_errors.iter().any(|kind| kind.code() == error.code());
    let (kind, severity) = match report.outcome {
        RunOutcome::Completed | RunOutcome::Cancelled | RunOutcome::Rejected => return None,
        RunOutcome::LimitHit => (IncidentKind::BudgetOverrun, Severity::Error),
        _ if is_over_budget => (IncidentKind::BudgetOverrun, Severity::Error),
        RunOutcome::Denied => (IncidentKind::PolicyViolation, Severity::Warning),
        RunOutcome::Failed => (IncidentKind::Failure, Severity::Error),
    };
    let context = json!({
        "code": error.code(),
        "handler": report.handler,
        "node": report.node,
        "limit_hit": limit_hit,
    });
    Some(Incident::new(kind, severity, &report.summary, context))
}

async fn event_of(
    journal: &Journal<impl AsTurn>,
    report: &Report,
    outcome: &Outcome,
) -> Result<RunEvent> {
    let state = journal.state();
    let tool_calls = if report.tool_calls > 0 {
        tool_calls::for_event(journal.view()).await?
    } else {
        Vec::new()
    };
    Ok(RunEvent {
        // The governor numbers the event.
        seq: 0,
        event_id: text::random_id(),
        run: report.run.clone(),
        app: journal.app().into(),
        class: state.spec.class.clone(),
        handler: report.handler.clone(),
        job_id: state.spec.options.job_id.clone(),
        tool_calls,
        tokens_in: state.usage.tokens_in,
        tokens_out: state.usage.tokens_out,
        outcome: report.outcome,
        limit_hit: outcome.limit_hit.clone(),
        retries: state.retries,
        checkpoints: state.progress.effects,
        duration_ms: whole_ms(report.duration()),
        at: report.ended_at,
    })
}

fn span_of(app: &str, state: &State, report: &Report) -> Span {
    let spec = &state.spec;
    let usage = state.usage;
    let own_attributes = json!({
        "torpor.outcome": report.outcome,
        "torpor.cost_usd": usage.cost_nanousd as f64 / 1e9,
        "torpor.node": report.node,
        "torpor.job_id": spec.options.job_id,
        "torpor.version": spec.version,
    });
    let mut attributes = spec.attributes(app, own_attributes);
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
