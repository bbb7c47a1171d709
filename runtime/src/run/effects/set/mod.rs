//! Several pieces of work that are open at once, in a log that is a single line.
//!
//! Each effect of a set is "the next thing that happens to any member". A replay reads those
//! entries back in the same order, and so knows which members had started and which had ended.

mod member;

use futures_util::FutureExt;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::task::JoinSet;

pub use self::member::{Launch, Member, Occurrence, SetChange, SetEntry};
use super::execution::InFlight;
use super::waits::{Condition, Wait, WaitStatus};
use super::{Answer, EffectRequest, EffectResult, Effects, OpenEffect, RunContext, result_of};
use crate::base::{numbers, text};
use crate::cell::View;
use crate::pools::holds;
use crate::run::approval::{self, Question};
use crate::run::log::{Asker, Decision, EffectMetadata, Head, Journal, wake_names};
use crate::{Error, ErrorKind, Result, Timestamp};

/// Further members stay queued while this many tasks run.
const MAX_TASKS: usize = 16;

enum Stage {
    /// Not started, perhaps for want of a slot.
    Queued,
    /// The log has its start, but this instance has no task for it.
    Started,
    /// Its task runs on this instance.
    Running,
    Waiting(Vec<Condition>),
    /// Its failure is still to be recorded.
    Failed(Error),
    Ended,
}

struct OpenQuestion {
    name: String,
    asker: Asker,
    question: Question,
}

/// What the run must wake for, if it suspends.
#[derive(Default)]
struct WakeUps {
    on: Vec<String>,
    until: Option<Timestamp>,
}

/// The next thing to record.
enum Next<T> {
    Decision(String, Decision, EffectMetadata),
    Member(usize, Occurrence<T>, EffectMetadata),
}

/// Work that is open at once, and questions to reviewers that are open beside it.
///
/// The owner must make the same calls in every replay, so it may act only on the entries that
/// [`EffectSet::advance`] returns. Dropping the set aborts its tasks.
pub struct EffectSet<M: Member> {
    members: Vec<(M, Stage)>,
    questions: Vec<OpenQuestion>,
    tasks: JoinSet<(usize, Result<M::Output>)>,
    /// `Some` while `tasks` is not empty.
    in_flight: Option<InFlight>,
}

impl<M: Member> Default for EffectSet<M> {
    fn default() -> Self {
        Self {
            members: Vec::new(),
            questions: Vec::new(),
            tasks: JoinSet::new(),
            in_flight: None,
        }
    }
}

impl<M: Member> EffectSet<M> {
    /// Queues a member. Indexes count from 0 in the order of these calls, and are never reused.
    pub fn push(&mut self, member: M) {
        self.members.push((member, Stage::Queued));
    }

    pub fn member_mut(&mut self, index: usize) -> &mut M {
        &mut self.members[index].0
    }

    /// The members that have not ended.
    pub fn open_members(&self) -> impl Iterator<Item = &M> {
        self.members
            .iter()
            .filter(|(_, stage)| !matches!(stage, Stage::Ended))
            .map(|(member, _)| member)
    }

    /// Makes a started member wait until any of `conditions` holds.
    pub fn wait_for(&mut self, index: usize, conditions: Vec<Condition>) {
        self.members[index].1 = Stage::Waiting(conditions);
    }

    /// Makes a started member end with `error`.
    pub fn fail(&mut self, index: usize, error: Error) {
        self.members[index].1 = Stage::Failed(error);
    }

    /// Ends members without an entry. None of them may have a task on this instance.
    pub fn abandon(&mut self, is_abandoned: impl Fn(&M) -> bool) {
        for (member, stage) in &mut self.members {
            if is_abandoned(member) {
                *stage = Stage::Ended;
            }
        }
    }

    /// Asks a reviewer. The decision becomes an entry of the set, under `name`.
    pub fn ask(&mut self, name: String, asker: Asker, question: Question) {
        self.questions.push(OpenQuestion {
            name,
            asker,
            question,
        });
    }

    /// Stops waiting for the decision on a question.
    pub fn withdraw(&mut self, name: &str) {
        self.questions.retain(|open| open.name != name);
    }

    /// Waits for the next thing to happen and records it, or reads it from the log. One effect.
    pub async fn advance(&mut self, effects: &mut Effects) -> EffectResult<M::Entry> {
        let entry: M::Entry = result_of(self.record_next(effects).boxed().await)?;
        match entry.change() {
            SetChange::Started(index) => {
                let stage = self.stage_mut(index)?;
                if !matches!(stage, Stage::Running) {
                    *stage = Stage::Started;
                }
            }
            SetChange::Continues(index) => *self.stage_mut(index)? = Stage::Waiting(Vec::new()),
            SetChange::Ended(index) => *self.stage_mut(index)? = Stage::Ended,
            SetChange::Decided(name) => self.withdraw(name),
        }
        Ok(entry)
    }

    /// The stage of a member that an entry of the log refers to.
    fn stage_mut(&mut self, index: usize) -> Result<&mut Stage> {
        match self.members.get_mut(index) {
            Some((_, stage)) => Ok(stage),
            None => Err(ErrorKind::ReplayMismatch.error(format!(
                "the log has other {} calls than the code admits",
                M::KIND
            ))),
        }
    }

    async fn record_next(&mut self, effects: &mut Effects) -> EffectResult<Answer> {
        let arguments = match self.members.first() {
            Some((first, _)) => json!([first.key()]).to_string(),
            None => "[]".into(),
        };
        let mut effect = effects
            .begin(EffectRequest::new(M::KIND, "next", &arguments))
            .await?;
        let next = loop {
            let mut wake_ups = WakeUps::default();
            if let Some(next) = self
                .find_next(effects, effect.journal_mut(), &mut wake_ups)
                .await?
            {
                break next;
            }
            if self.tasks.is_empty() {
                wake_ups.on.dedup();
                effect = effect.suspend(effects, wake_ups.on, wake_ups.until).await?;
                continue;
            }
            let last_seq = effect.journal().state().last_seq;
            let pending = effect.submit().await?;
            let returned = self.await_task_or_mail(effects.context(), last_seq).await?;
            effect = pending.resume(effects).await?;
            match returned {
                // The host is at fault, so this is not the member's result.
                Some((_, Err(error))) if error.kind() == ErrorKind::Unavailable => {
                    return Err(error.into());
                }
                Some((index, result)) => {
                    break Next::Member(
                        index,
                        Occurrence::Returned(result),
                        EffectMetadata::default(),
                    );
                }
                None => effect = effect.check_interrupt(effects).await?,
            }
        };
        self.record(effects, effect, next).await
    }

    async fn record(
        &mut self,
        effects: &mut Effects,
        mut effect: OpenEffect,
        next: Next<M::Output>,
    ) -> EffectResult<Answer> {
        let (index, occurrence, mut metadata) = match next {
            Next::Decision(name, decision, metadata) => {
                let entry = text::to_json(M::Entry::decided(&name, decision));
                return effect.complete_with(effects, entry, metadata).await;
            }
            Next::Member(index, occurrence, metadata) => (index, occurrence, metadata),
        };
        let (member, _) = &self.members[index];
        let entry = member
            .entry_for(effects.context(), &mut effect, index, occurrence)
            .await?;
        metadata.files.extend_from_slice(entry.files());
        let has_started = matches!(entry.change(), SetChange::Started(_));
        let has_ended = matches!(entry.change(), SetChange::Ended(_));
        if has_ended && let Some(pool) = member.pool() {
            holds::release(effect.journal_mut().turn(), pool, member.key()).await?;
        }
        let answer = effect
            .complete_with(effects, text::to_json(entry), metadata)
            .await?;
        if has_started {
            self.launch(effects, index)?;
        }
        Ok(answer)
    }

    /// Looks for something to record that needs no waiting: a decision, then a member that starts
    /// or has failed, then a condition. If there is nothing, `wake_ups` says what could change
    /// that.
    async fn find_next(
        &mut self,
        effects: &mut Effects,
        journal: &mut Journal,
        wake_ups: &mut WakeUps,
    ) -> Result<Option<Next<M::Output>>> {
        for open in &self.questions {
            let awaited = approval::poll(journal, &open.asker, &open.question).await?;
            if let Some(decision) = awaited.decision {
                let metadata = EffectMetadata {
                    approval: Some(awaited.seq),
                    ..EffectMetadata::default()
                };
                return Ok(Some(Next::Decision(open.name.clone(), decision, metadata)));
            }
            wake_ups.on.push(wake_names::APPROVAL.into());
        }
        for index in 0..self.members.len() {
            let (member, stage) = &self.members[index];
            let occurrence = match stage {
                Stage::Started if member.is_repeatable() => {
                    self.launch(effects, index)?;
                    continue;
                }
                Stage::Started => Occurrence::CutOff,
                Stage::Failed(error) => Occurrence::Failed(error.clone()),
                Stage::Queued if self.tasks.len() < MAX_TASKS => {
                    if let Some(pool) = member.pool()
                        && !holds::acquire(journal.turn(), pool, member.key()).await?
                    {
                        wake_ups.on.push(wake_names::slot(pool));
                        continue;
                    }
                    Occurrence::Starting
                }
                Stage::Queued | Stage::Running | Stage::Waiting(_) | Stage::Ended => continue,
            };
            return Ok(Some(Next::Member(
                index,
                occurrence,
                EffectMetadata::default(),
            )));
        }
        self.find_met_condition(effects.context(), journal, wake_ups)
            .await
    }

    async fn find_met_condition(
        &self,
        context: &RunContext,
        journal: &mut Journal,
        wake_ups: &mut WakeUps,
    ) -> Result<Option<Next<M::Output>>> {
        let mut conditions = Vec::new();
        // The index of the member that each condition belongs to.
        let mut owners = Vec::new();
        for (index, (_, stage)) in self.members.iter().enumerate() {
            if let Stage::Waiting(own) = stage {
                conditions.extend_from_slice(own);
                owners.resize(conditions.len(), index);
            }
        }
        if conditions.is_empty() {
            return Ok(None);
        }
        let wait = Wait::any(conditions);
        wait.subscribe(context, journal).await?;
        match wait.evaluate(context, journal).await? {
            WaitStatus::Blocked { on, until, .. } => {
                wake_ups.on.extend(on);
                wake_ups.until = until;
                Ok(None)
            }
            WaitStatus::Over(answer, metadata) => {
                let [met]: [MetCondition; 1] = numbers::parse(&text::well_formed(&answer?))?;
                let occurrence = Occurrence::Met(wait.conditions()[met.index].clone(), met.value);
                Ok(Some(Next::Member(owners[met.index], occurrence, *metadata)))
            }
        }
    }

    /// Spawns a member's task, which first waits until the member's start is durable.
    fn launch(&mut self, effects: &mut Effects, index: usize) -> Result<()> {
        let launch = Launch {
            link: effects.link()?,
            effect: effects.next_number().saturating_sub(1),
            peers: self.open_members().take(MAX_TASKS).skip(1).count() as u64,
        };
        let (member, stage) = &mut self.members[index];
        let Some(task) = member.task(launch) else {
            return Ok(());
        };
        let start_is_durable = effects.barrier()?;
        *stage = Stage::Running;
        self.in_flight = Some(effects.mark_in_flight());
        self.tasks.spawn(async move {
            let result = match start_is_durable.wait().await {
                Ok(()) => task.await,
                Err(error) => Err(error),
            };
            (index, result)
        });
        Ok(())
    }

    /// Returns the index and result of the next task to finish. Returns `None` if the log first
    /// grows beyond `last_seq`: the run has then had mail, which may concern other members.
    async fn await_task_or_mail(
        &mut self,
        context: &RunContext,
        last_seq: u64,
    ) -> Result<Option<(usize, Result<M::Output>)>> {
        let has_grown = |view: View| async move {
            let head = Head::read(&view).await?;
            Ok(head.filter(|head| head.state.last_seq > last_seq))
        };
        let mail = context.runs.cells.watch(&context.run, has_grown);
        let returned = tokio::select! {
            biased;
            Some(returned) = self.tasks.join_next() => returned,
            () = mail => return Ok(None),
        };
        if self.tasks.is_empty() {
            drop(self.in_flight.take());
        }
        Ok(Some(returned?))
    }
}

/// An item of a wait's answer.
#[derive(Deserialize)]
struct MetCondition {
    index: usize,
    value: Value,
}
