//! The turn that settles an intent. It deletes the intent's row in the same batch, which is why an
//! intent is committed only once.

use std::sync::Arc;

use super::intent::{Intent, Outcome};
use super::native::{Commit, Native, within_wall};
use crate::actor::chains::Chain;
use crate::actor::lookup::{class_of, log};
use crate::actor::turn::{Cause, Handled, Submitted};
use crate::actor::{ActorTurn, Actors, checked_result};
use crate::app::{Apps, Class};
use crate::cell::{CellId, FAULT_PAUSE, Turn};
use crate::sandbox::{Instance, bindings};
use crate::telemetry::Provenance;
use crate::{Error, ErrorKind, Limit, Result};

/// Runs the intent's commit and submits the turn. If the commit fails, the intent keeps `outcome`,
/// so that the retry does no outside work again.
pub async fn settle(
    actors: &Arc<Actors>,
    turn: Turn,
    chain: Chain,
    mut intent: Intent,
    outcome: Outcome,
) -> Result<Submitted> {
    let mut handled = match class_of(&actors.apps, turn.id()) {
        Ok(class) => {
            let cause = Cause {
                intent: Some(intent.identity(turn.id())),
                provenance: Provenance::deferred(turn.id(), intent.budgets.clone()),
                ..Cause::default()
            };
            let mut scope = ActorTurn::new(actors, turn, class, chain, cause);
            intent.remove(&mut scope.turn).await?;
            let (mut scope, result) = call_commit(actors, scope, &intent, outcome.clone()).await;
            let result = scope.within_quotas(result).await;
            scope.end(result)
        }
        Err(error) => Handled::failed(turn, error),
    };
    if let Err(error) = handled.result.clone() {
        intent.outcome = Some(outcome);
        record_failure(&actors.apps, &mut handled.turn, intent, error).await?;
    }
    actors.submit(handled).await
}

/// Releases the intent's claim, and either schedules a retry or leaves the intent dead. A fault of
/// the host spends no attempt.
pub async fn record_failure(
    apps: &Apps,
    turn: &mut Turn,
    mut intent: Intent,
    error: Error,
) -> Result<()> {
    let delay = if error.is_host_fault() {
        Some(FAULT_PAUSE)
    } else {
        let retry = code_of(apps, turn.id(), &intent)
            .map(|code| code.retry)
            .unwrap_or_default();
        intent.failures += 1;
        let delay = retry.after(intent.failures, &error);
        let outcome = match delay {
            Some(_) => "will be tried again",
            None => "is now dead",
        };
        let line = format!(
            "intent {} (`{}`) failed on attempt {}, and {outcome}: {error}",
            intent.id, intent.handler, intent.failures
        );
        log(apps, turn.id(), line);
        delay
    };
    intent.due_at = delay.map(|delay| turn.now() + delay);
    intent.claimed_by = None;
    intent.crashes = 0;
    intent.error = Some(error);
    intent.save(turn).await
}

/// The deployed code of the intent's trigger or stream handler.
fn code_of(apps: &Apps, actor: &CellId, intent: &Intent) -> Result<Arc<Class>> {
    let deployment = apps.current(actor.app())?;
    if intent.stream {
        return Ok(deployment.stream(&intent.handler)?.code.clone());
    }
    Ok(deployment.trigger(&intent.handler)?.code.clone())
}

/// The embedding program's code for the intent, if the deployment declares its trigger as native.
fn native_of<'a>(actors: &'a Actors, app: &str, intent: &Intent) -> Option<&'a dyn Native> {
    let native = actors.triggers.natives.get(&intent.handler)?;
    if intent.stream {
        return None;
    }
    let deployment = actors.apps.current(app).ok()?;
    let trigger = deployment.trigger(&intent.handler).ok()?;
    trigger.native.then_some(&**native)
}

/// Runs the commit, in native code or in an instance of its own. Only a stream's has a result; the
/// others give "".
async fn call_commit(
    actors: &Actors,
    mut scope: ActorTurn,
    intent: &Intent,
    outcome: Outcome,
) -> (ActorTurn, Result<String>) {
    let actor = scope.turn.id().clone();
    let name = intent.handler.clone();
    let input = intent.input.clone();
    let code = match code_of(&actors.apps, &actor, intent) {
        Ok(code) => code,
        Err(error) => return (scope, Err(error)),
    };
    if let Some(native) = native_of(actors, actor.app(), intent) {
        let result = within_wall(&code, native.commit(input, outcome, Commit(&mut scope))).await;
        return (scope, result.map(|()| String::new()));
    }
    let instance = actors
        .sandbox
        .instantiate(&code.component.code, &code.grants, &actor)
        .await;
    let mut instance = match instance {
        Ok(instance) => instance,
        Err(error) => return (scope, Err(error)),
    };
    let (scope, result) = match outcome {
        Outcome::Output(ending) if intent.stream => {
            let (scope, result) = commit_stream(&mut instance, scope, name, input, ending).await;
            return (scope, result.and_then(|json| checked_result(&json, &code)));
        }
        Outcome::Output(output) => {
            let params = (name, input, output);
            instance.call_in(scope, &bindings::COMMIT, params).await
        }
        Outcome::Cancelled => {
            let export = &bindings::COMMIT_CANCELLED;
            instance.call_in(scope, export, (name, input)).await
        }
    };
    (scope, result.map(|()| String::new()))
}

/// Calls a stream's commit under the wall-time limit of the actor's class, because the stream's own
/// limit is far too long for a turn.
async fn commit_stream(
    instance: &mut Instance,
    scope: ActorTurn,
    name: String,
    input: String,
    ending: String,
) -> (ActorTurn, Result<String>) {
    let deadline = tokio::time::sleep(scope.class.limits().duration(Limit::Wall));
    let params = (name, input, ending);
    let (scope, result) = instance
        .call_until(scope, &bindings::COMMIT_STREAM, params, deadline)
        .await;
    let result = result.map_err(|error| {
        if error.kind() != ErrorKind::Cancelled {
            return error;
        }
        let limits = scope.class.limits();
        limits.exceeded_as(ErrorKind::Timeout, Limit::Wall, "the stream's commit")
    });
    (scope, result)
}
