//! The `actors` import: calls and sends from a turn to other actors.

use super::{ActorTurn, OutgoingMessage, call};
use crate::sandbox::Guest;
use crate::sandbox::bindings::{Address, Failure, actors};

impl actors::Host for Guest {
    async fn call(
        &mut self,
        to: Address,
        method: String,
        arguments: String,
    ) -> Result<String, Failure> {
        if let Some(client) = self.client() {
            return Ok(client.call(to, method, arguments).await?);
        }
        let scope = ActorTurn::of(self)?;
        Ok(call::from_turn(scope, &to, &method, &arguments).await?)
    }

    async fn send(
        &mut self,
        to: Address,
        method: String,
        arguments: String,
        options: String,
    ) -> Result<(), Failure> {
        if let Some(client) = self.client() {
            return Ok(client.send(to, method, arguments, options).await?);
        }
        let scope = ActorTurn::of_handler_or_commit(self)?;
        let from = scope.turn.id();
        scope.actors.isolation().check(from)?;
        let deployment = scope.actors.apps.current(from.app())?;
        let message =
            OutgoingMessage::from_guest(&deployment, from, &to, &method, &arguments, &options)?;
        scope.check_room(message.bytes())?;
        let message = message.caused_by(scope.provenance());
        Ok(message.post(&mut scope.turn, scope.class.limits()).await?)
    }
}
