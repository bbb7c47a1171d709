//! A run's state: the fold of its log. The stored copy only saves reading the log again.

use serde::{Deserialize, Serialize};

use super::approvals::{Asker, Awaited};
use super::event::{Effect, EffectMetadata, Event, WakeReason};
use super::progress::{BegunEffect, Progress};
use super::spec::Spec;
use super::status::{AdmissionState, Outcome, RUNNER_PAUSED, RunOutcome, Status};
use crate::actor::Delivery;
use crate::manifest::Verdict;
use crate::metering::Usage;
use crate::{Error, ErrorKind, Timestamp};

/// Stored by position, in the run's head.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct State {
    pub spec: Spec,
    pub status: Status,
    pub paused: bool,
    pub last_seq: u64,
    pub last_at: Timestamp,
    pub created_at: Timestamp,
    /// Which attempt this is, from 1. A lost lease does not count as one.
    pub attempt: u32,
    /// The last failure that was retried.
    pub error: Option<Error>,
    /// The number of the entry that granted the current or last lease; 0 before the first.
    pub lease: u64,
    pub worker: String,
    /// Leases lost since the run last made progress.
    pub crashes: u32,
    /// Working time as of the last entry. The journal measures it, since the entries' times come
    /// from a clock that can be set.
    pub working_ms: u64,
    pub waiting_on: Vec<String>,
    pub wake_at: Option<Timestamp>,
    pub stop: Option<Stop>,
    pub outcome: Option<Outcome>,
    pub progress: Progress,
    /// How many signals no wait has consumed.
    pub signals: u64,
    /// The messages that the run has received and not settled; `None` until it first asks for some.
    pub messages: Option<Vec<Delivery>>,
    pub usage: Usage,
    pub approvals: Vec<Awaited>,
    /// Policy's latest verdict. The run does no work unless this is `Allow`.
    pub verdict: Verdict,
    /// The reason for that verdict.
    pub reason: Option<String>,
    /// How many steps have completed.
    pub steps: u64,
    /// How often the run or one of its effects was retried.
    pub retries: u64,
}

/// A stop that has been decided, while the guest has its grace to clean up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stop {
    pub outcome: Outcome,
    /// `None` until a worker has the run, so that time in the queue does not use up the grace.
    pub deadline: Option<Timestamp>,
    /// Whether the guest has been told.
    pub told: bool,
}

impl State {
    /// The state after entry 0.
    pub fn new(spec: Spec, at: Timestamp) -> Self {
        Self {
            progress: Progress::new(spec.id.clone(), at),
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
        self.last_seq += 1;
        self.last_at = at;
        match event {
            Event::Started { .. }
            | Event::ChildEnded { .. }
            | Event::ModelCalled { .. }
            | Event::ToolResults { .. }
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
                self.status = Status::Pending;
                self.crashes += 1;
            }
            Event::Suspended { on, until } => {
                self.status = match &self.progress.open {
                    Some(open) if open.retry_at.is_some() => Status::Retrying,
                    _ => Status::Suspended,
                };
                self.waiting_on = on.clone();
                self.wake_at = *until;
                self.crashes = 0;
            }
            Event::Woken { by } => {
                if let Some(open) = &mut self.progress.open {
                    open.skips_timers |= *by == WakeReason::Operator;
                }
                self.make_ready();
            }
            Event::Retrying { error, retry_at } => {
                self.status = Status::Retrying;
                self.wake_at = Some(*retry_at);
                self.error = Some(error.clone());
                self.attempt += 1;
                self.retries += 1;
                self.approvals
                    .retain(|awaited| awaited.asker != Asker::Effect);
                self.progress.rewind_for_retry(self.last_seq);
            }
            Event::Paused {} => self.paused = true,
            Event::Resumed {} => self.paused = false,
            Event::Limited { max_duration_ms } => self.spec.max_duration_ms = *max_duration_ms,
            Event::Moved { version } => self.spec.version = *version,
            Event::Stopping { outcome } => self.begin_stop(outcome),
            Event::Ended(outcome) => {
                self.make_ready();
                self.status = outcome.status;
                self.outcome = Some(outcome.clone());
                self.paused = false;
            }
            Event::EffectStarted { effect } => self.open_effect(effect, 0, None),
            Event::EffectRetrying {
                effect, retry_at, ..
            } => {
                self.retries += 1;
                self.open_effect(effect, self.step_failures() + 1, Some(*retry_at));
            }
            Event::EffectCompleted {
                effect, metadata, ..
            } => {
                if effect.kind == "step" || effect.kind == "async-step" {
                    self.steps += 1;
                }
                if let Some(budgets) = metadata.new_message_budgets(effect) {
                    self.spec.provenance.budgets.receive(budgets);
                }
                self.close_effect(None, metadata);
            }
            Event::EffectFailed {
                error, metadata, ..
            } => self.close_effect(Some(error), metadata),
            Event::EffectOutcome { .. } => self.crashes = 0,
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
                for awaited in &mut self.approvals {
                    if awaited.seq == *approval {
                        awaited.decision = Some(decision.clone());
                    }
                }
                // No effect will consume the decision on a request that was asked again.
                self.approvals
                    .retain(|awaited| !(awaited.seq == *approval && awaited.asker.is_inherited()));
            }
            Event::PolicyDecided { verdict, reason } => {
                self.verdict = *verdict;
                self.reason = reason.clone();
            }
        }
    }

    fn begin_stop(&mut self, outcome: &Outcome) {
        self.approvals.clear();
        self.stop = Some(Stop {
            outcome: outcome.clone(),
            deadline: None,
            told: false,
        });
        self.paused = false;
        if self.status == Status::Running {
            self.begin_grace();
        } else {
            self.make_ready();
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

    fn open_effect(&mut self, effect: &Effect, failures: u32, retry_at: Option<Timestamp>) {
        self.progress.open = Some(BegunEffect {
            effect: effect.clone(),
            since: self.last_at,
            failures,
            retry_at,
            skips_timers: false,
        });
    }

    fn close_effect(&mut self, error: Option<&Error>, metadata: &EffectMetadata) {
        if let Some(stop) = &mut self.stop {
            stop.told |= metadata.told_to_stop;
        }
        let is_cleaning_up = self.stop.as_ref().is_some_and(|stop| stop.told);
        if metadata.unsettled {
            self.progress.pass_effect();
        } else {
            self.progress
                .close_effect(self.last_seq, error, is_cleaning_up);
        }
        self.crashes = 0;
        self.approvals
            .retain(|awaited| Some(awaited.seq) != metadata.approval);
        self.signals = self.signals.saturating_sub(metadata.signals.len() as u64);
        if metadata.messages.is_some() {
            self.messages.clone_from(&metadata.messages);
        }
    }

    /// Keeps what the guest has done and received, and drops the other run's status and usage.
    fn fork(&mut self, spec: &Spec, retry: bool, has_branch: bool) {
        // The entries of release 0.1.0 have no branch: there, only the first failed effect keeps
        // its id. The last effects of a stopped run are its clean-up, which is not tried again.
        let keeps_failed_ids = has_branch && self.stop.is_none();
        let progress = self
            .progress
            .fork(&spec.id, self.last_seq, retry, keeps_failed_ids);
        *self = Self {
            last_seq: self.last_seq,
            signals: self.signals,
            steps: self.steps,
            progress,
            ..Self::new(spec.clone(), self.last_at)
        };
    }

    /// The requests for approval that can still be decided.
    pub fn pending_approvals(&self) -> impl Iterator<Item = &Awaited> {
        self.approvals
            .iter()
            .filter(|awaited| awaited.decision.is_none() && self.outcome.is_none())
    }

    /// The request of `asker`, decided or not.
    pub fn awaited(&self, asker: &Asker) -> Option<&Awaited> {
        self.approvals
            .iter()
            .find(|awaited| awaited.asker == *asker)
    }

    /// Whether the run is kept from beginning, by policy or by an approval that it must get again.
    pub fn is_held(&self) -> bool {
        let asks_again = self
            .approvals
            .iter()
            .any(|awaited| awaited.asker.is_inherited());
        (self.verdict != Verdict::Allow || asks_again) && self.outcome.is_none()
    }

    /// How often the open effect has failed.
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

    /// Whether `max_duration` can stop the run: it is working, and is not stopping already.
    pub fn is_using_time(&self) -> bool {
        self.status == Status::Running && self.stop.is_none()
    }

    /// The earliest of the run's wake-up, the end of its grace and its approvals' deadlines.
    pub fn next_due(&self) -> Option<Timestamp> {
        let grace_ends_at = match &self.stop {
            Some(stop) if self.outcome.is_none() => stop.deadline,
            _ => None,
        };
        let approval_deadlines = self.pending_approvals().map(|awaited| awaited.deadline);
        let times = approval_deadlines.chain([self.wake_at, grace_ends_at]);
        times.flatten().min()
    }

    /// How the run ended, as users are told; `None` while it is active.
    pub fn run_outcome(&self) -> Option<RunOutcome> {
        let outcome = self.outcome.as_ref()?;
        let error_kind = outcome.error.as_ref().map(Error::kind);
        Some(match outcome.status {
            Status::Completed => RunOutcome::Completed,
            Status::Cancelled => RunOutcome::Cancelled,
            _ if self.verdict == Verdict::Deny => RunOutcome::Denied,
            _ if outcome.limit_hit.is_some() => RunOutcome::LimitHit,
            _ if error_kind == Some(ErrorKind::ApprovalRejected) => RunOutcome::Rejected,
            _ => RunOutcome::Failed,
        })
    }

    /// How the governor should count the run; `None` once it has ended. A run that continues as a
    /// new run stays active, since the new run inherits its admission.
    pub fn admission_state(&self) -> Option<AdmissionState> {
        if let Some(outcome) = &self.outcome {
            return outcome
                .continued_as
                .is_some()
                .then_some(AdmissionState::Active);
        }
        Some(match self.verdict {
            Verdict::Pause if self.reason.as_deref() == Some(RUNNER_PAUSED) => AdmissionState::Held,
            Verdict::Pause => AdmissionState::AwaitingRoom,
            Verdict::RequireApproval => AdmissionState::Awaiting,
            _ => AdmissionState::Active,
        })
    }
}
