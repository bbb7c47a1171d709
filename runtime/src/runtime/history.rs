//! An actor's ledger, projections and intents, through its handle.

use futures_util::{Stream, TryStreamExt, stream};
use serde::de::DeserializeOwned;

use super::Actor;
use crate::base::text::from_json;
use crate::{
    Error, Fact, FactFilter, IntentInfo, Page, Paging, ProjectionRow, ProjectionState, Result,
};

impl Actor {
    /// The facts in the actor's ledger.
    pub async fn facts(&self, filter: &FactFilter, paging: &Paging) -> Result<Page<Fact>> {
        self.actors()
            .ledgers
            .facts(&self.id()?, filter, paging)
            .await
    }

    /// Streams the actor's facts, the oldest first, each as soon as it is durable. The stream never
    /// ends.
    pub fn tail_facts(
        &self,
        filter: FactFilter,
    ) -> impl Stream<Item = Result<Fact>> + Send + use<> {
        let pages = stream::try_unfold((self.clone(), filter), |(actor, filter)| async move {
            let ledgers = &actor.actors().ledgers;
            let (facts, rest) = ledgers.tail_facts(&actor.id()?, filter).await?;
            let page = stream::iter(facts.into_iter().map(Ok));
            Ok::<_, Error>(Some((page, (actor, rest))))
        });
        pages.try_flatten()
    }

    /// The state of each of the actor's projections.
    pub async fn projections(&self) -> Result<Vec<ProjectionState>> {
        self.actors().ledgers.projections(&self.id()?).await
    }

    /// The state of one projection.
    pub async fn projection(&self, kind: &str) -> Result<ProjectionState> {
        self.actors().ledgers.projection(&self.id()?, kind).await
    }

    /// The state of one row of a projection. Fails with `needs_rebuild` unless the projection is
    /// ready.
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

    /// Begins to rebuild a projection, unless a rebuild is under way. [`Actor::projection`] shows
    /// the progress.
    pub async fn rebuild(&self, projection: &str) -> Result<ProjectionState> {
        self.actors().ledgers.rebuild(&self.id()?, projection).await
    }

    /// The actor's intents and streams that have not been settled.
    pub async fn intents(&self, paging: &Paging) -> Result<Page<IntentInfo>> {
        self.actors().intents.list(&self.id()?, paging).await
    }

    /// Asks for an intent to be cancelled. Fails with `conflict` if the intent's trigger ignores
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

    /// Removes a dead intent or stream, without running its `commit`.
    pub async fn discard_intent(&self, id: u64) -> Result<IntentInfo> {
        self.actors()
            .intents
            .discard(&self.id()?, id, self.app.by())
            .await
    }
}
