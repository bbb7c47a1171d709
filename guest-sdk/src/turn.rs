//! What both a method's turn and a trigger's commit can reach.

use std::time::SystemTime;

use serde::Serialize;

use crate::bindings::intents;
use crate::time::unix_ms;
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

    /// Enqueues an intent, whose trigger does its outside work once this turn has committed.
    /// Returns the intent's id.
    pub fn enqueue<I: Intent>(&self, intent: &I) -> Result<u64> {
        self.enqueue_for(I::TRIGGER, intent, None)
    }

    /// Like [`Turn::enqueue`], but not before `at`.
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
        let input = json::encode(&input)?;
        Ok(intents::enqueue(trigger, &input, at.map(unix_ms))?)
    }

    /// Schedules a fact to be appended at `at`. An actor can have any number of such timers.
    /// Returns the intent's id.
    pub fn schedule<F: FactKind>(&self, at: SystemTime, fact: &F) -> Result<u64> {
        let input = json::object([
            ("kind", json::raw(&F::KIND)?),
            ("payload", json::raw(fact)?),
        ]);
        self.enqueue_for("scheduled-event", input, Some(at))
    }

    /// Asks for an intent to be cancelled. It fails with `conflict` if its trigger ignores
    /// cancellation.
    pub fn cancel_intent(&self, id: u64) -> Result<()> {
        Ok(intents::cancel(id)?)
    }
}
