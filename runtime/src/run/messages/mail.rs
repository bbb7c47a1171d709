//! What other cells send to a run, through their outboxes.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::report::Score;
use super::start::Start;
use crate::cell::{CellId, Turn};
use crate::metering::{Settlement, Share};
use crate::run::log::{Outcome, cell};
use crate::store::keys::{self, Table};
use crate::store::record::{self, Record};
use crate::{Result, Timestamp};

/// Stored by position, after the time at which it was sent: add variants at the end.
#[derive(Serialize, Deserialize)]
pub enum Mail {
    Start(Box<Start>),
    Signal {
        name: String,
        payload: String,
    },
    Cancel,
    /// Asks to be told of the run's end.
    Watch(Watcher),
    /// A watched run has ended.
    Ended {
        run: String,
        outcome: Outcome,
    },
    /// The actor's inbox has messages.
    Messages,
    /// A signal that the run that this one continues did not consume. The payload is a `Payload` as
    /// JSON.
    PassedSignal {
        name: String,
        payload: String,
    },
    /// What a descendant has spent, as release 0.1.0 sent it.
    Share {
        run: String,
        share: Share,
    },
    /// A pool grants a slot that the run asked for.
    Granted {
        pool: String,
        claim: String,
    },
    /// Policy may no longer hold the run: a pause has ended, or there is room.
    Release,
    Scored(Score),
    /// What an incident is about, and the incident as JSON.
    Raise(String, String),
    /// What a descendant has used in one call.
    Settle(Settlement),
    /// The run `by` has been created to replace this one.
    Superseded {
        by: String,
    },
    /// Creates a run that answers a chat's message in that conversation. With `is_queued`, the run
    /// is held until a `Release`, and policy is asked only then.
    StartAnswer {
        start: Box<Start>,
        conversation: String,
        is_queued: bool,
    },
}

impl Record for Mail {}

impl Mail {
    pub fn encode(self, sent_at: Timestamp) -> Bytes {
        record::encode(&(sent_at, self))
    }

    /// Sends the mail to a run of the turn's app.
    pub async fn post(self, turn: &mut Turn, run: &str) -> Result<()> {
        let to = cell(turn.id().app(), run)?;
        let body = self.encode(turn.now());
        turn.send(&to, body).await
    }
}

/// The cell of `run`, and the mail that grants it a slot of the pool whose turn is given.
pub fn grant_mail(pool: &Turn, run: &str, claim: &str) -> Result<(CellId, Bytes)> {
    let mail = Mail::Granted {
        pool: pool.id().name().into(),
        claim: claim.into(),
    };
    Ok((cell(pool.id().app(), run)?, mail.encode(pool.now())))
}

/// A run that is to be told of another run's end.
#[derive(Clone, Serialize, Deserialize)]
pub struct Watcher {
    pub run: String,
    /// The id by which the watcher knows the other run, which may have continued as a new one.
    pub known_as: String,
}

impl Record for Watcher {}

impl Watcher {
    /// Stores the watcher in the cell of the watched run.
    pub fn save(&self, turn: &mut Turn) {
        let key = keys::names(&[&self.run, &self.known_as]);
        turn.put_record(Table::Watchers, &key, self);
    }

    /// Tells the watcher how the watched run ended.
    pub async fn notify(self, turn: &mut Turn, outcome: &Outcome) -> Result<()> {
        let mail = Mail::Ended {
            run: self.known_as,
            outcome: outcome.clone(),
        };
        mail.post(turn, &self.run).await
    }
}
