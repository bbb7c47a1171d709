//! The `intents` and `live` imports.

use std::time::Duration;

use serde_json::json;

use super::acquire::LiveScope;
use super::intent::{Intent, Outcome};
use super::native::Event;
use crate::actor::{ActorTurn, ledger};
use crate::app::SCHEDULED_EVENT;
use crate::base::text;
use crate::sandbox::Guest;
use crate::sandbox::bindings::{Failure, intents, live};
use crate::{ErrorKind, Result, Timestamp};

impl ActorTurn {
    /// The intent's event is the last fact of this turn; if there is none, the runtime appends one.
    pub(super) async fn enqueue(
        &mut self,
        trigger: &str,
        input: &str,
        at: Option<Timestamp>,
    ) -> Result<u64> {
        self.actors
            .apps
            .current(self.turn.id().app())?
            .trigger(trigger)?;
        let input = text::payload(input, "the intent", self.class.limits())?;
        self.check_room(input.len())?;
        let mut intent = Intent::new(&self.turn, trigger, input, self.class.limits()).await?;
        if trigger == SCHEDULED_EVENT {
            let Event { kind, payload } = text::from_json(&intent.input)?;
            ledger::check_fact(&self.class, &kind, payload.get())?;
            // With nothing to acquire, the pump commits such intents one by one, in the order of their times.
            intent.outcome = Some(Outcome::Output("null".into()));
        }
        intent.event = match self.last_fact {
            Some(seq) => seq,
            None => {
                let payload = json!({"trigger": trigger, "intent": intent.id});
                ledger::append_own(&mut self.turn, "intent.enqueued", payload).await?
            }
        };
        intent.budgets = self.budgets();
        if at.is_some_and(|at| at > intent.created_at) {
            intent.due_at = at;
        }
        intent.save(&mut self.turn).await.map(|()| intent.id)
    }
}

impl intents::Host for Guest {
    async fn enqueue(
        &mut self,
        trigger: String,
        input: String,
        at_ms: Option<u64>,
    ) -> Result<u64, Failure> {
        Ok(ActorTurn::or_commit(self)?
            .enqueue(&trigger, &input, at_ms.map(Timestamp::from_unix_ms))
            .await?)
    }

    async fn cancel(&mut self, id: u64) -> Result<(), Failure> {
        let scope = ActorTurn::or_commit(self)?;
        scope.check_room(0)?;
        Ok(scope
            .actors
            .cancel_in(&mut scope.turn, id)
            .await
            .map(drop)?)
    }
}

fn scope(guest: &mut Guest) -> Result<&mut LiveScope> {
    guest.scope().ok_or_else(|| {
        ErrorKind::Forbidden.error("this is only possible in a trigger's `acquire` or a stream")
    })
}

fn stream(guest: &mut Guest) -> Result<&mut super::stream::Serving> {
    scope(guest)?
        .stream
        .as_mut()
        .ok_or_else(|| ErrorKind::Forbidden.error("a trigger has no client; use a stream"))
}

impl live::Host for Guest {
    async fn cancelled(&mut self, wait_ms: u64) -> bool {
        let wait = Duration::from_millis(wait_ms);
        match scope(self) {
            Ok(LiveScope {
                stream: Some(stream),
                ..
            }) => stream.is_stopped_within(wait).await,
            Ok(scope) => scope.work.is_cancelled_within(wait).await,
            Err(_) => false,
        }
    }

    async fn send_frame(&mut self, frame: String) -> Result<(), Failure> {
        Ok(stream(self)?.send(&frame).await?)
    }

    async fn receive_frame(&mut self, timeout_ms: Option<u64>) -> Result<Option<String>, Failure> {
        Ok(stream(self)?
            .receive(timeout_ms.map_or(Duration::MAX, Duration::from_millis))
            .await?)
    }
}
