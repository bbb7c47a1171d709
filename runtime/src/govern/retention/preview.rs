//! Counts what a retention would remove, before it is set.

use std::collections::HashSet;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::old_runs::{Criteria, RunPages};
use crate::base::clock::whole_ms;
use crate::run::Runs;
use crate::{ErrorKind, Paging, Result, RunFilter, Timestamp};

/// A count stops here, so that a long history gets a quick answer.
const MAX_COUNTED_RUNS: usize = 10_000;

/// What a retention would remove at once. A run takes its log, report, incidents and artifacts with
/// it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RetentionPreview {
    /// Its length in words, as in `6 minutes`.
    pub retention: String,
    /// It removes what ended before this.
    pub cutoff: Timestamp,
    /// How many ended runs go.
    pub runs: u64,
    /// How many of those are dead: they failed, and nothing has taken them up.
    pub dead_runs: u64,
    /// How many versions go.
    pub versions: u64,
    /// Whether counting stopped at 10,000 runs, so that more may go.
    pub truncated: bool,
}

/// Writes a duration as in `1 hour 30 minutes`.
fn in_words(duration: Duration) -> String {
    let units = [
        ("day", 86_400_000),
        ("hour", 3_600_000),
        ("minute", 60_000),
        ("second", 1000),
        ("millisecond", 1),
    ];
    let mut rest_ms = whole_ms(duration);
    let mut parts = Vec::new();
    for (unit, unit_ms) in units {
        match rest_ms / unit_ms {
            0 => {}
            1 => parts.push(format!("1 {unit}")),
            amount => parts.push(format!("{amount} {unit}s")),
        }
        rest_ms %= unit_ms;
    }
    parts.join(" ")
}

pub(super) async fn count(runs: &Runs, app: &str, retention: Duration) -> Result<RetentionPreview> {
    runs.apps.check(app)?;
    if retention.as_secs() == 0 {
        return Err(ErrorKind::InvalidRequest.error("`retention` must be 1s or more"));
    }
    let criteria = Criteria::new(runs, app, retention).await?;
    let removable = removable_runs(runs, app, RunFilter::default(), &criteria).await?;
    let dead = removable_runs(runs, app, RunFilter::default().dead(), &criteria).await?;
    let versions = count_removable_versions(runs, app, criteria.cutoff, &removable).await?;
    Ok(RetentionPreview {
        retention: in_words(retention),
        cutoff: criteria.cutoff,
        runs: removable.len() as u64,
        dead_runs: dead.len() as u64,
        versions,
        truncated: removable.len() >= MAX_COUNTED_RUNS,
    })
}

/// The ids of up to [`MAX_COUNTED_RUNS`] runs that match the filter and would be removed.
async fn removable_runs(
    runs: &Runs,
    app: &str,
    filter: RunFilter,
    criteria: &Criteria,
) -> Result<HashSet<String>> {
    let mut pages = RunPages::new(runs, app, filter.before(criteria.cutoff));
    let mut ids = HashSet::new();
    while let Some(heads) = pages.next_page().await? {
        for head in heads {
            if criteria.removes(&head) {
                ids.insert(head.state.spec.id);
            }
            if ids.len() >= MAX_COUNTED_RUNS {
                return Ok(ids);
            }
        }
    }
    Ok(ids)
}

async fn count_removable_versions(
    runs: &Runs,
    app: &str,
    cutoff: Timestamp,
    removable: &HashSet<String>,
) -> Result<u64> {
    let mut count = 0;
    let mut replaced_at = None;
    let mut paging = Paging::default();
    loop {
        let page = runs.apps.versions(app, &paging).await?;
        for version in page.items {
            if replaced_at.is_some_and(|at| at < cutoff)
                && !runs.apps.needs_version(app, version.version).await?
                && !keeps_a_run(runs, app, version.version, removable).await?
            {
                count += 1;
            }
            replaced_at = Some(version.deployed_at);
        }
        let Some(next) = page.next else {
            return Ok(count);
        };
        paging = paging.cursor(next);
    }
}

/// Whether the version has a run that is not among the `removable` ones.
async fn keeps_a_run(
    runs: &Runs,
    app: &str,
    version: u64,
    removable: &HashSet<String>,
) -> Result<bool> {
    let mut pages = RunPages::new(runs, app, RunFilter::default().version(version));
    while let Some(heads) = pages.next_page().await? {
        if heads
            .iter()
            .any(|head| !removable.contains(&head.state.spec.id))
        {
            return Ok(true);
        }
    }
    Ok(false)
}
