//! Lists of runs, each read from an index.

use super::{Queries, RunFilter, RunInfo};
use crate::run::log::{Head, cell};
use crate::store::Scan;
use crate::store::keys::{self, Index};
use crate::{Page, Paging, Result};

impl Queries<'_> {
    /// The runs that pass `filter`, the newest first. Where the filter is narrower than any index,
    /// a page may be short or empty and still have a next.
    pub async fn list(
        self,
        app: &str,
        filter: &RunFilter,
        paging: &Paging,
    ) -> Result<Page<RunInfo>> {
        let Page { items, next } = self.heads(app, filter, paging).await?;
        let items = items
            .into_iter()
            .map(|head| self.info_of(app, head))
            .collect();
        Ok(Page { items, next })
    }

    /// As [`Queries::list`], but gives the runs' heads.
    pub async fn heads(self, app: &str, filter: &RunFilter, paging: &Paging) -> Result<Page<Head>> {
        let filter = filter.with_stored_class(self.apps, app);
        let prefix = filter.narrowest_list(app)?;
        let scan = paging.narrow(filter.time_range().under(&prefix).reversed(true))?;
        let rows = self.cells.index(Index::Runs, scan).await?;
        let runs = paging.page(rows, |(key, _)| {
            let (_, id) = keys::split_timed(&key[prefix.len()..])?;
            cell(app, &String::from_utf8_lossy(id))
        })?;
        let mut items = Vec::new();
        for run in runs.items {
            if let Some(head) = self.find_head(&run).await?
                && filter.matches(&head)
            {
                items.push(head);
            }
        }
        Ok(Page {
            items,
            next: runs.next,
        })
    }

    /// The runs whose logs refer to the artifact `digest`.
    pub async fn referring_to(
        self,
        app: &str,
        digest: &str,
        paging: &Paging,
    ) -> Result<Page<RunInfo>> {
        let prefix = keys::names(&[app, digest]);
        let scan = paging.narrow(Scan::prefix(&prefix))?;
        let rows = self.cells.index(Index::References, scan).await?;
        let runs = paging.page(rows, |(key, _)| {
            let id = String::from_utf8_lossy(&key[prefix.len()..]);
            cell(app, id.trim_end_matches('\0'))
        })?;
        let mut items = Vec::new();
        for run in runs.items {
            if let Some(head) = self.find_head(&run).await? {
                items.push(RunInfo::of(head));
            }
        }
        Ok(Page {
            items,
            next: runs.next,
        })
    }
}
