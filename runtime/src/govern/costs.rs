//! What an app has spent, on what, and how its runs have fared over time.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Governors;
use super::admission::counters::{DAY_MS, GovernorCounters};
use super::settings::Settings;
use crate::base::clock::whole_ms;
use crate::cell::Turn;
use crate::metering::Usage;
use crate::run::{Charge, Report, RunOutcome};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Result, Timestamp, Usd};

/// The widths of the spans in minutes, each with how many of them are kept.
const WIDTHS: [(u8, u32); 2] = [(1, 2 * 1440), (60, 92 * 24)];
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

fn stat_key(minutes: u8, at: Timestamp) -> Vec<u8> {
    keys::numbered(
        &[minutes],
        at.unix_ms() - at.unix_ms() % (u64::from(minutes) * 60_000),
    )
}

async fn update_stats(turn: &mut Turn, change: impl Fn(&mut Stat)) -> Result<()> {
    for (minutes, kept) in WIDTHS {
        let key = stat_key(minutes, turn.now());
        let stored = turn.json(Table::Stats, &key).await?;
        if stored.is_none() {
            let oldest = stat_key(
                minutes,
                turn.now()
                    .minus(Duration::from_secs(60) * u32::from(minutes) * kept),
            );
            turn.scan(Table::Stats, Scan::prefix(&[minutes]).before(&oldest))
                .await?
                .iter()
                .for_each(|(old, _)| turn.delete(Table::Stats, old));
        }
        let mut stat = stored.unwrap_or(Stat {
            at: Timestamp::from_unix_ms(keys::number_of(&key)?),
            ..Stat::default()
        });
        change(&mut stat);
        turn.put_json(Table::Stats, &key, &stat);
    }
    Ok(())
}

pub async fn count_run(turn: &mut Turn, report: &Report) -> Result<()> {
    let duration_ms = whole_ms(report.duration());
    update_stats(turn, |stat| {
        stat.runs += 1;
        stat.failures += u64::from(matches!(
            report.outcome,
            RunOutcome::Failed | RunOutcome::LimitHit
        ));
        stat.total_duration_ms = stat.total_duration_ms.saturating_add(duration_ms);
        stat.max_duration_ms = stat.max_duration_ms.max(duration_ms);
    })
    .await
}

pub async fn attribute(
    turn: &mut Turn,
    Charge {
        class,
        handler,
        principal,
        source,
        usage,
    }: &Charge,
) -> Result<()> {
    let handler = format!("{class}/{handler}");
    let (kind, name) = source.split_once(':').unwrap_or_default();
    let source = (
        if kind == "model" {
            Dimension::Model
        } else {
            Dimension::Tool
        },
        name,
    );
    let all = [
        (Dimension::Class, &**class),
        (Dimension::Handler, &handler),
        (Dimension::Principal, principal),
        source,
    ];
    for (dimension, name) in all.into_iter().filter(|(_, name)| !name.is_empty()) {
        let key = [
            &keys::numbered(&[dimension as u8], turn.now().unix_ms() / DAY_MS),
            name.as_bytes(),
        ]
        .concat();
        let before: Usage = turn.json(Table::Costs, &key).await?.unwrap_or_default();
        turn.put_json(Table::Costs, &key, &before.plus(*usage));
    }
    update_stats(turn, |stat| {
        stat.cost_usd = Usd::from_nanos(stat.cost_usd.nanos().saturating_add(usage.cost_nanousd))
    })
    .await
}

impl Governors {
    pub async fn spending(&self, app: &str) -> Result<Spending> {
        let view = self.view(app).await?;
        let settings = Settings::read(&view).await?;
        let counters = GovernorCounters::read(&view).await?;
        let period_start = settings.billing_period.start(self.cells.clock.now());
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

    /// The costliest first, from the day of `since`; by default in this billing period. Names beyond 10,000 are one `*`.
    pub async fn costs(
        &self,
        app: &str,
        by: Dimension,
        since: Option<Timestamp>,
    ) -> Result<Vec<Cost>> {
        let view = self.view(app).await?;
        let since = since.unwrap_or(self.spending(app).await?.period_start);
        let first = keys::numbered(&[by as u8], since.unix_ms() / DAY_MS);
        let mut sums = BTreeMap::<String, Usage>::new();
        let mut scan = Scan::prefix(&[by as u8]).starting_at(&first).limit(10_000);
        while let rows @ [.., (last, _)] = &view.scan(Table::Costs, scan.clone()).await?[..] {
            for (key, value) in rows {
                let name = String::from_utf8_lossy(&key[first.len()..]).into_owned();
                let sum = if sums.len() < MAX_NAMES || sums.contains_key(&name) {
                    sums.entry(name)
                } else {
                    sums.entry("*".into())
                };
                let sum = sum.or_default();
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

    /// By the minute for a window of up to six hours, and else by the hour. Spans in which nothing happened are left out.
    pub async fn stats(&self, app: &str, window: Duration) -> Result<Vec<Stat>> {
        let (minutes, _) = WIDTHS[usize::from(window > Duration::from_secs(6 * 3600))];
        let scan = Scan::prefix(&[minutes])
            .starting_at(&stat_key(minutes, self.cells.clock.now().minus(window)));
        self.view(app)
            .await?
            .scan(Table::Stats, scan)
            .await?
            .iter()
            .map(|(_, value)| record::decode_json(value))
            .collect()
    }
}
