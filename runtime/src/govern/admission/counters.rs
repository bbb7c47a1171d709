//! A governor's counters, and the places of its top-level runs.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cell::{Turn, View, Work};
use crate::govern::settings::BillingPeriod;
use crate::run::AdmissionState;
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::{Result, Timestamp, Usd};

pub const DAY_MS: u64 = 86_400_000;
/// How long a place lasts before it is compared with its run.
pub const CHECK_AFTER: Duration = Duration::from_secs(2);
const LONGEST_PERIOD_DAYS: u64 = 31;

#[derive(Default, Serialize, Deserialize)]
pub struct GovernorCounters {
    /// The places of each standing.
    pub active: u64,
    pub held: u64,
    pub awaiting: u64,
    /// The last numbers that were given.
    pub evaluations: u64,
    pub events: u64,
    /// The cost of each recent day that had any.
    days: Vec<(u64, u64)>,
    /// The latest minute with a refused start, and the kinds of refusal in it.
    refusals: (u64, Vec<String>),
}

impl Record for GovernorCounters {}

#[derive(Serialize, Deserialize)]
pub struct Admission {
    pub standing: AdmissionState,
    pub class: String,
    pub name: String,
    pub handler: String,
    pub at: Timestamp,
    /// The evaluation that gave it, which tells it from a later place of the same run. Held runs are in its order.
    pub evaluation: u64,
}

impl Record for Admission {}

impl BillingPeriod {
    pub(crate) fn start(self, now: Timestamp) -> Timestamp {
        let date = now
            .to_jiff()
            .to_zoned_datetime(jiff::tz::TimeZone::UTC)
            .date();
        let days_in = match self {
            Self::Month => date.day() - 1,
            Self::Week => date.weekday().to_monday_zero_offset(),
            Self::Day => 0,
        };
        Timestamp::from_unix_ms((now.unix_ms() / DAY_MS).saturating_sub(days_in as u64) * DAY_MS)
    }
}

impl Admission {
    /// Its row in the list of its standing.
    pub fn listing(&self, run: &str) -> Option<(Table, Vec<u8>)> {
        let oldest_first = [&self.evaluation.to_be_bytes(), run.as_bytes()].concat();
        match self.standing {
            AdmissionState::Active => None,
            AdmissionState::Held => Some((Table::Held, oldest_first)),
            AdmissionState::AwaitingRoom => Some((Table::AwaitingRoom, oldest_first)),
            AdmissionState::Awaiting => Some((
                Table::Awaiting,
                keys::names(&[&self.class, &self.handler, run]),
            )),
        }
    }

    pub fn check_key(&self, run: &str) -> Vec<u8> {
        keys::timed(self.at, run.as_bytes())
    }
}

impl GovernorCounters {
    pub async fn read(view: &View) -> Result<Self> {
        Ok(view
            .record(Table::GovernorCounters, b"")
            .await?
            .unwrap_or_default())
    }

    pub fn save(&self, turn: &mut Turn) {
        turn.put_record(Table::GovernorCounters, b"", self);
    }

    pub fn spend(&mut self, now: Timestamp, nanos: u64) {
        let today = now.unix_ms() / DAY_MS;
        self.days
            .retain(|(day, _)| day + LONGEST_PERIOD_DAYS > today);
        match self.days.iter_mut().find(|(day, _)| *day == today) {
            Some((_, spent)) => *spent = spent.saturating_add(nanos),
            None => self.days.push((today, nanos)),
        }
    }

    /// Whether it is this minute's first refusal of that kind. A client that retries must not bury other incidents.
    pub fn is_news(&mut self, now: Timestamp, kind: String) -> bool {
        let minute = now.unix_ms() / 60_000;
        if self.refusals.0 != minute {
            self.refusals = (minute, Vec::new());
        }
        let is_news = !self.refusals.1.contains(&kind);
        self.refusals.1.extend(is_news.then_some(kind));
        is_news
    }

    pub fn spent_since(&self, start: Timestamp) -> Usd {
        let days = self
            .days
            .iter()
            .filter(|(day, _)| day * DAY_MS >= start.unix_ms());
        Usd::from_nanos(days.fold(0, |sum, (_, spent)| sum.saturating_add(*spent)))
    }

    fn count(&mut self, standing: AdmissionState) -> &mut u64 {
        match standing {
            AdmissionState::Active => &mut self.active,
            AdmissionState::Held | AdmissionState::AwaitingRoom => &mut self.held,
            AdmissionState::Awaiting => &mut self.awaiting,
        }
    }

    /// The run must have no place.
    pub fn seat(&mut self, turn: &mut Turn, run: &str, place: &Admission) {
        *self.count(place.standing) += 1;
        turn.put_record(Table::Admissions, run.as_bytes(), place);
        place
            .listing(run)
            .into_iter()
            .for_each(|(table, key)| turn.put(table, &key, Default::default()));
    }

    /// As [`GovernorCounters::seat`], and has the place compared with the run in a moment.
    ///
    /// If the run then does not exist, the run that it `restarts` gets its place back.
    pub async fn seat_until_checked(
        &mut self,
        turn: &mut Turn,
        run: &str,
        place: &Admission,
        restarts: Option<String>,
    ) -> Result<()> {
        self.seat(turn, run, place);
        turn.put(
            Table::AdmissionChecks,
            &place.check_key(run),
            restarts.unwrap_or_default().into(),
        );
        turn.due_by(&Work::Timer, place.at + CHECK_AFTER).await
    }

    /// Takes away the run's place, if it has one.
    pub async fn unseat(&mut self, turn: &mut Turn, run: &str) -> Result<Option<Admission>> {
        let Some(place) = turn
            .record::<Admission>(Table::Admissions, run.as_bytes())
            .await?
        else {
            return Ok(None);
        };
        *self.count(place.standing) -= 1;
        turn.delete(Table::Admissions, run.as_bytes());
        turn.delete(Table::AdmissionChecks, &place.check_key(run));
        place
            .listing(run)
            .into_iter()
            .for_each(|(table, key)| turn.delete(table, &key));
        Ok(Some(place))
    }
}
