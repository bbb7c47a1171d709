//! Triggers that are code of the embedding program, and the one that is built in.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::intent::{Intent, Outcome};
use crate::actor::ActorTurn;
use crate::app::Class;
use crate::base::error::contain_panic;
use crate::base::text::{from_json, to_json};
use crate::cell::{CellId, Cells};
use crate::{Cancellation, ErrorKind, Fact, FactFilter, Limit, Result, Timestamp};

/// A trigger that runs in the embedding program. Register it with [`Builder::trigger`](crate::Builder::trigger).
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

    /// Does the outside work, perhaps more than once. To end as cancelled, fail with [`ErrorKind::Cancelled`].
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

/// Whether an attempt may have had a forerunner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// It is the first.
    Normal,
    /// An earlier one failed or was cut off, and may have reached the provider.
    Redrive,
}

/// One attempt at an intent.
pub struct Acquire {
    pub(super) cells: Arc<Cells>,
    pub(super) actor: CellId,
    pub(crate) intent: Arc<Intent>,
    /// The one in which it was claimed.
    pub(super) tenure: crate::store::Tenure,
}

impl Acquire {
    /// The actor, as `app/class/name`.
    pub fn scope(&self) -> String {
        format!("{}/{}", self.actor.app(), self.actor)
    }

    /// The intent's id within its actor.
    pub fn id(&self) -> u64 {
        self.intent.id
    }

    /// The number of the fact that the intent came with.
    pub fn event(&self) -> u64 {
        self.intent.event
    }

    /// An idempotency key made of those three, which is the same in every attempt.
    pub fn key(&self) -> String {
        self.intent.key(&self.actor)
    }

    /// Whether this attempt is the first.
    pub fn mode(&self) -> Mode {
        if self.intent.claims > 1 {
            Mode::Redrive
        } else {
            Mode::Normal
        }
    }
}

/// The turn that settles an intent.
pub struct Commit<'a>(pub(super) &'a mut ActorTurn);

impl Commit<'_> {
    /// Appends a fact, and returns its number.
    pub async fn append(&mut self, kind: &str, payload: impl Serialize) -> Result<u64> {
        let payload = to_json(payload)?;
        self.0.append(kind, &payload).await
    }

    /// Reads up to `limit` facts, those of this turn included.
    pub async fn facts(&mut self, filter: FactFilter, limit: usize) -> Result<Vec<Fact>> {
        self.0.facts(filter, limit).await
    }

    /// Enqueues a further intent, for `at` or else now, and returns its id.
    pub async fn enqueue(
        &mut self,
        trigger: &str,
        input: impl Serialize,
        at: Option<Timestamp>,
    ) -> Result<u64> {
        let input = to_json(input)?;
        self.0.enqueue(trigger, &input, at).await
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

/// Gives native code the end that a guest's would have, if it hangs or panics.
pub async fn within_wall<T>(code: &Class, work: BoxFuture<'_, Result<T>>) -> Result<T> {
    let limits = code.limits();
    let ended = tokio::time::timeout(
        limits.duration(Limit::Wall),
        contain_panic("the native trigger", work),
    )
    .await;
    ended.map_err(|_| limits.passed(ErrorKind::Timeout, Limit::Wall, "the trigger"))?
}

/// Appends a given fact at its intent's time.
pub struct ScheduledEvent;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Event {
    pub kind: String,
    #[serde(default)]
    pub payload: Box<RawValue>,
}

impl Trigger for ScheduledEvent {
    type Input = Event;
    type Output = ();
    const CANCELLATION: Cancellation = Cancellation::Cooperative;

    async fn acquire(&self, _: Event, _: &Acquire) -> Result<()> {
        Ok(())
    }

    async fn commit(&self, event: Event, (): (), mut turn: Commit<'_>) -> Result<()> {
        turn.append(&event.kind, event.payload).await.map(drop)
    }

    async fn commit_cancelled(&self, _: Event, _: Commit<'_>) -> Result<()> {
        Ok(())
    }
}
