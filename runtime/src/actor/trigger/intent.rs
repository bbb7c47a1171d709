//! An intent as it is stored: a row from its enqueueing until the commit that settles it.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::cell::{CellId, Turn, View, Work};
use crate::metering::Budgets;
use crate::store::keys::{self, Index, Table};
use crate::store::record::Record;
use crate::store::{Row, Scan, record};
use crate::{Error, ErrorKind, Limit, Limits, Result, Timestamp, blobs};

/// A claim outlasts its work's time limit by this much.
const CLAIM_MARGIN: Duration = Duration::from_secs(30);
const LOOK_AHEAD: usize = 32;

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
    /// When it is next looked at: while it is claimed, at the claim's expiry. `None` once it is dead.
    pub due_at: Option<Timestamp>,
    /// The process that has it. The claim's token is `claims`, which only grows.
    pub claimed_by: Option<String>,
    pub claims: u64,
    pub failures: u32,
    /// Claims that were lost in a row. They spend no attempt.
    pub crashes: u32,
    pub cancelled: bool,
    /// Set when only its commit is left to do.
    pub outcome: Option<Outcome>,
    pub error: Option<Error>,
    /// Those of the turn that enqueued it, which bind the turn that commits it.
    #[serde(with = "record::growing")]
    pub budgets: Budgets,
    /// Its places in the indexes, as they are stored.
    #[serde(skip)]
    listed: Listed,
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
struct Listed {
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

/// Removes every intent, without a commit.
pub async fn erase(turn: &mut Turn) -> Result<()> {
    // By the indexes' own entries, so that an intent whose value is damaged can be removed too.
    for index in [Index::Claims, Index::DeadIntents] {
        for (key, _) in turn
            .scan_index(index, Scan::prefix(turn.id().as_bytes()))
            .await?
        {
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
            return Err(limits.passed(ErrorKind::Overloaded, Limit::QueuedMessages, what));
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
            listed: Listed::default(),
        })
    }

    pub fn decode((_, value): Row) -> Result<Self> {
        record::decode(&value).map(|intent: Self| Self {
            listed: intent.listing(),
            ..intent
        })
    }

    pub async fn read(view: &View, id: u64) -> Result<Option<Self>> {
        let value = view.get(Table::Intents, &keys::numbered(b"", id)).await?;
        value
            .map(|value| Self::decode((Bytes::new(), value)))
            .transpose()
    }

    pub async fn named(view: &View, id: u64) -> Result<Self> {
        Self::read(view, id).await?.ok_or_else(|| {
            ErrorKind::NotFound.error(format!(
                "{} has no intent {id}; it may have been settled",
                view.id()
            ))
        })
    }

    /// Its `due_at` as a time to show and to sort by. One that is due at once counts as due since it was enqueued.
    pub fn due_time(&self) -> Option<Timestamp> {
        self.due_at.map(|at| {
            if at == Timestamp::AT_ONCE {
                self.created_at
            } else {
                at
            }
        })
    }

    /// The first that fits, among the first few that are due.
    pub async fn next_due(
        turn: &Turn,
        fits: impl Fn(&Self) -> bool + Copy,
    ) -> Result<Option<Self>> {
        let at_once = Self::first_in(turn, Scan::all().before(&keys::AFTER_AT_ONCE), fits).await?;
        let timed =
            Self::first_in(turn, turn.elapsed().starting_at(&keys::AFTER_AT_ONCE), fits).await?;
        Ok(at_once
            .into_iter()
            .chain(timed)
            .min_by_key(|intent| (intent.due_time(), intent.id)))
    }

    async fn first_in(
        turn: &Turn,
        mut rest: Scan,
        fits: impl Fn(&Self) -> bool,
    ) -> Result<Option<Self>> {
        for _ in 0..LOOK_AHEAD {
            let Some((key, _)) = turn.first(Table::IntentsDue, rest.clone()).await? else {
                break;
            };
            match Self::read(turn, keys::number_of(&key)?)
                .await?
                .ok_or_else(|| record::damaged("an intent is missing"))?
            {
                intent if fits(&intent) => return Ok(Some(intent)),
                _ => rest = rest.after(&key),
            }
        }
        Ok(None)
    }

    /// The intent as it is now, if the claim of this copy still holds.
    pub async fn if_still_claimed(&self, view: &View) -> Result<Option<Self>> {
        Ok(Self::read(view, self.id)
            .await?
            .filter(|now| now.claims == self.claims && now.claimed_by.is_some()))
    }

    pub fn claim(&mut self, worker: &str, now: Timestamp, limits: &Limits) {
        self.claims = self.claims + 1;
        self.claimed_by = Some(worker.into());
        self.due_at = Some(now + limits.duration(Limit::Wall) + CLAIM_MARGIN);
    }

    /// The same in every attempt, and another for any other intent, even after the actor or the store was erased.
    pub fn key(&self, actor: &CellId) -> String {
        let numbers = [self.id, self.event, self.created_at.unix_ms()].map(u64::to_be_bytes);
        blobs::digest(&[actor.as_bytes(), numbers.as_flattened()].concat())
    }

    /// As `context.info` has it.
    pub fn identity(&self, actor: &CellId) -> Value {
        let mode = if self.claims > 1 { "redrive" } else { "normal" };
        json!({"id": self.id, "event": self.event, "key": self.key(actor), "mode": mode})
    }

    fn listing(&self) -> Listed {
        Listed {
            due_at: self.due_at,
            claimed: self.claimed_by.is_some(),
            dead: self.due_at.is_none(),
        }
    }

    fn index(&self, turn: &mut Turn, after: Listed) {
        let before = self.listed;
        let key = keys::numbered(turn.id().as_bytes(), self.id);
        for (index, was, is) in [
            (Index::Claims, before.claimed, after.claimed),
            (Index::DeadIntents, before.dead, after.dead),
        ] {
            if was != is {
                turn.set_index(index, &key, is.then_some(&()));
            }
        }
        if before.due_at != after.due_at {
            let due_key = |at| keys::timed(at, &self.id.to_be_bytes());
            before
                .due_at
                .into_iter()
                .for_each(|at| turn.delete(Table::IntentsDue, &due_key(at)));
            after
                .due_at
                .into_iter()
                .for_each(|at| turn.put(Table::IntentsDue, &due_key(at), Bytes::new()));
        }
    }

    pub async fn save(&mut self, turn: &mut Turn) -> Result<()> {
        let Counters { last_id, open } = counters(turn).await?;
        if self.id > last_id {
            turn.put_record(
                Table::IntentState,
                b"",
                &Counters {
                    last_id: self.id,
                    open: open + 1,
                },
            );
        }
        turn.put_record(Table::Intents, &keys::numbered(b"", self.id), self);
        self.index(turn, self.listing());
        self.listed = self.listing();
        turn.due_with_first(&Work::Intents, Table::IntentsDue).await
    }

    pub async fn remove(&self, turn: &mut Turn) -> Result<()> {
        let Counters { last_id, open } = counters(turn).await?;
        turn.put_record(
            Table::IntentState,
            b"",
            &Counters {
                last_id,
                open: open.saturating_sub(1),
            },
        );
        turn.delete(Table::Intents, &keys::numbered(b"", self.id));
        self.index(turn, Listed::default());
        turn.due_with_first(&Work::Intents, Table::IntentsDue).await
    }
}
