//! One effect, from its request until its result is recorded.

use std::time::Duration;

use serde_json::json;

use super::history::canonical_options;
use super::{Answer, EffectResult, Effects, EndedSpan, Exit, RunContext};
use crate::pools::holds;
use crate::run::feed::Speaker;
use crate::run::lifecycle;
use crate::run::log::{
    Effect, EffectMetadata, Event, Journal, Outcome, Payload, Written, wake_names,
};
use crate::run::scheduling::Abort;
use crate::telemetry::SpanKind;
use crate::{Error, ErrorKind, Limit, Result, Timestamp};

/// How often a run that cannot be suspended yet looks at what it waits for.
const LINGER: Duration = Duration::from_millis(50);

/// What the code asks for. The kind, the name and the arguments make the effect's id, so the host
/// must never change those that it chooses.
pub struct EffectRequest<'a> {
    pub(super) kind: &'a str,
    pub(super) name: &'a str,
    pub(super) arguments: &'a str,
    options: Option<&'a str>,
    has_span: bool,
}

impl<'a> EffectRequest<'a> {
    /// `arguments` is JSON.
    pub fn new(kind: &'a str, name: &'a str, arguments: &'a str) -> Self {
        Self {
            kind,
            name,
            arguments,
            options: None,
            has_span: false,
        }
    }

    /// Adds options, as JSON. They are no part of the id, but a replay must ask for the same ones.
    pub fn with_options(mut self, options: &'a str) -> Self {
        self.options = Some(options);
        self
    }

    /// Gives the effect a span under the run's, which ends when the result is recorded.
    pub fn with_span(mut self) -> Self {
        self.has_span = true;
        self
    }
}

/// An effect that has begun and does not hold the run's turn, so that mail can reach the run.
pub struct PendingEffect {
    effect: Effect,
    /// In canonical form.
    options: Option<String>,
    /// The [`EffectMetadata::draws`] to record with any result.
    draws: Option<u64>,
    /// `None` if the effect has no span.
    span_started_at: Option<Timestamp>,
    /// The [`EffectMetadata::written`] to record with any result.
    written: Option<Written>,
}

impl PendingEffect {
    pub(super) fn new(effect: Effect, request: &EffectRequest, context: &RunContext) -> Self {
        Self {
            effect,
            options: request.options.map(canonical_options),
            draws: None,
            span_started_at: request.has_span.then(|| context.clock().now()),
            written: None,
        }
    }

    pub fn effect(&self) -> &Effect {
        &self.effect
    }

    pub(super) fn options(&self) -> Option<&str> {
        self.options.as_deref()
    }

    pub(super) fn set_draws(&mut self, draws: Option<u64>) {
        self.draws = draws;
    }

    /// Takes the run's turn again. Aborts if the worker has lost its lease meanwhile.
    pub async fn resume(self, effects: &Effects) -> EffectResult<OpenEffect> {
        Ok(self.resume_in(effects.turn().await?))
    }

    /// Goes on in a turn that the caller has taken under the worker's lease.
    pub(super) fn resume_in(self, journal: Journal) -> OpenEffect {
        OpenEffect {
            pending: self,
            journal,
        }
    }

    /// Appends the effect's result to the log, in a turn that the caller submits.
    pub(super) async fn append_result(
        self,
        effects: &mut Effects,
        journal: &mut Journal,
        answer: Answer,
        metadata: EffectMetadata,
    ) -> Result<()> {
        let context = effects.context();
        let effect = self.effect;
        if let Some(started_at) = self.span_started_at {
            let span = EndedSpan {
                parent: None,
                id: &effect.id,
                kind: SpanKind::Inner,
                started_at,
                error: answer.as_ref().err(),
            };
            context.end_span(span, || {
                let name = format!("{} {}", effect.kind, effect.name);
                (name, json!({"torpor.effect": effect.id}))
            });
        }
        let metadata = EffectMetadata {
            options: self.options,
            draws: self.draws,
            written: self.written,
            ..metadata
        };
        let event = match answer {
            Ok(json) => Event::EffectCompleted {
                effect,
                output: Payload::store(&context.runs.cells, context.app(), json).await?,
                metadata,
            },
            Err(error) => Event::EffectFailed {
                effect,
                error,
                metadata,
            },
        };
        journal.append(event).await?;
        effects.advance_past_result(journal);
        Ok(())
    }
}

/// An effect that is being performed. It holds the run's turn, so what it writes there is committed
/// with the effect's next entry. Dropping it discards those writes.
pub struct OpenEffect {
    pending: PendingEffect,
    journal: Journal,
}

impl OpenEffect {
    /// The same in every replay, retry and fork, so it can serve as an idempotency key.
    pub fn id(&self) -> &str {
        &self.pending.effect.id
    }

    /// The effect's position among the run's effects, from 0.
    pub fn number(&self) -> u64 {
        self.pending.effect.number
    }

    pub(super) fn journal(&self) -> &Journal {
        &self.journal
    }

    pub(super) fn journal_mut(&mut self) -> &mut Journal {
        &mut self.journal
    }

    pub(super) fn into_parts(self) -> (PendingEffect, Journal) {
        (self.pending, self.journal)
    }

    /// Makes what `speaker` has shown part of the effect's result, which must follow in this turn.
    pub fn keep_written(&mut self, speaker: Speaker, is_stopped: bool) {
        self.pending.written = speaker.written(is_stopped);
        speaker.finish_with(self.journal.turn());
    }

    /// Ends the turn without waiting for the disk.
    pub async fn submit(self) -> Result<PendingEffect> {
        drop(self.journal.submit().await?);
        Ok(self.pending)
    }

    /// Ends the turn, and waits until it and all earlier ones are durable.
    pub async fn commit(self) -> Result<PendingEffect> {
        self.journal.commit().await?;
        Ok(self.pending)
    }

    /// Records the effect's result, and returns it at once. Only what leaves the run waits for the
    /// disk. A fault of the host is not recorded, and aborts the guest instead.
    pub async fn complete(self, effects: &mut Effects, answer: Answer) -> EffectResult<Answer> {
        self.complete_with(effects, answer, EffectMetadata::default())
            .await
    }

    /// Like [`OpenEffect::complete`], for a result that names the artifacts with these digests.
    pub async fn complete_with_files(
        self,
        effects: &mut Effects,
        answer: Answer,
        files: Vec<String>,
    ) -> EffectResult<Answer> {
        let metadata = EffectMetadata {
            files,
            ..EffectMetadata::default()
        };
        self.complete_with(effects, answer, metadata).await
    }

    /// Like [`OpenEffect::complete`], for an effect that has also changed the run's state.
    pub async fn complete_with(
        self,
        effects: &mut Effects,
        answer: Answer,
        metadata: EffectMetadata,
    ) -> EffectResult<Answer> {
        if let Err(error) = &answer
            && error.is_host_fault()
        {
            return Err(error.clone().into());
        }
        let (pending, mut journal) = self.into_parts();
        pending
            .append_result(effects, &mut journal, answer.clone(), metadata)
            .await?;
        drop(journal.submit().await?);
        Ok(answer)
    }

    /// Logs that the effect has begun, so that a replay can tell.
    pub(super) async fn log_start(&mut self) -> Result<()> {
        let effect = self.pending.effect.clone();
        self.journal.append(Event::EffectStarted { effect }).await
    }

    /// Logs a failed attempt. [`OpenEffect::back_off`] then waits until `retry_at`.
    pub async fn log_retry(&mut self, error: Error, retry_at: Timestamp) -> Result<()> {
        let effect = self.pending.effect.clone();
        let retrying = Event::EffectRetrying {
            effect,
            error,
            retry_at,
        };
        self.journal.append(retrying).await
    }

    /// Suspends the run until the next attempt at the effect is due, if an attempt has failed.
    pub async fn back_off(mut self, effects: &mut Effects) -> EffectResult<Self> {
        while let Some(retry_at) = self.next_attempt_at()
            && retry_at > self.journal.now()
        {
            self = self.suspend(effects, Vec::new(), Some(retry_at)).await?;
        }
        Ok(self)
    }

    fn next_attempt_at(&self) -> Option<Timestamp> {
        let open = self.journal.state().progress.open.as_ref()?;
        if open.skips_timers {
            None
        } else {
            open.retry_at
        }
    }

    /// Suspends the run until one of the things named in `on` wakes it, or `until` comes.
    ///
    /// This returns only if the run wakes on this instance. Otherwise it aborts, and a replay on
    /// another instance begins the effect again. It may also return early, as it does while a
    /// response is on its way, which would be lost with the instance.
    pub async fn suspend(
        self,
        effects: &mut Effects,
        on: Vec<String>,
        until: Option<Timestamp>,
    ) -> EffectResult<Self> {
        let effect = if effects.io.has_awaited_transfers() {
            let pending = self.submit().await?;
            tokio::time::sleep(LINGER).await;
            pending.resume(effects).await?
        } else {
            self.suspend_unchecked(effects, on, until).await?
        };
        effect.check_interrupt(effects).await
    }

    pub(super) async fn suspend_unchecked(
        self,
        effects: &mut Effects,
        on: Vec<String>,
        until: Option<Timestamp>,
    ) -> EffectResult<Self> {
        let (pending, journal) = self.into_parts();
        let journal = effects.suspend(journal, on, until).await?;
        Ok(pending.resume_in(journal))
    }

    /// Whether the run is to stop, whether or not its guest has been told.
    pub(super) fn is_stopping(&self) -> bool {
        self.journal.state().stop.is_some()
    }

    /// Returns the effect unless the run is stopping, in which case the reason is its result, even
    /// if the guest has been told before.
    pub(super) async fn refuse_if_stopping(self, effects: &mut Effects) -> EffectResult<Self> {
        let Some(stop) = &self.journal.state().stop else {
            return Ok(self);
        };
        let reason = stop
            .outcome
            .error
            .clone()
            .unwrap_or_else(|| ErrorKind::Cancelled.error("the run was stopped"));
        Err(self.tell_to_stop(effects, reason).await)
    }

    /// Suspends the run until it has that slot of a pool. A stopping run cleans up without it.
    pub(super) async fn await_slot(
        mut self,
        effects: &mut Effects,
        pool: &str,
        claim: &str,
    ) -> EffectResult<Self> {
        while self.journal.state().stop.is_none()
            && !holds::acquire(self.journal.turn(), pool, claim).await?
        {
            self = self
                .suspend(effects, vec![wake_names::slot(pool)], None)
                .await?;
        }
        Ok(self)
    }

    /// Returns the effect if it may go on. A run that is paused is released instead, and a run that
    /// is to stop gets the reason as this effect's result.
    pub async fn check_interrupt(mut self, effects: &mut Effects) -> EffectResult<Self> {
        let entries = self.journal.state().last_seq as usize;
        let what = "the run's log, which continuing as a new run would start afresh,";
        effects
            .context()
            .limits()
            .check(Limit::LogEntries, entries, what)?;
        lifecycle::check_time(&mut self.journal).await?;
        if effects.must_release(&self.journal) {
            self.journal.append(Event::Released {}).await?;
            self.submit().await?;
            return Err(Exit::Abort(Abort::Done));
        }
        match untold_stop_reason(&self.journal) {
            Some(reason) => Err(self.tell_to_stop(effects, reason).await),
            None => Ok(self),
        }
    }

    /// Stops the run for reaching `limit`, and makes `error` this effect's result.
    pub async fn stop_at_limit(
        mut self,
        effects: &mut Effects,
        limit: Limit,
        error: Error,
    ) -> Exit {
        let outcome = Outcome::at_limit(limit, error.clone());
        match lifecycle::stop(&mut self.journal, outcome).await {
            Ok(()) => self.tell_to_stop(effects, error).await,
            Err(fault) => fault.into(),
        }
    }

    async fn tell_to_stop(self, effects: &mut Effects, reason: Error) -> Exit {
        let metadata = EffectMetadata {
            told_to_stop: true,
            ..EffectMetadata::default()
        };
        match self.complete_with(effects, Err(reason), metadata).await {
            Ok(answer) => Exit::Answer(answer),
            Err(exit) => exit,
        }
    }
}

/// Why the run is to stop, if its guest has not been told yet.
pub fn untold_stop_reason(journal: &Journal) -> Option<Error> {
    let stop = journal.state().stop.as_ref().filter(|stop| !stop.told)?;
    stop.outcome.error.clone()
}
