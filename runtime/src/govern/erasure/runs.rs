//! Finding and removing the runs of an erasure: the target's, their descendants and their
//! evaluators.
//!
//! All are stopped before any is removed, since a run can start others until its mail has arrived.

use std::collections::{BTreeSet, HashSet};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::eraser::{Eraser, REQUESTS_AT_ONCE};
use super::inventory::Item;
use crate::cell::CellId;
use crate::govern::retention::check_running;
use crate::run::erasure::{Erase, Stop};
use crate::run::{self, EVALUATOR_PREFIX, Head};
use crate::store::Scan;
use crate::store::keys::{self, Index};
use crate::{Error, Result};

const RUNS_PER_PAGE: usize = 256;

impl Eraser<'_> {
    /// Stops each run that is to be erased, until no more are found.
    pub async fn stop_runs(&mut self) -> Result<()> {
        let mut visited = HashSet::new();
        loop {
            let mut found = self.evaluators().await?;
            if let Some(actor) = self.actor() {
                found.extend(self.listed(&["actor", actor.class(), actor.name()]).await?);
            }
            found.retain(|id| !self.inventory.runs.contains(id));
            self.note(found.into_iter().map(Item::Run).collect())
                .await?;

            let mut unvisited = self.inventory.runs.clone();
            unvisited.retain(|id| !visited.contains(id));
            if unvisited.is_empty() {
                return Ok(());
            }
            let unvisited: Vec<String> = unvisited.into_iter().collect();
            for page in unvisited.chunks(RUNS_PER_PAGE) {
                check_running(self.cells)?;
                let items = self.stop_all(page.to_vec()).await?;
                self.note(items).await?;
            }
            visited.extend(unvisited);
        }
    }

    async fn stop_all(&self, ids: Vec<String>) -> Result<Vec<Item>> {
        stream::iter(ids)
            .map(|id| self.stop(id))
            .buffer_unordered(REQUESTS_AT_ONCE)
            .try_concat()
            .await
    }

    /// Stops one run, and returns what else must go with it.
    async fn stop(&self, id: String) -> Result<Vec<Item>> {
        let run = run::cell(self.app(), &id)?;
        let Some(stopped) = self.cells.ask(&self.governors.runs, &run, Stop).await? else {
            return Ok(Vec::new());
        };
        let children = self.listed(&["parent", &id]).await?;
        let mut items = vec![Item::StoppedRun(id, stopped.actor)];
        items.extend(children.into_iter().map(Item::Run));
        items.extend(stopped.dependents.into_iter().map(Item::Run));
        items.extend(stopped.artifacts.into_iter().map(Item::Artifact));
        items.extend(stopped.calls.into_iter().map(Item::Call));
        Ok(items)
    }

    /// The runs that score any stopped run. Their input is that run's input and output.
    async fn evaluators(&self) -> Result<Vec<String>> {
        let mut found = Vec::new();
        let Ok(deployment) = self.governors.runs.apps.current(self.app()) else {
            return Ok(found);
        };
        let mut lists = BTreeSet::new();
        for evaluator in deployment.evaluators.values() {
            let class = deployment.stored_class(&evaluator.class);
            lists.extend(
                self.inventory
                    .stopped
                    .values()
                    .map(|actor| (class, actor.name())),
            );
        }
        for (class, name) in lists {
            for id in self.listed(&["actor", class, name]).await? {
                if !self.inventory.runs.contains(&id) && self.scores_erased_run(&id).await? {
                    found.push(id);
                }
            }
        }
        Ok(found)
    }

    async fn scores_erased_run(&self, id: &str) -> Result<bool> {
        let view = self.cells.view(&run::cell(self.app(), id)?).await?;
        let Some(head) = Head::read(&view).await? else {
            return Ok(false);
        };
        let cause = head.state.spec.provenance;
        let scored = cause.event_id.unwrap_or_default();
        Ok(cause.source.starts_with(EVALUATOR_PREFIX) && self.inventory.runs.contains(&scored))
    }

    /// The ids in one of the app's lists of runs. Unlike a query, this sees behind fences.
    async fn listed(&self, list: &[&str]) -> Result<Vec<String>> {
        let prefix = run::list_prefix(self.app(), list);
        let mut rest = Scan::prefix(&prefix).limit(10_000);
        let mut ids = Vec::new();
        loop {
            let page = self.cells.index(Index::Runs, rest.clone()).await?;
            for (key, _) in &page {
                let (_, id) = keys::split_timed(&key[prefix.len()..])?;
                ids.push(String::from_utf8_lossy(id).into_owned());
            }
            let Some((last, _)) = page.get(rest.limit - 1) else {
                return Ok(ids);
            };
            rest = rest.after(last);
        }
    }

    pub async fn remove_runs(&self) -> Result<()> {
        let remove = |id: String| async move {
            check_running(self.cells)?;
            let run: CellId = run::cell(self.app(), &id)?;
            self.cells.ask(&self.governors.runs, &run, Erase).await?;
            Ok::<_, Error>(())
        };
        let ids: Vec<String> = self.inventory.stopped.keys().cloned().collect();
        stream::iter(ids)
            .map(remove)
            .buffer_unordered(REQUESTS_AT_ONCE)
            .try_collect()
            .await
    }
}
