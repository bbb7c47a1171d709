//! What an app has spent and on what, and statistics of its runs over time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::admission::counters::GovernorCounters;
use super::governor_cells::GovernorCells;
use super::settings::{DAY_MS, Settings};
use crate::base::clock::whole_ms;
use crate::cell::Turn;
use crate::metering::Usage;
use crate::run::{Charge, Report, RunOutcome, Runs};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Result, Timestamp, Usd};

/// A list of costs has at most this many names. The rest are summed under `*`.
const MAX_NAMES: usize = 10_000;

/// What cost is attributed to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Dimension {
    // The numbers are part of keys.
    /// The run's class.
    #[default]
    Class = 0,
    /// Its handler, as `class/handler`.
    Handler = 1,
    /// The model that was called.
    Model = 2,
    /// The tool that was called.
    Tool = 3,
    /// On whose authority the run acted.
    Principal = 4,
}

/// What one class, handler, model, tool or principal has used.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Cost {
    /// Its name.
    pub name: String,
    /// The cost.
    pub cost_usd: Usd,
    /// What that was for.
    pub usage: Usage,
}

/// How an app stands against its limits.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Spending {
    /// When the billing period began.
    pub period_start: Timestamp,
    /// The cost since then.
    pub spent_usd: Usd,
    /// What that may be.
    pub budget_ceiling_usd: Option<Usd>,
    /// Top-level runs that were admitted and have not ended.
    pub active_runs: u64,
    /// Those that a pause holds.
    pub held_runs: u64,
    /// Those whose start awaits approval.
    pub awaiting_runs: u64,
    /// Runs that are ready, and wait for a slot on this node.
    pub queued_runs: u64,
}

/// The runs that ended in one minute or one hour, and what was spent in it.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Stat {
    /// When the span began.
    pub at: Timestamp,
    /// How many runs ended.
    pub runs: u64,
    /// How many of them failed or reached a limit.
    pub failures: u64,
    /// The sum of their times from start to end, in milliseconds.
    pub total_duration_ms: u64,
    /// The longest of those.
    pub max_duration_ms: u64,
    /// The cost.
    pub cost_usd: Usd,
}

/// A series of [`Stat`]s that each span the same time.
struct Series {
    span_minutes: u8,
    kept_spans: u32,
}

const BY_MINUTE: Series = Series {
    span_minutes: 1,
    kept_spans: 2 * 1440,
};
const BY_HOUR: Series = Series {
    span_minutes: 60,
    kept_spans: 92 * 24,
};

impl Series {
    fn span(&self) -> Duration {
        Duration::from_secs(60) * u32::from(self.span_minutes)
    }

    /// The key of the span that holds `at`.
    fn key(&self, at: Timestamp) -> Vec<u8> {
        let start_ms = at.unix_ms() - at.unix_ms() % whole_ms(self.span());
        keys::numbered(&[self.span_minutes], start_ms)
    }

    fn scan(&self) -> Scan {
        Scan::prefix(&[self.span_minutes])
    }

    async fn remove_expired(&self, turn: &mut Turn) -> Result<()> {
        let oldest_kept = self.key(turn.now().minus(self.span() * self.kept_spans));
        for (key, _) in turn
            .scan(Table::Stats, self.scan().before(&oldest_kept))
            .await?
        {
            turn.delete(Table::Stats, &key);
        }
        Ok(())
    }
}

/// Applies `change` to the present span of each series.
async fn update_stats(turn: &mut Turn, change: impl Fn(&mut Stat)) -> Result<()> {
    for series in [BY_MINUTE, BY_HOUR] {
        let key = series.key(turn.now());
        let stored: Option<Stat> = turn.json(Table::Stats, &key).await?;
        let mut stat = match stored {
            Some(stat) => stat,
            None => {
                series.remove_expired(turn).await?;
                Stat {
                    at: Timestamp::from_unix_ms(keys::number_of(&key)?),
                    ..Stat::default()
                }
            }
        };
        change(&mut stat);
        turn.put_json(Table::Stats, &key, &stat);
    }
    Ok(())
}

/// Adds a run that has ended to the statistics.
pub async fn count_run(turn: &mut Turn, report: &Report) -> Result<()> {
    let duration_ms = whole_ms(report.duration());
    let has_failed = matches!(report.outcome, RunOutcome::Failed | RunOutcome::LimitHit);
    update_stats(turn, |stat| {
        stat.runs += 1;
        stat.failures += u64::from(has_failed);
        stat.total_duration_ms = stat.total_duration_ms.saturating_add(duration_ms);
        stat.max_duration_ms = stat.max_duration_ms.max(duration_ms);
    })
    .await
}

/// Adds a charge to today's cost along each dimension, and to the statistics.
pub async fn attribute(turn: &mut Turn, charge: &Charge) -> Result<()> {
    let handler = format!("{}/{}", charge.class, charge.handler);
    let (source_kind, source_name) = charge.source.split_once(':').unwrap_or_default();
    let source_dimension = match source_kind {
        "model" => Dimension::Model,
        _ => Dimension::Tool,
    };
    let names = [
        (Dimension::Class, charge.class.as_str()),
        (Dimension::Handler, handler.as_str()),
        (Dimension::Principal, charge.principal.as_str()),
        (source_dimension, source_name),
    ];
    for (dimension, name) in names {
        if name.is_empty() {
            continue;
        }
        let key = [&day_prefix(dimension, turn.now()), name.as_bytes()].concat();
        let before: Usage = turn.json(Table::Costs, &key).await?.unwrap_or_default();
        turn.put_json(Table::Costs, &key, &before.plus(charge.usage));
    }
    update_stats(turn, |stat| {
        let nanos = stat
            .cost_usd
            .nanos()
            .saturating_add(charge.usage.cost_nanousd);
        stat.cost_usd = Usd::from_nanos(nanos);
    })
    .await
}

/// The prefix of the keys in [`Table::Costs`] for one dimension and day. A name follows it.
fn day_prefix(dimension: Dimension, at: Timestamp) -> Vec<u8> {
    keys::numbered(&[dimension as u8], at.unix_ms() / DAY_MS)
}

/// Reads costs and statistics.
pub struct Costs {
    governors: GovernorCells,
    runs: Arc<Runs>,
}

impl Costs {
    pub(super) fn new(governors: GovernorCells, runs: Arc<Runs>) -> Self {
        Self { governors, runs }
    }

    fn now(&self) -> Timestamp {
        self.governors.cells().clock.now()
    }

    pub async fn spending(&self, app: &str) -> Result<Spending> {
        let view = self.governors.view(app).await?;
        let settings = Settings::read(&view).await?;
        let counters = GovernorCounters::read(&view).await?;
        let period_start = settings.billing_period.start(self.now());
        Ok(Spending {
            period_start,
            spent_usd: counters.spent_since(period_start),
            budget_ceiling_usd: settings.budget_ceiling_usd,
            active_runs: counters.active,
            held_runs: counters.held,
            awaiting_runs: counters.awaiting,
            queued_runs: self.runs.pressure(app).queued,
        })
    }

    /// The costs along one dimension, the highest first. They are counted from the day of `since`,
    /// or by default from the start of the billing period.
    pub async fn list(
        &self,
        app: &str,
        by: Dimension,
        since: Option<Timestamp>,
    ) -> Result<Vec<Cost>> {
        let view = self.governors.view(app).await?;
        let since = match since {
            Some(since) => since,
            None => Settings::read(&view)
                .await?
                .billing_period
                .start(self.now()),
        };
        let first = day_prefix(by, since);
        let mut sums = BTreeMap::<String, Usage>::new();
        let mut scan = Scan::prefix(&[by as u8]).starting_at(&first).limit(10_000);
        loop {
            let rows = view.scan(Table::Costs, scan.clone()).await?;
            let Some((last, _)) = rows.last() else {
                break;
            };
            for (key, value) in &rows {
                let mut name = String::from_utf8_lossy(&key[first.len()..]).into_owned();
                if sums.len() >= MAX_NAMES && !sums.contains_key(&name) {
                    name = "*".into();
                }
                let sum = sums.entry(name).or_default();
                *sum = sum.plus(record::decode_json(value)?);
            }
            scan = scan.after(last);
        }
        let mut costs: Vec<_> = sums
            .into_iter()
            .map(|(name, usage)| Cost {
                name,
                cost_usd: Usd::from_nanos(usage.cost_nanousd),
                usage,
            })
            .collect();
        costs.sort_by_key(|cost| std::cmp::Reverse(cost.cost_usd));
        Ok(costs)
    }

    /// Statistics by the minute for a window of up to six hours, and by the hour for a longer one.
    /// Spans in which nothing happened are left out.
    pub async fn stats(&self, app: &str, window: Duration) -> Result<Vec<Stat>> {
        let series = if window > Duration::from_secs(6 * 3600) {
            BY_HOUR
        } else {
            BY_MINUTE
        };
        let scan = series
            .scan()
            .starting_at(&series.key(self.now().minus(window)));
        let view = self.governors.view(app).await?;
        let rows = view.scan(Table::Stats, scan).await?;
        rows.iter()
            .map(|(_, value)| record::decode_json(value))
            .collect()
    }
}
