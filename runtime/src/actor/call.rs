//! Calls that wait for their answer, from outside or from another actor.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::chains::Chain;
use super::requests::TakeCall;
use super::turn::{ActorTurn, Cause, Event};
use super::waits::{self, Wait};
use super::{Actors, CALL_OVERHEAD_BYTES, MAX_CALL_DEPTH};
use crate::app::Deployment;
use crate::base::shares::Permit;
use crate::base::text;
use crate::cell::{CellId, Place, Receipt, Turn};
use crate::sandbox::bindings::Address;
use crate::store::record::Record;
use crate::telemetry::Provenance;
use crate::{ErrorKind, Limit, Limits, Result};

/// In a cluster, how often and how far apart a cycle must be seen before it is taken for one.
const CYCLE_LOOKS: u32 = 50;
const CYCLE_PAUSE: std::time::Duration = std::time::Duration::from_millis(5);

/// A call that has been checked, and holds a place in its actor's queue.
pub struct Call {
    actor: CellId,
    message: Message,
    _place: (Place, Permit),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Message {
    method: String,
    arguments: String,
    /// What makes a repeat get the first answer.
    receipt: Option<(Receipt, String)>,
    caller: Option<CellId>,
    provenance: Option<Provenance>,
}

/// What an idempotency key was used for, and what came of it.
#[derive(Serialize, Deserialize)]
struct Answered {
    fingerprint: [u8; 32],
    result: Result<String>,
}

impl Record for Answered {}

/// Tells one request from another. The three ways to give no arguments count as one.
pub fn fingerprint(name: &str, arguments: &str) -> [u8; 32] {
    Sha256::new()
        .chain_update(name)
        .chain_update([0])
        .chain_update(text::canonical(arguments))
        .finalize()
        .into()
}

pub fn key_reused() -> crate::Error {
    ErrorKind::IdempotencyMismatch
        .error("this idempotency key was used for another request; use a new key")
}

impl Call {
    pub fn with_idempotency_key(
        mut self,
        key: Option<String>,
        principal: &str,
        actors: &Actors,
    ) -> Result<Self> {
        if let Some(key) = &key {
            text::check_name(
                key,
                "the idempotency key",
                &actors.apps.host_config().limits,
            )?;
        }
        self.message.receipt = key.map(|key| (Receipt::Call, Receipt::owned_key(principal, &key)));
        Ok(self)
    }

    /// As the effect of a run of `caller`. Its answer is kept until [`Actors::release_effect`].
    pub fn into_effect(mut self, id: &str, caller: CellId) -> Self {
        self.message.receipt = Some((Receipt::Effect, id.into()));
        self.message.caller = Some(caller);
        self
    }

    pub fn caused_by(mut self, provenance: Provenance) -> Self {
        self.message.provenance = Some(provenance);
        self
    }

    pub fn actor(&self) -> &CellId {
        &self.actor
    }
}

impl Actors {
    pub fn prepare(
        &self,
        deployment: &Deployment,
        class: &str,
        name: &str,
        method: &str,
        arguments: &str,
    ) -> Result<Call> {
        let (actor, class) = deployment.actor(class, name)?;
        class.check_method(method)?;
        let arguments = text::payload(arguments, "the arguments", class.limits())?;
        let place = self.join_queue(&actor, arguments.len(), class.limits())?;
        let message = Message {
            method: method.into(),
            arguments,
            receipt: None,
            caller: None,
            provenance: None,
        };
        Ok(Call {
            actor,
            message,
            _place: place,
        })
    }

    pub(super) fn join_queue(
        &self,
        actor: &CellId,
        bytes: usize,
        limits: &Limits,
    ) -> Result<(Place, Permit)> {
        let room = self
            .queue_room
            .try_take(actor.app(), bytes + CALL_OVERHEAD_BYTES)
            .ok_or_else(|| {
                ErrorKind::Overloaded.error(
                    "the app's waiting calls fill its share of the 1 GiB for those; try again",
                )
            })?;
        self.cells
            .cell(actor)
            .join_queue(limits.get(Limit::WaitingCalls))
            .map(|place| (place, room))
            .ok_or_else(|| {
                limits.passed(
                    ErrorKind::Overloaded,
                    Limit::WaitingCalls,
                    format_args!("the calls waiting on {actor}"),
                )
            })
    }

    /// Makes a call that no turn is waiting on, and returns its result once that is durable.
    pub async fn call(self: &Arc<Self>, call: Call) -> Result<String> {
        let actors = self.clone();
        let work = async move {
            match actors.begin(&call.actor).await {
                Err(error) if error.is_moved() => actors.call_elsewhere(call, Vec::new()).await,
                Err(error) => Err(error),
                Ok((turn, chain)) => actors.respond(turn, chain, call, None).await,
            }
        };
        self.cells.tasks.serve(work).await
    }

    async fn call_elsewhere(
        self: &Arc<Self>,
        Call {
            actor,
            message,
            _place,
        }: Call,
        callers: Vec<CellId>,
    ) -> Result<String> {
        self.cells
            .ask(self, &actor, TakeCall { message, callers })
            .await
    }

    /// The other end of [`Actors::call_elsewhere`].
    pub(super) async fn take_call(
        self: &Arc<Self>,
        actor: CellId,
        message: Message,
        callers: Vec<CellId>,
    ) -> Result<String> {
        if self
            .class_of(&actor)
            .and_then(|class| class.check_method(&message.method))
            .is_err()
        {
            // The caller's node may have a deployment that this one has yet to load.
            self.cells.refresh(Some(actor.app())).await?;
        }
        let place = self.join_queue(
            &actor,
            message.arguments.len(),
            self.class_of(&actor)?.limits(),
        )?;
        let (wait, (turn, chain)) = match callers.last() {
            Some(caller) => (
                Some(self.wait_for(caller, &actor).await?),
                (self.cells.turn(&actor).await?, Chain::from_afar(callers)),
            ),
            None => (None, self.begin(&actor).await?),
        };
        self.respond(
            turn,
            chain,
            Call {
                actor,
                message,
                _place: place,
            },
            wait,
        )
        .await
    }

    async fn wait_for(&self, caller: &CellId, callee: &CellId) -> Result<Wait> {
        // The wait for a call on another node is known here until its answer has come, a moment after its end.
        for _ in 0..if self.cells.peers.get().is_some() {
            CYCLE_LOOKS
        } else {
            0
        } {
            match self.waits.begin(caller, callee) {
                Ok(wait) => return Ok(wait),
                Err(_) => Box::pin(tokio::time::sleep(CYCLE_PAUSE)).await,
            }
        }
        self.waits.begin(caller, callee)
    }

    async fn respond(
        self: &Arc<Self>,
        turn: Turn,
        chain: Chain,
        call: Call,
        wait: Option<Wait>,
    ) -> Result<String> {
        let Call {
            message:
                Message {
                    method,
                    arguments,
                    receipt,
                    caller,
                    provenance,
                },
            _place: place,
            ..
        } = call;
        let receipt = receipt.map(|(kind, key)| (kind, key, fingerprint(&method, &arguments)));
        if let Some((kind, key, fingerprint)) = &receipt
            && let Some(answered) = turn.receipt::<Answered>(*kind, key).await?
        {
            drop((chain, wait));
            turn.commit().await?;
            return if answered.fingerprint == *fingerprint {
                answered.result
            } else {
                Err(key_reused())
            };
        }
        if caller.as_ref() != Some(turn.id()) {
            caller
                .iter()
                .chain([turn.id()])
                .try_for_each(|actor| self.isolation().check(actor))?;
        }
        let cause = Cause {
            caller,
            provenance,
            ..Cause::default()
        };
        let mut handled = self
            .handle(turn, chain, Event::Method { method, arguments }, cause)
            .await;
        if let Some((kind, key, fingerprint)) = receipt {
            let answered = Answered {
                fingerprint,
                result: handled.result.clone(),
            };
            match (kind, &answered.result) {
                (Receipt::Effect, Ok(_)) => handled.turn.hold_receipt(kind, &key, &answered),
                // A failed turn changed nothing, and a run that retries should have it made again.
                (Receipt::Effect, Err(_)) => {}
                // Where the host could not run the call, a repeat should.
                (_, Err(error)) if error.is_host_fault() => {}
                _ => {
                    super::admin::register(&mut handled.turn).await?;
                    handled.turn.keep_receipt(kind, &key, &answered).await?;
                }
            }
        }
        // Before the lock goes: the callee's next turn may call the caller, which is then no cycle.
        drop((wait, place));
        let (result, durable) = self.finish(handled).await?;
        durable.wait().await?;
        result
    }
}

impl ActorTurn {
    /// Calls another actor while this turn stays locked.
    pub(super) async fn call(
        &mut self,
        to: &Address,
        method: &str,
        arguments: &str,
    ) -> Result<String> {
        let actors = self.actors.clone();
        let caller = self.turn.id();
        let call = actors.prepare(
            &*actors.apps.current(caller.app())?,
            &to.class_name,
            &to.name,
            method,
            arguments,
        )?;
        let mut call = call.caused_by(self.provenance());
        let mut chain = self.chain.clone();
        call.message.caller = Some(caller.clone());
        chain.callers.push(caller.clone());
        if let Some(at) = chain
            .callers
            .iter()
            .position(|waiting| *waiting == call.actor)
        {
            return Err(waits::cycle(caller, &chain.callers[at..]));
        }
        let wait = actors.wait_for(caller, &call.actor).await?;
        if chain.callers.len() >= MAX_CALL_DEPTH as usize {
            let message = format!(
                "a chain of blocking calls can be {MAX_CALL_DEPTH} actors long; continue it with a send"
            );
            return Err(ErrorKind::LimitExceeded.error(message));
        }
        self.turn.life().barrier().wait().await?;
        // A task of its own: the callee's turn ends in the usual way if this one runs out of time.
        let callee_wait = Some(wait.clone());
        let work = async move {
            match actors.cells.turn(&call.actor).await {
                Err(error) if error.is_moved() => actors.call_elsewhere(call, chain.callers).await,
                turn => actors.respond(turn?, chain, call, callee_wait).await,
            }
        };
        let result = self.actors.cells.tasks.spawn(work).await?;
        self.fault = result
            .as_ref()
            .err()
            .filter(|error| error.is_host_fault())
            .cloned();
        result
    }
}
