//! The outside half of a trigger, which holds no turn and reaches none of the actor's state.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use super::intent::{Intent, Outcome};
use super::native::{Acquire, within_wall};
use super::stream::Serving;
use crate::actor::{Actors, checked_result};
use crate::app::Class;
use crate::cell::{CellId, Cells, Durable, View};
use crate::sandbox::{Scope, bindings};
use crate::store::Tenure;
use crate::{ErrorKind, Result};

/// What the imports of a guest reach in `acquire`, and in a stream's `serve`.
pub struct LiveScope {
    pub work: Acquire,
    pub code: Arc<Class>,
    pub stream: Option<Serving>,
}

impl Acquire {
    /// Whether the intent has been cancelled, or belongs to a later attempt, within `wait`.
    pub async fn is_cancelled_within(&self, wait: Duration) -> bool {
        let told = |view: View| async move {
            Ok(self
                .intent
                .if_still_claimed(&view)
                .await?
                .is_none_or(|now| now.cancelled)
                .then_some(()))
        };
        let in_time = self.cells.watch(&self.actor, told);
        let already = async { told(self.cells.view(&self.actor).await?).await };
        matches!(already.await, Ok(Some(())))
            || (!wait.is_zero() && tokio::time::timeout(wait, in_time).await.is_ok())
    }
}

impl Actors {
    /// Acquires a claimed intent, and settles or fails it if the claim then still holds.
    pub(super) async fn attempt(
        self: &Arc<Self>,
        actor: &CellId,
        claimed: Intent,
        tenure: Tenure,
    ) -> Result<()> {
        tenure.check()?;
        let claimed = Arc::new(claimed);
        let work = Acquire {
            cells: self.cells.clone(),
            actor: actor.clone(),
            intent: claimed.clone(),
            tenure,
        };
        let acquired = self.acquire(work).boxed().await;
        let (mut turn, chain) = self.begin(actor).await?;
        let Some(intent) = claimed.if_still_claimed(&turn).await? else {
            self.note(
                actor,
                format_args!(
                    "an attempt at intent {} ended after its claim, and is dropped",
                    claimed.id
                ),
            );
            return Ok(());
        };
        let outcome = match acquired {
            Ok(output) => Outcome::Output(output),
            Err(error) if intent.cancelled && error.code() == ErrorKind::Cancelled.code() => {
                Outcome::Cancelled
            }
            Err(error) => {
                self.fail_intent(&mut turn, intent, error).await?;
                drop(chain);
                return turn.commit().await;
            }
        };
        self.settle(turn, chain, intent, outcome)
            .boxed()
            .await?
            .1
            .wait()
            .await
    }

    async fn acquire(&self, work: Acquire) -> Result<String> {
        let name = work.intent.handler.clone();
        let input = work.intent.input.clone();
        let trigger = self.apps.current(work.actor.app())?.trigger(&name)?.clone();
        let code = &trigger.code;
        let output = match self.triggers.natives.get(&name).filter(|_| trigger.native) {
            Some(native) => within_wall(code, native.acquire(input, work)).await,
            None => {
                let mut instance = self
                    .sandbox
                    .instantiate(&code.component.code, &code.grants, &work.actor)
                    .await?;
                let scope = LiveScope {
                    work,
                    code: code.clone(),
                    stream: None,
                };
                instance
                    .call_in(scope, &bindings::ACQUIRE, (name, input))
                    .await
                    .1
            }
        };
        checked_result(&output?, code)
    }
}

impl Scope for LiveScope {
    fn info(&self) -> Value {
        let Acquire { actor, intent, .. } = &self.work;
        json!({
            "app": actor.app(), "version": self.code.version, "class": self.code.class_name_of(actor), "name": actor.name(),
            "intent": intent.identity(actor), "claims": self.stream.as_ref().and_then(Serving::claims),
        })
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.code.vars.get(name).cloned()
    }

    fn home(&self) -> (&Arc<Cells>, &CellId) {
        (&self.work.cells, &self.work.actor)
    }

    /// It began only once its claim, and so its intent, was durable.
    fn before_output(&mut self) -> Result<Durable> {
        Ok(Durable::Known(self.work.tenure.check()))
    }

    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>> {
        self.code.call_host(&self.work.actor, name, argument)
    }
}
