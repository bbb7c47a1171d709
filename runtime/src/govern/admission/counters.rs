//! A governor's counters, and the admissions of its app's top-level runs.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::cell::{Turn, View, Work};
use crate::govern::settings::DAY_MS;
use crate::run::AdmissionState;
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::{Result, Timestamp, Usd};

/// How long an admission lasts before it is compared with its run.
pub const CHECK_AFTER: Duration = Duration::from_secs(2);
const LONGEST_PERIOD_DAYS: u64 = 31;

/// The governor's record of one top-level run that is active or held.
#[derive(Serialize, Deserialize)]
pub struct Admission {
    pub state: AdmissionState,
    pub class: String,
    pub name: String,
    pub handler: String,
    pub at: Timestamp,
    /// The evaluation that made this admission. It tells the admission from a later one of the same
    /// run, and orders the queues of held runs.
    pub evaluation_seq: u64,
}

impl Record for Admission {}

impl Admission {
    pub async fn read(governor: &View, run: &str) -> Result<Option<Self>> {
        governor.record(Table::Admissions, run.as_bytes()).await
    }

    /// The table and key that queue the run in its state. An active run is in no queue.
    fn queue_row(&self, run: &str) -> Option<(Table, Vec<u8>)> {
        let oldest_first = || [&self.evaluation_seq.to_be_bytes(), run.as_bytes()].concat();
        match self.state {
            AdmissionState::Active => None,
            AdmissionState::Held => Some((Table::Held, oldest_first())),
            AdmissionState::AwaitingRoom => Some((Table::AwaitingRoom, oldest_first())),
            AdmissionState::Awaiting => {
                let by_handler = keys::names(&[&self.class, &self.handler, run]);
                Some((Table::Awaiting, by_handler))
            }
        }
    }

    fn check_key(&self, run: &str) -> Vec<u8> {
        keys::timed(self.at, run.as_bytes())
    }
}

/// The id of the run in a key of [`Table::Held`] or [`Table::AwaitingRoom`].
pub fn queued_run(key: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(&key[size_of::<u64>()..])
}

/// The one row that holds all of a governor's counts. Admissions are added and removed through it,
/// so that the counts match them.
#[derive(Default, Serialize, Deserialize)]
pub struct GovernorCounters {
    /// The admissions of active runs.
    pub active: u64,
    /// The admissions of runs that are paused or wait for room.
    pub held: u64,
    /// The admissions of runs that await approval.
    pub awaiting: u64,
    last_evaluation_seq: u64,
    last_event_seq: u64,
    /// Each recent day that had any cost, counted from the Unix epoch, with that cost in
    /// nanodollars.
    daily_costs: Vec<(u64, u64)>,
    denials: RecentDenials,
}

impl Record for GovernorCounters {}

/// The latest minute in which a start was denied, and the kinds of denial in that minute.
#[derive(Default, Serialize, Deserialize)]
struct RecentDenials {
    minute: u64,
    kinds: Vec<String>,
}

impl GovernorCounters {
    pub async fn read(governor: &View) -> Result<Self> {
        let stored = governor.record(Table::GovernorCounters, b"").await?;
        Ok(stored.unwrap_or_default())
    }

    pub fn save(&self, turn: &mut Turn) {
        turn.put_record(Table::GovernorCounters, b"", self);
    }

    pub fn next_evaluation_seq(&mut self) -> u64 {
        self.last_evaluation_seq += 1;
        self.last_evaluation_seq
    }

    pub fn next_event_seq(&mut self) -> u64 {
        self.last_event_seq += 1;
        self.last_event_seq
    }

    pub fn spend(&mut self, now: Timestamp, nanos: u64) {
        let today = now.unix_ms() / DAY_MS;
        self.daily_costs
            .retain(|(day, _)| day + LONGEST_PERIOD_DAYS > today);
        match self.daily_costs.iter_mut().find(|(day, _)| *day == today) {
            Some((_, spent)) => *spent = spent.saturating_add(nanos),
            None => self.daily_costs.push((today, nanos)),
        }
    }

    pub fn spent_since(&self, start: Timestamp) -> Usd {
        let nanos = self
            .daily_costs
            .iter()
            .filter(|(day, _)| day * DAY_MS >= start.unix_ms())
            .map(|(_, spent)| *spent)
            .fold(0, u64::saturating_add);
        Usd::from_nanos(nanos)
    }

    /// Notes a denial, and returns whether it is the first of its kind in this minute.
    ///
    /// Only the first raises an incident, so that a client that retries buries no other incidents.
    pub fn note_denial(&mut self, now: Timestamp, kind: String) -> bool {
        let minute = now.unix_ms() / 60_000;
        if self.denials.minute != minute {
            self.denials.minute = minute;
            self.denials.kinds.clear();
        }
        let is_first = !self.denials.kinds.contains(&kind);
        if is_first {
            self.denials.kinds.push(kind);
        }
        is_first
    }

    fn count_mut(&mut self, state: AdmissionState) -> &mut u64 {
        match state {
            AdmissionState::Active => &mut self.active,
            AdmissionState::Held | AdmissionState::AwaitingRoom => &mut self.held,
            AdmissionState::Awaiting => &mut self.awaiting,
        }
    }

    /// Stores and counts the admission of a run, which must have none.
    pub fn add(&mut self, turn: &mut Turn, run: &str, admission: &Admission) {
        *self.count_mut(admission.state) += 1;
        turn.put_record(Table::Admissions, run.as_bytes(), admission);
        if let Some((table, key)) = admission.queue_row(run) {
            turn.put(table, &key, Bytes::new());
        }
    }

    /// As [`GovernorCounters::add`], and schedules a comparison of the admission with its run.
    ///
    /// If the run does not exist by then, the run that it `restarts` gets the admission back.
    pub async fn add_unconfirmed(
        &mut self,
        turn: &mut Turn,
        run: &str,
        admission: &Admission,
        restarts: Option<String>,
    ) -> Result<()> {
        self.add(turn, run, admission);
        let restarts = restarts.unwrap_or_default().into();
        turn.put(Table::AdmissionChecks, &admission.check_key(run), restarts);
        turn.due_by(&Work::Timer, admission.at + CHECK_AFTER).await
    }

    /// Removes the run's admission, if it has one, and returns it.
    pub async fn remove(&mut self, turn: &mut Turn, run: &str) -> Result<Option<Admission>> {
        let Some(admission) = Admission::read(turn, run).await? else {
            return Ok(None);
        };
        *self.count_mut(admission.state) -= 1;
        turn.delete(Table::Admissions, run.as_bytes());
        turn.delete(Table::AdmissionChecks, &admission.check_key(run));
        if let Some((table, key)) = admission.queue_row(run) {
            turn.delete(table, &key);
        }
        Ok(Some(admission))
    }
}
