//! A turn in which guest code runs.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use super::chains::Chain;
use super::ledger::Reducer;
use super::residents::Resident;
use super::socket::{Changes, SocketEvent};
use super::{Actors, admin};
use crate::app::Class;
use crate::base::retry::Retry;
use crate::base::text;
use crate::cell::{CellId, Cells, Durable, Turn};
use crate::metering::Budgets;
use crate::sandbox::{Guest, Scope, bindings};
use crate::telemetry::{Announcement, Provenance, Span, SpanKind, Trace};
use crate::{Error, ErrorKind, Limit, Result};

/// How long a message or an alarm waits after its handler has called a halted class. Each try repeats the handler.
pub(super) const HALTED_CALLEE_PAUSE: Duration = Duration::from_secs(30);

/// What a turn handles.
pub enum Event {
    Method {
        method: String,
        arguments: String,
    },
    Alarm,
    /// With the socket's id.
    Socket(String, SocketEvent),
}

/// Why a turn is happening, for the guest to read.
#[derive(Default)]
pub struct Cause {
    pub caller: Option<CellId>,
    pub sender: Option<String>,
    pub message_id: Option<String>,
    pub attempt: Option<u32>,
    /// The topic that sent the message, and its number there.
    pub topic: Option<(String, u64)>,
    /// The intent that the turn settles. Such a turn can do no I/O.
    pub intent: Option<Value>,
    pub provenance: Option<Provenance>,
}

/// What the imports of a guest reach during a turn.
pub struct ActorTurn {
    pub actors: Arc<Actors>,
    pub turn: Turn,
    pub class: Arc<Class>,
    pub chain: Chain,
    pub(super) reducer: Reducer,
    /// The last fact that the turn appended.
    pub(super) last_fact: Option<u64>,
    pub(super) sockets: Changes,
    /// The host's own failure at the last call. If the guest passes that on, it is still the host's.
    pub(super) fault: Option<Error>,
    cause: Cause,
    trace: Option<Trace>,
    /// What the host had written before the guest began, which does not count against the guest.
    host_bytes: usize,
}

/// A turn whose guest has finished. After an error the turn has been rolled back.
pub struct Handled {
    pub turn: Turn,
    pub result: Result<String>,
    /// Put back only once the turn is submitted, since its memory is ahead of the store until then.
    resident: Option<Resident>,
    sockets: Changes,
}

impl Actors {
    /// Waits for the actor's lock and for a chain permit, never for one while holding the other.
    ///
    /// A permit's holder may need this lock for a call, and a queue on one slow actor must not take
    /// the permits of all the others.
    pub(super) async fn begin(&self, actor: &CellId) -> Result<(Turn, Chain)> {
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

    /// The class as it is deployed now. A turn asks once it has the lock, and so moves to new code.
    pub(super) fn class_of(&self, actor: &CellId) -> Result<Arc<Class>> {
        self.apps
            .current(actor.app())?
            .class(actor.class())
            .cloned()
    }

    /// Whether the actor may take up its next message or intent.
    pub(super) fn may_work(&self, actor: &CellId) -> bool {
        !self.cells.tasks.is_draining() && !self.cells.halts.is_held(actor)
    }

    /// Whether the actor's turn failed on the halt of a class that it called, and not on its own.
    pub(super) fn met_halted_callee(&self, actor: &CellId, error: &Error) -> bool {
        error.kind() == ErrorKind::Halted && !self.cells.halts.is_halted(actor.app(), actor.class())
    }

    /// How the actor's work is retried, even if its class is no longer deployed.
    pub(super) fn retry_of(&self, actor: &CellId) -> Retry {
        self.class_of(actor)
            .map(|class| class.retry)
            .unwrap_or_default()
    }

    /// Writes a line in the log of the actor's app.
    pub(super) fn note(&self, actor: &CellId, line: impl std::fmt::Display) {
        self.apps.logs(actor.app()).note(actor, line);
    }

    /// Runs the guest for one event.
    pub(super) async fn handle(
        self: &Arc<Self>,
        mut turn: Turn,
        chain: Chain,
        event: Event,
        cause: Cause,
    ) -> Handled {
        let (class, mut resident) = match self.wake(&mut turn, &event).await {
            Ok(woken) => woken,
            Err(error) => return Handled::failed(turn, error),
        };
        let is_own_doing = matches!(event, Event::Alarm)
            || (cause.attempt.is_some() && cause.caller.as_ref() == Some(turn.id()));
        let scope = ActorTurn::new(self, turn, class.clone(), chain, cause);
        let began = std::time::Instant::now();
        let span = self
            .apps
            .host_config()
            .tracer
            .is_on()
            .then(|| scope.span(&event))
            .flatten();
        let instance = &mut resident.instance;
        let name = class.name.clone();
        let silent =
            |(scope, result): (ActorTurn, Result<()>)| (scope, result.map(|()| String::new()));
        let (scope, result) = match event {
            Event::Method { method, arguments } => {
                instance
                    .call_in(scope, &bindings::CALL, (name, method, arguments))
                    .await
            }
            Event::Alarm => silent(instance.call_in(scope, &bindings::ON_ALARM, (name,)).await),
            Event::Socket(id, SocketEvent::Open(given)) => silent(
                instance
                    .call_in(scope, &bindings::ON_OPEN, (name, id, given))
                    .await,
            ),
            Event::Socket(id, SocketEvent::Message(frame)) => silent(
                instance
                    .call_in(scope, &bindings::ON_MESSAGE, (name, id, frame))
                    .await,
            ),
            Event::Socket(id, SocketEvent::Close(code, reason)) => silent(
                instance
                    .call_in(scope, &bindings::ON_CLOSE, (name, id, code, reason))
                    .await,
            ),
        };
        let mut handled = scope.end(result.and_then(|json| checked_result(&json, &class)));
        class.meters.count(handled.result.is_ok(), began.elapsed());
        if let Some(span) = span {
            self.apps.host_config().tracer.emit(|| Span {
                duration: began.elapsed(),
                error: handled.result.clone().err(),
                ..span
            });
        }
        if let Some(incident) = is_own_doing
            .then(|| self.wakes.count(&handled.turn, class.limits()))
            .flatten()
            && let Err(error) = Announcement::Incident(incident)
                .post(&mut handled.turn)
                .await
        {
            return Handled::failed(handled.turn, error);
        }
        match &handled.result {
            Ok(_) => Handled {
                resident: Some(resident).filter(|kept| !kept.instance.has_open_requests()),
                ..handled
            },
            Err(error) => {
                if !matches!(error.kind(), ErrorKind::Guest | ErrorKind::InvalidArguments) {
                    self.note(
                        handled.turn.id(),
                        error.to_string().lines().next().unwrap_or_default(),
                    );
                }
                handled
            }
        }
    }

    async fn wake(&self, turn: &mut Turn, event: &Event) -> Result<(Arc<Class>, Resident)> {
        // A socket's close comes only once, so it could not wait.
        if !matches!(event, Event::Socket(_, SocketEvent::Close(..))) {
            self.cells.halts.check(turn.id())?;
        }
        let class = self.class_of(turn.id())?;
        match event {
            Event::Method { method, .. } => class.check_method(method)?,
            Event::Alarm => super::alarm::check_handler(&class)?,
            Event::Socket(_, SocketEvent::Close(..)) => {}
            Event::Socket(..) => self.isolation().check(turn.id())?,
        }
        if let Some(resident) = self.residents.take(turn, &class) {
            return Ok((class, resident));
        }
        admin::register(turn).await?;
        let resident = self.residents.create(turn, &class).boxed().await?;
        Ok((class, resident))
    }

    /// Submits a handled turn, and returns its result with what that must wait for.
    pub(super) async fn finish(&self, handled: Handled) -> Result<(Result<String>, Durable)> {
        let Handled {
            turn,
            result,
            resident,
            sockets,
        } = handled;
        let actor = turn.id().clone();
        let life = turn.life().clone();
        let submitted = || {
            resident
                .into_iter()
                .for_each(|kept| self.residents.keep(&actor, kept));
            sockets.apply(&life);
        };
        let durable = turn.submit_then(submitted).await?;
        Ok((result, durable))
    }
}

/// A result that is not JSON is the guest's fault, not its caller's.
pub fn checked_result(json: &str, class: &Class) -> Result<String> {
    text::payload(json, "the result", class.limits()).map_err(|error| match error.kind() {
        ErrorKind::InvalidRequest => ErrorKind::Trap.error(error.message()),
        _ => error,
    })
}

impl Handled {
    pub fn failed(mut turn: Turn, error: Error) -> Self {
        turn.roll_back();
        Self {
            turn,
            result: Err(error),
            resident: None,
            sockets: Changes::default(),
        }
    }
}

impl ActorTurn {
    pub(super) fn new(
        actors: &Arc<Actors>,
        turn: Turn,
        class: Arc<Class>,
        chain: Chain,
        cause: Cause,
    ) -> Self {
        let host_bytes = turn.written_bytes();
        let reducer = Reducer::new(actors.sandbox.clone(), class.clone());
        let sockets = Changes::default();
        let parent = cause
            .provenance
            .as_ref()
            .and_then(|cause| cause.trace.as_ref());
        let trace = actors
            .apps
            .host_config()
            .tracer
            .begin(parent, text::random_id);
        Self {
            actors: actors.clone(),
            turn,
            class,
            chain,
            reducer,
            last_fact: None,
            fault: None,
            sockets,
            cause,
            trace,
            host_bytes,
        }
    }

    /// Of what the turn calls, sends and starts.
    pub fn provenance(&self) -> Provenance {
        Provenance::through(
            self.cause.provenance.as_ref(),
            self.turn.id(),
            self.trace.clone(),
        )
    }

    /// The limits of the runs that caused the turn.
    pub fn budgets(&self) -> Budgets {
        self.cause
            .provenance
            .as_ref()
            .map(|cause| cause.budgets.clone())
            .unwrap_or_default()
    }

    /// The turn's span, as it stands when the guest begins.
    fn span(&self, event: &Event) -> Option<Span> {
        let actor = self.turn.id();
        let handler = match event {
            Event::Method { method, .. } => method,
            Event::Alarm => "(alarm)",
            Event::Socket(..) => "(socket)",
        };
        Some(Span {
            name: format!("turn {}/{handler}", actor.class()),
            kind: SpanKind::Turn,
            own: self.trace.clone()?,
            parent: self
                .cause
                .provenance
                .as_ref()
                .and_then(|cause| Some(cause.trace.as_ref()?.span_id)),
            started_at: self.turn.now(),
            duration: Default::default(),
            attributes: json!({
                "torpor.app": actor.app(), "torpor.class": actor.class(), "torpor.actor": actor.name(),
                "torpor.handler": handler, "torpor.principal": self.provenance().principal,
            }),
            error: None,
        })
    }

    /// After an error it rolls the turn back.
    pub(super) fn end(self, result: Result<String>) -> Handled {
        // The guest may have taken it for its own failure, or gone on without what it asked for.
        if let Some(fault) = self.turn.read_fault().cloned() {
            return Handled::failed(self.turn, fault);
        }
        match result {
            Ok(_) => Handled {
                turn: self.turn,
                result,
                resident: None,
                sockets: self.sockets,
            },
            Err(error) => Handled::failed(
                self.turn,
                self.fault
                    .filter(|fault| fault.code() == error.code())
                    .unwrap_or(error),
            ),
        }
    }

    fn check_open(&self) -> Result<()> {
        let sealed = "a commit can only use the ledger, intents, sockets and sends; do outside work in `acquire`, \
                  and send the actor a message to change its state";
        if self.cause.intent.is_some() {
            Err(ErrorKind::Forbidden.error(sealed))
        } else {
            Ok(())
        }
    }

    /// The turn of one of the actor's own handlers.
    pub fn of(guest: &mut Guest) -> Result<&mut Self> {
        Self::or_commit(guest).and_then(|scope| scope.check_open().map(|()| scope))
    }

    /// As [`ActorTurn::of`], or the turn that settles an intent.
    pub fn or_commit(guest: &mut Guest) -> Result<&mut Self> {
        guest.scope().ok_or_else(|| {
            ErrorKind::Forbidden
                .error("this is only possible in an actor's turn; call one of the actor's methods to do it")
        })
    }

    /// Checks that the turn may write that much more.
    pub fn check_room(&self, bytes: usize) -> Result<()> {
        let total =
            self.turn.written_bytes().saturating_sub(self.host_bytes) + self.sockets.bytes + bytes;
        self.class
            .limits()
            .check(Limit::TurnWrites, total, "what the turn writes")
    }
}

impl Scope for ActorTurn {
    fn info(&self) -> Value {
        let actor = self.turn.id();
        let Cause {
            caller,
            sender,
            message_id,
            attempt,
            topic,
            intent,
            ..
        } = &self.cause;
        json!({
            "app": actor.app(), "version": self.class.version, "class": self.class.name, "name": actor.name(),
            "caller": caller.as_ref().map(|caller| json!({"class": self.class.class_name_of(caller), "name": caller.name()})),
            "sender": sender, "message_id": message_id, "attempt": attempt, "intent": intent,
            "topic": topic.as_ref().map(|(name, seq)| json!({"name": name, "seq": seq})),
        })
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.class.vars.get(name).cloned()
    }

    fn home(&self) -> (&Arc<Cells>, &CellId) {
        (&self.actors.cells, self.turn.id())
    }

    fn trace(&self) -> Option<Trace> {
        self.trace.clone()
    }

    fn before_output(&mut self) -> Result<Durable> {
        self.check_open().map(|()| self.turn.life().barrier())
    }

    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>> {
        self.class.call_host(self.turn.id(), name, argument)
    }
}
