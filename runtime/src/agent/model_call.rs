//! A model call as an effect: it is reserved for, made, retried, charged and recorded.

use std::time::Duration;

use futures_util::FutureExt;
use serde_json::{Value, json};

use super::catalog::OfferedTool;
use super::message::{Reply, Request, Stop};
use super::provider::{self, Body, Draft, Exchange, Fault};
use crate::base::text;
use crate::manifest::Model;
use crate::metering::{Amounts, Need, Usage};
use crate::run::{
    Answer, Denial, Effect, EffectRequest, EffectResult, Effects, EndedSpan, OpenEffect,
    PlannedCall, Reservation, RunContext, reserve_call,
};
use crate::telemetry::SpanKind;
use crate::{Error, ErrorKind, Result};

pub struct ModelCall<'a> {
    pub model: &'a Model,
    pub request: &'a Request,
    pub tools: &'a [OfferedTool],
    /// The run's working time at which the time budget ends.
    pub until_ms: Option<u64>,
    /// An earlier call may have shown that the conversation has more tokens than its size suggests.
    pub min_tokens_in: u64,
}

/// How one attempt ended.
enum Attempt {
    Answered(Reply),
    Failed(Fault),
    Denied(Denial),
}

/// The bounds of one attempt.
struct Bounds {
    time_left: Option<Duration>,
    max_tokens: u64,
    /// What the attempt is taken to have used if no answer is seen.
    estimate: Usage,
}

fn out_of_time() -> Error {
    ErrorKind::BudgetTime.error("the agent's time budget is used up; give it a larger one")
}

impl ModelCall<'_> {
    /// Performs the `model` effect, and answers with a [`Reply`].
    pub async fn perform(&self, effects: &mut Effects) -> EffectResult<Answer> {
        let request = EffectRequest::new("model", &self.model.name, "null").with_live_text();
        let mut effect = effects.begin(request).await?;
        loop {
            effect = effect.back_off(effects).await?;
            let time_left = self.time_left(&effect);
            if time_left == Some(Duration::ZERO) {
                return effect.complete(effects, Err(out_of_time())).await;
            }
            if let Err(refusal) = effects.context().check_isolation() {
                return effect.complete(effects, Err(refusal)).await;
            }
            let failures = effect.failures();
            let attempt;
            (effect, attempt) = self.metered_attempt(effects, effect, time_left).await?;

            let final_error = match attempt {
                Attempt::Answered(reply) => {
                    let limits = effects.context().limits();
                    let reply = text::to_json(reply)
                        .and_then(|json| text::payload(&json, "the model's answer", limits));
                    return effect.complete(effects, reply).await;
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
        time_left: Option<Duration>,
    ) -> EffectResult<(OpenEffect, Attempt)> {
        let context = effects.context();
        let clock = context.clock();
        let body = provider::body(self.model, self.request, self.tools);
        let deadline = time_left.map(|left| clock.monotonic().saturating_add(left));
        let plan = PlannedCall {
            source: format!("model:{}", self.model.name),
            need: self.need(body.size()),
            unknown_price: self.model.check_prices().err(),
            deadline,
        };
        let (pending, Reservation { call, outcome }) =
            reserve_call(effects, effect, plan).boxed().await?;

        let time_left = deadline.map(|deadline| deadline.saturating_sub(clock.monotonic()));
        let (attempt, usage) = match outcome {
            Err(denial) => (Attempt::Denied(denial), Usage::default()),
            Ok(_) if time_left == Some(Duration::ZERO) => {
                (Attempt::Denied(Denial::OutOfTime), Usage::default())
            }
            Ok(permit) => {
                let bounds = Bounds {
                    time_left,
                    max_tokens: permit.tokens_out,
                    estimate: call.estimate,
                };
                let (mut attempt, usage) = self
                    .attempt(context, pending.effect(), body, bounds)
                    .boxed()
                    .await;
                // An answer that a limit has cut short counts as a denial by that limit.
                if let Some(denial) = permit.cut_by
                    && matches!(&attempt, Attempt::Answered(reply) if reply.stop == Stop::Length)
                {
                    attempt = Attempt::Denied(denial);
                }
                (attempt, usage)
            }
        };
        let mut effect = pending.resume(effects).await?;
        effect.charge(call, usage.into()).await?;
        Ok((effect, attempt))
    }

    /// What a request with a body of `body_bytes` needs from the accounts.
    fn need(&self, body_bytes: usize) -> Need {
        let prices = &self.model.prices;
        let tokens_in = Draft::estimate(body_bytes).max(self.min_tokens_in);
        let asked_tokens_out = self
            .request
            .max_tokens
            .map(|tokens| u64::from(tokens.get()));
        Need {
            tokens_in,
            // No token is shorter than a byte.
            most_tokens_in: tokens_in.max(body_bytes as u64),
            tokens_out: asked_tokens_out.unwrap_or(self.model.max_tokens),
            flexible: asked_tokens_out.is_none(),
            fixed: Amounts::default(),
            price_in: prices
                .input
                .max(prices.cache_write)
                .unwrap_or_default()
                .nanos(),
            price_out: prices.output.unwrap_or_default().nanos(),
        }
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
        body: Body,
        bounds: Bounds,
    ) -> (Attempt, Usage) {
        let model = self.model;
        let clock = context.clock();
        let scrubber = match model.endpoint.url("") {
            Ok(url) => model.endpoint.grants.secrets.scrubber(&url),
            Err(_) => Default::default(),
        };
        let transcript = context.start_live_text(effect.number, &model.name);
        let mut live_scrubber = scrubber.clone();
        let mut show = |text: &str, is_last| {
            let text = live_scrubber.push(text.as_bytes(), is_last);
            if !text.is_empty() {
                transcript.push(&String::from_utf8_lossy(&text));
            }
        };

        let span_id = text::random_id();
        let started_at = clock.now();
        let on_text = &mut |text: &str| show(text, false);
        let exchange = Exchange {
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
            None if model.stream => Duration::MAX,
            None => model.timeout,
        };
        let mut draft = Draft::default();
        let failure = tokio::select! {
            result = exchange.run(body, &mut draft) => result.err().map(Attempt::Failed),
            () = clock.sleep(timeout) => match bounds.time_left {
                Some(_) => Some(Attempt::Denied(Denial::OutOfTime)),
                None => Some(Attempt::Failed(Fault::timeout(timeout))),
            },
            () = context.stopping() => Some(Attempt::Denied(Denial::Interrupted)),
        };

        // The provider may well bill a call that was abandoned before it had sent anything.
        let was_abandoned = match &failure {
            Some(Attempt::Failed(fault)) => fault.cause == "provider_timeout",
            Some(_) => true,
            None => false,
        };
        let usage = if was_abandoned && !draft.has_begun() {
            bounds.estimate
        } else {
            draft.usage(&model.prices, bounds.estimate.tokens_in, failure.is_none())
        };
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
        context.end_span(span, || {
            self.describe_span(effect, bounds.max_tokens, usage)
        });

        if let Some(failure) = failure {
            return (failure, usage);
        }
        show("", true);
        let reply = draft.into_reply(usage, &scrubber, effect.number);
        (Attempt::Answered(reply), usage)
    }

    fn describe_span(&self, effect: &Effect, max_tokens: u64, usage: Usage) -> (String, Value) {
        let attributes = json!({
            "gen_ai.operation.name": "chat",
            "gen_ai.provider.name": self.model.provider,
            "gen_ai.request.model": self.model.id,
            "gen_ai.request.max_tokens": max_tokens,
            "gen_ai.request.temperature": self.request.temperature,
            "gen_ai.usage.input_tokens": usage.tokens_in,
            "gen_ai.usage.output_tokens": usage.tokens_out,
            "torpor.cost_usd": usage.cost_nanousd as f64 / 1e9,
            "torpor.effect": effect.id,
        });
        (format!("chat {}", self.model.id), attributes)
    }
}
