//! The `run`, `runs` and `topics` imports. The last two serve an actor's turns as well.

use bytes::Bytes;
use futures_util::FutureExt;

use super::steps::state_of;
use super::{Exit, RunScope};
use crate::actor::ActorTurn;
use crate::app::Deployment;
use crate::base::text;
use crate::cell::CellId;
use crate::run::exec::workers::Halt;
use crate::run::mail::Mail;
use crate::run::start::Start;
use crate::run::{Runs, cell};
use crate::sandbox::Guest;
use crate::sandbox::bindings::run::StepState;
use crate::sandbox::bindings::{Address, Failure, run, runs, topics};
use crate::sources::{Follower, TopicMail, topics as topic};
use crate::store::record;
use crate::telemetry::Provenance;
use crate::{ErrorKind, Limits, Result, Timestamp};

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
            .conclude(Err(Exit::Halt(Halt::Continue(input))), drop)
            .await;
        Ok(())
    }
}

/// What mail is made from, in a turn or in a run.
struct Sender<'a> {
    actor: CellId,
    deployment: &'a Deployment,
    limits: &'a Limits,
    now: Timestamp,
    provenance: Provenance,
}

impl Sender<'_> {
    fn to_run(&self, id: &str, mail: Mail) -> Result<(CellId, Bytes)> {
        Ok((cell(self.actor.app(), id)?, mail.encode(self.now)))
    }

    fn to_topic(&self, name: &str, mail: TopicMail) -> Result<(CellId, Bytes)> {
        Ok((
            topic::cell(self.actor.app(), name, self.limits)?,
            record::encode(&mail),
        ))
    }

    fn follower(&self, method: Option<String>) -> Follower {
        Follower {
            class: self.actor.class().into(),
            name: self.actor.name().into(),
            method: method.unwrap_or_default(),
        }
    }
}

/// Sends mail with the turn, or as an effect of the run.
async fn post(
    guest: &mut Guest,
    (kind, name, arguments): (&str, &str, &str),
    mail: impl FnOnce(&Sender) -> Result<(CellId, Bytes)>,
) -> Result<(), Failure> {
    if let Some(scope) = guest.scope::<RunScope>() {
        let actor = scope.actor();
        let limits = scope.class.limits();
        let now = scope.runs.cells.clock.now();
        let mail = mail(&Sender {
            actor,
            deployment: &scope.deployment,
            limits,
            now,
            provenance: scope.provenance(),
        });
        return effect!(scope, post(kind, name, arguments, mail)).map(drop);
    }
    let scope = ActorTurn::of(guest)?;
    scope.actors.isolation().check(scope.turn.id())?;
    let actor = scope.turn.id().clone();
    let deployment = scope.actors.apps.current(scope.turn.id().app())?;
    let (to, body) = mail(&Sender {
        actor,
        deployment: &deployment,
        limits: scope.class.limits(),
        now: scope.turn.now(),
        provenance: scope.provenance(),
    })?;
    scope.check_room(body.len())?;
    scope.turn.check_outbox(scope.class.limits()).await?;
    Ok(scope.turn.send(&to, body).await?)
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
        let runs = ActorTurn::of(self)?.actors.runner::<Runs>()?;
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
            runs.check_room(actor.app(), &start.spec)?;
            id.clone_from(&start.spec.id);
            start.into_mail(actor.app())
        };
        post(self, Default::default(), mail).await.map(|()| id)
    }

    async fn signal(&mut self, run: String, name: String, payload: String) -> Result<(), Failure> {
        let mail = |sender: &Sender| {
            text::check_name(&name, "the signal's name", sender.limits)?;
            let payload = text::payload(&payload, "the signal's payload", sender.limits)?;
            sender.to_run(
                &run,
                Mail::Signal {
                    name: name.clone(),
                    payload,
                },
            )
        };
        post(self, ("signal", &format!("{run} {name}"), &payload), mail).await
    }

    async fn cancel(&mut self, run: String) -> Result<(), Failure> {
        post(self, ("cancel", &run, "null"), |sender| {
            sender.to_run(&run, Mail::Cancel)
        })
        .await
    }
}

impl topics::Host for Guest {
    async fn follow(&mut self, topic: String, method: String) -> Result<(), Failure> {
        let mail = |sender: &Sender| {
            let follower = sender.follower(Some(method.clone()));
            follower.check(sender.deployment)?;
            sender.to_topic(&topic, TopicMail::Follow(follower))
        };
        post(self, ("follow", &format!("{topic} {method}"), "null"), mail).await
    }

    async fn unfollow(&mut self, topic: String) -> Result<(), Failure> {
        let mail =
            |sender: &Sender| sender.to_topic(&topic, TopicMail::Unfollow(sender.follower(None)));
        post(self, ("unfollow", &topic, "null"), mail).await
    }

    async fn emit(&mut self, topic: String, payload: String) -> Result<(), Failure> {
        let mail = |sender: &Sender| {
            sender.to_topic(
                &topic,
                TopicMail::Emit(
                    text::payload(&payload, "the message", sender.limits)?,
                    sender.provenance.clone(),
                ),
            )
        };
        post(self, ("emit", &topic, &payload), mail).await
    }
}
