//! The turn that settles an intent. Its row goes in the same batch, which is why there is only ever one.

use std::sync::Arc;

use super::intent::{Intent, Outcome};
use super::native::{Commit, within_wall};
use crate::actor::chains::Chain;
use crate::actor::turn::{ActorTurn, Cause, Handled};
use crate::actor::{Actors, checked_result};
use crate::app::Class;
use crate::cell::{CellId, Durable, Turn};
use crate::sandbox::bindings;
use crate::telemetry::Provenance;
use crate::{Error, ErrorKind, Limit, Result};

impl Actors {
    pub(super) fn code_of(&self, actor: &CellId, intent: &Intent) -> Result<Arc<Class>> {
        let app = self.apps.current(actor.app())?;
        let name = &intent.handler;
        Ok(if intent.stream {
            app.stream(name)?.code.clone()
        } else {
            app.trigger(name)?.code.clone()
        })
    }

    /// If the commit fails the outcome is kept, so that its retry does no outside work again.
    pub(super) async fn settle(
        self: &Arc<Self>,
        turn: Turn,
        chain: Chain,
        intent: Intent,
        outcome: Outcome,
    ) -> Result<(Result<String>, Durable)> {
        let mut handled = match self.class_of(turn.id()) {
            Ok(class) => {
                let provenance = Provenance::deferred(turn.id(), intent.budgets.clone());
                let cause = Cause {
                    intent: Some(intent.identity(turn.id())),
                    provenance,
                    ..Cause::default()
                };
                let mut scope = ActorTurn::new(self, turn, class, chain, cause);
                intent.remove(&mut scope.turn).await?;
                let (scope, result) = self.commit(scope, &intent, outcome.clone()).await;
                scope.end(result)
            }
            Err(error) => Handled::failed(turn, error),
        };
        if let Err(error) = handled.result.clone() {
            let mut intent = intent;
            intent.outcome = Some(outcome);
            self.fail_intent(&mut handled.turn, intent, error).await?;
        }
        self.finish(handled).await
    }

    async fn commit(
        &self,
        mut scope: ActorTurn,
        intent: &Intent,
        outcome: Outcome,
    ) -> (ActorTurn, Result<String>) {
        let actor = scope.turn.id().clone();
        let name = intent.handler.clone();
        let input = intent.input.clone();
        let code = match self.code_of(&actor, intent) {
            Ok(code) => code,
            Err(error) => return (scope, Err(error)),
        };
        let is_native = || {
            self.apps
                .current(actor.app())
                .is_ok_and(|app| app.trigger(&name).is_ok_and(|found| found.native))
        };
        if let Some(native) = self
            .triggers
            .natives
            .get(&name)
            .filter(|_| !intent.stream && is_native())
        {
            let result =
                within_wall(&code, native.commit(input, outcome, Commit(&mut scope))).await;
            return (scope, result.map(|()| String::new()));
        }
        let mut instance = match self
            .sandbox
            .instantiate(&code.component.code, &code.grants, &actor)
            .await
        {
            Ok(instance) => instance,
            Err(error) => return (scope, Err(error)),
        };
        let (scope, result) = match outcome {
            Outcome::Output(ending) if intent.stream => {
                // The stream's own limit is far too long for a turn.
                let wall = tokio::time::sleep(scope.class.limits().duration(Limit::Wall));
                let (scope, result) = instance
                    .call_until(scope, &bindings::COMMIT_STREAM, (name, input, ending), wall)
                    .await;
                let late = |error: Error| match error.kind() {
                    ErrorKind::Cancelled => scope.class.limits().passed(
                        ErrorKind::Timeout,
                        Limit::Wall,
                        "the stream's commit",
                    ),
                    _ => error,
                };
                let result = result
                    .map_err(late)
                    .and_then(|json| checked_result(&json, &code));
                return (scope, result);
            }
            Outcome::Output(output) => {
                instance
                    .call_in(scope, &bindings::COMMIT, (name, input, output))
                    .await
            }
            Outcome::Cancelled => {
                instance
                    .call_in(scope, &bindings::COMMIT_CANCELLED, (name, input))
                    .await
            }
        };
        (scope, result.map(|()| String::new()))
    }
}
