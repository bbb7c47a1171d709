//! Finds the runs that a retention removes.

use std::collections::HashSet;
use std::time::Duration;

use crate::cell::Cells;
use crate::run::{self, Head, Runs};
use crate::{Error, Paging, Result, RunFilter, Timestamp};

/// How many runs or rows a pass reads at a time.
pub const PAGE: usize = 500;
/// A run is the only record that its idempotency key or webhook delivery has been seen, so such a
/// run is kept at least this long.
const DEDUPE_WINDOW: Duration = Duration::from_secs(24 * 3600);

/// Fails once the runtime is stopping, so that a long pass does not hold it up.
pub fn check_running(cells: &Cells) -> Result<()> {
    if cells.tasks.is_draining() {
        return Err(Error::stopping());
    }
    Ok(())
}

/// Decides which runs one pass removes.
pub struct Criteria {
    /// What is younger than this stays.
    pub cutoff: Timestamp,
    dedupe_cutoff: Timestamp,
    needed_runs: HashSet<String>,
}

impl Criteria {
    pub async fn new(runs: &Runs, app: &str, retention: Duration) -> Result<Self> {
        let cutoff = runs.cells.clock.now().minus(retention);
        let needed_runs = needed_runs(runs, app).await?;
        let dedupe_cutoff = runs.cells.clock.now().minus(DEDUPE_WINDOW);
        Ok(Self {
            cutoff,
            dedupe_cutoff,
            needed_runs,
        })
    }

    /// Whether the run is active, or an active run depends on it.
    pub fn needs(&self, run: &str) -> bool {
        self.needed_runs.contains(run)
    }

    pub fn removes(&self, head: &Head) -> bool {
        let state = &head.state;
        let is_keyed = state.spec.fingerprint.is_some()
            || state.spec.provenance.source.starts_with("webhook:");
        state.outcome.is_some()
            && state.last_at < self.cutoff
            && !self.needs(&state.spec.id)
            && (!is_keyed || state.created_at < self.dedupe_cutoff)
    }
}

/// The ids of the active runs, and of the ended runs that those depend on.
///
/// A root holds the accounts of its tree. A parent that cancels and a schedule both know a run by
/// its first id, so they need the runs that it was continued from.
async fn needed_runs(runs: &Runs, app: &str) -> Result<HashSet<String>> {
    let mut needed = HashSet::new();
    let mut pages = RunPages::new(runs, app, RunFilter::default().active());
    while let Some(mut to_visit) = pages.next_page().await? {
        while let Some(head) = to_visit.pop() {
            let spec = head.state.spec;
            let is_known_by_first_id =
                spec.parent.is_some() || spec.provenance.source.starts_with("schedule:");
            let continued_from = match spec.origin {
                Some(origin) if is_known_by_first_id && origin.is_continuation() => {
                    Some(origin.run)
                }
                _ => None,
            };
            needed.insert(spec.id);
            for id in [spec.parent, continued_from, Some(spec.root)]
                .into_iter()
                .flatten()
            {
                if needed.insert(id.clone()) {
                    let view = runs.cells.view(&run::cell(app, &id)?).await?;
                    to_visit.extend(Head::read(&view).await?);
                }
            }
        }
    }
    Ok(needed)
}

/// Reads the runs that match a filter, a page at a time.
pub struct RunPages<'a> {
    runs: &'a Runs,
    app: &'a str,
    filter: RunFilter,
    /// `None` after the last page.
    next: Option<Paging>,
}

impl<'a> RunPages<'a> {
    pub fn new(runs: &'a Runs, app: &'a str, filter: RunFilter) -> Self {
        Self {
            runs,
            app,
            filter,
            next: Some(Paging::default()),
        }
    }

    pub async fn next_page(&mut self) -> Result<Option<Vec<Head>>> {
        let Some(paging) = self.next.take() else {
            return Ok(None);
        };
        check_running(&self.runs.cells)?;
        let page = self
            .runs
            .queries()
            .heads(self.app, &self.filter, &paging.limit(PAGE))
            .await?;
        self.next = page.next.map(|cursor| Paging::default().cursor(cursor));
        Ok(Some(page.items))
    }
}
