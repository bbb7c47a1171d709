//! Sending one message to another cell on a guest's behalf, from an actor's turn or from a run.

use bytes::Bytes;
use futures_util::FutureExt;

use super::{Answer, EffectRequest, EffectResult, Effects, RunScope};
use crate::actor::ActorTurn;
use crate::app::Deployment;
use crate::cell::CellId;
use crate::sandbox::Guest;
use crate::sandbox::bindings::Failure;
use crate::telemetry::Provenance;
use crate::{Limits, Result, Timestamp};

/// Who sends a message, and what is needed to compose it.
pub struct Sender<'a> {
    pub actor: CellId,
    pub deployment: &'a Deployment,
    pub limits: &'a Limits,
    pub now: Timestamp,
    pub provenance: Provenance,
}

/// Sends the message that `compose` returns to the cell that it returns.
///
/// An actor's message is committed with its turn. A run's is the effect `request`, and is committed
/// with the log entry that records that effect.
pub async fn post(
    guest: &mut Guest,
    request: EffectRequest<'_>,
    compose: impl FnOnce(&Sender) -> Result<(CellId, Bytes)>,
) -> Result<(), Failure> {
    let Some(scope) = guest.scope::<RunScope>() else {
        return post_from_turn(guest, compose).await;
    };
    let effects = scope.effects_mut();
    let context = effects.context();
    let mail = compose(&Sender {
        actor: context.actor(),
        deployment: &context.deployment,
        limits: context.limits(),
        now: context.clock().now(),
        provenance: context.provenance(None),
    });
    let result = post_from_run(effects, request, mail).boxed().await;
    effects.answer(result).await?;
    Ok(())
}

async fn post_from_run(
    effects: &mut Effects,
    request: EffectRequest<'_>,
    mail: Result<(CellId, Bytes)>,
) -> EffectResult<Answer> {
    let mut effect = effects.begin(request).await?;
    let context = effects.context();
    let (to, body) = match context.check_isolation().and(mail) {
        Ok(mail) => mail,
        Err(error) => return effect.complete(effects, Err(error)).await,
    };
    let turn = effect.journal_mut().turn();
    turn.check_outbox(context.limits()).await?;
    turn.send(&to, body).await?;
    effect.complete(effects, Ok("null".into())).await
}

/// Like [`post`], for a guest that is known not to be in a run.
pub(super) async fn post_from_turn(
    guest: &mut Guest,
    compose: impl FnOnce(&Sender) -> Result<(CellId, Bytes)>,
) -> Result<(), Failure> {
    let scope = ActorTurn::of(guest)?;
    scope.actors.isolation().check(scope.turn.id())?;
    let deployment = scope.actors.apps.current(scope.turn.id().app())?;
    let (to, body) = compose(&Sender {
        actor: scope.turn.id().clone(),
        deployment: &deployment,
        limits: scope.class.limits(),
        now: scope.turn.now(),
        provenance: scope.provenance(),
    })?;
    scope.check_room(body.len())?;
    scope.turn.check_outbox(scope.class.limits()).await?;
    Ok(scope.turn.send(&to, body).await?)
}
