//! Effects that reach actors: calls, sends, and settling the messages of the run's own.

use serde_json::json;

use super::{Answer, EffectResult, RunScope, refuse};
use crate::actor::OutgoingMessage;
use crate::run::log::Journal;
use crate::run::log::{Effect, EffectMetadata};
use crate::sandbox::bindings::Address;
use crate::{Error, ErrorKind};

fn name(to: &Address, method: &str) -> String {
    format!("{}/{} {method}", to.class_name, to.name)
}

impl RunScope {
    /// The callee keeps its answer under the effect's id until the run has durably recorded it.
    pub(super) async fn call(
        &mut self,
        to: &Address,
        method: &str,
        arguments: &str,
    ) -> EffectResult<Answer> {
        let (effect, mut journal) = self.begin("call", &name(to, method), arguments).await?;
        let actors = self.runs.actors.clone();
        let app = self.run.app();
        let call = match actors.prepare(
            &*actors.apps.current(app)?,
            &to.class_name,
            &to.name,
            method,
            arguments,
        ) {
            Ok(call) => call
                .into_effect(&effect.id, self.actor())
                .caused_by(self.provenance()),
            Err(error) => return self.record(journal, effect, Err(error)).await,
        };
        let callee = call.actor().clone();
        // Only the entries must be durable before the call. The row is needed no sooner than the callee's answer.
        let earlier_entries = journal.view().life().barrier();
        crate::run::call_receipts::note_call(journal.turn(), &callee, &effect.id);
        drop(journal.submit().await?);
        earlier_entries.wait().await?;
        let answer = actors.call(call).await;
        let mut journal = self.journal().await?;
        match answer {
            Ok(_) => {
                crate::run::call_receipts::note_answered(journal.turn(), &callee, &effect.id)
                    .await?
            }
            Err(_) => crate::run::call_receipts::note_failed(journal.turn(), &effect.id),
        }
        self.record(journal, effect, answer).await
    }

    pub(super) async fn send(
        &mut self,
        to: &Address,
        method: &str,
        arguments: &str,
        options: &str,
    ) -> EffectResult<Answer> {
        let (effect, mut journal) = self
            .begin_with("send", &name(to, method), arguments, Some(options))
            .await?;
        let deployment = self.runs.apps.current(self.run.app())?;
        let letter =
            OutgoingMessage::from_guest(&deployment, &self.actor(), to, method, arguments, options);
        let answer = match self.check_isolation().and(letter) {
            Ok(letter) => Ok(letter
                .caused_by(self.provenance())
                .post(journal.turn(), self.class.limits())
                .await
                .map(|()| "null".into())?),
            Err(error) => Err(error),
        };
        self.record(journal, effect, answer).await
    }

    /// Acknowledges a message that the run holds, or rejects it with `error`. The inbox ignores a repeat.
    pub(super) async fn settle_message(
        &mut self,
        seq: u64,
        error: Option<Error>,
    ) -> EffectResult<Answer> {
        if !self.spec.inbox {
            return Err(refuse(
                ErrorKind::Forbidden
                    .error("only the run that drains the actor's inbox has messages"),
            ));
        }
        let kind = if error.is_some() {
            "reject"
        } else {
            "acknowledge"
        };
        // These decide the message's fate. An error's text can hold a stack trace, which any other build changes.
        let options = error.as_ref().map(|error| {
            json!({"code": error.code(), "permanent": error.is_permanent()}).to_string()
        });
        let (effect, journal) = self
            .begin_with(kind, &format!("message {seq}"), "null", options.as_deref())
            .await?;
        let held = journal.state().messages.clone().unwrap_or_default();
        let (settled, rest): (Vec<_>, _) =
            held.into_iter().partition(|delivery| delivery.seq == seq);
        journal.commit().await?;
        self.runs
            .actors
            .inboxes
            .settle(&self.actor(), &settled, error)
            .await?;
        let journal = self.journal().await?;
        let metadata = EffectMetadata {
            messages: Some(rest),
            ..EffectMetadata::default()
        };
        self.record_with(journal, effect, Ok("null".into()), metadata)
            .await
    }

    /// Rejects what the run still holds of its last batch, before it gets another.
    pub(super) async fn reject_unsettled(
        &mut self,
        journal: Journal,
        effect: &Effect,
    ) -> EffectResult<Journal> {
        let Some(held) = journal
            .state()
            .messages
            .clone()
            .filter(|held| !held.is_empty())
        else {
            return Ok(journal);
        };
        journal.commit().await?;
        self.runs
            .actors
            .inboxes
            .settle(&self.actor(), &held, Some(crate::actor::unsettled()))
            .await?;
        let journal = self.journal().await?;
        self.check_interrupt(journal, effect).await
    }
}
