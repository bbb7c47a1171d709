//! A model call as an effect: reserved for, made, retried, charged and recorded.

use std::time::Duration;

use futures_util::FutureExt;
use serde_json::{Value, json};

use super::catalog::Offered;
use super::message::{Reply, Request, Stop};
use super::provider::{self, Draft, Exchange, Fault};
use crate::base::text;
use crate::manifest::Model;
use crate::metering::{Amounts, Need, Usage};
use crate::run::{
    Answer, Denial, Effect, EffectResult, Event, Journal, PlannedCall, Reservation, RunScope,
};
use crate::telemetry::SpanKind;
use crate::{ErrorKind, Result};

pub struct ModelCall<'a> {
    pub model: &'a Model,
    pub request: &'a Request,
    pub tools: &'a [Offered],
    /// The run's working time at which the time budget ends.
    pub until_ms: Option<u64>,
    /// Of the conversation so far, where an earlier call has shown that there are more than its size suggests.
    pub least_tokens_in: u64,
}

/// What came of one attempt.
enum Attempt {
    Answered(Reply),
    Failed(Fault),
    Denied(Denial),
}

/// The bounds of one attempt.
struct Bounds {
    time_left: Option<Duration>,
    max_tokens: u64,
    /// What it is taken to use if no answer is seen.
    estimate: Usage,
}

pub fn out_of_time() -> crate::Error {
    ErrorKind::BudgetTime.error("the agent's time budget is used up; give it a larger one")
}

impl ModelCall<'_> {
    fn need(&self, body: &Value) -> Need {
        let prices = &self.model.prices;
        let size = body.to_string().len();
        let tokens_in = Draft::estimate(size).max(self.least_tokens_in);
        Need {
            tokens_in,
            // No token is shorter than a byte.
            most_tokens_in: tokens_in.max(size as u64),
            tokens_out: self
                .request
                .max_tokens
                .map_or(self.model.max_tokens, |tokens| tokens.get().into()),
            flexible: self.request.max_tokens.is_none(),
            fixed: Amounts::default(),
            price_in: prices
                .input
                .max(prices.cache_write)
                .unwrap_or_default()
                .nanos(),
            price_out: prices.output.unwrap_or_default().nanos(),
        }
    }

    fn time_left(&self, journal: &Journal) -> Option<Duration> {
        self.until_ms
            .map(|until| Duration::from_millis(until.saturating_sub(journal.working_ms())))
    }
}

impl RunScope {
    /// Its result is a [`Reply`]. `identity` tells it from another call in the same place.
    pub(super) async fn call_model(
        &mut self,
        call: &ModelCall<'_>,
        identity: &str,
    ) -> EffectResult<Answer> {
        let (effect, mut journal) = self.begin("model", &call.model.name, identity).await?;
        loop {
            journal = self.back_off(journal, &effect).await?;
            let time_left = call.time_left(&journal);
            let failures = journal.state().step_failures();
            if time_left == Some(Duration::ZERO) {
                return self.record(journal, effect, Err(out_of_time())).await;
            }
            if let Err(refusal) = self.check_isolation() {
                return self.record(journal, effect, Err(refusal)).await;
            }
            let body = provider::body(call.model, call.request, call.tools);
            let deadline =
                time_left.map(|left| self.runs.cells.clock.monotonic().saturating_add(left));
            let plan = PlannedCall {
                source: format!("model:{}", call.model.name),
                need: call.need(&body),
                unknown_price: call.model.check_prices().err(),
                deadline,
            };
            let Reservation {
                call: open_call,
                outcome,
            } = self.reserve(journal, &effect, plan).boxed().await?;
            let time_left =
                deadline.map(|deadline| deadline.saturating_sub(self.runs.cells.clock.monotonic()));
            let (attempt, usage) = match outcome {
                Err(denial) => (Attempt::Denied(denial), Usage::default()),
                Ok(_) if time_left == Some(Duration::ZERO) => {
                    (Attempt::Denied(Denial::OutOfTime), Usage::default())
                }
                Ok(permit) => {
                    let bounds = Bounds {
                        time_left,
                        max_tokens: permit.tokens_out,
                        estimate: open_call.estimate,
                    };
                    let (attempt, usage) =
                        self.attempt_call(call, body, &effect, bounds).boxed().await;
                    let is_cut_off =
                        matches!(&attempt, Attempt::Answered(reply) if reply.stop == Stop::Length);
                    (
                        permit
                            .cut_by
                            .filter(|_| is_cut_off)
                            .map_or(attempt, Attempt::Denied),
                        usage,
                    )
                }
            };
            journal = self.journal().await?;
            crate::run::spending::charges::charge(&mut journal, open_call, usage.into()).await?;
            let error = match attempt {
                Attempt::Answered(reply) => {
                    let reply = text::to_json(reply).and_then(|json| {
                        text::payload(&json, "the model's answer", self.class.limits())
                    });
                    return self.record(journal, effect, reply).await;
                }
                Attempt::Failed(fault) => {
                    self.plan_retry(&mut journal, &effect, call, (fault, failures + 1))
                        .await?
                }
                Attempt::Denied(Denial::Limit(limit, error)) => {
                    return Err(self.hit_limit(journal, &effect, limit, error).await);
                }
                Attempt::Denied(Denial::Refused(refusal)) => Some(refusal),
                Attempt::Denied(Denial::OutOfTime) => Some(out_of_time()),
                Attempt::Denied(Denial::Interrupted) => None,
            };
            if let Some(error) = error {
                // Its own attempts are all that it gets, so the run's retries must not add more.
                return self
                    .record(journal, effect, Err(error.with_permanent(true)))
                    .await;
            }
            journal = self.check_interrupt(journal, &effect).await?;
        }
    }

    /// Notes a back-off, or else returns the error to end with.
    async fn plan_retry(
        &mut self,
        journal: &mut Journal,
        effect: &Effect,
        call: &ModelCall<'_>,
        (fault, failures): (Fault, u32),
    ) -> Result<Option<crate::Error>> {
        let asked = fault.retry_after;
        let error = fault.into_error(call.model);
        let Some(delay) = call
            .model
            .retry
            .after(failures, &error)
            .map(|usual| asked.unwrap_or(usual))
        else {
            return Ok(Some(error));
        };
        if call.time_left(journal).is_some_and(|left| left <= delay) {
            return Ok(Some(out_of_time().context(error.message())));
        }
        let retrying = Event::EffectRetrying {
            effect: effect.clone(),
            error,
            retry_at: journal.now() + delay,
        };
        journal.append(retrying).await.map(|()| None)
    }

    async fn attempt_call(
        &mut self,
        call: &ModelCall<'_>,
        body: Value,
        effect: &Effect,
        Bounds {
            time_left,
            max_tokens,
            estimate,
        }: Bounds,
    ) -> (Attempt, Usage) {
        let model = call.model;
        let clock = &self.runs.cells.clock;
        let mut draft = Draft::default();
        let scrubber = model
            .endpoint
            .url("")
            .map(|url| model.endpoint.grants.secrets.scrubber(&url))
            .unwrap_or_default();
        let feed = self.runs.live_text.transcript(&self.run, clock.now());
        let mut live = scrubber.clone();
        feed.start(effect.number, &model.name);
        let mut show = |text: &str, is_last| {
            let text = live.push(text.as_bytes(), is_last);
            if !text.is_empty() {
                feed.push(&String::from_utf8_lossy(&text));
            }
        };
        let egress = &*self.runs.sandbox.egress;
        let on_text = &mut |text: &str| show(text, false);
        let span = text::random_id();
        let began_at = clock.now();
        let exchange = Exchange {
            model,
            egress,
            clock,
            trace: self.span(&span),
            max_tokens,
            on_text,
        };
        let limit = time_left
            .or((!model.stream).then_some(model.timeout))
            .unwrap_or(Duration::MAX);
        let failure = tokio::select! {
            result = exchange.run(body, &mut draft) => result.err().map(Attempt::Failed),
            () = clock.sleep(limit) => {
                Some(if time_left.is_some() { Attempt::Denied(Denial::OutOfTime) } else { Attempt::Failed(Fault::timeout(limit)) })
            }
            () = self.stopping() => Some(Attempt::Denied(Denial::Interrupted)),
        };
        // The provider may well bill a call that was given up on before it said anything.
        let was_abandoned = failure.as_ref().is_some_and(
            |end| !matches!(end, Attempt::Failed(fault) if fault.cause != "provider_timeout"),
        );
        let usage = if was_abandoned && !draft.has_begun() {
            estimate
        } else {
            draft.usage(&model.prices, estimate.tokens_in, failure.is_none())
        };
        let error = match &failure {
            Some(Attempt::Failed(fault)) => {
                Some(crate::Error::custom(fault.cause, "the call failed"))
            }
            Some(_) => Some(ErrorKind::Cancelled.error("the call was given up")),
            None => None,
        };
        self.end_span(&span, SpanKind::Client, began_at, error.as_ref(), || {
            let attributes = json!({
                "gen_ai.operation.name": "chat",
                "gen_ai.provider.name": model.provider,
                "gen_ai.request.model": model.id, "gen_ai.request.max_tokens": max_tokens,
                "gen_ai.request.temperature": call.request.temperature,
                "gen_ai.usage.input_tokens": usage.tokens_in, "gen_ai.usage.output_tokens": usage.tokens_out,
                "torpor.cost_usd": usage.cost_nanousd as f64 / 1e9, "torpor.effect": effect.id,
            });
            (format!("chat {}", model.id), attributes)
        });
        let attempt = failure.unwrap_or_else(|| {
            show("", true);
            Attempt::Answered(draft.into_reply(usage, &scrubber, effect.number))
        });
        (attempt, usage)
    }
}
