//! The `run` and `runs` imports. The second serves an actor's turns as well.

use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;

use super::children::{ChildRequest, spawn_child};
use super::post::{Sender, post, post_from_turn};
use super::{
    Answer, EffectRequest, EffectResult, Effects, Exit, RunScope, actors, permission, waits,
};
use crate::actor::ActorTurn;
use crate::base::text;
use crate::cell::CellId;
use crate::run::approval::Question;
use crate::run::cell;
use crate::run::messages::{Mail, Start};
use crate::run::scheduling::Abort;
use crate::sandbox::Guest;
use crate::sandbox::bindings::run::{Attempt, StepState};
use crate::sandbox::bindings::{Address, Failure, run, runs};
use crate::{ErrorKind, Result};

fn ended_step(answer: Answer) -> StepState {
    match answer {
        Ok(json) => StepState::Done(json),
        Err(error) => StepState::Failed(error.into()),
    }
}

async fn step_state(effects: &Effects, result: EffectResult<Attempt>) -> StepState {
    match result {
        Ok(attempt) => StepState::Execute(attempt),
        Err(Exit::Answer(answer)) => ended_step(answer),
        Err(Exit::Abort(reason)) => effects.abort(reason).await,
    }
}

fn run_question(reason: String, subject: String, timeout_ms: Option<u64>) -> Question {
    Question {
        kind: "run".into(),
        reason,
        subject,
        timeout: timeout_ms.map(Duration::from_millis),
        ..Question::default()
    }
}

async fn ask(guest: &mut Guest, question: Question) -> Result<String, Failure> {
    let effects = RunScope::of(guest)?.effects_mut();
    let result = permission::ask_reviewer(effects, question).boxed().await;
    Ok(effects.answer(result).await?)
}

impl run::Host for Guest {
    async fn begin_step(&mut self, name: String, arguments: String, options: String) -> StepState {
        let (steps, effects) = match RunScope::of(self) {
            Ok(scope) => scope.steps(),
            Err(error) => return ended_step(Err(error)),
        };
        let result = steps.begin(effects, &name, &arguments, &options).await;
        step_state(effects, result).await
    }

    async fn end_step(&mut self, outcome: Result<String, Failure>) -> StepState {
        let (steps, effects) = match RunScope::of(self) {
            Ok(scope) => scope.steps(),
            Err(error) => return ended_step(Err(error)),
        };
        let result = steps.end(effects, outcome.map_err(Into::into)).await;
        step_state(effects, result).await
    }

    async fn set_step_draws(&mut self, draws: u64) {
        if let Some(scope) = self.scope::<RunScope>() {
            let (steps, _) = scope.steps();
            steps.set_draws(draws);
        }
    }

    async fn step_draws(&mut self) -> u64 {
        let Some(scope) = self.scope::<RunScope>() else {
            return 0;
        };
        let (steps, _) = scope.steps();
        steps.draws()
    }

    async fn wait(&mut self, request: String) -> Result<String, Failure> {
        let effects = RunScope::of(self)?.effects_mut();
        let result = waits::wait(effects, &request).boxed().await;
        Ok(effects.answer(result).await?)
    }

    async fn check(&mut self) -> Result<(), Failure> {
        let (steps, effects) = RunScope::of(self)?.steps();
        let result = steps.check_stop(effects).boxed().await;
        effects.answer(result).await?;
        Ok(())
    }

    async fn call(
        &mut self,
        to: Address,
        method: String,
        arguments: String,
    ) -> Result<String, Failure> {
        let effects = RunScope::of(self)?.effects_mut();
        let result = actors::call(effects, &to, &method, &arguments)
            .boxed()
            .await;
        Ok(effects.answer(result).await?)
    }

    async fn send(
        &mut self,
        to: Address,
        method: String,
        arguments: String,
        options: String,
    ) -> Result<(), Failure> {
        let effects = RunScope::of(self)?.effects_mut();
        let result = actors::send(effects, &to, &method, &arguments, &options)
            .boxed()
            .await;
        effects.answer(result).await?;
        Ok(())
    }

    async fn settle_message(&mut self, seq: u64, error: Option<Failure>) -> Result<(), Failure> {
        let effects = RunScope::of(self)?.effects_mut();
        let result = actors::settle_message(effects, seq, error.map(Into::into))
            .boxed()
            .await;
        effects.answer(result).await?;
        Ok(())
    }

    async fn approval(
        &mut self,
        reason: String,
        subject: String,
        timeout_ms: Option<u64>,
    ) -> Result<String, Failure> {
        ask(self, run_question(reason, subject, timeout_ms)).await
    }

    async fn user_approval(
        &mut self,
        reason: String,
        subject: String,
        timeout_ms: Option<u64>,
    ) -> Result<String, Failure> {
        let question = Question {
            for_user: true,
            ..run_question(reason, subject, timeout_ms)
        };
        ask(self, question).await
    }

    async fn acquire_slot(&mut self, pool: String) -> Result<u64, Failure> {
        let effects = RunScope::of(self)?.effects_mut();
        let result = permission::acquire_slot(effects, &pool).boxed().await;
        let claim = effects.answer(result).await?;
        Ok(claim.parse().unwrap_or_default())
    }

    async fn release_slot(&mut self, claim: u64) -> Result<(), Failure> {
        let effects = RunScope::of(self)?.effects_mut();
        let result = permission::release_slot(effects, claim).boxed().await;
        effects.answer(result).await?;
        Ok(())
    }

    async fn continue_as_new(&mut self, input: String) -> Result<(), Failure> {
        let effects = RunScope::of(self)?.effects();
        if !effects.is_outside_steps() {
            let message = "a step cannot continue its run as a new one; do it after";
            return Err(ErrorKind::Forbidden.error(message).into());
        }
        let input = text::payload(&input, "the input", effects.context().limits())?;
        effects.abort(Abort::Continue(input)).await
    }
}

fn to_run(sender: &Sender, id: &str, mail: Mail) -> Result<(CellId, Bytes)> {
    Ok((cell(sender.actor.app(), id)?, mail.encode(sender.now)))
}

impl runs::Host for Guest {
    async fn start(
        &mut self,
        to: Address,
        handler: String,
        input: String,
        options: String,
    ) -> Result<String, Failure> {
        if let Some(client) = self.client() {
            return Ok(client.start(to, handler, input, options).await?);
        }
        if let Some(scope) = self.scope::<RunScope>() {
            let effects = scope.effects_mut();
            let child = ChildRequest {
                actor: &to,
                handler: &handler,
                input: &input,
                options: &options,
                is_nested: false,
                parent_span: None,
            };
            let result = spawn_child(effects, child).boxed().await;
            let quoted_id = effects.answer(result).await?;
            return Ok(quoted_id.trim_matches('"').into());
        }
        let runs = ActorTurn::of(self)?.actors.inboxes.runner()?;
        let mut id = String::new();
        let compose = |sender: &Sender| {
            let (actor, class) = sender.deployment.actor(&to.class_name, &to.name)?;
            let options = text::options(&options)?;
            let provenance = sender.provenance.clone();
            let start = Start::new(&actor, class, &handler, &input, &options, provenance)?;
            runs.check_queue(actor.app(), &start.spec.class, start.spec.priority)?;
            id.clone_from(&start.spec.id);
            start.into_mail(actor.app())
        };
        post_from_turn(self, compose).await?;
        Ok(id)
    }

    async fn signal(&mut self, run: String, name: String, payload: String) -> Result<(), Failure> {
        if let Some(client) = self.client() {
            return Ok(client.signal(run, name, payload).await?);
        }
        let compose = |sender: &Sender| {
            text::check_name(&name, "the signal's name", sender.limits)?;
            let signal = Mail::Signal {
                name: name.clone(),
                payload: text::payload(&payload, "the signal's payload", sender.limits)?,
            };
            to_run(sender, &run, signal)
        };
        let effect_name = format!("{run} {name}");
        post(
            self,
            EffectRequest::new("signal", &effect_name, &payload),
            compose,
        )
        .await
    }

    async fn cancel(&mut self, run: String) -> Result<(), Failure> {
        if let Some(client) = self.client() {
            return Ok(client.cancel(run).await?);
        }
        let compose = |sender: &Sender| to_run(sender, &run, Mail::Cancel);
        post(self, EffectRequest::new("cancel", &run, "null"), compose).await
    }
}
