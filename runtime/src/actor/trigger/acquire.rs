//! The outside half of a trigger, which holds no turn and reaches none of the actor's state.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use super::commit::{record_failure, settle};
use super::intent::{Intent, Outcome};
use super::native::within_wall;
use crate::actor::lookup::log;
use crate::actor::{Actors, checked_result};
use crate::app::Class;
use crate::cell::{CellId, Cells, Durable, View};
use crate::sandbox::{Scope, bindings};
use crate::store::Tenure;
use crate::store::keys::Table;
use crate::{ErrorKind, Result};

/// Whether an attempt is the first at its intent.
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
    cells: Arc<Cells>,
    actor: CellId,
    pub(crate) intent: Arc<Intent>,
    /// The tenure in which the intent was claimed.
    tenure: Tenure,
}

impl Acquire {
    pub(in crate::actor) fn new(
        cells: Arc<Cells>,
        actor: CellId,
        intent: Arc<Intent>,
        tenure: Tenure,
    ) -> Self {
        Self {
            cells,
            actor,
            intent,
            tenure,
        }
    }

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

    /// Whether the intent has been cancelled, or belongs to a later attempt, within `wait`.
    pub async fn is_cancelled_within(&self, wait: Duration) -> bool {
        // Gives `Some` once this attempt should stop.
        let check = |view: View| async move {
            let current = self.intent.if_still_claimed(&view).await?;
            let should_stop = current.is_none_or(|intent| intent.cancelled);
            Ok(should_stop.then_some(()))
        };
        let later = self.cells.watch(&self.actor, check);
        let now = async { check(self.cells.view(&self.actor).await?).await };
        if matches!(now.await, Ok(Some(()))) {
            return true;
        }
        !wait.is_zero() && tokio::time::timeout(wait, later).await.is_ok()
    }
}

/// Acquires a claimed intent. If the claim still holds afterwards, settles the intent or records
/// its failure.
pub async fn attempt(
    actors: &Arc<Actors>,
    actor: &CellId,
    claimed: Intent,
    tenure: Tenure,
) -> Result<()> {
    tenure.check()?;
    let claimed = Arc::new(claimed);
    let work = Acquire::new(actors.cells.clone(), actor.clone(), claimed.clone(), tenure);
    let acquired = call_acquire(actors, work).boxed().await;

    let (mut turn, chain) = actors.begin_turn(actor).await?;
    let Some(intent) = claimed.if_still_claimed(&turn).await? else {
        // An actor that has been erased has no such row, and its name must stay out of the log.
        if turn.contains(Table::IntentState, b"").await? {
            let id = claimed.id;
            let line = format!("an attempt at intent {id} ended after its claim, and is dropped");
            log(&actors.apps, actor, line);
        }
        return Ok(());
    };
    let outcome = match acquired {
        Ok(output) => Outcome::Output(output),
        Err(error) if intent.cancelled && error.code() == ErrorKind::Cancelled.code() => {
            Outcome::Cancelled
        }
        Err(error) => {
            record_failure(&actors.apps, &mut turn, intent, error).await?;
            drop(chain);
            return turn.commit().await;
        }
    };
    let submitted = settle(actors, turn, chain, intent, outcome).boxed().await?;
    submitted.durable.wait().await
}

/// Runs the trigger's `acquire`, in native code or in an instance of its own.
async fn call_acquire(actors: &Actors, work: Acquire) -> Result<String> {
    let name = work.intent.handler.clone();
    let input = work.intent.input.clone();
    let app = work.actor.app();
    let trigger = actors.apps.current(app)?.trigger(&name)?.clone();
    let code = &trigger.code;
    let output = match actors.triggers.natives.get(&name) {
        Some(native) if trigger.native => within_wall(code, native.acquire(input, work)).await,
        _ => {
            let mut instance = actors
                .sandbox
                .instantiate(&code.component.code, &code.grants, &work.actor)
                .await?;
            let scope = AcquireScope {
                work,
                code: code.clone(),
            };
            let params = (name, input);
            let (_, output) = instance.call_in(scope, &bindings::ACQUIRE, params).await;
            output
        }
    };
    checked_result(&output?, code)
}

/// What the imports of a guest reach in a trigger's `acquire`.
pub struct AcquireScope {
    pub work: Acquire,
    pub code: Arc<Class>,
}

impl Scope for AcquireScope {
    fn info(&self) -> Value {
        let Acquire { actor, intent, .. } = &self.work;
        json!({
            "app": actor.app(),
            "version": self.code.version,
            "class": self.code.class_name_of(actor),
            "name": actor.name(),
            "intent": intent.identity(actor),
            "claims": null,
        })
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.code.vars.get(name).cloned()
    }

    fn home(&self) -> (&Arc<Cells>, &CellId) {
        (&self.work.cells, &self.work.actor)
    }

    /// There is nothing to wait for: the guest began only once its intent and claim were durable.
    fn before_output(&mut self) -> Result<Durable> {
        Ok(Durable::Known(self.work.tenure.check()))
    }

    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>> {
        self.code.call_host(&self.work.actor, name, argument)
    }
}
