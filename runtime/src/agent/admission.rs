//! What every tool call that a model chose goes through: its limits, its schema, the rules, approval and quotas.

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::catalog::Offered;
use super::message::ToolCall;
use crate::base::{numbers, text};
use crate::manifest::{Schema, ToolKind, Verdict, evaluate_rules};
use crate::metering::{Amounts, Need, Unit, Usage};
use crate::run::{
    Answer, Decision, Denial, Effect, EffectResult, Evaluation, EvaluationPoint, GovernorMessage,
    Journal, PlannedCall, Question, Reservation, RunScope, result_of,
};
use crate::telemetry::{Incident, IncidentKind, Severity};
use crate::{Error, Limit, Result};

/// A call that may be made.
pub struct Claim {
    /// The operation's reference: the same whenever this call is tried, and another for any other.
    pub key: String,
    /// As the rules saw them.
    pub arguments: String,
    pub tool: Offered,
}

/// What the log holds of a claim.
#[derive(Serialize, Deserialize)]
struct ToolDecision {
    key: String,
    verdict: Verdict,
    reason: String,
}

impl RunScope {
    /// The claim, with what a reviewer must be asked first; or what to tell the model.
    pub async fn rule(
        &mut self,
        call: &ToolCall,
        offered: &[Offered],
    ) -> EffectResult<Result<(Claim, Option<Question>), String>> {
        let tool = offered.iter().find(|tool| tool.name == call.name);
        let ToolDecision {
            key,
            verdict,
            reason,
        } = result_of(self.claim(call, tool, offered).await)?;
        let Some(tool) = tool.filter(|_| verdict != Verdict::Deny) else {
            return Ok(Err(reason));
        };
        // Written afresh, so that a member given twice cannot show the rules one value and the tool another.
        let arguments = call.parsed_or_empty();
        let question = (verdict == Verdict::RequireApproval).then(|| {
            let subject = numbers::to_string(&json!({"tool": tool.name, "arguments": arguments}));
            Question {
                kind: "tool".into(),
                reason,
                subject,
                timeout: None,
            }
        });
        Ok(Ok((
            Claim {
                key,
                arguments: numbers::to_string(&arguments),
                tool: tool.clone(),
            },
            question,
        )))
    }

    /// The claim, once any reviewer has approved it; or what to tell the model.
    pub(super) async fn admit(
        &mut self,
        call: &ToolCall,
        offered: &[Offered],
    ) -> EffectResult<Result<Claim, String>> {
        let (
            claim,
            Question {
                kind,
                reason,
                subject,
                ..
            },
        ) = match self.rule(call, offered).await? {
            Ok((claim, Some(question))) => (claim, question),
            other => return Ok(other.map(|(claim, _)| claim)),
        };
        let decision: Decision = result_of(self.approval(&kind, &reason, &subject, None).await)?;
        let rejected = || {
            format!("a reviewer rejected this call. {}", decision.comment)
                .trim_end()
                .into()
        };
        Ok(if decision.approved {
            Ok(claim)
        } else {
            Err(rejected())
        })
    }

    /// The claim, once its price and its quotas are paid; or what to tell the model.
    pub async fn pay(&mut self, claim: Claim) -> EffectResult<Result<Claim, String>> {
        if self.class.agent.quotas.is_empty() && claim.tool.tool.cost.nanos() == 0 {
            return Ok(Ok(claim));
        }
        let refusal: Option<String> = result_of(self.pay_for(&claim).await)?;
        Ok(refusal.map_or(Ok(claim), Err))
    }

    async fn claim(
        &mut self,
        call: &ToolCall,
        tool: Option<&Offered>,
        offered: &[Offered],
    ) -> EffectResult<Answer> {
        let (effect, mut journal) = self
            .begin(
                "tool-claim",
                &call.name,
                &Value::from(&*call.arguments).to_string(),
            )
            .await?;
        let budget = self.spec.budget;
        let is_agent = tool.is_some_and(|tool| matches!(tool.tool.kind, ToolKind::Agent(..)));
        let max_depth = budget.max_recursion_depth.min(
            self.spec
                .provenance
                .budgets
                .max_recursion_depth
                .unwrap_or(u64::MAX),
        );
        let reached = if journal.state().usage.tool_calls >= budget.max_tool_calls {
            Some((Limit::MaxToolCalls, budget.max_tool_calls))
        } else if is_agent && self.spec.depth >= max_depth {
            Some((Limit::MaxRecursionDepth, max_depth))
        } else {
            None
        };
        if let Some((limit, allowed)) = reached {
            let error = self.over_limit(limit, allowed, "the run");
            return Err(self.hit_limit(journal, &effect, limit, error).await);
        }
        let (verdict, reason) = match tool {
            Some(tool) => self.rule_on(&journal, call, tool).await?,
            None => {
                let known = text::choices(offered.iter().map(|tool| &tool.name));
                (
                    Verdict::Deny,
                    format!(
                        "there is no tool `{:.80}`; the tools are {known}",
                        call.name
                    ),
                )
            }
        };
        let source = format!("tool:{}", tool.map_or("", |tool| &tool.name));
        let one_call = Amounts::from(Usage {
            tool_calls: 1,
            ..Usage::default()
        });
        if self
            .spec
            .budgets()
            .shared
            .iter()
            .any(|budget| budget.allowance.get(Unit::ToolCalls).is_some())
        {
            let refusal;
            (journal, refusal) = self.spend(journal, &effect, source, one_call).await?;
            if let Some(refusal) = refusal {
                return self.record(journal, effect, Err(refusal)).await;
            }
        } else {
            let call = crate::run::spending::charges::OpenCall::unreserved(
                &journal,
                effect.number,
                source,
            )?;
            crate::run::spending::charges::charge(&mut journal, call, one_call).await?;
        }
        let ruling = ToolDecision {
            key: effect.id.clone(),
            verdict,
            reason,
        };
        self.account_for(&mut journal, call, &ruling).await?;
        self.record(journal, effect, text::to_json(ruling)).await
    }

    /// Has the evaluation recorded, and raises an incident for a denial.
    async fn account_for(
        &mut self,
        journal: &mut Journal,
        call: &ToolCall,
        ToolDecision {
            key,
            verdict,
            reason,
        }: &ToolDecision,
    ) -> Result<()> {
        let context = json!({"tool": text::excerpt(&call.name, 80), "arguments": text::excerpt(&call.arguments, 1024)});
        if *verdict == Verdict::Deny {
            crate::run::report::incidents::raise(
                journal,
                key,
                Incident::new(
                    IncidentKind::PolicyViolation,
                    Severity::Warning,
                    reason,
                    context.clone(),
                ),
            )
            .await?;
        }
        let evaluation = Evaluation {
            seq: 0,
            actor: self.spec.actor_path(),
            handler: self.spec.handler.clone(),
            run: self.spec.id.clone(),
            principal: self.spec.provenance.principal.clone(),
            tool_call: Some(key.clone()),
            point: EvaluationPoint::ToolCall,
            policy: "guardrail".into(),
            verdict: *verdict,
            reason: Some(text::excerpt(reason, 1024)).filter(|reason| !reason.is_empty()),
            context,
            at: journal.now(),
        };
        GovernorMessage::Evaluated(evaluation.into(), journal.state().usage.tool_calls)
            .post(journal.turn())
            .await
    }

    async fn rule_on(
        &mut self,
        journal: &Journal,
        call: &ToolCall,
        tool: &Offered,
    ) -> Result<(Verdict, String)> {
        let arguments = match call.parsed() {
            Ok(arguments) => arguments,
            Err(fault) => return Ok((Verdict::Deny, fault)),
        };
        let fits = match &tool.remote {
            Some(_) => Schema::compile(tool.info.input.clone())
                .await
                .and_then(|schema| schema.check(&numbers::to_string(&arguments), "the call")),
            None => tool
                .tool
                .schema
                .check(&numbers::to_string(&arguments), "the call"),
        };
        let rules = self.class.agent.rules.clone();
        if fits.is_err() || rules.is_empty() {
            return Ok(fits.map_or_else(
                |misfit| (Verdict::Deny, misfit.message().into()),
                |()| (Verdict::Allow, String::new()),
            ));
        }
        let input = numbers::parse(&self.trusted_input(journal).await?).unwrap_or(Value::Null);
        let spec = &self.spec;
        let variables = json!({
            "args": arguments,
            "tool": {"name": tool.name, "kind": tool.tool.kind.name(), "repeatable": tool.info.repeatable, "read_only": tool.info.read_only},
            "run": {
                "id": spec.id, "class": self.class.name, "name": spec.name, "handler": spec.handler, "depth": spec.depth,
                "input": if input.is_null() { json!({}) } else { input }, "usage": journal.state().usage,
                "principal": spec.provenance.principal,
            },
        });
        let failed = |_| (Verdict::Deny, "the rules could not be evaluated".into());
        Ok(
            match tokio::task::spawn_blocking(move || evaluate_rules(&rules, &variables))
                .await
                .unwrap_or_else(failed)
            {
                (Verdict::Deny, reason) => {
                    (Verdict::Deny, format!("this call is not allowed: {reason}"))
                }
                other => other,
            },
        )
    }

    /// Charges the tool's price and the quotas. Its result is `null`, or why a quota refuses.
    async fn pay_for(&mut self, claim: &Claim) -> EffectResult<Answer> {
        let (effect, journal) = self.begin("tool-grant", &claim.tool.name, "null").await?;
        let usage = Usage {
            cost_nanousd: claim.tool.tool.cost.nanos(),
            ..Usage::default()
        };
        let price = Amounts {
            usage,
            admitted_tool_calls: 1,
            ..Amounts::default()
        };
        let (journal, refusal) = self
            .spend(journal, &effect, format!("tool:{}", claim.tool.name), price)
            .await?;
        self.record(
            journal,
            effect,
            text::to_json(refusal.map(|refusal| refusal.to_string())),
        )
        .await
    }

    /// Charges what is known beforehand, in the turn that it returns, unless an account refuses that.
    async fn spend(
        &mut self,
        mut journal: Journal,
        effect: &Effect,
        source: String,
        fixed: Amounts,
    ) -> EffectResult<(Journal, Option<Error>)> {
        loop {
            let need = Need {
                fixed,
                ..Need::default()
            };
            let plan = PlannedCall {
                source: source.clone(),
                need,
                ..PlannedCall::default()
            };
            let Reservation { call, outcome } = self.reserve(journal, effect, plan).boxed().await?;
            journal = self.journal().await?;
            crate::run::spending::charges::charge(
                &mut journal,
                call,
                if outcome.is_ok() {
                    fixed
                } else {
                    Amounts::default()
                },
            )
            .await?;
            match outcome {
                Ok(_) => return Ok((journal, None)),
                Err(Denial::Refused(refusal)) => return Ok((journal, Some(refusal))),
                Err(Denial::Limit(limit, error)) => {
                    return Err(self.hit_limit(journal, effect, limit, error).await);
                }
                Err(Denial::Interrupted | Denial::OutOfTime) => {
                    journal = self.check_interrupt(journal, effect).await?
                }
            }
        }
    }
}
