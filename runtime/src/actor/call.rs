//! Blocking calls to an actor's methods: from outside, from a run, or from another actor's turn.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};

use super::call_graph::{self, CallEdge};
use super::chains::Chain;
use super::lookup::class_of;
use super::turn::{Cause, Event};
use super::{ActorTurn, Actors, MAX_CALL_DEPTH, fingerprint, index, key_reused};
use crate::app::Deployment;
use crate::base::shares::Permit;
use crate::base::text;
use crate::cell::{CellId, QueuedCaller, Receipt, Request, Turn};
use crate::sandbox::bindings::Address;
use crate::store::record::Record;
use crate::telemetry::Provenance;
use crate::{ErrorKind, Limit, Limits, Result};

/// Roughly how much memory a waiting call takes beyond its arguments.
const CALL_OVERHEAD_BYTES: usize = 4096;
/// In a cluster, how many times and how far apart an apparent cycle is checked before it counts.
const CYCLE_CHECKS: u32 = 50;
const CYCLE_PAUSE: Duration = Duration::from_millis(5);

/// A call that has been validated, and counts as waiting in its actor's queue.
pub struct Call {
    actor: CellId,
    invocation: Invocation,
    queued: QueueGuard,
}

/// Counts one waiting call against its actor's and its app's limits, until it is dropped.
pub struct QueueGuard {
    _in_actor: QueuedCaller,
    _bytes: Permit,
}

/// The part of a call that can be sent to another node.
#[derive(Clone, Serialize, Deserialize)]
struct Invocation {
    method: String,
    arguments: String,
    /// The key under which the result is stored, so that a repeat gets the same result.
    receipt: Option<(Receipt, String)>,
    caller: Option<CellId>,
    provenance: Option<Provenance>,
}

/// What is stored under a call's receipt key.
#[derive(Serialize, Deserialize)]
struct StoredResult {
    fingerprint: [u8; 32],
    result: Result<String>,
}

impl Record for StoredResult {}

impl Call {
    pub fn with_idempotency_key(
        mut self,
        key: Option<String>,
        principal: &str,
        actors: &Actors,
    ) -> Result<Self> {
        if let Some(key) = key {
            let limits = &actors.apps.host_config().limits;
            text::check_name(&key, "the idempotency key", limits)?;
            self.invocation.receipt = Some((Receipt::Call, Receipt::owned_key(principal, &key)));
        }
        Ok(self)
    }

    /// Makes this call the effect `id` of a run that belongs to `caller`. The result is kept until
    /// [`Actors::release_effect`].
    pub fn into_effect(mut self, id: &str, caller: CellId) -> Self {
        self.invocation.receipt = Some((Receipt::Effect, id.into()));
        self.invocation.caller = Some(caller);
        self
    }

    pub fn caused_by(mut self, provenance: Provenance) -> Self {
        self.invocation.provenance = Some(provenance);
        self
    }

    pub fn actor(&self) -> &CellId {
        &self.actor
    }
}

impl Actors {
    /// Validates a call, and counts it in its actor's queue.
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
        let queued = self.join_queue(&actor, arguments.len(), class.limits())?;
        let invocation = Invocation {
            method: method.into(),
            arguments,
            receipt: None,
            caller: None,
            provenance: None,
        };
        Ok(Call {
            actor,
            invocation,
            queued,
        })
    }

    /// Fails as overloaded if too many calls wait on the actor, or too many bytes on its app.
    pub(super) fn join_queue(
        &self,
        actor: &CellId,
        bytes: usize,
        limits: &Limits,
    ) -> Result<QueueGuard> {
        let bytes = bytes + CALL_OVERHEAD_BYTES;
        let Some(permit) = self.queued_bytes.try_take(actor.app(), bytes) else {
            return Err(ErrorKind::Overloaded.error(
                "the app's waiting calls fill its share of the 1 GiB for those; try again",
            ));
        };
        let max_waiting = limits.get(Limit::WaitingCalls);
        let Some(in_actor) = self.cells.cell(actor).join_queue(max_waiting) else {
            let what = format_args!("the calls waiting on {actor}");
            return Err(limits.exceeded_as(ErrorKind::Overloaded, Limit::WaitingCalls, what));
        };
        Ok(QueueGuard {
            _in_actor: in_actor,
            _bytes: permit,
        })
    }

    /// Makes a call that no turn is waiting on, and returns its result once that is durable.
    pub async fn call(self: &Arc<Self>, call: Call) -> Result<String> {
        let actors = self.clone();
        let work = async move {
            match actors.begin_turn(&call.actor).await {
                Ok((turn, chain)) => actors.run_call(turn, chain, call, None).await,
                Err(error) if error.is_moved() => actors.forward(call, Vec::new()).await,
                Err(error) => Err(error),
            }
        };
        self.cells.tasks.serve(work).await
    }

    /// Lets the stored result of a run's call expire, now that the run has recorded it.
    pub async fn release_effect(&self, actor: &CellId, id: &str) -> Result<()> {
        let request = ReleaseEffect { id: id.into() };
        self.cells.ask(self, actor, request).await
    }

    /// Sends a call to the node that owns its actor.
    async fn forward(self: &Arc<Self>, call: Call, callers: Vec<CellId>) -> Result<String> {
        let Call {
            actor,
            invocation,
            queued: _queued,
        } = call;
        let request = RemoteCall {
            invocation,
            callers,
        };
        self.cells.ask(self, &actor, request).await
    }

    /// Records that `caller` is blocked on `callee`. Fails if that would close a cycle.
    async fn add_call_edge(&self, caller: &CellId, callee: &CellId) -> Result<CallEdge> {
        // The edge of a call to another node stays here until the reply arrives, a moment after the
        // call has ended. So in a cluster an apparent cycle may dissolve.
        if self.cells.peers.get().is_some() {
            for _ in 0..CYCLE_CHECKS {
                if let Ok(edge) = self.call_graph.add_edge(caller, callee) {
                    return Ok(edge);
                }
                tokio::time::sleep(CYCLE_PAUSE).boxed().await;
            }
        }
        self.call_graph.add_edge(caller, callee)
    }

    /// Runs a call in its actor's turn, and returns the result once that is durable.
    async fn run_call(
        self: &Arc<Self>,
        turn: Turn,
        chain: Chain,
        call: Call,
        edge: Option<CallEdge>,
    ) -> Result<String> {
        let queued = call.queued;
        let Invocation {
            method,
            arguments,
            receipt,
            caller,
            provenance,
        } = call.invocation;
        let receipt = receipt.map(|(kind, key)| (kind, key, fingerprint(&method, &arguments)));
        if let Some((kind, key, fingerprint)) = &receipt
            && let Some(stored) = turn.receipt::<StoredResult>(*kind, key).await?
        {
            drop(chain);
            drop(edge);
            turn.commit().await?;
            if stored.fingerprint != *fingerprint {
                return Err(key_reused());
            }
            return stored.result;
        }
        if caller.as_ref() != Some(turn.id()) {
            if let Some(caller) = &caller {
                self.isolation().check(caller)?;
            }
            self.isolation().check(turn.id())?;
        }

        let event = Event::Method { method, arguments };
        let cause = Cause {
            caller,
            provenance,
            ..Cause::default()
        };
        let mut handled = self.handle(turn, chain, event, cause).await;
        if let Some((kind, key, fingerprint)) = receipt {
            let stored = StoredResult {
                fingerprint,
                result: handled.result.clone(),
            };
            store_result(&mut handled.turn, kind, &key, &stored).await?;
        }
        // The edge must be removed before the lock is released: the callee's next turn may call the
        // caller, and that is no cycle.
        drop(edge);
        drop(queued);
        let submitted = self.submit(handled).await?;
        submitted.durable.wait().await?;
        submitted.result
    }
}

/// Stores a call's result under its receipt key, unless a repeat should run the call again.
async fn store_result(
    turn: &mut Turn,
    kind: Receipt,
    key: &str,
    stored: &StoredResult,
) -> Result<()> {
    match (kind, &stored.result) {
        (Receipt::Effect, Ok(_)) => turn.hold_receipt(kind, key, stored),
        // A failed turn changed nothing, so a run that retries makes the call again.
        (Receipt::Effect, Err(_)) => {}
        // The host could not run the call, so a repeat should run it.
        (_, Err(error)) if error.is_host_fault() => {}
        _ => {
            index::register(turn).await?;
            turn.keep_receipt(kind, key, stored).await?;
        }
    }
    Ok(())
}

/// Calls another actor from a turn, which keeps its own actor locked meanwhile.
pub async fn from_turn(
    scope: &mut ActorTurn,
    to: &Address,
    method: &str,
    arguments: &str,
) -> Result<String> {
    let actors = scope.actors.clone();
    let caller = scope.turn.id();
    let mut call = {
        let deployment = actors.apps.current(caller.app())?;
        actors.prepare(&deployment, &to.class_name, &to.name, method, arguments)?
    };
    call.invocation.provenance = Some(scope.provenance());
    call.invocation.caller = Some(caller.clone());

    let mut chain = scope.chain.clone();
    chain.callers.push(caller.clone());
    if let Some(at) = chain.callers.iter().position(|actor| *actor == call.actor) {
        return Err(call_graph::cycle_error(caller, &chain.callers[at..]));
    }
    let edge = actors.add_call_edge(caller, &call.actor).await?;
    if chain.callers.len() >= MAX_CALL_DEPTH as usize {
        return Err(ErrorKind::LimitExceeded.error(format!(
            "a chain of blocking calls can be {MAX_CALL_DEPTH} actors long; continue it with a send"
        )));
    }
    scope.turn.life().barrier().wait().await?;

    // The callee runs in a task of its own, so that its turn ends normally even if the caller's
    // runs out of time.
    let callee_edge = Some(edge.clone());
    let work = async move {
        match actors.cells.turn(&call.actor).await {
            Ok(turn) => actors.run_call(turn, chain, call, callee_edge).await,
            Err(error) if error.is_moved() => actors.forward(call, chain.callers).await,
            Err(error) => Err(error),
        }
    };
    let result = scope.actors.cells.tasks.spawn(work).await?;
    scope.record_call_result(&result);
    result
}

/// A call that another node has forwarded. The reply is its result as JSON.
#[derive(Clone, Serialize, Deserialize)]
pub struct RemoteCall {
    invocation: Invocation,
    /// The actors whose turns wait for the call, the outermost first.
    callers: Vec<CellId>,
}

impl Request for RemoteCall {
    const NAME: &'static str = "actor.call";
    type Service = Arc<Actors>;
    type Reply = String;

    async fn answer(self, actors: &Arc<Actors>, actor: &CellId) -> Result<String> {
        let Self {
            invocation,
            callers,
        } = self;
        let is_known = class_of(&actors.apps, actor)
            .is_ok_and(|class| class.check_method(&invocation.method).is_ok());
        if !is_known {
            // The caller's node may have a deployment that this one has yet to load.
            actors.cells.refresh(Some(actor.app())).await?;
        }
        let bytes = invocation.arguments.len();
        let queued = actors.join_queue(actor, bytes, class_of(&actors.apps, actor)?.limits())?;
        let call = Call {
            actor: actor.clone(),
            invocation,
            queued,
        };
        let mut edge = None;
        let (turn, chain) = match callers.last() {
            Some(caller) => {
                edge = Some(actors.add_call_edge(caller, actor).await?);
                let turn = actors.cells.turn(actor).await?;
                (turn, Chain::from_other_node(callers))
            }
            None => actors.begin_turn(actor).await?,
        };
        actors.run_call(turn, chain, call, edge).await
    }
}

/// Lets the stored result of a run's call expire.
#[derive(Clone, Serialize, Deserialize)]
pub struct ReleaseEffect {
    id: String,
}

impl Request for ReleaseEffect {
    const NAME: &'static str = "actor.release-effect";
    type Service = Actors;
    type Reply = ();

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<()> {
        let mut turn = actors.cells.turn_behind_fence(actor).await?;
        // Any write would bring back an actor that has been erased.
        if !actors.cells.fences.closes(actor) && turn.has_receipt(Receipt::Effect, &self.id).await?
        {
            turn.release_receipt(Receipt::Effect, &self.id, None)
                .await?;
        }
        turn.commit().await
    }
}
