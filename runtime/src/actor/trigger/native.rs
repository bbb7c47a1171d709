//! Triggers that are code of the embedding program, and the one that is built in.

use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Acquire, Outcome, import};
use crate::actor::{ActorTurn, ledger};
use crate::app::Class;
use crate::base::error::contain_panic;
use crate::base::text::{from_json, to_json};
use crate::{Cancellation, ErrorKind, Fact, FactFilter, Limit, Result, Timestamp};

/// A trigger that runs in the embedding program. Register it with
/// [`Builder::trigger`](crate::Builder::trigger).
///
/// The runtime still settles each intent once. But nothing sandboxes this code: it is up to the
/// program that a commit does no I/O, and that each process on the store has the trigger.
pub trait Trigger: Send + Sync + 'static {
    /// What an intent holds.
    type Input: DeserializeOwned + Send;
    /// What `acquire` passes to `commit`.
    type Output: Serialize + DeserializeOwned + Send;
    /// What a request to cancel does.
    const CANCELLATION: Cancellation;

    /// Does the outside work, perhaps more than once. To end as cancelled, fail with
    /// [`ErrorKind::Cancelled`].
    fn acquire(
        &self,
        input: Self::Input,
        work: &Acquire,
    ) -> impl Future<Output = Result<Self::Output>> + Send;

    /// Settles the intent in a turn of its actor.
    fn commit(
        &self,
        input: Self::Input,
        output: Self::Output,
        turn: Commit,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Settles an intent that was cancelled.
    fn commit_cancelled(
        &self,
        input: Self::Input,
        turn: Commit,
    ) -> impl Future<Output = Result<()>> + Send;
}

/// The turn that settles an intent.
pub struct Commit<'a>(pub(super) &'a mut ActorTurn);

impl Commit<'_> {
    /// Appends a fact, and returns its number.
    pub async fn append(&mut self, kind: &str, payload: impl Serialize) -> Result<u64> {
        let payload = to_json(payload)?;
        ledger::append(self.0, kind, &payload).await
    }

    /// Reads up to `limit` facts, those of this turn included.
    pub async fn facts(&mut self, filter: FactFilter, limit: usize) -> Result<Vec<Fact>> {
        ledger::read(self.0, filter, limit).await
    }

    /// Enqueues a further intent, for `at` or else now, and returns its id.
    pub async fn enqueue(
        &mut self,
        trigger: &str,
        input: impl Serialize,
        at: Option<Timestamp>,
    ) -> Result<u64> {
        let input = to_json(input)?;
        import::enqueue(self.0, trigger, &input, at).await
    }
}

/// A [`Trigger`] with its types erased.
pub trait Native: Send + Sync {
    fn acquire(&self, input: String, work: Acquire) -> BoxFuture<'_, Result<String>>;
    fn commit<'a>(
        &'a self,
        input: String,
        outcome: Outcome,
        turn: Commit<'a>,
    ) -> BoxFuture<'a, Result<()>>;
}

impl<T: Trigger> Native for T {
    fn acquire(&self, input: String, work: Acquire) -> BoxFuture<'_, Result<String>> {
        Box::pin(async move { to_json(Trigger::acquire(self, from_json(&input)?, &work).await?) })
    }

    fn commit<'a>(
        &'a self,
        input: String,
        outcome: Outcome,
        turn: Commit<'a>,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            match outcome {
                Outcome::Output(output) => {
                    Trigger::commit(self, from_json(&input)?, from_json(&output)?, turn).await
                }
                Outcome::Cancelled => self.commit_cancelled(from_json(&input)?, turn).await,
            }
        })
    }
}

/// Runs native code under the wall-time limit. A hang or a panic becomes an error, as it would in a
/// guest.
pub async fn within_wall<T>(code: &Class, work: BoxFuture<'_, Result<T>>) -> Result<T> {
    let limits = code.limits();
    let work = contain_panic("the native trigger", work);
    tokio::time::timeout(limits.duration(Limit::Wall), work)
        .await
        .map_err(|_| limits.exceeded_as(ErrorKind::Timeout, Limit::Wall, "the trigger"))?
}

/// The built-in trigger that appends a given fact at its intent's time.
pub struct ScheduledEvent;

/// The input of [`ScheduledEvent`]: the fact to append.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScheduledFact {
    pub kind: String,
    #[serde(default)]
    pub payload: Box<RawValue>,
}

impl Trigger for ScheduledEvent {
    type Input = ScheduledFact;
    type Output = ();
    const CANCELLATION: Cancellation = Cancellation::Cooperative;

    async fn acquire(&self, _: ScheduledFact, _: &Acquire) -> Result<()> {
        Ok(())
    }

    async fn commit(&self, fact: ScheduledFact, (): (), mut turn: Commit<'_>) -> Result<()> {
        turn.append(&fact.kind, fact.payload).await?;
        Ok(())
    }

    async fn commit_cancelled(&self, _: ScheduledFact, _: Commit<'_>) -> Result<()> {
        Ok(())
    }
}
