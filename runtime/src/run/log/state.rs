//! A run's state: the fold of its log. The stored copy only saves reading the log again.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::event::{Effect, Event, Marks, Outcome, Spec, Status, Waker};
use crate::actor::Delivery;
use crate::manifest::Verdict;
use crate::metering::Usage;
use crate::run::approval::{Asker, Awaited};
use crate::{Error, Timestamp};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct State {
    pub spec: Spec,
    pub status: Status,
    pub paused: bool,
    pub last_seq: u64,
    pub last_at: Timestamp,
    pub created_at: Timestamp,
    /// Which attempt this is, from 1. A lost lease spends none.
    pub attempt: u32,
    /// The last failure that was retried.
    pub error: Option<Error>,
    /// Names the present or last lease: the number of the entry that granted it.
    pub lease: u64,
    pub worker: String,
    /// Leases lost since the run last got anywhere.
    pub crashes: u32,
    /// As of the last entry. The journal measures it, since the entries' times are those of a clock that can be set.
    pub working_ms: u64,
    pub waiting_on: Vec<String>,
    pub wake_at: Option<Timestamp>,
    pub stop: Option<Stop>,
    pub outcome: Option<Outcome>,
    pub progress: Progress,
    /// Signals that no wait has taken.
    pub signals: u64,
    /// The messages that it has received and not settled; `None` until it first asks for some.
    pub messages: Option<Vec<Delivery>>,
    pub usage: Usage,
    pub approvals: Vec<Awaited>,
    /// Policy's last word on it. It does no work while that is not to allow it.
    pub verdict: Verdict,
    pub reason: Option<String>,
    /// Those that completed.
    pub steps: u64,
    /// Of the run and of its effects.
    pub retries: u64,
}

/// How far the guest has come: what a replay needs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    /// The time of entry 0, which the guest's clock shows until its first effect.
    pub began_at: Timestamp,
    /// How many effects have a result that counts.
    pub effects: u64,
    /// The effect after those, if the log shows it begun.
    pub open: Option<Open>,
    /// Where a retry resumes: after the last effect that succeeded or failed for good.
    retry_from: Point,
    /// Where a redrive resumes: after the last effect that succeeded before any clean-up, or ran at most once.
    redrive_from: Point,
    /// Entries whose effects a retry or a redrive does again. They ascend.
    pub void: Vec<Range<u64>>,
    /// The first effect that each run of a line of forks recorded, and that run's id.
    pub lineage: Vec<(u64, String)>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Point {
    effects: u64,
    next_seq: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Open {
    pub effect: Effect,
    pub since: Timestamp,
    pub failures: u32,
    pub retry_at: Option<Timestamp>,
    /// An operator has cut its back-off or its sleep short.
    pub hurried: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stop {
    pub outcome: Outcome,
    /// `None` until a worker has the run, so that a queue does not use up its grace.
    pub deadline: Option<Timestamp>,
    pub told: bool,
}

impl Open {
    /// Whether it is a step that runs at most once, and so must never be begun again.
    fn is_intent(&self) -> bool {
        self.effect.kind == "step" && self.retry_at.is_none()
    }
}

impl Progress {
    /// The id under which effect `number` is recorded, so that inherited effects keep theirs.
    pub fn run_at(&self, number: u64) -> &str {
        self.lineage
            .iter()
            .rfind(|(first, _)| *first <= number)
            .map_or("", |(_, id)| id)
    }

    fn rewind(&mut self, to: Point, seq: u64) {
        if self.open.as_ref().is_some_and(Open::is_intent) {
            return;
        }
        if self.effects > to.effects || self.open.is_some() {
            self.void.retain(|range| range.start < to.next_seq);
            self.void.push(to.next_seq..seq);
        }
        self.effects = to.effects;
        self.open = None;
        self.retry_from = to;
    }
}

impl State {
    /// The state after entry 0.
    pub fn new(spec: Spec, at: Timestamp) -> Self {
        let (retry_from, redrive_from, void) = Default::default();
        let lineage = vec![(0, spec.id.clone())];
        Self {
            spec,
            status: Status::Pending,
            paused: false,
            last_seq: 0,
            last_at: at,
            created_at: at,
            attempt: 1,
            error: None,
            lease: 0,
            worker: String::new(),
            crashes: 0,
            working_ms: 0,
            waiting_on: Vec::new(),
            wake_at: None,
            stop: None,
            outcome: None,
            progress: Progress {
                began_at: at,
                effects: 0,
                open: None,
                retry_from,
                redrive_from,
                void,
                lineage,
            },
            signals: 0,
            messages: None,
            usage: Usage::default(),
            approvals: Vec::new(),
            verdict: Verdict::Allow,
            reason: None,
            steps: 0,
            retries: 0,
        }
    }

    /// Folds in the next entry.
    pub fn apply(&mut self, event: &Event, at: Timestamp) {
        self.last_seq = self.last_seq + 1;
        self.last_at = at;
        match event {
            Event::Started { .. }
            | Event::ChildEnded { .. }
            | Event::Note { .. }
            | Event::Granted { .. } => {}
            Event::Forked { run, retry, branch } => self.fork(run, *retry, branch.is_some()),
            Event::Leased { worker, .. } => {
                self.status = Status::Running;
                self.lease = self.last_seq;
                self.worker = worker.clone();
                self.begin_grace();
            }
            Event::Released {} => self.make_ready(),
            Event::LeaseLost {} => {
                (self.status, self.crashes) = (Status::Pending, self.crashes + 1)
            }
            Event::Suspended { on, until } => {
                let backs_off = self
                    .progress
                    .open
                    .as_ref()
                    .is_some_and(|open| open.retry_at.is_some());
                self.status = if backs_off {
                    Status::Retrying
                } else {
                    Status::Suspended
                };
                self.waiting_on = on.clone();
                self.wake_at = *until;
                self.crashes = 0;
            }
            Event::Woken { by } => {
                self.progress
                    .open
                    .iter_mut()
                    .for_each(|open| open.hurried |= *by == Waker::Operator);
                self.make_ready();
            }
            Event::Retrying { error, retry_at } => {
                self.status = Status::Retrying;
                self.wake_at = Some(*retry_at);
                self.error = Some(error.clone());
                self.attempt = self.attempt + 1;
                self.retries = self.retries + 1;
                self.approvals
                    .retain(|awaited| awaited.asker != Asker::Effect);
                self.progress
                    .rewind(self.progress.retry_from, self.last_seq);
            }
            Event::Paused {} => self.paused = true,
            Event::Resumed {} => self.paused = false,
            Event::Limited { max_duration_ms } => self.spec.max_duration_ms = *max_duration_ms,
            Event::Moved { version } => self.spec.version = *version,
            Event::Stopping { outcome } => {
                self.approvals.clear();
                self.stop = Some(Stop {
                    outcome: outcome.clone(),
                    deadline: None,
                    told: false,
                });
                self.paused = false;
                if self.status == Status::Running {
                    self.begin_grace()
                } else {
                    self.make_ready()
                }
            }
            Event::Ended(outcome) => {
                self.make_ready();
                self.status = outcome.status;
                self.outcome = Some(outcome.clone());
                self.paused = false;
            }
            Event::EffectStarted { effect } => self.open(effect, 0, None),
            Event::EffectRetrying {
                effect, retry_at, ..
            } => {
                self.retries += 1;
                self.open(effect, self.step_failures() + 1, Some(*retry_at))
            }
            Event::EffectCompleted { effect, marks, .. } => {
                self.steps += u64::from(effect.kind == "step");
                if let Some(budgets) = marks.new_message_budgets(effect) {
                    self.spec.provenance.budgets.receive(budgets);
                }
                self.close(None, marks);
            }
            Event::EffectFailed { error, marks, .. } => self.close(Some(error), marks),
            Event::Signal { .. } => self.signals += 1,
            Event::Charged { usage, .. } => self.usage = self.usage.plus(*usage),
            Event::ApprovalRequested {
                asker, deadline, ..
            } => self.approvals.push(Awaited {
                seq: self.last_seq,
                asker: asker.clone(),
                deadline: *deadline,
                decision: None,
            }),
            Event::Decided { approval, decision } => {
                let decided = self
                    .approvals
                    .iter_mut()
                    .filter(|awaited| awaited.seq == *approval);
                decided.for_each(|awaited| awaited.decision = Some(decision.clone()));
                // No effect takes the decision on a request that was asked again.
                self.approvals
                    .retain(|awaited| !(awaited.seq == *approval && awaited.asker.is_inherited()));
            }
            Event::Ruled { verdict, reason } => {
                (self.verdict, self.reason) = (*verdict, reason.clone())
            }
        }
    }

    fn begin_grace(&mut self) {
        if let Some(stop) = &mut self.stop {
            stop.deadline
                .get_or_insert(self.last_at + self.spec.stop_grace());
        }
    }

    fn make_ready(&mut self) {
        self.status = Status::Pending;
        self.waiting_on = Vec::new();
        self.wake_at = None;
    }

    fn open(&mut self, effect: &Effect, failures: u32, retry_at: Option<Timestamp>) {
        self.progress.open = Some(Open {
            effect: effect.clone(),
            since: self.last_at,
            failures,
            retry_at,
            hurried: false,
        });
    }

    fn close(&mut self, error: Option<&Error>, marks: &Marks) {
        self.stop
            .iter_mut()
            .for_each(|stop| stop.told |= marks.told_to_stop);
        let progress = &mut self.progress;
        let cleaning_up = self.stop.as_ref().is_some_and(|stop| stop.told);
        let at_most_once = progress.open.as_ref().is_some_and(Open::is_intent);
        progress.effects = progress.effects + 1;
        progress.open = None;
        self.crashes = 0;
        let here = Point {
            effects: progress.effects,
            next_seq: self.last_seq + 1,
        };
        if at_most_once || (error.is_none() && !cleaning_up) {
            progress.redrive_from = here;
        }
        if error.is_none_or(Error::is_permanent) {
            progress.retry_from = here;
        }
        self.approvals
            .retain(|awaited| Some(awaited.seq) != marks.approval);
        self.signals = self.signals.saturating_sub(marks.signals.len() as u64);
        if marks.messages.is_some() {
            self.messages.clone_from(&marks.messages);
        }
    }

    /// Keeps what the guest has done and been sent, and nothing of how the other run fared.
    ///
    /// The entries of release 0.1.0 lack `keeps_failed_ids`: there, only the first effect that failed keeps its id.
    fn fork(&mut self, spec: &Spec, retry: bool, keeps_failed_ids: bool) {
        let mut progress = self.progress.clone();
        if retry {
            progress.rewind(progress.redrive_from, self.last_seq);
        }
        // The effects that are tried again keep their ids, since the other side may have seen those.
        let mut first_own = progress.effects + u64::from(retry || progress.open.is_some());
        // The last effects of a run that was stopped are its clean-up, which is not tried again.
        if keeps_failed_ids && self.stop.is_none() {
            first_own =
                first_own.max(self.progress.effects + u64::from(self.progress.open.is_some()));
        }
        progress.lineage.retain(|(first, _)| *first < first_own);
        progress.lineage.push((first_own, spec.id.clone()));
        *self = Self {
            last_seq: self.last_seq,
            signals: self.signals,
            steps: self.steps,
            progress,
            ..Self::new(spec.clone(), self.last_at)
        };
    }

    pub fn pending_approvals(&self) -> impl Iterator<Item = &Awaited> {
        self.approvals
            .iter()
            .filter(|awaited| awaited.decision.is_none() && self.outcome.is_none())
    }

    pub fn awaited(&self, asker: &Asker) -> Option<&Awaited> {
        self.approvals
            .iter()
            .find(|awaited| awaited.asker == *asker)
    }

    /// Whether policy keeps it from beginning, or an approval that it must get again.
    pub fn is_held(&self) -> bool {
        let asks_again = self
            .approvals
            .iter()
            .any(|awaited| awaited.asker.is_inherited());
        (self.verdict != Verdict::Allow || asks_again) && self.outcome.is_none()
    }

    pub fn step_failures(&self) -> u32 {
        self.progress.open.as_ref().map_or(0, |open| open.failures)
    }

    /// The status that callers see.
    pub fn shown_status(&self) -> Status {
        if (self.paused && self.status != Status::Running) || self.is_held() {
            Status::Suspended
        } else {
            self.status
        }
    }

    pub fn is_ready(&self) -> bool {
        self.status == Status::Pending && !self.paused && !self.is_held()
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.status, Status::Suspended | Status::Retrying)
    }

    /// Whether `max_duration` can stop it: it is working, and not stopping already.
    pub fn is_using_time(&self) -> bool {
        self.status == Status::Running && self.stop.is_none()
    }

    /// The next time at which the log alone calls for something.
    pub fn next_due(&self) -> Option<Timestamp> {
        let deadline = self
            .stop
            .as_ref()
            .and_then(|stop| stop.deadline)
            .filter(|_| self.outcome.is_none());
        let lapses = self.pending_approvals().map(|awaited| awaited.deadline);
        [self.wake_at, deadline]
            .into_iter()
            .chain(lapses)
            .flatten()
            .min()
    }
}
