//! A model call as an effect: it is reserved for, made, retried, charged and recorded.

use std::time::Duration;

use futures_util::FutureExt;
use serde_json::{Value, json};

use super::Operation;
use super::live::LiveAnswer;
use super::need::{has_reached, need_of};
use super::send::send;
use crate::agent::provider::{Draft, Exchange, Fault, Outgoing};
use crate::base::text;
use crate::manifest::{Learned, Model};
use crate::metering::{Need, Usage};
use crate::run::{
    Answer, Cut, Denial, Effect, EffectResult, Effects, EndedSpan, OpenEffect, PlannedCall,
    Reservation, RunContext, reserve_call,
};
use crate::sandbox::egress::Scrubber;
use crate::telemetry::SpanKind;
use crate::{Error, ErrorKind, Result};

pub struct ModelCall<'a> {
    pub model: &'a Model,
    pub operation: &'a dyn Operation,
    /// The run's working time at which the time budget ends.
    pub until_ms: Option<u64>,
}

/// How one attempt ended.
enum Attempt {
    Answered {
        /// The effect's result.
        result: Result<String>,
        /// Whether the answer stopped at the cap that the accounts granted.
        has_used_grant: bool,
    },
    /// The answer was cut off at a share of this many tokens.
    OutgrewShare(u64),
    Failed(Fault),
    Denied(Denial),
}

/// The bounds of one attempt.
struct Bounds {
    time_left: Option<Duration>,
    max_tokens: u64,
    /// Whether the call can do with a lower cap than `max_tokens`.
    is_flexible: bool,
    /// What the attempt is taken to have used if no answer is seen.
    estimate: Usage,
}

fn out_of_time() -> Error {
    ErrorKind::BudgetTime.error("the agent's time budget is used up; give it a larger one")
}

/// Removes the model's secrets from its answers.
pub(super) fn scrubber_of(model: &Model) -> Scrubber {
    match model.endpoint.url("") {
        Ok(url) => model.endpoint.grants.secrets.scrubber(&url),
        Err(_) => Scrubber::default(),
    }
}

impl ModelCall<'_> {
    /// Performs an effect that has begun, and answers with the operation's result.
    pub async fn perform(
        &self,
        effects: &mut Effects,
        mut effect: OpenEffect,
    ) -> EffectResult<Answer> {
        let mut too_few_tokens_out = 0;
        loop {
            effect = effect.back_off(effects).await?;
            let time_left = self.time_left(&effect);
            if time_left == Some(Duration::ZERO) {
                return effect.complete(effects, Err(out_of_time())).await;
            }
            if let Err(refusal) = effects.context().check_isolation() {
                return effect.complete(effects, Err(refusal)).await;
            }
            let learned = self.model.learned.lock().clone();
            let request = match self.operation.write(&learned.quirks) {
                Ok(outgoing) => (outgoing, learned),
                Err(refusal) => {
                    return effect
                        .complete(effects, Err(refusal.with_permanent(true)))
                        .await;
                }
            };
            let failures = effect.failures();
            let attempt;
            (effect, attempt) = self
                .metered_attempt(effects, effect, request, time_left, too_few_tokens_out)
                .await?;

            let final_error = match attempt {
                Attempt::Answered { result, .. } => {
                    let limits = effects.context().limits();
                    let result =
                        result.and_then(|json| text::payload(&json, "the model's answer", limits));
                    return effect.complete(effects, result).await;
                }
                Attempt::OutgrewShare(tokens) => {
                    effects.context().note(format_args!(
                        "the answer of `{}` outgrew its share of {tokens} tokens; asking again \
                         with all that is left",
                        self.model.name
                    ));
                    too_few_tokens_out = tokens;
                    None
                }
                Attempt::Failed(fault) => self.plan_retry(&mut effect, fault, failures + 1).await?,
                Attempt::Denied(Denial::Limit(limit, error)) => {
                    return Err(effect.stop_at_limit(effects, limit, error).await);
                }
                Attempt::Denied(Denial::Refused(refusal)) => Some(refusal),
                Attempt::Denied(Denial::OutOfTime) => Some(out_of_time()),
                Attempt::Denied(Denial::Interrupted) => None,
            };
            if let Some(error) = final_error {
                // The call has had all its attempts, so the run's retries must not add more.
                return effect
                    .complete(effects, Err(error.with_permanent(true)))
                    .await;
            }
            effect = effect.check_interrupt(effects).await?;
        }
    }

    /// Reserves for one attempt, makes it, and charges what it used in the turn that is returned.
    async fn metered_attempt(
        &self,
        effects: &Effects,
        effect: OpenEffect,
        request: (Outgoing, Learned),
        time_left: Option<Duration>,
        too_few_tokens_out: u64,
    ) -> EffectResult<(OpenEffect, Attempt)> {
        let context = effects.context();
        let clock = context.clock();
        let tokens = self.operation.tokens(request.0.body.size());
        let need = Need {
            too_few_tokens_out,
            ..need_of(self.model, &tokens, &request.1)
        };
        let deadline = time_left.map(|left| clock.monotonic().saturating_add(left));
        let plan = PlannedCall {
            source: format!("model:{}", self.model.name),
            need,
            unknown_price: self.model.check_prices().err(),
            deadline,
            ..PlannedCall::default()
        };
        let (pending, Reservation { call, outcome }) =
            reserve_call(effects, effect, plan).boxed().await?;

        let time_left = deadline.map(|deadline| deadline.saturating_sub(clock.monotonic()));
        let speaker = self
            .operation
            .is_live_text()
            .then(|| context.start_live_call(pending.effect().number, &self.model.name));
        let mut live = LiveAnswer::new(speaker, self.model);
        let (attempt, usage) = match outcome {
            Err(denial) => (Attempt::Denied(denial), Usage::default()),
            Ok(_) if time_left == Some(Duration::ZERO) => {
                (Attempt::Denied(Denial::OutOfTime), Usage::default())
            }
            Ok(permit) => {
                let bounds = Bounds {
                    time_left,
                    max_tokens: permit.tokens_out,
                    is_flexible: need.flexible,
                    estimate: call.estimate,
                };
                let (attempt, usage) = self
                    .attempt(context, pending.effect(), request, bounds, &mut live)
                    .boxed()
                    .await;
                let has_used_grant =
                    matches!(attempt, Attempt::Answered { has_used_grant, .. } if has_used_grant);
                let attempt = match permit.cut_by.filter(|_| has_used_grant) {
                    Some(Cut::Limit(denial)) => Attempt::Denied(denial),
                    Some(Cut::Share) => Attempt::OutgrewShare(permit.tokens_out),
                    None => attempt,
                };
                (attempt, usage)
            }
        };
        let mut effect = pending.resume(effects).await?;
        effect.charge(call, usage.into()).await?;
        // An attempt that failed leaves the feed here, and its readers are told to discard it.
        match (live.speaker, &attempt) {
            (Some(speaker), Attempt::Answered { .. }) => effect.keep_written(speaker, false),
            (Some(speaker), Attempt::Denied(_)) => effect.keep_written(speaker, true),
            _ => {}
        }
        Ok((effect, attempt))
    }

    fn time_left(&self, effect: &OpenEffect) -> Option<Duration> {
        let left_ms = self.until_ms?.saturating_sub(effect.working_ms());
        Some(Duration::from_millis(left_ms))
    }

    /// Logs when to try again, or else returns the error to end with.
    async fn plan_retry(
        &self,
        effect: &mut OpenEffect,
        fault: Fault,
        failures: u32,
    ) -> Result<Option<Error>> {
        let asked_delay = fault.retry_after;
        let error = fault.into_error(self.model);
        let Some(default_delay) = self.model.retry.after(failures, &error) else {
            return Ok(Some(error));
        };
        let delay = asked_delay.unwrap_or(default_delay);
        if self.time_left(effect).is_some_and(|left| left <= delay) {
            return Ok(Some(out_of_time().context(error.message())));
        }
        let retry_at = effect.now() + delay;
        effect.log_retry(error, retry_at).await?;
        Ok(None)
    }

    /// Sends the request once. Returns how that ended, and what to charge for it.
    async fn attempt(
        &self,
        context: &RunContext,
        effect: &Effect,
        request: (Outgoing, Learned),
        bounds: Bounds,
        live: &mut LiveAnswer,
    ) -> (Attempt, Usage) {
        let model = self.model;
        let clock = context.clock();
        let scrubber = scrubber_of(model);
        let span_id = text::random_id();
        let started_at = clock.now();
        let on_text = &mut |reasoning: &str, text: &str| live.push(reasoning, text);
        let mut exchange = Exchange {
            model,
            egress: context.egress(),
            clock,
            trace: context.span(None, &span_id),
            max_tokens: bounds.max_tokens,
            on_text,
        };
        // A stream is timed by the gaps between its chunks, within the exchange.
        let timeout = match bounds.time_left {
            Some(time_left) => time_left,
            None if request.0.is_stream => Duration::MAX,
            None => model.timeout,
        };
        let body_bytes = request.0.body.size();
        let mut draft = Draft::default();
        let sending = send(
            self.operation,
            &mut exchange,
            request,
            bounds.is_flexible,
            &mut draft,
        );
        let failure = tokio::select! {
            result = sending => result.err().map(Attempt::Failed),
            () = clock.sleep(timeout) => match bounds.time_left {
                Some(_) => Some(Attempt::Denied(Denial::OutOfTime)),
                None => Some(Attempt::Failed(Fault::timeout(timeout))),
            },
            () = context.stopping() => Some(Attempt::Denied(Denial::Interrupted)),
        };

        let max_tokens = exchange.max_tokens;

        // The provider may well bill a call that was abandoned before it had sent anything.
        let was_abandoned = match &failure {
            Some(Attempt::Failed(fault)) => fault.cause == "provider_timeout",
            Some(_) => true,
            None => false,
        };
        let usage = if was_abandoned && !draft.has_begun() {
            bounds.estimate
        } else {
            // A refusal may have made the operation ask for less than was reserved.
            let estimate_in = self.operation.tokens(body_bytes).estimate_in;
            draft.usage(&model.prices, estimate_in, failure.is_none())
        };
        let failure = failure.or_else(|| draft.take_failure().map(Attempt::Failed));
        let error = failure.as_ref().map(|failure| match failure {
            Attempt::Failed(fault) => Error::custom(fault.cause, "the call failed"),
            _ => ErrorKind::Cancelled.error("the call was given up"),
        });
        let span = EndedSpan {
            parent: None,
            id: &span_id,
            kind: SpanKind::Client,
            started_at,
            error: error.as_ref(),
        };
        context.end_span(span, || self.describe_span(effect, max_tokens, usage));

        if let Some(failure) = failure {
            return (failure, usage);
        }
        live.flush();
        let answered = Attempt::Answered {
            has_used_grant: draft.is_cut_off()
                && max_tokens == bounds.max_tokens
                && has_reached(max_tokens, usage),
            result: self
                .operation
                .result(draft, usage, &scrubber, effect.number),
        };
        (answered, usage)
    }

    fn describe_span(&self, effect: &Effect, max_tokens: u64, usage: Usage) -> (String, Value) {
        let operation = self.operation.name();
        let (name, mut attributes) = span_attributes(self.model, operation, max_tokens, usage);
        attributes["torpor.effect"] = effect.id.clone().into();
        for (name, value) in self
            .operation
            .attributes()
            .as_object()
            .into_iter()
            .flatten()
        {
            attributes[name] = value.clone();
        }
        (name, attributes)
    }
}

/// The name of a call's span, and the attributes that all calls have.
pub(super) fn span_attributes(
    model: &Model,
    operation: &str,
    max_tokens: u64,
    usage: Usage,
) -> (String, Value) {
    let attributes = json!({
        "gen_ai.operation.name": operation,
        "gen_ai.provider.name": model.provider,
        "gen_ai.request.model": model.id,
        "gen_ai.request.max_tokens": max_tokens,
        "gen_ai.usage.input_tokens": usage.tokens_in,
        "gen_ai.usage.output_tokens": usage.tokens_out,
        "torpor.cost_usd": usage.cost_nanousd as f64 / 1e9,
    });
    (format!("{operation} {}", model.id), attributes)
}
