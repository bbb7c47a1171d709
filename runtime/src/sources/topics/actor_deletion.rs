//! Deleting an actor. First its runs are ended and it unfollows its topics, because mail from
//! either would create the actor again.

use std::collections::HashMap;
use std::time::Duration;

use super::Topics;
use crate::cell::{CellId, Kind, Turn, View, Work};
use crate::run::{Head, Mail, RunFilter, Status, cell};
use crate::store::keys::Table;
use crate::{ErrorKind, Paging, Result, Timestamp};

/// How long a deletion waits for runs to clean up.
const DELETE_TIMEOUT: Duration = Duration::from_secs(60);
/// How many runs, and how many topics, one round of a deletion handles.
const PER_ROUND: usize = 1000;

/// The cells whose mail could create the actor again after its deletion.
struct DeletionBlockers {
    active_runs: Vec<CellId>,
    /// The actor itself, or runs of it that have ended, whose mail is on its way.
    senders: Vec<CellId>,
    topics: Vec<CellId>,
    /// A run began while the others were read, so these lists may lack something.
    has_changed: bool,
}

impl DeletionBlockers {
    fn is_empty(&self) -> bool {
        self.active_runs.is_empty()
            && self.senders.is_empty()
            && self.topics.is_empty()
            && !self.has_changed
    }
}

/// Whether the cell has mail on its way that could start a run of the actor, make it follow a
/// topic, or reach it.
async fn has_mail_about(sender: &View, actor: &CellId) -> Result<bool> {
    if sender.next_receiver(Kind::Topic, None).await?.is_some() {
        return Ok(true);
    }
    // What the actor has sent to itself is deleted with it.
    if sender.id() != actor && sender.due(&Work::Deliver(actor.clone())).await?.is_some() {
        return Ok(true);
    }
    let mut last = None;
    while let Some(run) = sender.next_receiver(Kind::Run, last.as_ref()).await? {
        // Mail that is postponed is a signal that its run could not accept, never a start.
        if sender.due(&Work::Deliver(run.clone())).await? == Some(Timestamp::AT_ONCE) {
            return Ok(true);
        }
        last = Some(run);
    }
    Ok(false)
}

impl Topics {
    /// Cancels the actor's runs, waits until they have ended, unfollows its topics, and then
    /// deletes it.
    ///
    /// Its messages, alarm and intents wait meanwhile. Calls do not, since a run's clean-up may
    /// need them. After an error the actor still has its state.
    pub async fn delete_actor(&self, actor: &CellId, by: &str) -> Result<()> {
        self.complete_index(actor.app()).await?;
        let _hold = self.cells.hold_work(actor);
        let deadline = self.cells.clock.monotonic() + DELETE_TIMEOUT;
        let mut had_blockers = false;
        // For each topic that has forgotten the actor, its last outbox number at that time.
        let mut forgotten = HashMap::new();
        loop {
            let mut turn = self.cells.turn(actor).await?;
            let blockers = self.deletion_blockers(&turn).await?;
            if blockers.is_empty() {
                for (topic, last_sent) in forgotten {
                    turn.ignore_mail_up_to(&topic, last_sent).await?;
                }
                self.ignore_later_mail_of_runs(&mut turn).await?;
                return self.runs.actors.delete(turn, had_blockers, by).await;
            }
            had_blockers = true;
            for run in &blockers.active_runs {
                Mail::Cancel.post(&mut turn, run.name()).await?;
            }
            turn.commit().await?;
            tokio::select! {
                biased;
                () = self.cells.clock.sleep_until_monotonic(deadline) => {
                    return Err(ErrorKind::Conflict.error(format!(
                        "{actor} was not deleted: after a minute, its runs have not all ended, or \
                         mail of it or of them has not arrived. They are cancelled; \
                         delete it again once they have ended"
                    )));
                }
                ended = self.await_quiet(actor, &blockers) => ended?,
            }
            for topic in blockers.topics {
                let last_sent = self.forget(&topic, actor).await?;
                forgotten.insert(topic, last_sent);
            }
        }
    }

    /// A run keeps its delayed messages after its end. This makes the turn's actor drop those of
    /// its own runs.
    async fn ignore_later_mail_of_runs(&self, turn: &mut Turn) -> Result<()> {
        let actor = turn.id().clone();
        for (run, _) in self.runs_of(&actor).await? {
            if let Some(last) = self.cells.view(&run).await?.last_to_be_sent().await? {
                turn.ignore_mail_up_to(&run, last).await?;
            }
        }
        Ok(())
    }

    /// Reads what blocks the deletion of the turn's actor. The turn keeps the actor from adding
    /// more.
    async fn deletion_blockers(&self, turn: &Turn) -> Result<DeletionBlockers> {
        let actor = turn.id();
        let runs = self.runs_of(actor).await?;
        let active = runs.iter().filter(|(_, status)| !status.has_ended());
        let active_runs = active.map(|(run, _)| run.clone()).take(PER_ROUND).collect();

        let mut senders = Vec::new();
        // A run of any age can have just ended, with the start of its successor or its inbox's
        // report on the way.
        let inbox_run: Option<CellId> = turn.record(Table::InboxRun, b"").await?;
        for run in runs.iter().map(|(run, _)| run).chain(&inbox_run) {
            if has_mail_about(&self.cells.view(run).await?, actor).await? {
                senders.push(run.clone());
            }
        }
        if has_mail_about(turn, actor).await? {
            senders.push(actor.clone());
        }
        let has_changed = !runs.is_empty() && runs != self.runs_of(actor).await?;

        let mut topics = self.followed_by(actor, PER_ROUND).await?;
        // A topic that the actor has unfollowed can still have copies for it.
        for topic in turn.past_senders(Kind::Topic).await? {
            if !topics.contains(&topic)
                && self.cells.view(&topic).await?.has_mail_for(actor).await?
            {
                topics.push(topic);
            }
        }
        Ok(DeletionBlockers {
            active_runs,
            senders,
            topics,
            has_changed,
        })
    }

    /// All of the actor's runs, ended ones too.
    async fn runs_of(&self, actor: &CellId) -> Result<Vec<(CellId, Status)>> {
        let filter = RunFilter::default().actor(actor.class(), actor.name());
        let mut paging = Paging::default().limit(PER_ROUND);
        let mut runs = Vec::new();
        loop {
            let page = self
                .runs
                .queries()
                .heads(actor.app(), &filter, &paging)
                .await?;
            for head in page.items {
                runs.push((cell(actor.app(), &head.state.spec.id)?, head.state.status));
            }
            let Some(cursor) = page.next else {
                return Ok(runs);
            };
            paging = paging.cursor(cursor);
        }
    }

    /// Waits until the runs have ended, and the mail about the actor has arrived.
    async fn await_quiet(&self, actor: &CellId, blockers: &DeletionBlockers) -> Result<()> {
        let is_quiet = |view: View| async move {
            let head = Head::read(&view).await?;
            let is_active = head
                .as_ref()
                .is_some_and(|head| head.state.outcome.is_none());
            if head.is_some_and(|head| head.state.stop.is_some()) && is_active {
                // A halted run could not clean up until the halt ends, so this fails instead of
                // waiting.
                self.cells
                    .halts
                    .check(actor)
                    .map_err(|error| error.context("its runs have to clean up first"))?;
            }
            Ok((!is_active && !has_mail_about(&view, actor).await?).then_some(()))
        };
        for cell in blockers.active_runs.iter().chain(&blockers.senders) {
            self.cells.until(cell, is_quiet).await?;
        }
        Ok(())
    }

    /// One of `runs` that has delayed or queued mail for the actor.
    async fn run_with_mail_for(
        &self,
        actor: &CellId,
        runs: &[(CellId, Status)],
    ) -> Result<Option<CellId>> {
        for (run, _) in runs {
            let view = self.cells.view(run).await?;
            // Delayed mail first, so that a message that falls due meanwhile is found in the queue.
            if view.unsent().await? > 0
                && (view.has_delayed_mail_for(actor).await? || view.has_mail_for(actor).await?)
            {
                return Ok(Some(run.clone()));
            }
        }
        Ok(None)
    }

    /// The actor's active runs, its runs' mail for it and its topics, in words. An export would
    /// leave each behind.
    pub async fn describe_pending(&self, actor: &CellId) -> Result<Vec<String>> {
        self.complete_index(actor.app()).await?;
        let mut pending = Vec::new();
        let runs = self.runs_of(actor).await?;
        if let Some((run, _)) = runs.iter().find(|(_, status)| !status.has_ended()) {
            pending.push(format!("active runs, such as {}", run.name()));
        }
        if let Some(run) = self.run_with_mail_for(actor, &runs).await? {
            pending.push(format!(
                "messages on their way from its runs, such as {}",
                run.name()
            ));
        }
        if let Some(topic) = self.followed_by(actor, 1).await?.pop() {
            pending.push(format!(
                "topics that it follows, such as {:?}",
                topic.name()
            ));
        }
        Ok(pending)
    }
}
