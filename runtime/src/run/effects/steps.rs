//! Steps: the effects whose body is the guest's own code.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;
use tokio_util::task::AbortOnDropHandle;

use super::{Answer, EffectResult, Exit, RunScope, reason_to_stop, refuse};
use crate::base::retry::Retry;
use crate::base::text;
use crate::run::log::Journal;
use crate::run::log::{Effect, EffectMetadata, Event};
use crate::run::scheduling::Abort;
use crate::sandbox::bindings::run::{Attempt, StepState};
use crate::{ErrorKind, Result};

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Options {
    /// Without it a failure goes to the guest at once, and the run's retries apply.
    attempts: Option<NonZeroU32>,
    delay_ms: Option<u64>,
    max_delay_ms: Option<u64>,
    timeout_ms: Option<u64>,
    at_most_once: bool,
}

impl Options {
    fn retry(&self) -> Option<Retry> {
        let usual = Retry::default();
        let delay = self.delay_ms.map_or(usual.delay, Duration::from_millis);
        let max_delay = self
            .max_delay_ms
            .map_or(usual.max_delay.max(delay), Duration::from_millis);
        Some(Retry {
            attempts: self
                .attempts
                .map(u32::from)
                .or(self.at_most_once.then_some(1))?,
            delay,
            max_delay,
        })
    }
}

/// A step whose body the guest is executing.
pub struct OpenStep {
    pub(super) effect: Effect,
    pub(super) reached_outside: bool,
    options: Options,
    told_to_stop: bool,
    _timer: Option<AbortOnDropHandle<()>>,
}

impl RunScope {
    pub fn is_in_step(&self) -> bool {
        self.step.is_some()
    }

    pub(super) async fn begin_step(
        &mut self,
        name: &str,
        arguments: &str,
        options: &str,
    ) -> EffectResult<StepState> {
        self.step_draws = None;
        let options: Options = text::options(options).map_err(refuse)?;
        if options.at_most_once && options.attempts.is_some_and(|attempts| attempts.get() > 1) {
            let message =
                "a step that runs at most once cannot be retried; drop one of the two options";
            return Err(refuse(ErrorKind::InvalidRequest.error(message)));
        }
        let (effect, journal) = self.begin("step", name, arguments).await?;
        self.attempt(journal, effect, options).await
    }

    /// Waits out any back-off, and lets the guest execute the body.
    async fn attempt(
        &mut self,
        mut journal: Journal,
        effect: Effect,
        options: Options,
    ) -> EffectResult<StepState> {
        if journal
            .state()
            .progress
            .open
            .as_ref()
            .is_some_and(|open| open.retry_at.is_none())
        {
            let unknown = ErrorKind::OutcomeUnknown.error(format!(
                "{effect} runs at most once, and was cut off; find out from the other side whether it took effect"
            ));
            return Err(Exit::Answer(
                self.record(journal, effect, Err(unknown)).await?,
            ));
        }
        journal = self.back_off(journal, &effect).await?;
        if options.at_most_once {
            // The output gate holds whatever the body sends until this is durable.
            journal
                .append(Event::EffectStarted {
                    effect: effect.clone(),
                })
                .await?;
        }
        let attempt = Attempt {
            id: effect.id.clone(),
            number: journal.state().step_failures() + 1,
        };
        drop(journal.submit().await?);
        let timer = options
            .timeout_ms
            .map(Duration::from_millis)
            .map(|timeout| {
                let error = ErrorKind::Timeout
                    .error(format!("{effect} went over its time-out of {timeout:?}"));
                let worker = self.worker.clone();
                AbortOnDropHandle::new(tokio::spawn(async move {
                    tokio::time::sleep(timeout).await;
                    worker.abort(Abort::Fail(error));
                }))
            });
        self.step = Some(OpenStep {
            effect,
            options,
            told_to_stop: false,
            reached_outside: false,
            _timer: timer,
        });
        self.replay.go_live();
        Ok(StepState::Execute(attempt))
    }

    pub(super) async fn end_step(&mut self, outcome: Answer) -> EffectResult<StepState> {
        let Some(OpenStep {
            effect,
            options,
            _timer: timer,
            ..
        }) = &mut self.step
        else {
            return Err(refuse(
                ErrorKind::InvalidRequest.error("no step is open; call `begin-step` first"),
            ));
        };
        *timer = None;
        let effect = effect.clone();
        let options = *options;
        let outcome =
            outcome.and_then(|json| text::payload(&json, "the step's result", self.class.limits()));
        let mut journal = self.journal().await?;
        match self.settle_step(&mut journal, outcome).await? {
            Some(answer) => journal
                .submit()
                .await
                .map(|_| state_of(answer))
                .map_err(Exit::from),
            None => {
                let journal = self.check_interrupt(journal, &effect).await?;
                self.attempt(journal, effect, options).await
            }
        }
    }

    /// Closes the open step's attempt. Returns the step's result, or `None` if it is to be tried again.
    pub async fn settle_step(
        &mut self,
        journal: &mut Journal,
        outcome: Answer,
    ) -> Result<Option<Answer>> {
        let Some(OpenStep {
            effect,
            options,
            told_to_stop,
            reached_outside,
            ..
        }) = self.step.take()
        else {
            return Ok(None);
        };
        if reached_outside {
            crate::run::report::causes::note(journal, "effect", &effect.id, &effect.name);
        }
        let outcome = match (outcome, options.retry()) {
            (Err(error), Some(retry)) => {
                match retry.after(journal.state().step_failures() + 1, &error) {
                    Some(delay) if !told_to_stop => {
                        journal
                            .append(Event::EffectRetrying {
                                effect,
                                error,
                                retry_at: journal.now() + delay,
                            })
                            .await?;
                        return Ok(None);
                    }
                    // Its own attempts are all that it gets, so the run's retries must not add more.
                    _ => Err(error.with_permanent(true)),
                }
            }
            (outcome, _) => outcome,
        };
        let metadata = EffectMetadata {
            told_to_stop: told_to_stop && outcome.is_err(),
            ..EffectMetadata::default()
        };
        self.append_result(journal, effect, outcome.clone(), metadata)
            .await
            .map(|()| Some(outcome))
    }

    /// Fails if the run is to stop. It is an effect only then, so a check that passes costs no entry.
    pub(super) async fn check(&mut self) -> EffectResult<Answer> {
        if self.is_in_step() {
            let reason = reason_to_stop(&self.journal().await?);
            self.step
                .iter_mut()
                .for_each(|step| step.told_to_stop |= reason.is_some());
            return Ok(reason.map_or(Ok(String::new()), Err));
        }
        self.checks += 1;
        let effect = self
            .history
            .effect("check", "stop", &self.checks.to_string());
        if self
            .expected()
            .await?
            .is_none_or(|recorded| recorded.id == effect.id)
        {
            self.replay_effect(&effect).await?;
            let journal = self.journal().await?;
            drop(
                self.check_interrupt(journal, &effect)
                    .await?
                    .submit()
                    .await?,
            );
        }
        Ok(Ok(String::new()))
    }
}

pub fn state_of(answer: Answer) -> StepState {
    answer.map_or_else(|error| StepState::Failed(error.into()), StepState::Done)
}
