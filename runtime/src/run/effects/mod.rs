//! What a run's guest can ask of the host. Each request is an effect: replayed from the log if it is
//! there, and otherwise performed and recorded.

pub mod accounts;
mod actors;
pub mod budget;
pub mod children;
pub mod conditions;
pub mod imports;
mod permission;
pub mod post;
mod replay;
mod spans;
mod steps;
mod waits;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use self::replay::History;
use self::steps::OpenStep;
use super::Runs;
use super::log::Journal;
use super::log::Payload;
use super::log::State;
use super::log::{Effect, EffectMetadata, Event, Spec};
use super::scheduling::Slot;
use super::scheduling::{Abort, Worker};
use crate::app::{Class, Deployment};
use crate::base::text;
use crate::cell::{CellId, Cells, Durable, Life};
use crate::sandbox::{Replay, Scope};
use crate::telemetry::{SpanKind, Trace};
use crate::{Error, ErrorKind, Limit, Result};

/// What the imports of a guest reach while it executes a run.
pub struct RunScope {
    pub runs: Arc<Runs>,
    pub run: CellId,
    pub spec: Spec,
    pub class: Arc<Class>,
    pub worker: Arc<Worker>,
    pub replay: Replay,
    /// `None` in a trial replay, which has no lease.
    pub life: Option<Life>,
    /// `None` while the run is parked.
    pub slot: Option<Slot>,
    pub deployment: Arc<Deployment>,
    /// The time of its last effect, which a replay finds the same.
    pub at: crate::Timestamp,
    pub attempt: u32,
    /// Whether this instance has recorded an effect, and so is past its replay.
    pub is_live: bool,
    /// The span that what it does next belongs to, where that is not the run's own.
    pub within: Option<Trace>,
    /// When the effect in hand began on this instance.
    began_at: crate::Timestamp,
    /// Work is under way beside the guest, which a pause or a drain lets finish.
    pub in_flight: bool,
    /// What later modules keep for as long as the instance lasts.
    pub extensions: http::Extensions,
    /// The slots that the guest has taken: each one's pool and claim.
    slots: Vec<(String, u64)>,
    lease: u64,
    history: History,
    step: Option<OpenStep>,
    /// The [`EffectMetadata::draws`] of the step that is open, or that was replayed last.
    step_draws: Option<u64>,
    /// How often the guest has asked whether to stop, since its last effect.
    checks: u64,
    /// Those of the effect in hand, if it has any.
    options: Option<String>,
}

/// What identifies an effect.
pub struct EffectRequest<'a> {
    kind: &'a str,
    name: &'a str,
    arguments: &'a str,
}

impl<'a> EffectRequest<'a> {
    pub fn new(kind: &'a str, name: &'a str, arguments: &'a str) -> Self {
        Self {
            kind,
            name,
            arguments,
        }
    }
}

/// What the guest gets for an effect.
pub type Answer = Result<String>;

/// A way out of an effect other than performing it.
pub enum Exit {
    Answer(Answer),
    Abort(Abort),
}

pub type EffectResult<T> = std::result::Result<T, Exit>;

/// An error that is not recorded must never reach the guest, since a replay might not meet it.
impl From<Error> for Exit {
    fn from(error: Error) -> Self {
        Self::Abort(Abort::Fail(error))
    }
}

/// Refuses a request for a reason that every replay would find too.
pub fn refuse(error: Error) -> Exit {
    Exit::Answer(Err(error))
}

/// The result of an effect, whether it was performed or replayed, for host code that goes on from it.
pub fn result_of<T: serde::de::DeserializeOwned>(flow: EffectResult<Answer>) -> EffectResult<T> {
    match flow {
        Ok(Ok(json)) | Err(Exit::Answer(Ok(json))) => Ok(text::from_json(&json)?),
        Ok(Err(error)) => Err(refuse(error)),
        Err(exit) => Err(exit),
    }
}

impl RunScope {
    pub fn new(
        runs: &Arc<Runs>,
        run: &CellId,
        deployment: Arc<Deployment>,
        state: State,
        worker: Arc<Worker>,
    ) -> Result<Self> {
        let replay = Replay::new(
            &state.spec.seed,
            state.progress.began_at,
            runs.cells.clock.clone(),
        );
        Ok(Self {
            runs: runs.clone(),
            run: run.clone(),
            class: deployment.class(&state.spec.class)?.clone(),
            spec: state.spec,
            worker,
            replay,
            life: None,
            slot: None,
            deployment,
            at: state.progress.began_at,
            attempt: state.attempt,
            is_live: false,
            within: None,
            began_at: state.last_at,
            in_flight: false,
            extensions: http::Extensions::new(),
            slots: Vec::new(),
            lease: state.lease,
            history: History::new(state.progress, &state.approvals),
            step: None,
            step_draws: None,
            checks: 0,
            options: None,
        })
    }

    pub fn actor(&self) -> CellId {
        self.spec.actor(self.run.app())
    }

    /// An isolated actor must not have others act for it.
    pub fn check_isolation(&self) -> Result<()> {
        self.runs.actors.isolation().check(&self.actor())
    }

    /// The run's input, as JSON. Within an agent that is called as a tool it is the root's, which no model wrote.
    pub async fn trusted_input(&mut self, journal: &Journal) -> Result<String> {
        let cells = &journal.runs().cells;
        let app = journal.view().id().app();
        let input = match self.spec.depth {
            0 => super::log::input(journal.view()).await?,
            _ => super::log::input(&cells.view(&super::cell(app, &self.spec.root)?).await?).await?,
        };
        input.text(cells, app).await
    }

    pub fn note(&self, line: impl std::fmt::Display) {
        self.class.grants.logs.note(
            &self.actor(),
            format_args!("{} {}: {line}", self.spec.handler, self.spec.id),
        );
    }

    /// The run's turn, if no other worker has had a lease since this one's.
    async fn own_turn(&self) -> Result<Option<Journal>> {
        let journal = Journal::open(&self.runs, &self.run).await?;
        let own = self.life.as_ref() == Some(journal.view().life())
            && journal.state().lease == self.lease;
        Ok(own.then_some(journal))
    }

    /// The run's turn, if this worker still holds its lease.
    pub async fn leased(&self) -> Result<Option<Journal>> {
        Ok(self
            .own_turn()
            .await?
            .filter(|journal| journal.state().status == super::Status::Running))
    }

    pub async fn journal(&self) -> EffectResult<Journal> {
        self.leased().await?.ok_or(Exit::Abort(Abort::Done))
    }

    /// Waits until all that the run has recorded is durable. Nothing may reach another cell before that.
    async fn barrier(&self) -> Result<()> {
        self.life
            .as_ref()
            .ok_or_else(Error::stopping)?
            .barrier()
            .wait()
            .await
    }

    /// The guest's next effect. If that is to be performed now, also the turn in which to begin.
    ///
    /// An effect is known by its kind and by `{"arguments": arguments, "name": name}`.
    pub async fn begin(
        &mut self,
        kind: &str,
        name: &str,
        arguments: &str,
    ) -> EffectResult<(Effect, Journal)> {
        self.begin_with(kind, name, arguments, None).await
    }

    /// As [`RunScope::begin`], for an effect that has options as JSON. A replay must ask for the same ones.
    async fn begin_with(
        &mut self,
        kind: &str,
        name: &str,
        arguments: &str,
        options: Option<&str>,
    ) -> EffectResult<(Effect, Journal)> {
        if self.is_in_step() {
            let message = format!(
                "a step cannot hold a {kind}, since a replay skips its body; move that out of the step"
            );
            return Err(refuse(
                ErrorKind::Forbidden.error(message).with_permanent(true),
            ));
        }
        let arguments =
            text::payload(arguments, "the arguments", self.class.limits()).map_err(refuse)?;
        let effect = self.history.effect(kind, name, &arguments);
        self.options = options.map(replay::comparable);
        self.replay_effect(&effect).await?;
        self.began_at = self.runs.cells.clock.now();
        let journal = self.journal().await?;

        let journal = self.check_interrupt(journal, &effect).await?;
        Ok((effect.clone(), self.await_slots(journal, &effect).await?))
    }

    fn is_to_let_go(&self, journal: &Journal) -> bool {
        let is_halted = self
            .runs
            .cells
            .halts
            .is_halted(self.run.app(), &self.spec.class);
        !self.in_flight
            && (journal.state().paused || is_halted || self.runs.cells.is_winding_down(&self.run))
    }

    /// Lets go of a run that is paused, and tells one that is stopping, in place of performing `effect`.
    pub async fn check_interrupt(
        &mut self,
        mut journal: Journal,
        effect: &Effect,
    ) -> EffectResult<Journal> {
        let what = "the run's log, which continuing as a new run would start afresh,";
        self.class
            .limits()
            .check(Limit::LogEntries, journal.state().last_seq as usize, what)?;
        crate::run::lifecycle::check_time(&mut journal).await?;
        if self.is_to_let_go(&journal) {
            journal.append(Event::Released {}).await?;
            drop(journal.submit().await?);
            return Err(Exit::Abort(Abort::Done));
        }
        let Some(error) = reason_to_stop(&journal) else {
            return Ok(journal);
        };
        let metadata = EffectMetadata {
            told_to_stop: true,
            ..EffectMetadata::default()
        };
        Err(Exit::Answer(
            self.record_with(journal, effect.clone(), Err(error), metadata)
                .await?,
        ))
    }

    pub async fn record(
        &mut self,
        journal: Journal,
        effect: Effect,
        answer: Answer,
    ) -> EffectResult<Answer> {
        self.record_with(journal, effect, answer, EffectMetadata::default())
            .await
    }

    /// Writes an effect's result. The guest goes on at once: only what leaves the run waits for the disk.
    pub async fn record_with(
        &mut self,
        mut journal: Journal,
        effect: Effect,
        answer: Answer,
        metadata: EffectMetadata,
    ) -> EffectResult<Answer> {
        if let Some(fault) = answer.as_ref().err().filter(|error| error.is_host_fault()) {
            return Err(fault.clone().into());
        }
        self.append_result(&mut journal, effect, answer.clone(), metadata)
            .await?;
        drop(journal.submit().await?);
        Ok(answer)
    }

    async fn append_result(
        &mut self,
        journal: &mut Journal,
        effect: Effect,
        answer: Answer,
        mut metadata: EffectMetadata,
    ) -> Result<()> {
        if effect.kind == "step" {
            metadata.draws = self.step_draws;
            let name = format!("step {}", effect.name);
            let attributes = json!({"torpor.effect": effect.id});
            self.end_span(
                &effect.id,
                SpanKind::Inner,
                self.began_at,
                answer.as_ref().err(),
                || (name, attributes),
            );
        }
        if effect.kind == "model" {
            let transcript = self.runs.live_text.transcript(&self.run, journal.now());
            let number = effect.number;
            journal
                .turn()
                .after_commit(move || transcript.recorded(number));
        }
        let metadata = EffectMetadata {
            options: self.options.take(),
            ..metadata
        };
        let event = match answer {
            Ok(json) => Event::EffectCompleted {
                effect,
                output: Payload::store(&self.runs.cells, self.run.app(), json).await?,
                metadata,
            },
            Err(error) => Event::EffectFailed {
                effect,
                error,
                metadata,
            },
        };
        journal.append(event).await?;
        if self.spec.inbox {
            self.spec
                .provenance
                .budgets
                .clone_from(&journal.state().spec.provenance.budgets);
        }
        self.advance(journal.state().last_at);
        self.is_live = true;
        Ok(())
    }

    /// Goes past an effect whose result is in an entry written at `at`.
    fn advance(&mut self, at: crate::Timestamp) {
        self.history.next = self.history.next + 1;
        self.checks = 0;
        self.at = at;
        self.options = None;
        self.replay.settle(self.history.next, at);
    }

    /// Gives the guest its answer, or never returns: the worker then drops the instance.
    pub async fn conclude<T>(
        &mut self,
        flow: EffectResult<T>,
        answered: impl FnOnce(Answer) -> T,
    ) -> T {
        match flow {
            Ok(done) => done,
            Err(Exit::Answer(answer)) => answered(answer),
            Err(Exit::Abort(reason)) => {
                self.worker.abort(reason);
                std::future::pending().await
            }
        }
    }
}

/// What to tell a guest that is to stop and has not been told.
fn reason_to_stop(journal: &Journal) -> Option<Error> {
    journal
        .state()
        .stop
        .as_ref()
        .filter(|stop| !stop.told)?
        .outcome
        .error
        .clone()
}

impl Scope for RunScope {
    fn info(&self) -> Value {
        let Spec {
            name,
            handler,
            version,
            ..
        } = &self.spec;
        let class = &self.class.name;
        let app = self.run.app();
        let run = self.history.run_id();
        json!({"app": app, "version": version, "class": class, "name": name, "handler": handler, "run": run})
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.class.vars.get(name).cloned()
    }

    fn home(&self) -> (&Arc<Cells>, &CellId) {
        (&self.runs.cells, &self.run)
    }

    fn trace(&self) -> Option<Trace> {
        self.span(&self.step.as_ref()?.effect.id)
    }

    fn before_output(&mut self) -> Result<Durable> {
        self.step
            .iter_mut()
            .for_each(|step| step.reached_outside = true);
        self.life
            .as_ref()
            .filter(|_| self.is_in_step())
            .map(Life::barrier)
            .ok_or_else(|| {
                ErrorKind::Forbidden.error(
                    "a run can reach outside only within a step, since a replay would do it again; \
                 wrap it in `run.step(\"name\", |_| ...)`",
                )
            })
    }

    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>> {
        self.class.call_host(&self.actor(), name, argument)
    }
}
