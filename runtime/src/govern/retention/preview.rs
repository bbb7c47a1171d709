//! Counting what a retention would remove, before it is set.

use std::collections::HashSet;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::is_removable;
use crate::base::clock::whole_ms;
use crate::govern::Governors;
use crate::{ErrorKind, Paging, Result, RunFilter, Timestamp};

/// A count stops here, so that a long history gets a quick answer.
const MAX_COUNTED_RUNS: usize = 10_000;

/// What a retention would remove at once. A run takes its log, report, incidents and artifacts with it.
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

/// Such as `1 hour 30 minutes`.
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

impl Governors {
    pub async fn preview_retention(
        &self,
        app: &str,
        retention: Duration,
    ) -> Result<RetentionPreview> {
        self.apps.check(app)?;
        if retention.as_secs() == 0 {
            return Err(ErrorKind::InvalidRequest.error("`retention` must be 1s or more"));
        }
        let cutoff = self.cells.clock.now().minus(retention);
        let needed = self.needed_runs(app).await?;
        let runs = self
            .removable_runs(app, RunFilter::default(), cutoff, &needed)
            .await?;
        let dead_runs = self
            .removable_runs(app, RunFilter::default().dead(), cutoff, &needed)
            .await?;
        Ok(RetentionPreview {
            retention: in_words(retention),
            cutoff,
            runs: runs.len() as u64,
            dead_runs: dead_runs.len() as u64,
            versions: self.count_removable_versions(app, cutoff, &runs).await?,
            truncated: runs.len() >= MAX_COUNTED_RUNS,
        })
    }

    /// The ids of the runs that fit the filter and would go, up to [`MAX_COUNTED_RUNS`] of them.
    async fn removable_runs(
        &self,
        app: &str,
        filter: RunFilter,
        cutoff: Timestamp,
        needed: &HashSet<String>,
    ) -> Result<HashSet<String>> {
        let now = self.cells.clock.now();
        let filter = filter.before(cutoff);
        let mut paging = Some(Paging::default());
        let mut ids = HashSet::new();
        while let Some(heads) = self.page(app, &filter, &mut paging).await? {
            for head in heads {
                if is_removable(&head, now, cutoff, needed) {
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
        &self,
        app: &str,
        cutoff: Timestamp,
        going: &HashSet<String>,
    ) -> Result<u64> {
        let mut count = 0;
        let mut replaced_at = None;
        let mut paging = Paging::default();
        loop {
            let page = self.apps.versions(app, &paging).await?;
            for version in page.items {
                if replaced_at.is_some_and(|at| at < cutoff)
                    && !self.apps.needs_version(app, version.version).await?
                    && !self.keeps_a_run(app, version.version, going).await?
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

    /// Whether the version has a run that is not among those that are `going`.
    async fn keeps_a_run(&self, app: &str, version: u64, going: &HashSet<String>) -> Result<bool> {
        let filter = RunFilter::default().version(version);
        let mut paging = Some(Paging::default());
        while let Some(heads) = self.page(app, &filter, &mut paging).await? {
            if heads
                .iter()
                .any(|head| !going.contains(&head.state.spec.id))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
