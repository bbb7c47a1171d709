//! The `run` and `runs` imports. The second serves an actor's turns as well.

use bytes::Bytes;

use super::post::{Sender, post, post_from_turn};
use super::steps::state_of;
use super::{EffectRequest, Exit, RunScope};
use crate::actor::ActorTurn;
use crate::base::text;
use crate::cell::CellId;
use crate::run::cell;
use crate::run::messages::Mail;
use crate::run::messages::Start;
use crate::run::scheduling::Abort;
use crate::sandbox::Guest;
use crate::sandbox::bindings::run::StepState;
use crate::sandbox::bindings::{Address, Failure, run, runs};
use crate::{ErrorKind, Result};

pub fn scope(guest: &mut Guest) -> Result<&mut RunScope> {
    guest.scope().ok_or_else(|| {
        ErrorKind::Forbidden.error("this is only possible in a run; do it in a #[run] handler")
    })
}

/// Does one effect, and gives the guest its answer.
macro_rules! effect {
    ($scope:expr, $effect:ident($($argument:expr),*)) => {{
        let scope = $scope;
        let flow = futures_util::FutureExt::boxed(scope.$effect($($argument),*)).await;
        scope.conclude(flow, std::convert::identity).await.map_err(Failure::from)
}};
}
pub(crate) use effect;

impl run::Host for Guest {
    async fn begin_step(&mut self, name: String, arguments: String, options: String) -> StepState {
        let scope = match scope(self) {
            Ok(scope) => scope,
            Err(error) => return state_of(Err(error)),
        };
        let flow = scope.begin_step(&name, &arguments, &options).await;
        scope.conclude(flow, state_of).await
    }

    async fn end_step(&mut self, outcome: Result<String, Failure>) -> StepState {
        let scope = match scope(self) {
            Ok(scope) => scope,
            Err(error) => return state_of(Err(error)),
        };
        let flow = scope.end_step(outcome.map_err(Into::into)).await;
        scope.conclude(flow, state_of).await
    }

    async fn set_step_draws(&mut self, draws: u64) {
        if let Some(scope) = self.scope::<RunScope>() {
            scope.step_draws = Some(draws);
        }
    }

    async fn step_draws(&mut self) -> u64 {
        self.scope::<RunScope>()
            .and_then(|scope| scope.step_draws)
            .unwrap_or_default()
    }

    async fn wait(&mut self, request: String) -> Result<String, Failure> {
        effect!(scope(self)?, wait(&request))
    }

    async fn check(&mut self) -> Result<(), Failure> {
        effect!(scope(self)?, check()).map(drop)
    }

    async fn call(
        &mut self,
        to: Address,
        method: String,
        arguments: String,
    ) -> Result<String, Failure> {
        effect!(scope(self)?, call(&to, &method, &arguments))
    }

    async fn send(
        &mut self,
        to: Address,
        method: String,
        arguments: String,
        options: String,
    ) -> Result<(), Failure> {
        effect!(scope(self)?, send(&to, &method, &arguments, &options)).map(drop)
    }

    async fn settle_message(&mut self, seq: u64, error: Option<Failure>) -> Result<(), Failure> {
        effect!(scope(self)?, settle_message(seq, error.map(Into::into))).map(drop)
    }

    async fn approval(
        &mut self,
        reason: String,
        subject: String,
        timeout_ms: Option<u64>,
    ) -> Result<String, Failure> {
        effect!(scope(self)?, approval("run", &reason, &subject, timeout_ms))
    }

    async fn acquire_slot(&mut self, pool: String) -> Result<u64, Failure> {
        effect!(scope(self)?, acquire_slot(&pool)).map(|claim| claim.parse().unwrap_or_default())
    }

    async fn release_slot(&mut self, claim: u64) -> Result<(), Failure> {
        effect!(scope(self)?, release_slot(claim)).map(drop)
    }

    async fn continue_as_new(&mut self, input: String) -> Result<(), Failure> {
        let scope = scope(self)?;
        if scope.is_in_step() {
            return Err(ErrorKind::Forbidden
                .error("a step cannot continue its run as a new one; do it after")
                .into());
        }
        let input = text::payload(&input, "the input", scope.class.limits())?;
        scope
            .conclude(Err(Exit::Abort(Abort::Continue(input))), drop)
            .await;
        Ok(())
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
        if let Some(scope) = self.scope::<RunScope>() {
            return effect!(scope, spawn(&to, &handler, &input, &options))
                .map(|id| id.trim_matches('"').into());
        }
        let runs = ActorTurn::of(self)?.actors.inboxes.runner()?;
        let mut id = String::new();
        let mail = |sender: &Sender| {
            let (actor, class) = sender.deployment.actor(&to.class_name, &to.name)?;
            let start = Start::new(
                &actor,
                class,
                &handler,
                &input,
                &text::options(&options)?,
                sender.provenance.clone(),
            )?;
            runs.check_queue(actor.app(), &start.spec.class, start.spec.priority)?;
            id.clone_from(&start.spec.id);
            start.into_mail(actor.app())
        };
        post_from_turn(self, mail).await?;
        Ok(id)
    }

    async fn signal(&mut self, run: String, name: String, payload: String) -> Result<(), Failure> {
        let mail = |sender: &Sender| {
            text::check_name(&name, "the signal's name", sender.limits)?;
            let payload = text::payload(&payload, "the signal's payload", sender.limits)?;
            to_run(
                sender,
                &run,
                Mail::Signal {
                    name: name.clone(),
                    payload,
                },
            )
        };
        let name = format!("{run} {name}");
        post(self, EffectRequest::new("signal", &name, &payload), mail).await
    }

    async fn cancel(&mut self, run: String) -> Result<(), Failure> {
        post(self, EffectRequest::new("cancel", &run, "null"), |sender| {
            to_run(sender, &run, Mail::Cancel)
        })
        .await
    }
}
