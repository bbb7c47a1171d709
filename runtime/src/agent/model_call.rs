//! A model call as an effect: reserved for, made, retried, charged and recorded.

use std::time::Duration;

use serde_json::{Value, json};

use super::catalog::Offered;
use super::message::{Reply, Request, Stop};
use super::provider::{self, Draft, Exchange, Fault};
use crate::app::Model;
use crate::run::{Answer, Effect, Event, Flow, Journal, Need, RunScope, Usage, cost};
use crate::{ErrorKind, Limit, Result, text};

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
    OutOfTime,
    /// The run is to stop.
    Stopped,
}

pub fn out_of_time() -> crate::Error {
    ErrorKind::BudgetTime.error("the agent's time budget is used up; give it a larger one")
}

impl ModelCall<'_> {
    fn need(&self, body: &Value) -> Need {
        let (prices, size) = (&self.model.prices, body.to_string().len());
        let tokens_in = Draft::estimate(size).max(self.least_tokens_in);
        Need {
            tokens_in,
            tokens_out: self.request.max_tokens.map_or(self.model.max_tokens, |tokens| tokens.get().into()),
            flexible: self.request.max_tokens.is_none(),
            fixed_cost: cost(tokens_in, prices.input.max(prices.cache_write.unwrap_or_default()).nanos()),
            price_out: prices.output.nanos(),
        }
    }

    fn time_left(&self, journal: &Journal) -> Option<Duration> {
        self.until_ms
            .map(|until| Duration::from_millis(until.saturating_sub(journal.state().working_ms_at(journal.now()))))
    }
}

impl RunScope {
    /// Its result is a [`Reply`]. `identity` tells it from another call in the same place.
    pub(super) async fn call_model(&mut self, call: &ModelCall<'_>, identity: &str) -> Flow<Answer> {
        let (effect, mut journal) = self.begin("model", &call.model.name, identity).await?;
        loop {
            journal = self.back_off(journal, &effect).await?;
            let (time_left, failures) = (call.time_left(&journal), journal.state().step_failures());
            if time_left == Some(Duration::ZERO) {
                return self.record(journal, effect, Err(out_of_time())).await;
            }
            let body = provider::body(call.model, call.request, call.tools);
            let (need, claim) = (call.need(&body), format!("{}:{}:{failures}", self.spec.id, effect.id));
            let reserved = self.reserve(journal, &effect, need).await?;
            let (granted, mut usage) = (self.draw_quotas(&claim, reserved, need.flexible).await?, Usage::default());
            let attempt = match granted {
                Ok(granted) => {
                    Ok(Box::pin(self.attempt_call(call, body, (&effect, time_left), granted, &mut usage)).await)
                }
                Err(refusal) => Err(refusal),
            };
            journal = self.journal().await?;
            journal.charge(effect.number, format!("model:{}", call.model.name), usage).await?;
            self.settle_quotas(&mut journal, &claim, usage).await?;
            let error = match attempt {
                Ok(Attempt::Answered(reply)) if reply.stop == Stop::Length && reserved.tokens_out < need.tokens_out => {
                    let shortfall = self.binding_limit(&journal, need, reserved).await?;
                    return Err(self.hit_limit(journal, &effect, shortfall).await);
                }
                Ok(Attempt::Answered(reply)) => {
                    let reply = text::to_json(reply)
                        .and_then(|json| text::payload(&json, "the model's answer", self.class.limits()));
                    return self.record(journal, effect, reply).await;
                }
                Ok(Attempt::Stopped) => None,
                Ok(Attempt::Failed(fault)) => {
                    self.plan_retry(&mut journal, &effect, call, (fault, failures + 1)).await?
                }
                Ok(Attempt::OutOfTime) => Some(out_of_time()),
                Err(refusal) => Some(refusal),
            };
            if let Some(error) = error {
                // Its own attempts are all that it gets, so the run's retries must not add more.
                return self.record(journal, effect, Err(error.with_permanent(true))).await;
            }
            journal = self.heed(journal, &effect).await?;
        }
    }

    /// The limit for which a call got fewer tokens than it wanted.
    async fn binding_limit(&self, journal: &Journal, need: Need, reserved: Usage) -> Result<(Limit, u64)> {
        let root = crate::run::cell(self.run.app(), &self.spec.root)?;
        let root = if root == self.run { journal.head.clone() } else { self.runs.head(&root).await? };
        let (own, root) = (self.spec.budget, root.state.spec.budget);
        let (tokens, money) =
            (own.max_tokens_out.min(root.max_tokens_out), own.max_cost_nanousd.min(root.max_cost_nanousd));
        let spent = journal.state().usage;
        let by_tokens = money == u64::MAX || need.price_out == 0 || spent.tokens_out.max(reserved.tokens_out) >= tokens;
        Ok(if by_tokens { (Limit::MaxTokensOut, tokens) } else { (Limit::MaxCost, money) })
    }

    /// Notes a back-off, or else returns the error to end with.
    async fn plan_retry(
        &mut self,
        journal: &mut Journal,
        effect: &Effect,
        call: &ModelCall<'_>,
        (fault, failures): (Fault, u32),
    ) -> Result<Option<crate::Error>> {
        let (asked, error) = (fault.retry_after, fault.into_error(call.model));
        let Some(delay) = call.model.retry.after(failures, &error).map(|usual| asked.unwrap_or(usual)) else {
            return Ok(Some(error));
        };
        if call.time_left(journal).is_some_and(|left| left <= delay) {
            return Ok(Some(out_of_time().context(error.message())));
        }
        let retrying = Event::EffectRetrying { effect: effect.clone(), error, retry_at: journal.now() + delay };
        journal.append(retrying).await.map(|()| None)
    }

    async fn attempt_call(
        &mut self,
        call: &ModelCall<'_>,
        body: Value,
        (effect, time_left): (&Effect, Option<Duration>),
        granted: Usage,
        usage: &mut Usage,
    ) -> Attempt {
        let (model, clock, mut draft) = (call.model, &self.runs.cells.clock, Draft::default());
        let scrubber =
            model.endpoint.url("").map(|url| model.endpoint.grants.secrets.scrubber(&url)).unwrap_or_default();
        let (feed, mut live) = (self.runs.tokens.feed(&self.run, clock.now()), scrubber.clone());
        feed.push("start", json!({"effect": effect.number, "model": model.name}).to_string());
        let mut show = |text: &str, is_last| {
            let text = live.push(text.as_bytes(), is_last);
            if !text.is_empty() {
                feed.push("text", Value::from(String::from_utf8_lossy(&text)).to_string());
            }
        };
        let (egress, on_text) = (&*self.runs.sandbox.egress, &mut |text: &str| show(text, false));
        let exchange = Exchange { model, egress, clock, max_tokens: granted.tokens_out, on_text };
        let limit = time_left.or((!model.stream).then_some(model.timeout)).unwrap_or(Duration::MAX);
        let failure = tokio::select! {
            result = exchange.run(body, &mut draft) => result.err().map(Attempt::Failed),
            () = clock.sleep_until(clock.now() + limit) => {
                Some(if time_left.is_some() { Attempt::OutOfTime } else { Attempt::Failed(Fault::timeout(limit)) })
            }
            () = self.stopping() => Some(Attempt::Stopped),
        };
        *usage = draft.usage(&model.prices, granted.tokens_in, failure.is_none());
        failure.unwrap_or_else(|| {
            show("", true);
            Attempt::Answered(draft.into_reply(*usage, &scrubber, effect.number))
        })
    }
}
