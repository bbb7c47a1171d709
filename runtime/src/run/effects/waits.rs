//! Waiting: the run gives up its slot at once, and its instance after a grace.

use std::time::Duration;

use super::conditions::{Finding, Wait};
use super::{Answer, EffectResult, Exit, RunScope, refuse};
use crate::Timestamp;
use crate::run::log::Journal;
use crate::run::log::{Effect, Event};
use crate::run::scheduling::Abort;

/// How long a waiting run keeps its instance. The longer its replay would be, the longer it may.
const GRACE: Duration = Duration::from_secs(1);
const GRACE_PER_EFFECT: Duration = Duration::from_millis(10);
const MAX_GRACE: Duration = Duration::from_secs(300);
/// A replay of fewer effects costs less than the memory of a crowd of parked instances.
const CHEAP_REPLAY_EFFECTS: u32 = 16;
const CROWD: usize = 32;
/// Beyond this many effects, replaying at every wait would make a long loop take quadratic time.
const MAX_FORCED_REPLAY_EFFECTS: u32 = 1000;

impl RunScope {
    pub(super) async fn wait(&mut self, request: &str) -> EffectResult<Answer> {
        let wait = Wait::parse(request, self.class.limits()).map_err(refuse)?;
        let (effect, mut journal) = self.begin("wait", &wait.name(), request).await?;
        if let Err(error) = wait.prepare(&mut journal).await {
            return self.record(journal, effect, Err(error)).await;
        }
        if wait.takes_messages() {
            journal = self.reject_unsettled(journal, &effect).await?;
        }
        loop {
            match wait.evaluate(&journal, self.class.limits()).await? {
                Finding::Over(answer, metadata) => {
                    return self.record_with(journal, effect, answer, metadata).await;
                }
                Finding::Blocked { on, needs, until } => {
                    if journal.state().progress.open.is_none() {
                        journal
                            .append(Event::EffectStarted {
                                effect: effect.clone(),
                            })
                            .await?;
                    }
                    journal.set_needs(needs);
                    journal = self.suspend(journal, &effect, on, until).await?;
                }
            }
        }
    }

    /// Waits until the next attempt at `effect` is due.
    pub async fn back_off(
        &mut self,
        mut journal: Journal,
        effect: &Effect,
    ) -> EffectResult<Journal> {
        while let Some(retry_at) = journal
            .state()
            .progress
            .open
            .as_ref()
            .filter(|open| !open.hurried)
            .and_then(|open| open.retry_at)
            && retry_at > journal.now()
        {
            journal = self
                .suspend(journal, effect, Vec::new(), Some(retry_at))
                .await?;
        }
        Ok(journal)
    }

    /// Suspends the run within `effect`. Returns a turn under a new lease if it wakes on this instance.
    pub async fn suspend(
        &mut self,
        mut journal: Journal,
        effect: &Effect,
        on: Vec<String>,
        until: Option<Timestamp>,
    ) -> EffectResult<Journal> {
        let runs = self.runs.clone();
        let gone = Exit::Abort(Abort::Done);
        let effects = u32::try_from(self.history.next).unwrap_or(u32::MAX);
        let grace = (GRACE + GRACE_PER_EFFECT * effects).min(MAX_GRACE);
        let grace_over = runs.cells.clock.sleep(grace);
        let wakes_too_late =
            on.is_empty() && until.is_some_and(|until| until > journal.now() + grace);
        let must_replay =
            runs.apps.host_config().replay_at_every_wait && effects < MAX_FORCED_REPLAY_EFFECTS;
        journal.append(Event::Suspended { on, until }).await?;
        let next_slot = runs.workers.park(&self.run);
        drop(journal.submit().await?);
        self.slot = None;
        if wakes_too_late
            || must_replay
            || (effects < CHEAP_REPLAY_EFFECTS && runs.workers.parked() > CROWD)
            || runs.sandbox.is_short_of_memory()
        {
            return Err(gone);
        }
        let slot = tokio::select! {
            biased;
            slot = next_slot => slot.ok(),
            () = grace_over => None,
            () = runs.cells.tasks.draining() => None,
        };
        let (Some(mut slot), Some(mut journal)) = (slot, self.own_turn().await?) else {
            return Err(gone);
        };
        // An operator may have moved the run to other code.
        if journal.state().spec.version != self.spec.version {
            return Err(gone);
        }
        slot.spend();
        if !crate::run::lifecycle::lease::acquire(&mut journal).await? {
            return Err(gone);
        }
        self.slot = Some(slot);
        self.lease = journal.state().lease;
        self.check_interrupt(journal, effect).await
    }
}
