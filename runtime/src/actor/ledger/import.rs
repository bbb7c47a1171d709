//! The `ledger` and `artifacts` imports.

use serde::Deserialize;

use super::{FactFilter, ProjectionRow, projection};
use crate::Limit;
use crate::actor::ActorTurn;
use crate::base::text;
use crate::blobs::{self, BlobKind};
use crate::sandbox::Guest;
use crate::sandbox::bindings::{Failure, artifacts, ledger};
use crate::store::Scan;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Query {
    kind: Option<String>,
    from: Option<u64>,
    before: Option<u64>,
    reverse: bool,
    limit: Option<usize>,
}

impl ledger::Host for Guest {
    async fn append(&mut self, kind: String, payload: String) -> Result<u64, Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        Ok(super::append(scope, &kind, &payload).await?)
    }

    async fn read(&mut self, query: String) -> Result<Vec<ledger::Fact>, Failure> {
        let query: Query = text::options(&query)?;
        let filter = FactFilter {
            kind: query.kind,
            from: query.from.unwrap_or(0),
            before: query.before,
            reverse: query.reverse,
        };
        let scope = ActorTurn::of_handler_or_commit(self)?;
        let facts = super::read(scope, filter, query.limit.unwrap_or(usize::MAX)).await?;
        Ok(facts.iter().map(Into::into).collect())
    }

    async fn get_row(&mut self, kind: String, identity: String) -> Result<Option<String>, Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        let row = projection::row(&scope.turn, &scope.class, &kind, &identity).await?;
        Ok(row.map(|row| row.state.get().into()))
    }

    async fn list_rows(
        &mut self,
        kind: String,
        after: Option<String>,
        limit: u32,
    ) -> Result<Vec<ledger::Row>, Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        let mut rows = Vec::<ledger::Row>::new();
        let mut bytes = 0;
        while rows.len() < limit as usize {
            let last = match rows.last() {
                Some(row) => row.identity.as_str(),
                None => after.as_deref().unwrap_or_default(),
            };
            let scan = Scan::all()
                .after(last.as_bytes())
                .limit(limit as usize - rows.len());
            let scan = scan.limit(super::PAGE_ROWS).max_bytes(super::PAGE_BYTES);
            let page = projection::rows(&scope.turn, &scope.class, &kind, scan).await?;
            if page.is_empty() {
                break;
            }
            for ProjectionRow { identity, state } in page.into_iter().map(ProjectionRow::decode) {
                bytes += size_of::<ledger::Row>() + identity.len() + state.get().len();
                rows.push(ledger::Row {
                    identity,
                    state: state.get().into(),
                });
            }
            scope.check_read(bytes)?;
            tokio::task::yield_now().await;
        }
        Ok(rows)
    }
}

impl artifacts::Host for Guest {
    async fn put(&mut self, content: Vec<u8>) -> Result<String, Failure> {
        self.grants
            .limits
            .check(Limit::ValueSize, content.len(), "the artifact")?;
        let (cells, actor) = self.reach_outside().await?;
        let grants = self.grants.clone();
        cells
            .check_app_quota(actor.app(), content.len() as u64, &grants.limits)
            .await?;
        Ok(blobs::pin_for(&cells, &actor, content.into()).await?)
    }

    async fn get(&mut self, digest: String) -> Result<Option<Vec<u8>>, Failure> {
        let (cells, actor) = self.reach_outside().await?;
        Ok(
            blobs::get(&cells, actor.app(), BlobKind::Artifacts, &digest)
                .await?
                .map(Vec::from),
        )
    }
}
