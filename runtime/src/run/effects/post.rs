//! Sending one message to another cell on a guest's behalf, from an actor's turn or from a run.

use bytes::Bytes;

use super::imports::effect;
use super::{EffectRequest, RunScope};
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
    let mail = compose(&Sender {
        actor: scope.actor(),
        deployment: &scope.deployment,
        limits: scope.class.limits(),
        now: scope.runs.cells.clock.now(),
        provenance: scope.provenance(),
    });
    effect!(
        scope,
        post(request.kind, request.name, request.arguments, mail)
    )?;
    Ok(())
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
