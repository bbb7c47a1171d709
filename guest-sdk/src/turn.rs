//! What both a method's turn and a trigger's commit can reach.

use std::time::SystemTime;

use serde::Serialize;

use crate::alarm::unix_ms;
use crate::bindings::intents;
use crate::{FactKind, Intent, Ledger, Result, Scope, Sockets, json};

/// What a [`Context`](crate::Context) and a [`Commit`](crate::Commit) have in common.
pub struct Turn(Scope);

impl std::ops::Deref for Turn {
    type Target = Scope;

    fn deref(&self) -> &Scope {
        &self.0
    }
}

impl Turn {
    pub(crate) fn new() -> Self {
        Self(Scope::new(false))
    }

    /// This actor's facts and projections.
    pub fn ledger(&self) -> Ledger {
        Ledger(())
    }

    /// This actor's sockets.
    pub fn sockets(&self) -> Sockets {
        Sockets::ALL
    }

    /// Has a trigger do outside work once this turn has committed. Returns the intent's id.
    pub fn enqueue<I: Intent>(&self, intent: &I) -> Result<u64> {
        self.enqueue_for(I::TRIGGER, intent, None)
    }

    /// As [`Turn::enqueue`], but not before `at`.
    pub fn enqueue_at<I: Intent>(&self, at: SystemTime, intent: &I) -> Result<u64> {
        self.enqueue_for(I::TRIGGER, intent, Some(at))
    }

    /// Enqueues an intent for a trigger whose type is not in this crate.
    pub fn enqueue_for(
        &self,
        trigger: &str,
        input: impl Serialize,
        at: Option<SystemTime>,
    ) -> Result<u64> {
        Ok(intents::enqueue(
            trigger,
            &json::encode(&input)?,
            at.map(unix_ms),
        )?)
    }

    /// Has a fact appended at `at`. An actor can have any number of such timers. Returns the intent's id.
    pub fn schedule<F: FactKind>(&self, at: SystemTime, fact: &F) -> Result<u64> {
        self.enqueue_for(
            "scheduled-event",
            json::object([
                ("kind", json::raw(&F::KIND)?),
                ("payload", json::raw(fact)?),
            ]),
            Some(at),
        )
    }

    /// Asks for an intent to be cancelled. It fails with `conflict` if its trigger ignores cancellation.
    pub fn cancel_intent(&self, id: u64) -> Result<()> {
        Ok(intents::cancel(id)?)
    }
}
