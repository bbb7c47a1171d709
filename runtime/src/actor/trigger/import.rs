//! The `intents` import.

use serde_json::json;

use super::admin::cancel_in_turn;
use super::intent::{Intent, Outcome};
use super::native::ScheduledFact;
use crate::actor::{ActorTurn, ledger};
use crate::base::text;
use crate::manifest::SCHEDULED_EVENT;
use crate::sandbox::Guest;
use crate::sandbox::bindings::{Failure, intents};
use crate::{Result, Timestamp};

/// Enqueues an intent for `at`, or else for now, and returns its id.
///
/// The intent's event is the last fact that the turn has appended. If there is none, the runtime
/// appends one.
pub async fn enqueue(
    scope: &mut ActorTurn,
    trigger: &str,
    input: &str,
    at: Option<Timestamp>,
) -> Result<u64> {
    let app = scope.turn.id().app();
    // Fails if no such trigger is deployed.
    scope.actors.apps.current(app)?.trigger(trigger)?;
    let input = text::payload(input, "the intent", scope.class.limits())?;
    scope.check_room(input.len())?;
    let mut intent = Intent::new(&scope.turn, trigger, input, scope.class.limits()).await?;
    if trigger == SCHEDULED_EVENT {
        let ScheduledFact { kind, payload } = text::from_json(&intent.input)?;
        ledger::check_fact(&scope.class, &kind, payload.get())?;
        // With nothing to acquire, such intents are committed one by one, in order of their times.
        intent.outcome = Some(Outcome::Output("null".into()));
    }
    intent.event = match scope.appender.last_appended() {
        Some(seq) => seq,
        None => {
            let payload = json!({"trigger": trigger, "intent": intent.id});
            ledger::append_runtime_fact(&mut scope.turn, "intent.enqueued", payload).await?
        }
    };
    intent.budgets = scope.budgets();
    if at.is_some_and(|at| at > intent.created_at) {
        intent.due_at = at;
    }
    intent.save(&mut scope.turn).await?;
    Ok(intent.id)
}

impl intents::Host for Guest {
    async fn enqueue(
        &mut self,
        trigger: String,
        input: String,
        at_ms: Option<u64>,
    ) -> Result<u64, Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        let at = at_ms.map(Timestamp::from_unix_ms);
        Ok(enqueue(scope, &trigger, &input, at).await?)
    }

    async fn cancel(&mut self, id: u64) -> Result<(), Failure> {
        let scope = ActorTurn::of_handler_or_commit(self)?;
        scope.check_room(0)?;
        cancel_in_turn(&scope.actors.apps, &mut scope.turn, id).await?;
        Ok(())
    }
}
