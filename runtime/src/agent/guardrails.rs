//! Guardrails: the checks on every tool call that a model chose. They are the run's limits, the
//! tool's schema, the class's rules, the end user's confirmation and a reviewer's approval.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::catalog::OfferedTool;
use super::message::ToolCall;
use super::payment::spend;
use crate::base::{numbers, text};
use crate::manifest::{ToolKind, Verdict, evaluate_rules};
use crate::metering::{Amounts, Unit, Usage};
use crate::run::{
    Answer, Decision, EffectRequest, EffectResult, Effects, Evaluation, EvaluationPoint,
    OpenEffect, Question, RunContext, ask_reviewer, result_of,
};
use crate::telemetry::{Incident, IncidentKind, Severity, is_end_user};
use crate::{Limit, Result};

/// Some providers put a signature of several KiB in a call's id.
const MAX_CALL_ID_BYTES: usize = 16 << 10;

/// A tool call that has passed the rules.
pub struct CheckedCall {
    /// The call's idempotency key: the same whenever this call is tried, and unique to it.
    pub key: String,
    /// As the rules saw them.
    pub arguments: String,
    pub tool: OfferedTool,
}

/// What the checks say of a tool call.
pub enum ToolCallVerdict {
    Allowed(CheckedCall),
    /// The call may be made once each of these has been approved, in their order. There is at
    /// least one.
    NeedsApproval(CheckedCall, VecDeque<Question>),
    /// With the reason to give the model.
    Denied(String),
}

/// The result of the `tool-claim` effect.
#[derive(Serialize, Deserialize)]
struct ToolDecision {
    key: String,
    verdict: Verdict,
    reason: String,
}

/// Counts a call against the run's limits, and checks it against its schema and the rules.
pub async fn check_tool_call(
    effects: &mut Effects,
    call: &ToolCall,
    offered: &[OfferedTool],
) -> EffectResult<ToolCallVerdict> {
    let tool = offered.iter().find(|tool| tool.name == call.name);
    let decision: ToolDecision = result_of(decide(effects, call, tool, offered).await)?;
    let tool = match tool {
        Some(tool) if decision.verdict != Verdict::Deny => tool,
        _ => return Ok(ToolCallVerdict::Denied(decision.reason)),
    };
    // The arguments are written afresh, so that a member that is given twice cannot show the rules
    // one value and the tool another.
    let arguments = call.parsed_or_empty();
    let checked = CheckedCall {
        key: decision.key,
        arguments: numbers::to_string(&arguments),
        tool: tool.clone(),
    };
    let question = |reason: String, for_user: bool| Question {
        kind: "tool".into(),
        reason,
        subject: numbers::to_string(&json!({"tool": tool.name, "arguments": arguments})),
        timeout: for_user.then_some(tool.declared.confirm_timeout),
        for_user,
        tool_call: (!call.id.is_empty()).then(|| text::excerpt(&call.id, MAX_CALL_ID_BYTES)),
    };
    let has_user = effects.context().spec.provenance.user().is_some();
    let needs_operator = decision.verdict == Verdict::RequireApproval;
    let mut questions = VecDeque::new();
    // An operator confirms for a run that has no user, and is asked only once.
    if tool.info.confirm && (has_user || !needs_operator) {
        let reason = format!("a call of `{}` needs confirmation", tool.name);
        questions.push_back(question(reason, has_user));
    }
    if needs_operator {
        questions.push_back(question(decision.reason, false));
    }
    if questions.is_empty() {
        return Ok(ToolCallVerdict::Allowed(checked));
    }
    Ok(ToolCallVerdict::NeedsApproval(checked, questions))
}

/// Like [`check_tool_call`], but also waits for any reviewer. The inner error is for the model.
pub async fn check_and_ask(
    effects: &mut Effects,
    call: &ToolCall,
    offered: &[OfferedTool],
) -> EffectResult<Result<CheckedCall, String>> {
    let (checked, questions) = match check_tool_call(effects, call, offered).await? {
        ToolCallVerdict::Allowed(checked) => return Ok(Ok(checked)),
        ToolCallVerdict::Denied(reason) => return Ok(Err(reason)),
        ToolCallVerdict::NeedsApproval(checked, questions) => (checked, questions),
    };
    for question in questions {
        let for_user = question.for_user;
        let decision: Decision = result_of(ask_reviewer(effects, question).await)?;
        if !decision.approved {
            return Ok(Err(rejection(&decision, for_user)));
        }
    }
    Ok(Ok(checked))
}

const REJECTED_BY_USER: &str = "the user rejected this call.";

/// Whether a tool's error, as the model was told it, is that the end user declined the call.
pub fn is_rejection_by_user(error: &str) -> bool {
    error.starts_with(REJECTED_BY_USER)
}

/// What the model is told of a call that was not approved.
fn rejection(decision: &Decision, for_user: bool) -> String {
    let verdict = match &decision.by {
        None if for_user => return "the user did not confirm this call in time".into(),
        Some(by) if is_end_user(by) => REJECTED_BY_USER,
        _ => "a reviewer rejected this call.",
    };
    let message = format!("{verdict} {}", decision.comment);
    message.trim_end().into()
}

/// Performs the `tool-claim` effect. `tool` is `None` if no offered tool has the call's name.
async fn decide(
    effects: &mut Effects,
    call: &ToolCall,
    tool: Option<&OfferedTool>,
    offered: &[OfferedTool],
) -> EffectResult<Answer> {
    let arguments = Value::from(call.arguments.as_str()).to_string();
    let mut effect = effects
        .begin(EffectRequest::new("tool-claim", &call.name, &arguments))
        .await?;
    let context = effects.context();
    if let Some((limit, allowed)) = reached_limit(context, &effect, tool) {
        let error = context.over_limit(limit, allowed, "the run");
        return Err(effect.stop_at_limit(effects, limit, error).await);
    }
    let (verdict, reason) = match tool {
        Some(tool) => evaluate(context, &effect, call, tool).await?,
        None => {
            let known = text::choices(offered.iter().map(|tool| &tool.name));
            let reason = format!(
                "there is no tool `{:.80}`; the tools are {known}",
                call.name
            );
            (Verdict::Deny, reason)
        }
    };

    // A denied call counts too.
    let source = format!("tool:{}", tool.map_or("", |tool| &tool.name));
    let one_call = Amounts::from(Usage {
        tool_calls: 1,
        ..Usage::default()
    });
    if shares_a_limit_on_calls(context) {
        let refusal;
        (effect, refusal) = spend(effects, effect, source, one_call).await?;
        if let Some(refusal) = refusal {
            return effect.complete(effects, Err(refusal)).await;
        }
    } else {
        effect.charge_unreserved(source, one_call).await?;
    }

    let decision = ToolDecision {
        key: effect.id().into(),
        verdict,
        reason,
    };
    report(effects.context(), &mut effect, call, &decision).await?;
    effect.complete(effects, text::to_json(decision)).await
}

/// The limit of the run's own that this call would go over, and its value.
fn reached_limit(
    context: &RunContext,
    effect: &OpenEffect,
    tool: Option<&OfferedTool>,
) -> Option<(Limit, u64)> {
    let spec = &context.spec;
    if effect.usage().tool_calls >= spec.budget.max_tool_calls {
        return Some((Limit::MaxToolCalls, spec.budget.max_tool_calls));
    }
    let inherited_depth = spec
        .provenance
        .budgets
        .max_recursion_depth
        .unwrap_or(u64::MAX);
    let max_depth = spec.budget.max_recursion_depth.min(inherited_depth);
    let is_agent = matches!(tool?.declared.kind, ToolKind::Agent(..));
    (is_agent && spec.depth >= max_depth).then_some((Limit::MaxRecursionDepth, max_depth))
}

fn shares_a_limit_on_calls(context: &RunContext) -> bool {
    let shared = &context.budgets().shared;
    shared
        .iter()
        .any(|budget| budget.allowance.get(Unit::ToolCalls).is_some())
}

/// The verdict of the tool's schema and the class's rules, with its reason.
async fn evaluate(
    context: &RunContext,
    effect: &OpenEffect,
    call: &ToolCall,
    tool: &OfferedTool,
) -> Result<(Verdict, String)> {
    let arguments = match call.parsed() {
        Ok(arguments) => arguments,
        Err(fault) => return Ok((Verdict::Deny, fault)),
    };
    if let Err(invalid) = tool.check_arguments(&numbers::to_string(&arguments)).await {
        return Ok((Verdict::Deny, invalid.message().into()));
    }
    if context.class.agent.rules.is_empty() {
        return Ok((Verdict::Allow, String::new()));
    }

    let input = match numbers::parse::<Value>(&effect.trusted_input(context).await?) {
        Ok(Value::Null) | Err(_) => json!({}),
        Ok(input) => input,
    };
    let spec = &context.spec;
    let variables = json!({
        "args": arguments,
        "tool": {
            "name": tool.name,
            "kind": tool.declared.kind.name(),
            "repeatable": tool.info.repeatable,
            "read_only": tool.info.read_only,
        },
        "run": {
            "id": spec.id,
            "class": context.class.name,
            "name": spec.name,
            "handler": spec.handler,
            "depth": spec.depth,
            "input": input,
            "usage": effect.usage(),
            "principal": spec.provenance.principal,
            "user": spec.provenance.user().unwrap_or_default(),
        },
    });
    let rules = context.class.agent.rules.clone();
    let (verdict, reason) = tokio::task::spawn_blocking(move || evaluate_rules(&rules, &variables))
        .await
        .unwrap_or_else(|_| (Verdict::Deny, "the rules could not be evaluated".into()));
    if verdict == Verdict::Deny {
        return Ok((verdict, format!("this call is not allowed: {reason}")));
    }
    Ok((verdict, reason))
}

/// Sends the decision to the governor, and raises an incident for a denial.
async fn report(
    context: &RunContext,
    effect: &mut OpenEffect,
    call: &ToolCall,
    decision: &ToolDecision,
) -> Result<()> {
    let ToolDecision {
        key,
        verdict,
        reason,
    } = decision;
    let details = json!({
        "tool": text::excerpt(&call.name, 80),
        "arguments": text::excerpt(&call.arguments, 1024),
    });
    if *verdict == Verdict::Deny {
        let kind = IncidentKind::PolicyViolation;
        let incident = Incident::new(kind, Severity::Warning, reason, details.clone());
        effect.raise_incident(key, incident).await?;
    }
    let spec = &context.spec;
    let evaluation = Evaluation {
        seq: 0,
        actor: spec.actor_path(),
        handler: spec.handler.clone(),
        run: spec.id.clone(),
        principal: spec.provenance.principal.clone(),
        tool_call: Some(key.clone()),
        point: EvaluationPoint::ToolCall,
        policy: "guardrail".into(),
        verdict: *verdict,
        reason: (!reason.is_empty()).then(|| text::excerpt(reason, 1024)),
        context: details,
        at: effect.now(),
    };
    effect.report_evaluation(evaluation).await
}
