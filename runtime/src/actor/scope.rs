//! What the imports of a guest reach during an actor's turn.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use super::chains::Chain;
use super::ledger::Appender;
use super::residents::Database;
use super::socket::SocketChanges;
use super::turn::{Cause, Event, Handled};
use super::{Actors, disk, restore};
use crate::app::Class;
use crate::base::text;
use crate::cell::{CellId, Cells, Durable, Turn};
use crate::metering::Budgets;
use crate::sandbox::egress::Gateway;
use crate::sandbox::{Guest, Scope};
use crate::telemetry::{Provenance, Span, SpanKind, Trace};
use crate::{Error, ErrorKind, Limit, Result};

/// The [`Scope`] of a guest that holds its actor's lock: in a handler, or in an intent's commit.
pub struct ActorTurn {
    pub actors: Arc<Actors>,
    pub turn: Turn,
    pub class: Arc<Class>,
    pub(super) chain: Chain,
    pub(super) appender: Appender,
    pub(super) sockets: SocketChanges,
    /// Opened by the first query, unless the actor's instance had it already.
    pub(super) database: Option<Database>,
    /// Whether the turn may go a little over a quota, because it has deleted something or migrated.
    pub(super) has_headroom: bool,
    /// The host fault with which the guest's last blocking call failed. If the guest returns that
    /// error, it still counts as the host's.
    call_fault: Option<Error>,
    cause: Cause,
    trace: Option<Trace>,
    /// What the host had written before the guest began, which does not count against the guest.
    host_bytes: usize,
    /// The name under which the costs of its calls of models are listed.
    handler: String,
}

/// Work outside any run that calls a model.
pub struct ModelCaller {
    /// The class whose models and quotas apply.
    pub class: Arc<Class>,
    pub actor: CellId,
    pub handler: String,
    /// It has the budgets of the runs that caused the work, and the work's own span.
    pub provenance: Provenance,
}

impl ActorTurn {
    pub(super) fn new(
        actors: &Arc<Actors>,
        mut turn: Turn,
        class: Arc<Class>,
        chain: Chain,
        cause: Cause,
    ) -> Self {
        turn.keep_history(restore::policy_of_class(&class));
        let provenance = cause.provenance.as_ref();
        let parent = provenance.and_then(|provenance| provenance.trace.as_ref());
        let tracer = &actors.apps.host_config().tracer;
        let trace = tracer.begin(parent, text::random_id);
        Self {
            actors: actors.clone(),
            host_bytes: turn.written_bytes(),
            appender: Appender::new(actors.sandbox.clone(), class.clone()),
            turn,
            class,
            chain,
            sockets: SocketChanges::default(),
            database: None,
            has_headroom: false,
            call_fault: None,
            cause,
            trace,
            handler: String::new(),
        }
    }

    /// Notes which handler the turn is for, if its class can call a model.
    pub(super) fn handling(mut self, event: &Event) -> Self {
        if !self.class.agent.models.is_empty() {
            self.handler = event.handler().into();
        }
        self
    }

    /// The guest's turn, if the guest is in one of the actor's own handlers.
    pub fn of(guest: &mut Guest) -> Result<&mut Self> {
        let scope = Self::of_handler_or_commit(guest)?;
        scope.check_not_commit()?;
        Ok(scope)
    }

    /// Like [`ActorTurn::of`], but also accepts the turn that settles an intent.
    pub(super) fn of_handler_or_commit(guest: &mut Guest) -> Result<&mut Self> {
        guest.scope().ok_or_else(|| {
            ErrorKind::Forbidden.error(
                "this is only possible in an actor's turn; \
                 call one of the actor's methods to do it",
            )
        })
    }

    fn check_not_commit(&self) -> Result<()> {
        if self.cause.intent.is_some() {
            return Err(ErrorKind::Forbidden.error(
                "a commit can only use the ledger, intents, sockets and sends; do outside work in \
                 `acquire`, and send the actor a message to change its state",
            ));
        }
        Ok(())
    }

    /// Checks that the turn may write `bytes` more.
    pub fn check_room(&self, bytes: usize) -> Result<()> {
        let guest_bytes = self.turn.written_bytes().saturating_sub(self.host_bytes);
        let total = guest_bytes + self.sockets.bytes() + bytes;
        let limits = self.class.limits();
        limits.check(Limit::TurnWrites, total, "what the turn writes")
    }

    /// Checks the size of one read, which may return as much as a turn may write.
    pub(super) fn check_read(&self, bytes: usize) -> Result<()> {
        let what = "the size of one read, which a `limit` or fewer keys would lower,";
        self.class.limits().check(Limit::TurnWrites, bytes, what)
    }

    /// The provenance of the calls, messages and runs that the turn causes.
    pub fn provenance(&self) -> Provenance {
        Provenance::through(
            self.cause.provenance.as_ref(),
            self.turn.id(),
            self.trace.clone(),
        )
    }

    /// The shared budgets of the runs that caused the turn.
    pub fn budgets(&self) -> Budgets {
        match &self.cause.provenance {
            Some(provenance) => provenance.budgets.clone(),
            None => Budgets::default(),
        }
    }

    /// Remembers whether the guest's latest blocking call failed through a fault of the host.
    pub(super) fn record_call_result(&mut self, result: &Result<String>) {
        self.call_fault = match result {
            Err(error) if error.is_host_fault() => Some(error.clone()),
            _ => None,
        };
    }

    /// The turn's span, still without its duration and error.
    pub(super) fn span(&self, event: &Event) -> Option<Span> {
        let actor = self.turn.id();
        let handler = event.handler();
        let provenance = self.cause.provenance.as_ref();
        let parent = provenance.and_then(|provenance| provenance.trace.as_ref());
        Some(Span {
            name: format!("turn {}/{handler}", actor.class()),
            kind: SpanKind::Turn,
            own: self.trace.clone()?,
            parent: parent.map(|trace| trace.span_id),
            started_at: self.turn.now(),
            duration: Duration::ZERO,
            attributes: json!({
                "torpor.app": actor.app(),
                "torpor.class": actor.class(),
                "torpor.actor": actor.name(),
                "torpor.handler": handler,
                "torpor.principal": self.provenance().principal,
            }),
            error: None,
        })
    }

    /// Turns the guest's success into an error, if its writes do not fit the disk quotas.
    pub(super) async fn within_quotas(&mut self, result: Result<String>) -> Result<String> {
        let json = result?;
        let limits = self.class.limits();
        disk::check_quotas(&self.actors.cells, &self.turn, limits, self.has_headroom).await?;
        Ok(json)
    }

    /// Ends the guest's part of the turn. After an error the turn is rolled back.
    pub(super) fn end(self, result: Result<String>) -> Handled {
        // A failed read of the store fails the turn, whatever the guest returned: the guest may
        // have reported it as its own error, or gone on without the data.
        if let Some(fault) = self.turn.read_fault().cloned() {
            return Handled::failed(self.turn, fault);
        }
        match result {
            Ok(json) => Handled::succeeded(self.turn, json, self.sockets),
            Err(error) => {
                let passed_on = self.call_fault.filter(|fault| fault.code() == error.code());
                Handled::failed(self.turn, passed_on.unwrap_or(error))
            }
        }
    }
}

impl Scope for ActorTurn {
    fn info(&self) -> Value {
        let actor = self.turn.id();
        let cause = &self.cause;
        let caller = cause.caller.as_ref().map(|caller| {
            let class = self.class.class_name_of(caller);
            json!({"class": class, "name": caller.name()})
        });
        let topic = cause.topic.as_ref();
        let user = cause.provenance.as_ref().and_then(Provenance::user);
        json!({
            "app": actor.app(),
            "version": self.class.version,
            "class": self.class.name,
            "name": actor.name(),
            "caller": caller,
            "user": user,
            "sender": cause.sender,
            "message_id": cause.message_id,
            "attempt": cause.attempt,
            "intent": cause.intent,
            "topic": topic.map(|(name, seq)| json!({"name": name, "seq": seq})),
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

    fn gateway(&mut self, method: &http::Method, uri: &http::Uri) -> Result<Option<Gateway>> {
        if self.class.agent.models.is_empty() {
            return Ok(None);
        }
        let caller = ModelCaller {
            class: self.class.clone(),
            actor: self.turn.id().clone(),
            handler: self.handler.clone(),
            provenance: self.provenance(),
        };
        let runner = self.actors.inboxes.runner()?;
        Ok(runner.model_gateway(caller, method, uri))
    }

    fn before_output(&mut self) -> Result<Durable> {
        self.check_not_commit()?;
        Ok(self.turn.life().barrier())
    }

    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>> {
        self.class.call_host(self.turn.id(), name, argument)
    }
}
