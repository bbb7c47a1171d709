//! Removing what an app need no longer keep. Audit entries, costs and active runs are never touched.

pub mod preview;

use std::collections::HashSet;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use schemars::JsonSchema;
use serde::Serialize;

use super::Governors;
use super::settings::Settings;
use crate::cell::{CellId, Work};
use crate::run::{self, Evaluation, Head, RunEvent};
use crate::store::keys::{self, Index, Table};
use crate::store::{Scan, record};
use crate::telemetry::{Incident, governor, incident};
use crate::{Error, Paging, Result, RunFilter, Timestamp, blobs};

const PAGE: usize = 500;
const BETWEEN_PASSES: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(10)..=Duration::from_secs(3600);
/// A blob is stored a moment before what refers to it, and code some time before its deployment.
const YOUNGEST_BLOB: Duration = blobs::FRESH.saturating_mul(10);

/// A run is its own record that a key or a delivery has come before, and is kept for that at least this long.
const DEDUPE: Duration = Duration::from_secs(24 * 3600);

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

/// Whether a pass at `now` removes the run, if it keeps what is younger than `cutoff` and the runs in `needed`.
pub(super) fn is_removable(
    head: &Head,
    now: Timestamp,
    cutoff: Timestamp,
    needed: &HashSet<String>,
) -> bool {
    let state = &head.state;
    let is_keyed =
        state.spec.fingerprint.is_some() || state.spec.provenance.source.starts_with("webhook:");
    state.outcome.is_some()
        && state.last_at < cutoff
        && !needed.contains(&state.spec.id)
        && (!is_keyed || state.created_at < now.minus(DEDUPE))
}

impl Governors {
    fn check_running(&self) -> Result<()> {
        if self.cells.tasks.is_draining() {
            Err(Error::stopping())
        } else {
            Ok(())
        }
    }

    /// One pass. Without the setting it removes nothing.
    pub async fn prune(&self, app: &str) -> Result<Removed> {
        let mut removed = Removed::default();
        if let Some(retention) = Settings::time(&self.settings(app).await?.retention) {
            let cutoff = self.cells.clock.now().minus(retention);
            let needed = self.needed_runs(app).await?;
            removed.runs = self.remove_runs(app, cutoff, &needed).await?;
            let code = self.remove_versions(app, cutoff, &mut removed).await?;
            removed.blobs = self
                .remove_blobs(
                    app,
                    cutoff.min(self.cells.clock.now().minus(YOUNGEST_BLOB)),
                    &code,
                )
                .await?;
            removed.records = self.remove_evaluations(app, cutoff, &needed).await?;
            while let count @ 1.. = self.remove_events(app, cutoff).await? {
                removed.records += count;
            }
            removed.records += self.remove_incidents(app, cutoff).await?;
        }
        let mut turn = self.turn(app).await?;
        let pause = Settings::time(&Settings::read(&turn).await?.retention)
            .map(|all| (all / 4).clamp(*BETWEEN_PASSES.start(), *BETWEEN_PASSES.end()));
        turn.set_due(&Work::Retention, pause.map(|pause| turn.now() + pause))
            .await?;
        turn.commit().await.map(|()| removed)
    }

    /// A page of a list of runs, and the way to the next.
    pub(super) async fn page(
        &self,
        app: &str,
        filter: &RunFilter,
        paging: &mut Option<Paging>,
    ) -> Result<Option<Vec<Head>>> {
        let Some(this) = paging.take() else {
            return Ok(None);
        };
        self.check_running()?;
        let page = self
            .runs
            .queries()
            .heads(app, filter, &this.limit(PAGE))
            .await?;
        *paging = page.next.map(|next| Paging::default().cursor(next));
        Ok(Some(page.items))
    }

    /// The active runs, and the ended ones that lead to them.
    ///
    /// A root keeps the accounts of its tree, and a cancellation or a schedule goes by the id that it first knew.
    pub(super) async fn needed_runs(&self, app: &str) -> Result<HashSet<String>> {
        let mut needed = HashSet::new();
        let mut paging = Some(Paging::default());
        while let Some(mut heads) = self
            .page(app, &RunFilter::default().active(), &mut paging)
            .await?
        {
            while let Some(Head {
                state: run::State { spec, .. },
                ..
            }) = heads.pop()
            {
                let is_known =
                    spec.parent.is_some() || spec.provenance.source.starts_with("schedule:");
                let earlier = spec
                    .origin
                    .filter(|origin| is_known && origin.by == "continue")
                    .map(|origin| origin.run);
                needed.extend([spec.id]);
                for id in spec.parent.into_iter().chain(earlier).chain([spec.root]) {
                    if needed.insert(id.clone()) {
                        heads.extend(
                            Head::read(&self.cells.view(&run::cell(app, &id)?).await?).await?,
                        );
                    }
                }
            }
        }
        Ok(needed)
    }

    async fn remove_runs(
        &self,
        app: &str,
        cutoff: Timestamp,
        needed: &HashSet<String>,
    ) -> Result<u64> {
        let mut removed = 0;
        let mut paging = Some(Paging::default());
        let now = self.cells.clock.now();
        while let Some(page) = self
            .page(app, &RunFilter::default().before(cutoff), &mut paging)
            .await?
        {
            let is_old = |head: &Head| is_removable(head, now, cutoff, needed);
            let old: Vec<_> = page
                .into_iter()
                .filter(is_old)
                .map(|head| head.state.spec.id)
                .collect();
            let remove = |id: String| async move {
                self.cells
                    .ask(&self.runs, &run::cell(app, &id)?, run::requests::Remove)
                    .await
            };
            let done: Vec<bool> = stream::iter(old)
                .map(remove)
                .buffer_unordered(64)
                .try_collect()
                .await?;
            removed += done.into_iter().map(u64::from).sum::<u64>();
        }
        Ok(removed)
    }

    /// Returns the digests of the components that are still needed.
    async fn remove_versions(
        &self,
        app: &str,
        cutoff: Timestamp,
        removed: &mut Removed,
    ) -> Result<HashSet<String>> {
        let mut code = HashSet::new();
        let mut paging = Some(Paging::default());
        let mut replaced_at = None;
        while let Some(this) = paging {
            let page = self.apps.versions(app, &this).await?;
            for version in page.items {
                let is_old = replaced_at
                    .replace(version.deployed_at)
                    .is_some_and(|at| at < cutoff);
                let its_runs = RunFilter::default().version(version.version);
                if is_old
                    && self
                        .runs
                        .queries()
                        .heads(app, &its_runs, &Paging::default().limit(1))
                        .await?
                        .items
                        .is_empty()
                    && self.apps.remove_version(app, version.version).await?
                {
                    removed.versions += 1;
                } else {
                    code.extend(version.components.into_values());
                }
            }
            paging = page.next.map(|next| Paging::default().cursor(next));
        }
        Ok(code)
    }

    async fn remove_blobs(
        &self,
        app: &str,
        cutoff: Timestamp,
        code: &HashSet<String>,
    ) -> Result<u64> {
        let prefix = keys::names(&[app]);
        let mut removed = 0;
        // Each that is reviewed leaves this range, one way or the other.
        let old = Scan::all()
            .before(&keys::timed(cutoff, b""))
            .under(&prefix)
            .limit(PAGE);
        while let rows @ [_, ..] = &self.cells.index(Index::Blobs, old.clone()).await?[..] {
            self.check_running()?;
            let review = |key: bytes::Bytes| async move {
                let (used_at, blob) = keys::split_timed(&key[app.len() + 1..])?;
                let blob = CellId::decode(blob)?;
                let references = Scan::prefix(&keys::names(&[app, blob.name()])).limit(1);
                let in_use = match blobs::is_code(&blob) {
                    true => code.contains(blob.name()),
                    false => !self
                        .cells
                        .index(Index::References, references)
                        .await?
                        .is_empty(),
                };
                blobs::review(&self.cells, &blob, used_at, in_use)
                    .await
                    .map(|()| u64::from(!in_use))
            };
            let keys: Vec<_> = rows.iter().map(|(key, _)| key.clone()).collect();
            removed += stream::iter(keys)
                .map(review)
                .buffer_unordered(16)
                .try_collect::<Vec<_>>()
                .await?
                .iter()
                .sum::<u64>();
        }
        Ok(removed)
    }

    async fn remove_evaluations(
        &self,
        app: &str,
        cutoff: Timestamp,
        needed: &HashSet<String>,
    ) -> Result<u64> {
        let mut rest = Some(Scan::all().limit(PAGE).max_bytes(4 << 20));
        let mut removed = 0;
        while let Some(scan) = rest.take() {
            self.check_running()?;
            let mut turn = self.turn(app).await?;
            for (key, value) in turn.scan(Table::Evaluations, scan.clone()).await? {
                let Evaluation { seq, run, at, .. } = record::decode_json(&value)?;
                rest = (at < cutoff).then(|| scan.clone().after(&key));
                if at < cutoff && !needed.contains(&run) {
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

    /// Some of them. Returns how many.
    async fn remove_events(&self, app: &str, cutoff: Timestamp) -> Result<u64> {
        self.check_running()?;
        let mut turn = self.cells.turn(&governor(app)).await?;
        let mut removed = 0;
        let oldest = Scan::all().limit(PAGE).max_bytes(4 << 20);
        for (key, value) in turn.scan(Table::Events, oldest).await? {
            if record::decode_json::<RunEvent>(&value)?.at < cutoff {
                turn.delete(Table::Events, &key);
                removed += 1;
            }
        }
        turn.commit().await.map(|()| removed)
    }

    /// Those that have no run.
    async fn remove_incidents(&self, app: &str, cutoff: Timestamp) -> Result<u64> {
        let mut old = Scan::all()
            .before(&keys::timed(cutoff, b""))
            .under(&incident::prefix(app))
            .limit(PAGE);
        let mut removed = 0;
        loop {
            self.check_running()?;
            let mut turn = self.cells.turn(&governor(app)).await?;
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
