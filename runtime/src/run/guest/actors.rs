//! Effects that reach actors: calls, sends, and settling the messages of the run's own.

use super::{Answer, Flow, RunScope, refuse};
use crate::actor::Letter;
use crate::run::event::{Effect, Marks};
use crate::run::journal::Journal;
use crate::sandbox::bindings::Address;
use crate::{Error, ErrorKind};

fn name(to: &Address, method: &str) -> String {
    format!("{}/{} {method}", to.class_name, to.name)
}

impl RunScope {
    /// The callee keeps its answer under the effect's id until the run has durably recorded it.
    pub(super) async fn call(&mut self, to: &Address, method: &str, arguments: &str) -> Flow<Answer> {
        let (effect, journal) = self.begin("call", &name(to, method), arguments).await?;
        let (actors, app) = (self.runs.actors.clone(), self.run.app());
        let call = match actors.prepare(&*actors.apps.current(app)?, &to.class_name, &to.name, method, arguments) {
            Ok(call) => call.into_effect(&effect.id, self.actor()).caused_by(self.provenance()),
            Err(error) => return self.record(journal, effect, Err(error)).await,
        };
        journal.commit().await?;
        let (callee, id) = (call.actor().clone(), effect.id.clone());
        let answer = actors.call(call).await;
        let journal = self.journal().await?;
        let life = journal.turn.life().clone();
        let answer = self.record(journal, effect, answer).await?;
        let recorded = life.barrier();
        if answer.is_ok() {
            self.runs.cells.tasks.spawn(async move {
                recorded.wait().await?;
                actors.release_effect(&callee, &id).await
            });
        }
        Ok(answer)
    }

    pub(super) async fn send(&mut self, to: &Address, method: &str, arguments: &str, options: &str) -> Flow<Answer> {
        let (effect, mut journal) = self.begin("send", &name(to, method), arguments).await?;
        let deployment = self.runs.apps.current(self.run.app())?;
        let letter = Letter::from_guest(&deployment, &self.actor(), to, method, arguments, options);
        let answer = match self.check_isolation().and(letter) {
            Ok(letter) => Ok(letter
                .caused_by(self.provenance())
                .post(&mut journal.turn, self.class.limits())
                .await
                .map(|()| "null".into())?),
            Err(error) => Err(error),
        };
        self.record(journal, effect, answer).await
    }

    /// Acknowledges a message that the run holds, or rejects it with `error`. The inbox ignores a repeat.
    pub(super) async fn settle_message(&mut self, seq: u64, error: Option<Error>) -> Flow<Answer> {
        if !self.spec.inbox {
            return Err(refuse(ErrorKind::Forbidden.error("only the run that drains the actor's inbox has messages")));
        }
        let kind = if error.is_some() { "reject" } else { "acknowledge" };
        let (effect, journal) = self.begin(kind, &format!("message {seq}"), "null").await?;
        let held = journal.state().messages.clone().unwrap_or_default();
        let (settled, rest): (Vec<_>, _) = held.into_iter().partition(|delivery| delivery.seq == seq);
        journal.commit().await?;
        self.runs.actors.settle_messages(&self.actor(), &settled, error).await?;
        let (journal, marks) = (self.journal().await?, Marks { messages: Some(rest), ..Marks::default() });
        self.record_with(journal, effect, Ok("null".into()), marks).await
    }

    /// Rejects what the run still holds of its last batch, before it gets another.
    pub(super) async fn reject_unsettled(&mut self, journal: Journal, effect: &Effect) -> Flow<Journal> {
        let Some(held) = journal.state().messages.clone().filter(|held| !held.is_empty()) else { return Ok(journal) };
        journal.commit().await?;
        self.runs.actors.settle_messages(&self.actor(), &held, Some(crate::actor::unsettled())).await?;
        let journal = self.journal().await?;
        self.heed(journal, effect).await
    }
}
