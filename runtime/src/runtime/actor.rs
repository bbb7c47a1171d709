//! The handle of an actor.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{App, Run};
use crate::access::GrantScope;
use crate::actor::{Actors, Arrival, OutgoingMessage, Pending, alarm, inbox};
use crate::agent::check_stored_message;
use crate::base::text;
use crate::base::text::{from_json, to_json};
use crate::cell::{CellId, Kind};
use crate::{
    ActorInfo, Capability, DeadLetter, Page, Paging, Result, RunInfo, SendOptions, StartOptions,
    StorageEntry,
};

/// One actor of an app. Holding the handle costs nothing, and keeps no instance in memory.
#[derive(Clone)]
pub struct Actor {
    pub(super) app: App,
    pub(super) class: String,
    pub(super) name: String,
    pub(super) idempotency_key: Option<String>,
    pub(super) ticket: Option<super::TicketContents>,
}

/// What came of sending a message.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Sent {
    /// Whether its sender had sent it before, so that it was not sent again.
    pub duplicate: bool,
    /// Whether its sender had used its id for another message, so that it is a dead letter. JSON
    /// has it only if so.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dead_letter: bool,
}

impl Actor {
    /// A handle whose call runs once: for 24 hours a repeat with this key gets the first answer.
    /// A start with it is made once for as long as the run is kept. Each principal's keys are its
    /// own.
    pub fn idempotency_key(&self, key: impl Into<String>) -> Self {
        Self {
            idempotency_key: Some(key.into()),
            ..self.clone()
        }
    }

    /// Calls a method, and returns its result once that is durable.
    ///
    /// The arguments are an object by parameter name, or `()` for none. Dropping the future does
    /// not cancel the call.
    pub async fn call<R: DeserializeOwned>(
        &self,
        method: &str,
        arguments: impl Serialize,
    ) -> Result<R> {
        let arguments = to_json(arguments)?;
        from_json(&self.call_json(method, &arguments).await?)
    }

    /// As [`Actor::call`], with JSON text in and out.
    pub async fn call_json(&self, method: &str, arguments: &str) -> Result<String> {
        self.app
            .check_may_use_key(self.idempotency_key.as_deref())?;
        let actors = self.actors();
        let call = actors.prepare(
            &*actors.apps.current(&self.app.name)?,
            &self.class,
            &self.name,
            method,
            arguments,
        )?;
        let call = call.caused_by(self.app.provenance()).with_idempotency_key(
            self.idempotency_key.clone(),
            self.app.by(),
            actors,
        )?;
        actors.call(call).await
    }

    /// Durably puts a call of a method in the inbox.
    pub async fn send(
        &self,
        method: &str,
        arguments: impl Serialize,
        options: SendOptions,
    ) -> Result<Sent> {
        let arguments = to_json(arguments)?;
        self.send_json(method, &arguments, options).await
    }

    /// As [`Actor::send`], with the arguments as JSON text.
    pub async fn send_json(
        &self,
        method: &str,
        arguments: &str,
        mut options: SendOptions,
    ) -> Result<Sent> {
        options.id = options.id.or_else(|| self.idempotency_key.clone());
        self.app.check_may_use_key(options.id.as_deref())?;
        let deployment = self.actors().apps.current(&self.app.name)?;
        let message = OutgoingMessage::new(
            &deployment,
            &self.class,
            &self.name,
            method,
            arguments,
            options,
        )?;
        let message = message.caused_by(self.app.provenance());
        let arrival = inbox::send(self.actors(), message, self.idempotency_key.clone()).await?;
        Ok(Sent {
            duplicate: arrival == Arrival::Duplicate,
            dead_letter: arrival == Arrival::IdReused,
        })
    }

    /// Starts a run, and returns once that is durable. The input is an object by parameter name, or
    /// `()`.
    pub async fn start(&self, handler: &str, input: impl Serialize) -> Result<Run> {
        self.start_with(handler, input, StartOptions::default())
            .await
    }

    /// As [`Actor::start`], with options.
    pub async fn start_with(
        &self,
        handler: &str,
        input: impl Serialize,
        options: StartOptions,
    ) -> Result<Run> {
        let input = to_json(input)?;
        let info = self.start_json(handler, &input, options).await?;
        Ok(self.app.run(info.id))
    }

    /// As [`Actor::start_with`], with JSON text. The answer has the run's position in the queue.
    pub async fn start_json(
        &self,
        handler: &str,
        input: &str,
        options: StartOptions,
    ) -> Result<RunInfo> {
        let scope = GrantScope::handler(&self.class, &self.name, handler);
        self.app.require(Capability::RunsStart, &scope).await?;
        self.app
            .check_may_use_key(self.idempotency_key.as_deref())?;
        let request = crate::run::start::StartRequest {
            app: &self.app.name,
            class: &self.class,
            name: &self.name,
            handler,
            input,
            options: &options,
            idempotency_key: self.idempotency_key.as_deref(),
            provenance: self.app.provenance(),
        };
        crate::run::start::start_run(&self.app.parts().runs, request).await
    }

    /// Wakes the run that drains its inbox, or starts one.
    pub async fn wake(&self) -> Result<Run> {
        let run = self.actors().inboxes.wake_run(&self.id()?).await?;
        Ok(self.app.run(run.name()))
    }

    /// Its fields, alarm and queues. This does not wake it.
    pub async fn info(&self) -> Result<ActorInfo> {
        self.actors().inspect(&self.id()?).await
    }

    /// The entries of its storage whose keys start with `prefix`.
    pub async fn storage(&self, prefix: &str, paging: &Paging) -> Result<Page<StorageEntry>> {
        self.actors().storage(&self.id()?, prefix, paging).await
    }

    /// Cancels its runs and waits for them, unfollows its topics, removes all that it has stored,
    /// and closes its sockets.
    ///
    /// A later call or message creates it afresh.
    pub async fn delete(&self) -> Result<()> {
        let actor = self.id()?;
        let topics = self.app.parts().topics.clone();
        let by = self.app.by().to_owned();
        let delete = async move { topics.delete_actor(&actor, &by).await };
        self.app.parts().cells.tasks.serve(delete).await
    }

    /// Its fields, storage, ledger, projections, conversations and alarm, as a file.
    ///
    /// It fails with `conflict`, and says why, if the actor has anything else: messages, dead
    /// letters, intents, active runs, messages that its runs have yet to deliver to it, or topics
    /// that it follows.
    pub async fn export(&self) -> Result<Vec<u8>> {
        let actor = self.id()?;
        let pending = self.app.parts().topics.describe_pending(&actor).await?;
        self.actors()
            .export(&actor, Pending::Refuse(pending), self.app.by())
            .await
    }

    /// As [`Actor::export`], but it leaves behind whatever is pending.
    pub async fn export_state_only(&self) -> Result<Vec<u8>> {
        self.actors()
            .export(&self.id()?, Pending::LeaveBehind, self.app.by())
            .await
    }

    /// Makes it from what [`Actor::export`] gave for any actor. It must not exist yet.
    pub async fn import(&self, file: &[u8]) -> Result<()> {
        self.actors()
            .import(&self.id()?, file, check_stored_message, self.app.by())
            .await
    }

    /// The messages that it failed on until the runtime gave up.
    pub async fn dead_letters(&self, paging: &Paging) -> Result<Page<DeadLetter>> {
        self.actors()
            .inboxes
            .dead_letters(&self.id()?, paging)
            .await
    }

    /// Puts a dead letter back in the inbox, after its sender's other messages.
    pub async fn redrive(&self, seq: u64) -> Result<()> {
        self.actors()
            .inboxes
            .redrive(&self.id()?, seq, self.app.by())
            .await
    }

    /// Drops a dead letter.
    pub async fn discard(&self, seq: u64) -> Result<()> {
        self.actors()
            .inboxes
            .discard(&self.id()?, seq, self.app.by())
            .await
    }

    /// Makes an alarm that has failed fire now, with fresh attempts.
    pub async fn redrive_alarm(&self) -> Result<()> {
        alarm::redrive(&self.actors().cells, &self.id()?, self.app.by()).await
    }

    pub(super) fn actors(&self) -> &std::sync::Arc<Actors> {
        &self.app.parts().actors
    }

    /// The actor's cell. Its class need not be deployed any more, so that old actors can still be
    /// read and deleted.
    pub(crate) fn id(&self) -> Result<CellId> {
        let actor = self.id_behind_fence()?;
        self.app.parts().cells.fences.check(&actor)?;
        Ok(actor)
    }

    /// As [`Actor::id`], even while the actor is being erased.
    pub(super) fn id_behind_fence(&self) -> Result<CellId> {
        let apps = &self.app.parts().apps;
        apps.check(&self.app.name)?;
        text::check_identifier(&self.class, "the class")?;
        text::check_name(&self.name, "the actor's name", &apps.host_config().limits)?;
        let class = apps.stored_class(&self.app.name, &self.class);
        Ok(CellId::new(Kind::Actor, &self.app.name, &class, &self.name))
    }
}
