//! Retention: removes what an app no longer needs to keep.
//!
//! Audit entries, costs and active runs are never removed.

mod old_runs;
pub mod preview;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use schemars::JsonSchema;
use serde::Serialize;

pub(super) use self::old_runs::check_running;
use self::old_runs::{Criteria, PAGE, RunPages};
use self::preview::RetentionPreview;
use super::governor_cells::GovernorCells;
use super::settings::Settings;
use crate::cell::{CellId, Cells, Work};
use crate::run::{self, Evaluation, RunEvent, Runs};
use crate::store::keys::{self, Index, Table};
use crate::store::{Scan, record};
use crate::telemetry::{Incident, governor, incident};
use crate::{Paging, Result, RunFilter, Timestamp, blobs};

const PAGE_BYTES: usize = 4 << 20;
/// The time between two passes is a quarter of the retention, within these bounds.
const MIN_INTERVAL: Duration = Duration::from_secs(10);
const MAX_INTERVAL: Duration = Duration::from_secs(3600);
/// A younger blob stays even if nothing refers to it: an artifact is stored a moment before its
/// reference, and a component some time before its deployment.
const MIN_BLOB_AGE: Duration = blobs::FRESH.saturating_mul(10);

/// What a pass of retention removed.
#[derive(Clone, Debug, Default, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Removed {
    /// Runs, each with its log, report and incidents.
    pub runs: u64,
    /// Versions that no run is on.
    pub versions: u64,
    /// Artifacts and components that nothing refers to.
    pub blobs: u64,
    /// Evaluations, events, and incidents that have no run.
    pub records: u64,
}

/// Applies each app's `retention` setting.
pub struct Retention {
    governors: GovernorCells,
    runs: Arc<Runs>,
}

impl Retention {
    pub(super) fn new(governors: GovernorCells, runs: Arc<Runs>) -> Self {
        Self { governors, runs }
    }

    /// Counts what a pass with that retention would remove.
    pub async fn preview(&self, app: &str, retention: Duration) -> Result<RetentionPreview> {
        preview::count(&self.runs, app, retention).await
    }

    /// Makes one pass, and schedules the next. Without the setting it removes nothing.
    pub async fn prune(&self, app: &str) -> Result<Removed> {
        let settings = Settings::read(&self.governors.view(app).await?).await?;
        let removed = match settings.retention_duration() {
            Some(retention) => self.remove_older_than(app, retention).await?,
            None => Removed::default(),
        };
        // The setting may have changed during the pass.
        let mut turn = self.governors.turn(app).await?;
        let retention = Settings::read(&turn).await?.retention_duration();
        let interval = retention.map(|retention| (retention / 4).clamp(MIN_INTERVAL, MAX_INTERVAL));
        let next_pass = interval.map(|interval| turn.now() + interval);
        turn.set_due(&Work::Retention, next_pass).await?;
        turn.commit().await?;
        Ok(removed)
    }

    fn cells(&self) -> &Arc<Cells> {
        self.governors.cells()
    }

    async fn remove_older_than(&self, app: &str, retention: Duration) -> Result<Removed> {
        let criteria = Criteria::new(&self.runs, app, retention).await?;
        let cutoff = criteria.cutoff;
        let runs = self.remove_runs(app, &criteria).await?;
        let (versions, components) = self.remove_versions(app, cutoff).await?;
        let blob_cutoff = cutoff.min(self.cells().clock.now().minus(MIN_BLOB_AGE));
        let blobs = self.remove_blobs(app, blob_cutoff, &components).await?;
        let mut records = self.remove_evaluations(app, &criteria).await?;
        records += self.remove_events(app, cutoff).await?;
        records += self.remove_incidents(app, cutoff).await?;
        Ok(Removed {
            runs,
            versions,
            blobs,
            records,
        })
    }

    async fn remove_runs(&self, app: &str, criteria: &Criteria) -> Result<u64> {
        let remove = |id: String| async move {
            let run = run::cell(app, &id)?;
            self.cells()
                .ask(&self.runs, &run, run::requests::Remove)
                .await
        };
        let mut removed = 0;
        let mut pages = RunPages::new(
            &self.runs,
            app,
            RunFilter::default().before(criteria.cutoff),
        );
        while let Some(heads) = pages.next_page().await? {
            let ids: Vec<String> = heads
                .into_iter()
                .filter(|head| criteria.removes(head))
                .map(|head| head.state.spec.id)
                .collect();
            let were_removed: Vec<bool> = stream::iter(ids)
                .map(remove)
                .buffer_unordered(64)
                .try_collect()
                .await?;
            removed += were_removed.into_iter().map(u64::from).sum::<u64>();
        }
        Ok(removed)
    }

    /// Removes the versions that were replaced before `cutoff` and have no runs.
    ///
    /// Returns how many it removed, and the digests of the components of the versions that stay.
    async fn remove_versions(
        &self,
        app: &str,
        cutoff: Timestamp,
    ) -> Result<(u64, HashSet<String>)> {
        let apps = self.governors.apps();
        let mut removed = 0;
        let mut components = HashSet::new();
        // Versions are listed the newest first, so each was replaced when the last was deployed.
        let mut replaced_at = None;
        let mut paging = Paging::default();
        loop {
            let page = apps.versions(app, &paging).await?;
            for version in page.items {
                let is_old = replaced_at.is_some_and(|at| at < cutoff);
                replaced_at = Some(version.deployed_at);
                if is_old
                    && !self.has_runs(app, version.version).await?
                    && apps.remove_version(app, version.version).await?
                {
                    removed += 1;
                } else {
                    components.extend(version.components.into_values());
                }
            }
            let Some(next) = page.next else {
                return Ok((removed, components));
            };
            paging = paging.cursor(next);
        }
    }

    async fn has_runs(&self, app: &str, version: u64) -> Result<bool> {
        let filter = RunFilter::default().version(version);
        let first = self
            .runs
            .queries()
            .heads(app, &filter, &Paging::default().limit(1))
            .await?;
        Ok(!first.items.is_empty())
    }

    /// Removes the blobs last used before `cutoff`, but for `components` and referenced artifacts.
    async fn remove_blobs(
        &self,
        app: &str,
        cutoff: Timestamp,
        components: &HashSet<String>,
    ) -> Result<u64> {
        // A reviewed blob leaves this range whether it stays or not, so the scan needs no cursor.
        let old = Scan::all()
            .before(&keys::timed(cutoff, b""))
            .under(&keys::names(&[app]))
            .limit(PAGE);
        let mut removed = 0;
        loop {
            let rows = self.cells().index(Index::Blobs, old.clone()).await?;
            if rows.is_empty() {
                return Ok(removed);
            }
            check_running(self.cells())?;
            let index_keys: Vec<Bytes> = rows.into_iter().map(|(key, _)| key).collect();
            let were_unused: Vec<bool> = stream::iter(index_keys)
                .map(|key| self.review_blob(app, key, components))
                .buffer_unordered(16)
                .try_collect()
                .await?;
            removed += were_unused.into_iter().map(u64::from).sum::<u64>();
        }
    }

    /// Reviews the blob under `key` in [`Index::Blobs`], and returns whether it was unused.
    async fn review_blob(
        &self,
        app: &str,
        key: Bytes,
        components: &HashSet<String>,
    ) -> Result<bool> {
        let (used_at, blob) = keys::split_timed(&key[app.len() + 1..])?;
        let blob = CellId::decode(blob)?;
        let in_use = if blobs::is_code(&blob) {
            components.contains(blob.name())
        } else {
            blobs::is_referenced(self.cells(), app, blob.name()).await?
        };
        blobs::review(self.cells(), &blob, used_at, in_use).await?;
        Ok(!in_use)
    }

    async fn remove_evaluations(&self, app: &str, criteria: &Criteria) -> Result<u64> {
        let mut next_page = Some(Scan::all().limit(PAGE).max_bytes(PAGE_BYTES));
        let mut removed = 0;
        while let Some(scan) = next_page.take() {
            check_running(self.cells())?;
            let mut turn = self.governors.turn(app).await?;
            for (key, value) in turn.scan(Table::Evaluations, scan.clone()).await? {
                let Evaluation { seq, run, at, .. } = record::decode_json(&value)?;
                let is_old = at < criteria.cutoff;
                // There is a next page only if the last evaluation of this one is old.
                next_page = is_old.then(|| scan.clone().after(&key));
                if is_old && !criteria.needs(&run) {
                    turn.delete(Table::Evaluations, &key);
                    turn.delete(
                        Table::EvaluationsByRun,
                        &keys::numbered(run.as_bytes(), seq),
                    );
                    removed += 1;
                }
            }
            turn.commit().await?;
        }
        Ok(removed)
    }

    async fn remove_events(&self, app: &str, cutoff: Timestamp) -> Result<u64> {
        let mut removed = 0;
        loop {
            check_running(self.cells())?;
            let removed_before = removed;
            let mut turn = self.cells().turn(&governor(app)).await?;
            let oldest = Scan::all().limit(PAGE).max_bytes(PAGE_BYTES);
            for (key, value) in turn.scan(Table::Events, oldest).await? {
                if record::decode_json::<RunEvent>(&value)?.at < cutoff {
                    turn.delete(Table::Events, &key);
                    removed += 1;
                }
            }
            turn.commit().await?;
            if removed == removed_before {
                return Ok(removed);
            }
        }
    }

    /// Removes the old incidents that have no run. The others are removed with their runs.
    async fn remove_incidents(&self, app: &str, cutoff: Timestamp) -> Result<u64> {
        let mut old = Scan::all()
            .before(&keys::timed(cutoff, b""))
            .under(&incident::prefix(app))
            .limit(PAGE);
        let mut removed = 0;
        loop {
            check_running(self.cells())?;
            let mut turn = self.cells().turn(&governor(app)).await?;
            let page = turn.scan_index(Index::Incidents, old.clone()).await?;
            let Some((last, _)) = page.last() else {
                return Ok(removed);
            };
            old = old.after(last);
            for (key, value) in &page {
                if record::decode_json::<Incident>(value)?.run.is_none() {
                    turn.set_index::<()>(Index::Incidents, key, None);
                    removed += 1;
                }
            }
            turn.commit().await?;
        }
    }
}
