//! Running guest code in a turn: [`Actors::begin_turn`], [`Actors::handle`], [`Actors::submit`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use serde_json::Value;

use super::chains::Chain;
use super::lookup::{class_of, log};
use super::residents::Resident;
use super::socket::{SocketChanges, SocketEvent};
use super::{ActorTurn, Actors, alarm, index};
use crate::app::Class;
use crate::base::text;
use crate::cell::{CellId, Durable, Turn};
use crate::sandbox::{Instance, bindings};
use crate::telemetry::{CellEvent, Provenance, Span};
use crate::{Error, ErrorKind, Result};

/// How long a message or an alarm waits after its handler has called a halted class. The pause is
/// long because each try runs the handler again.
pub const HALTED_CALLEE_PAUSE: Duration = Duration::from_secs(30);

/// What a turn handles.
pub enum Event {
    Method {
        method: String,
        arguments: String,
    },
    Alarm,
    /// A socket's id, and what happened on that socket.
    Socket(String, SocketEvent),
}

impl Event {
    /// Its handler's name in spans and costs.
    pub(super) fn handler(&self) -> &str {
        match self {
            Self::Method { method, .. } => method,
            Self::Alarm => "(alarm)",
            Self::Socket(..) => "(socket)",
        }
    }
}

/// Why a turn is happening, for the guest to read.
#[derive(Default)]
pub struct Cause {
    pub caller: Option<CellId>,
    pub sender: Option<String>,
    pub message_id: Option<String>,
    pub attempt: Option<u32>,
    /// The topic that sent the message, and the message's number in that topic.
    pub topic: Option<(String, u64)>,
    /// The intent that the turn settles. Such a turn can do no I/O.
    pub intent: Option<Value>,
    pub provenance: Option<Provenance>,
}

/// An actor that is ready for its guest's call.
struct Woken {
    class: Arc<Class>,
    resident: Resident,
    /// Whether the actor existed already, and this turn has applied migrations to it.
    is_upgraded: bool,
}

/// A turn whose guest has finished. If `result` is an error, the turn has been rolled back.
pub struct Handled {
    pub turn: Turn,
    pub result: Result<String>,
    /// The instance to reuse. It becomes idle only once the turn is submitted, because until then
    /// its memory is ahead of the store.
    resident: Option<Resident>,
    sockets: SocketChanges,
}

/// A turn whose batch is with the committer.
pub struct Submitted {
    /// The guest's result, which must not leave the host before `durable` completes.
    pub result: Result<String>,
    pub durable: Durable,
}

impl Handled {
    pub fn succeeded(turn: Turn, json: String, sockets: SocketChanges) -> Self {
        Self {
            turn,
            result: Ok(json),
            resident: None,
            sockets,
        }
    }

    /// Rolls the turn back.
    pub fn failed(mut turn: Turn, error: Error) -> Self {
        turn.roll_back();
        Self {
            turn,
            result: Err(error),
            resident: None,
            sockets: SocketChanges::default(),
        }
    }
}

impl Actors {
    /// Takes the actor's lock and a chain permit, and never waits for one while holding the other.
    ///
    /// A permit's holder may need this lock for a call, and a queue on one slow actor must not take
    /// the permits of all the others.
    pub(super) async fn begin_turn(&self, actor: &CellId) -> Result<(Turn, Chain)> {
        loop {
            let turn = self.cells.turn(actor).await?;
            if let Some(chain) = self.chains.try_begin(actor.app()) {
                return Ok((turn, chain));
            }
            drop(turn);
            let chain = self.chains.begin(actor.app()).await?;
            if let Some(turn) = self.cells.try_turn(actor).await? {
                return Ok((turn, chain));
            }
        }
    }

    /// Whether the actor may start on its next message or intent.
    pub(super) fn may_work(&self, actor: &CellId) -> bool {
        !self.cells.tasks.is_draining() && !self.cells.halts.is_held(actor)
    }

    /// Whether `error` means that a class which the actor called is halted, and not its own class.
    pub(super) fn is_callee_halted(&self, actor: &CellId, error: &Error) -> bool {
        error.kind() == ErrorKind::Halted && !self.cells.halts.is_halted(actor.app(), actor.class())
    }

    /// Runs the guest for one event.
    pub(super) async fn handle(
        self: &Arc<Self>,
        mut turn: Turn,
        chain: Chain,
        event: Event,
        cause: Cause,
    ) -> Handled {
        let Woken {
            class,
            mut resident,
            is_upgraded,
        } = match self.wake(&mut turn, &event).await {
            Ok(woken) => woken,
            Err(error) => return Handled::failed(turn, error),
        };
        let is_message_to_self =
            cause.attempt.is_some() && cause.caller.as_ref() == Some(turn.id());
        let woke_itself = is_message_to_self || matches!(event, Event::Alarm);
        let mut scope = ActorTurn::new(self, turn, class.clone(), chain, cause).handling(&event);
        scope.database = resident.database.take();
        // Otherwise a deployment would leave an actor at its quota unable even to read.
        scope.has_headroom = is_upgraded;
        let began = Instant::now();
        let span = if self.apps.host_config().tracer.is_on() {
            scope.span(&event)
        } else {
            None
        };

        let (mut scope, result) = call_handler(&mut resident.instance, scope, event).await;
        let mut result = result.and_then(|json| checked_result(&json, &class));
        if scope.database.is_some() {
            result = super::sql::end_transaction(&mut scope, result)
                .boxed()
                .await;
            resident.database = scope.database.take();
        }
        let result = scope.within_quotas(result).await;
        let mut handled = scope.end(result);

        class.meters.count(handled.result.is_ok(), began.elapsed());
        if let Some(span) = span {
            self.apps.host_config().tracer.emit(|| Span {
                duration: began.elapsed(),
                error: handled.result.clone().err(),
                ..span
            });
        }
        if woke_itself && let Some(incident) = self.wakes.count(&handled.turn, class.limits()) {
            let event = CellEvent::Incident(incident);
            if let Err(error) = event.post(&mut handled.turn).await {
                return Handled::failed(handled.turn, error);
            }
        }
        match &handled.result {
            // Dropping the instance is what ends its open requests.
            Ok(_) if resident.instance.has_open_requests() => {}
            Ok(_) => handled.resident = Some(resident),
            Err(error) => self.log_failure(handled.turn.id(), error),
        }
        handled
    }

    /// Checks that the actor may handle `event`, and returns its idle instance or a new one.
    async fn wake(&self, turn: &mut Turn, event: &Event) -> Result<Woken> {
        // A socket's close is delivered only once, so it cannot wait for a halt to end.
        if !matches!(event, Event::Socket(_, SocketEvent::Close(..))) {
            self.cells.halts.check(turn.id())?;
        }
        let class = class_of(&self.apps, turn.id())?;
        match event {
            Event::Method { method, .. } => class.check_method(method)?,
            Event::Alarm => alarm::check_handler(&class)?,
            Event::Socket(_, SocketEvent::Close(..)) => {}
            Event::Socket(..) => self.isolation().check(turn.id())?,
        }
        if let Some(resident) = self.residents.take(turn, &class) {
            return Ok(Woken {
                class,
                resident,
                is_upgraded: false,
            });
        }
        let is_new = index::register(turn).await?;
        let bytes_before = turn.written_bytes();
        let mut resident = self.residents.create(turn, &class).boxed().await?;
        if !class.migrations.is_empty() {
            resident.database = super::sql::migrate(self, turn, &class).boxed().await?;
        }
        let is_upgraded = !is_new && turn.written_bytes() > bytes_before;
        Ok(Woken {
            class,
            resident,
            is_upgraded,
        })
    }

    /// Logs the first line of a turn's error, unless the guest chose to return that error.
    fn log_failure(&self, actor: &CellId, error: &Error) {
        if !matches!(error.kind(), ErrorKind::Guest | ErrorKind::InvalidArguments) {
            let message = error.to_string();
            log(
                &self.apps,
                actor,
                message.lines().next().unwrap_or_default(),
            );
        }
    }

    /// Hands the turn's batch to the committer, and releases the actor's lock.
    pub(super) async fn submit(&self, handled: Handled) -> Result<Submitted> {
        let Handled {
            turn,
            result,
            resident,
            sockets,
        } = handled;
        let actor = turn.id().clone();
        let life = turn.life().clone();
        let before_unlock = || {
            if let Some(resident) = resident {
                self.residents.keep(&actor, resident);
            }
            sockets.apply(&life);
        };
        let durable = turn.submit_then(before_unlock).await?;
        Ok(Submitted { result, durable })
    }
}

/// Calls the export that handles `event`. Only a method has a result; the others give "".
async fn call_handler(
    instance: &mut Instance,
    scope: ActorTurn,
    event: Event,
) -> (ActorTurn, Result<String>) {
    let class = scope.class.name.clone();
    let (scope, result) = match event {
        Event::Method { method, arguments } => {
            let params = (class, method, arguments);
            return instance.call_in(scope, &bindings::CALL, params).await;
        }
        Event::Alarm => instance.call_in(scope, &bindings::ON_ALARM, (class,)).await,
        Event::Socket(id, SocketEvent::Open(parameters)) => {
            let params = (class, id, parameters);
            instance.call_in(scope, &bindings::ON_OPEN, params).await
        }
        Event::Socket(id, SocketEvent::Message(frame)) => {
            let params = (class, id, frame);
            instance.call_in(scope, &bindings::ON_MESSAGE, params).await
        }
        Event::Socket(id, SocketEvent::Close(code, reason)) => {
            let params = (class, id, code, reason);
            instance.call_in(scope, &bindings::ON_CLOSE, params).await
        }
    };
    (scope, result.map(|()| String::new()))
}

/// Validates a guest's result. One that is not JSON counts as a trap, because the fault is the
/// guest's and not its caller's.
pub fn checked_result(json: &str, class: &Class) -> Result<String> {
    text::payload(json, "the result", class.limits()).map_err(|error| match error.kind() {
        ErrorKind::InvalidRequest => ErrorKind::Trap.error(error.message()),
        _ => error,
    })
}
