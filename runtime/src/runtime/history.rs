//! An actor's ledger, projections and intents, through its handle.

use futures_util::{Stream, TryStreamExt, stream};
use serde::de::DeserializeOwned;

use super::Actor;
use crate::base::text::from_json;
use crate::{
    Error, Fact, FactFilter, IntentInfo, Page, Paging, ProjectionRow, ProjectionState, Result,
};

impl Actor {
    /// The facts of its ledger.
    pub async fn facts(&self, filter: &FactFilter, paging: &Paging) -> Result<Page<Fact>> {
        self.actors()
            .ledgers
            .facts(&self.id()?, filter, paging)
            .await
    }

    /// Its facts, the oldest first, each as soon as it is durable. The stream never ends.
    pub fn tail_facts(
        &self,
        filter: FactFilter,
    ) -> impl Stream<Item = Result<Fact>> + Send + use<> {
        let pages = stream::try_unfold((self.clone(), filter), |(actor, filter)| async move {
            let (facts, rest) = actor
                .actors()
                .ledgers
                .tail_facts(&actor.id()?, filter)
                .await?;
            Ok::<_, Error>(Some((
                stream::iter(facts.into_iter().map(Ok)),
                (actor, rest),
            )))
        });
        pages.try_flatten()
    }

    /// The state of each of its projections.
    pub async fn projections(&self) -> Result<Vec<ProjectionState>> {
        self.actors().ledgers.projections(&self.id()?).await
    }

    /// The state of one projection.
    pub async fn projection(&self, kind: &str) -> Result<ProjectionState> {
        self.actors().ledgers.projection(&self.id()?, kind).await
    }

    /// The state of one row. It fails with `needs_rebuild` unless the projection is ready.
    pub async fn row<T: DeserializeOwned>(
        &self,
        projection: &str,
        identity: &str,
    ) -> Result<Option<T>> {
        let row = self
            .actors()
            .ledgers
            .projection_row(&self.id()?, projection, identity)
            .await?;
        row.map(|row| from_json(row.state.get())).transpose()
    }

    /// The rows of a projection that is ready, by identity.
    pub async fn rows(&self, projection: &str, paging: &Paging) -> Result<Page<ProjectionRow>> {
        self.actors()
            .ledgers
            .projection_rows(&self.id()?, projection, paging)
            .await
    }

    /// Begins to rebuild a projection, unless that is under way. [`Actor::projection`] shows the
    /// progress.
    pub async fn rebuild(&self, projection: &str) -> Result<ProjectionState> {
        self.actors().ledgers.rebuild(&self.id()?, projection).await
    }

    /// Its intents and streams that have not been settled.
    pub async fn intents(&self, paging: &Paging) -> Result<Page<IntentInfo>> {
        self.actors().intents.list(&self.id()?, paging).await
    }

    /// Asks for an intent to be cancelled. It fails with `conflict` if its trigger ignores
    /// cancellation.
    pub async fn cancel_intent(&self, id: u64) -> Result<IntentInfo> {
        self.actors()
            .intents
            .cancel(&self.id()?, id, self.app.by())
            .await
    }

    /// Makes a dead intent due now, with fresh attempts.
    pub async fn redrive_intent(&self, id: u64) -> Result<IntentInfo> {
        self.actors()
            .intents
            .redrive(&self.id()?, id, self.app.by())
            .await
    }

    /// Removes a dead intent or stream, without any commit.
    pub async fn discard_intent(&self, id: u64) -> Result<IntentInfo> {
        self.actors()
            .intents
            .discard(&self.id()?, id, self.app.by())
            .await
    }
}
