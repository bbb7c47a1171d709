//! An intent as it is stored: a row from its enqueueing until the commit that settles it.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::cell::{CellId, Turn, View, Work};
use crate::metering::Budgets;
use crate::store::keys::{self, Index, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::{Error, ErrorKind, Limit, Limits, Result, Timestamp, blobs};

/// A claim outlasts its work's time limit by this much.
const CLAIM_MARGIN: Duration = Duration::from_secs(30);
/// How many due intents [`Intent::next_due`] looks at in each of its two ranges.
const LOOK_AHEAD: usize = 32;

/// An unsettled use of a trigger, or a stream that has not been committed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Intent {
    pub id: u64,
    /// Its trigger, or its stream handler.
    pub handler: String,
    pub stream: bool,
    pub input: String,
    /// The number of the fact that it came with.
    pub event: u64,
    pub created_at: Timestamp,
    /// When the dispatcher next looks at it, which for a claimed intent is the claim's expiry.
    /// `None` once it is dead.
    pub due_at: Option<Timestamp>,
    /// The process that holds the claim.
    pub claimed_by: Option<String>,
    /// How often it has been claimed. This only grows, so it is also the current claim's token.
    pub claims: u64,
    pub failures: u32,
    /// Claims that were lost in a row. They spend no attempt.
    pub crashes: u32,
    pub cancelled: bool,
    /// Set when only its commit is left to do.
    pub outcome: Option<Outcome>,
    pub error: Option<Error>,
    /// The budgets of the turn that enqueued it. They also bind the turn that commits it.
    #[serde(with = "record::growing")]
    pub budgets: Budgets,
    /// The index entries that are stored for it, so that a save writes only those that change.
    #[serde(skip)]
    indexed: IndexEntries,
}

impl Record for Intent {
    const VERSION: u8 = 2;

    /// The first version ended before `budgets`.
    fn upgrade(_: u8, body: &[u8]) -> Result<Self> {
        let no_budgets = record::encode_json(&Budgets::default());
        record::body(&[body, &no_budgets[1..]].concat())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Outcome {
    /// The output of `acquire`, or the ending of a stream.
    Output(String),
    Cancelled,
}

#[derive(Clone, Copy, Default)]
struct IndexEntries {
    due_at: Option<Timestamp>,
    claimed: bool,
    dead: bool,
}

/// `last_id` outlives the actor's deletion, so that a late `acquire` cannot settle a later intent.
#[derive(Default, Serialize, Deserialize)]
struct Counters {
    last_id: u64,
    open: u64,
}

impl Record for Counters {}

async fn counters(view: &View) -> Result<Counters> {
    Ok(view
        .record(Table::IntentState, b"")
        .await?
        .unwrap_or_default())
}

/// How many intents are unsettled, dead ones included.
pub async fn count(view: &View) -> Result<u64> {
    Ok(counters(view).await?.open)
}

/// Removes every intent, without running any commit.
pub async fn erase(turn: &mut Turn) -> Result<()> {
    // This scans the indexes instead of the intents, so that a damaged intent can be removed too.
    for index in [Index::Claims, Index::DeadIntents] {
        let of_actor = Scan::prefix(turn.id().as_bytes());
        for (key, _) in turn.scan_index(index, of_actor).await? {
            turn.set_index::<()>(index, &key, None);
        }
    }
    if let Counters { last_id, open: 1.. } = counters(turn).await? {
        turn.put_record(Table::IntentState, b"", &Counters { last_id, open: 0 });
    }
    turn.clear(Table::Intents).await?;
    turn.clear(Table::IntentsDue).await?;
    turn.set_due(&Work::Intents, None).await
}

impl Intent {
    /// The next intent of the turn's actor, due now. Nothing is written until it is saved.
    pub async fn new(turn: &Turn, handler: &str, input: String, limits: &Limits) -> Result<Self> {
        let Counters { last_id, open } = counters(turn).await?;
        if open >= limits.get(Limit::QueuedMessages) {
            let what = format_args!("the unsettled intents of {}", turn.id());
            return Err(limits.exceeded_as(ErrorKind::Overloaded, Limit::QueuedMessages, what));
        }
        Ok(Self {
            id: last_id + 1,
            handler: handler.into(),
            stream: false,
            input,
            event: 0,
            created_at: turn.now(),
            due_at: Some(Timestamp::AT_ONCE),
            claimed_by: None,
            claims: 0,
            failures: 0,
            crashes: 0,
            cancelled: false,
            outcome: None,
            error: None,
            budgets: Budgets::default(),
            indexed: IndexEntries::default(),
        })
    }

    pub fn decode(value: &Bytes) -> Result<Self> {
        let mut intent: Self = record::decode(value)?;
        intent.indexed = intent.index_entries();
        Ok(intent)
    }

    pub async fn read(view: &View, id: u64) -> Result<Option<Self>> {
        let value = view.get(Table::Intents, &keys::numbered(b"", id)).await?;
        value.as_ref().map(Self::decode).transpose()
    }

    /// Like [`Intent::read`], but fails if there is no such intent.
    pub async fn require(view: &View, id: u64) -> Result<Self> {
        Self::read(view, id).await?.ok_or_else(|| {
            ErrorKind::NotFound.error(format!(
                "{} has no intent {id}; it may have been settled",
                view.id()
            ))
        })
    }

    /// Its `due_at` as a time to show and to sort by. One that is due at once counts as due since
    /// it was enqueued.
    pub fn due_time(&self) -> Option<Timestamp> {
        self.due_at.map(|at| {
            if at == Timestamp::AT_ONCE {
                self.created_at
            } else {
                at
            }
        })
    }

    /// What to commit, if nothing is left to acquire. A stream is never served twice, so one that
    /// comes due without an outcome has lost its process, and counts as interrupted.
    pub fn outcome_to_commit(&self) -> Option<Outcome> {
        if self.stream && self.outcome.is_none() {
            let ending = json!({"status": "interrupted"});
            return Some(Outcome::Output(ending.to_string()));
        }
        self.outcome.clone()
    }

    /// The earliest intent that `accept` takes, among the first few that are due.
    pub async fn next_due(
        turn: &Turn,
        accept: impl Fn(&Self) -> bool + Copy,
    ) -> Result<Option<Self>> {
        let at_once =
            Self::first_in(turn, Scan::all().before(&keys::AFTER_AT_ONCE), accept).await?;
        let timed = Self::first_in(
            turn,
            turn.elapsed().starting_at(&keys::AFTER_AT_ONCE),
            accept,
        )
        .await?;
        Ok(at_once
            .into_iter()
            .chain(timed)
            .min_by_key(|intent| (intent.due_time(), intent.id)))
    }

    async fn first_in(
        turn: &Turn,
        mut rest: Scan,
        accept: impl Fn(&Self) -> bool,
    ) -> Result<Option<Self>> {
        for _ in 0..LOOK_AHEAD {
            let Some((key, _)) = turn.first(Table::IntentsDue, rest.clone()).await? else {
                break;
            };
            let intent = Self::read(turn, keys::number_of(&key)?)
                .await?
                .ok_or_else(|| record::damaged("an intent is missing"))?;
            if accept(&intent) {
                return Ok(Some(intent));
            }
            rest = rest.after(&key);
        }
        Ok(None)
    }

    /// The intent as it is now, if the claim of this copy still holds.
    pub async fn if_still_claimed(&self, view: &View) -> Result<Option<Self>> {
        let current = Self::read(view, self.id).await?;
        // An actor that is erased and used again numbers its intents from the start.
        let is_same =
            |current: &Self| current.created_at == self.created_at && current.input == self.input;
        let current = current.filter(is_same);
        Ok(current.filter(|current| current.claims == self.claims && current.claimed_by.is_some()))
    }

    pub fn claim(&mut self, claimant: &str, now: Timestamp, limits: &Limits) {
        self.claims += 1;
        self.claimed_by = Some(claimant.into());
        self.due_at = Some(now + limits.duration(Limit::Wall) + CLAIM_MARGIN);
    }

    /// The idempotency key. It is the same in every attempt, and differs for any other intent, even
    /// after the actor or the store was erased.
    pub fn key(&self, actor: &CellId) -> String {
        let numbers = [self.id, self.event, self.created_at.unix_ms()].map(u64::to_be_bytes);
        blobs::digest(&[actor.as_bytes(), numbers.as_flattened()].concat())
    }

    /// The member `intent` of the guest's `context.info`.
    pub fn identity(&self, actor: &CellId) -> Value {
        let mode = if self.claims > 1 { "redrive" } else { "normal" };
        json!({"id": self.id, "event": self.event, "key": self.key(actor), "mode": mode})
    }

    fn index_entries(&self) -> IndexEntries {
        IndexEntries {
            due_at: self.due_at,
            claimed: self.claimed_by.is_some(),
            dead: self.due_at.is_none(),
        }
    }

    fn update_indexes(&self, turn: &mut Turn, after: IndexEntries) {
        let before = self.indexed;
        let key = keys::numbered(turn.id().as_bytes(), self.id);
        if before.claimed != after.claimed {
            turn.set_index(Index::Claims, &key, after.claimed.then_some(&()));
        }
        if before.dead != after.dead {
            turn.set_index(Index::DeadIntents, &key, after.dead.then_some(&()));
        }
        if before.due_at != after.due_at {
            let due_key = |at| keys::timed(at, &self.id.to_be_bytes());
            if let Some(at) = before.due_at {
                turn.delete(Table::IntentsDue, &due_key(at));
            }
            if let Some(at) = after.due_at {
                turn.put(Table::IntentsDue, &due_key(at), Bytes::new());
            }
        }
    }

    pub async fn save(&mut self, turn: &mut Turn) -> Result<()> {
        let mut counters = counters(turn).await?;
        if self.id > counters.last_id {
            counters.last_id = self.id;
            counters.open += 1;
            turn.put_record(Table::IntentState, b"", &counters);
        }
        turn.put_record(Table::Intents, &keys::numbered(b"", self.id), self);
        self.update_indexes(turn, self.index_entries());
        self.indexed = self.index_entries();
        turn.due_with_first(&Work::Intents, Table::IntentsDue).await
    }

    pub async fn remove(&self, turn: &mut Turn) -> Result<()> {
        let mut counters = counters(turn).await?;
        counters.open = counters.open.saturating_sub(1);
        turn.put_record(Table::IntentState, b"", &counters);
        turn.delete(Table::Intents, &keys::numbered(b"", self.id));
        self.update_indexes(turn, IndexEntries::default());
        turn.due_with_first(&Work::Intents, Table::IntentsDue).await
    }
}
