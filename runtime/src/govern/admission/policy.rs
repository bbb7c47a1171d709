//! The policy for starting a run: an ordered table of rules, of which the first to match decides.
//!
//! To add a rule:
//!
//! 1. If it needs a setting, add a documented field to [`Settings`], and validate it in
//!    `Settings::check`. The HTTP API and `torpor settings` take the field from there. If its
//!    entries name classes, add it to `Settings::with_classes` too, so that it follows a rename.
//! 2. Write a function from [`PolicyInput`] to a decision, or to `None` where the rule does not
//!    apply. If the rule needs more, add a field to the input, and fill it in `Admissions::decide`.
//!    For the time, pass that function's `now`, which tests can set. Never read the system's clock.
//! 3. Add a row to [`RULES`]. Its name is recorded as the `policy` of each evaluation it decides.
//! 4. Describe the rule in the table of `docs/governance.md`. A denial with a new error code also
//!    needs an [`ErrorKind`] in `base/error.rs`, and a row in `docs/errors.md`.
//!
//! **Rules do not run only for new top-level runs.** They also run for each child and continuation
//! ([`PolicyInput::inherits_admission`]), where a denial fails part of work that is under way. And
//! they run again when a held run is resumed or approved ([`EvaluationPoint::Release`]), where a
//! denial fails a run that exists already. Decide what a new rule does in both cases, as
//! [`concurrency`] does.

use md5::{Digest, Md5};
use serde_json::{Value, json};

use crate::base::clock::whole_ms;
use crate::govern::settings::Settings;
use crate::manifest::covers;
use crate::run::{AdmissionDecision, AdmissionRequest, EvaluationPoint};
use crate::{Error, ErrorKind, Usd};

type Rule = fn(&PolicyInput) -> Option<AdmissionDecision>;

/// The rules by name, in the order in which they are tried.
const RULES: &[(&str, Rule)] = &[
    ("kill_switch", kill_switch),
    ("isolation", isolation),
    ("pause", pause),
    ("budget", budget),
    ("disk_quota", disk_quota),
    ("concurrency", concurrency),
    ("dark_launch", dark_launch),
    ("approval", approval),
];

/// All that a rule can decide by.
pub struct PolicyInput<'a> {
    pub settings: &'a Settings,
    pub run: &'a AdmissionRequest,
    /// The app's cost in this billing period.
    pub spent: Usd,
    /// The app's active top-level runs, without this one.
    pub active_runs: u64,
    /// The manifest asks for approval of this handler, or an earlier start of it awaits one.
    pub needs_approval: bool,
    /// The refusal of a write, if the app is at its disk quota.
    pub disk_full: Option<Error>,
}

impl PolicyInput<'_> {
    /// The figures that are recorded with the evaluation.
    pub fn context(&self) -> Value {
        json!({
            "spent_usd": self.spent,
            "budget_ceiling_usd": self.settings.budget_ceiling_usd,
            "active_runs": self.active_runs,
            "max_parallel_runs": self.settings.max_parallel_runs,
            "dark_launch": self.settings.dark_launch.get(&self.run.handler),
            "approved": self.run.approved,
        })
    }

    /// Whether the run is a child or a continuation, which an earlier run's admission covers.
    fn inherits_admission(&self) -> bool {
        self.run.point == EvaluationPoint::Child
    }
}

/// Returns the name of the rule that decided, and its decision.
pub fn evaluate(input: &PolicyInput) -> (&'static str, AdmissionDecision) {
    for &(name, rule) in RULES {
        if let Some(decision) = rule(input) {
            return (name, decision);
        }
    }
    ("default", AdmissionDecision::Allow)
}

fn deny(kind: ErrorKind, message: String) -> Option<AdmissionDecision> {
    Some(AdmissionDecision::Deny(kind.error(message)))
}

fn kill_switch(input: &PolicyInput) -> Option<AdmissionDecision> {
    let AdmissionRequest { class, name, .. } = input.run;
    if !covers(&input.settings.kill_switch, class, name) {
        return None;
    }
    let message = format!(
        "the kill switch of {class}/{name} is on; \
         an operator can lift it with `torpor control revive`"
    );
    deny(ErrorKind::KillSwitchActive, message)
}

fn isolation(input: &PolicyInput) -> Option<AdmissionDecision> {
    let AdmissionRequest { class, name, .. } = input.run;
    let is_continuation = input.run.replaces.is_some();
    if is_continuation || !covers(&input.settings.isolated, class, name) {
        return None;
    }
    let message = format!("{class}/{name} is isolated, and takes no new runs");
    deny(ErrorKind::ActorIsolated, message)
}

fn pause(input: &PolicyInput) -> Option<AdmissionDecision> {
    let AdmissionRequest { class, name, .. } = input.run;
    if input.inherits_admission() || !covers(&input.settings.paused, class, name) {
        return None;
    }
    Some(AdmissionDecision::Pause)
}

fn budget(input: &PolicyInput) -> Option<AdmissionDecision> {
    let ceiling = input.settings.budget_ceiling_usd?;
    let spent = input.spent;
    if spent <= ceiling {
        return None;
    }
    let message = format!(
        "the app has spent ${spent} in this billing period, \
         over its `budget_ceiling_usd` of {ceiling}; raise that"
    );
    deny(ErrorKind::BudgetCeilingExceeded, message)
}

/// Work that is under way, or was admitted before, may finish.
fn disk_quota(input: &PolicyInput) -> Option<AdmissionDecision> {
    let is_new = input.run.point == EvaluationPoint::Start || input.run.replaces.is_some();
    let refusal = input.disk_full.clone().filter(|_| is_new)?;
    Some(AdmissionDecision::Deny(refusal))
}

fn concurrency(input: &PolicyInput) -> Option<AdmissionDecision> {
    let max = input.settings.max_parallel_runs?;
    if input.inherits_admission() || input.run.is_evaluator || input.active_runs < max {
        return None;
    }
    // A run that is being released exists already, so it waits instead of failing.
    if input.run.point == EvaluationPoint::Release {
        return Some(AdmissionDecision::AwaitRoom);
    }
    let message =
        format!("the app is at its `max_parallel_runs` of {max}; try again once a run has ended");
    deny(ErrorKind::MaxParallelRunsExceeded, message)
}

fn dark_launch(input: &PolicyInput) -> Option<AdmissionDecision> {
    let handler = &input.run.handler;
    let percent = *input.settings.dark_launch.get(handler)?;
    let position = dark_launch_position(handler);
    if input.inherits_admission() || position < percent {
        return None;
    }
    let message = format!(
        "`{handler}` has the position {position}, \
         which its `dark_launch` of {percent}% leaves out; raise that"
    );
    deny(ErrorKind::DarkLaunchExcluded, message)
}

fn approval(input: &PolicyInput) -> Option<AdmissionDecision> {
    let PolicyInput { settings, run, .. } = input;
    if input.inherits_admission() || run.approved {
        return None;
    }
    if !input.needs_approval && !covers(&settings.require_approval, &run.class, &run.handler) {
        return None;
    }
    let timeout_ms = settings.approval_duration().map(whole_ms);
    Some(AdmissionDecision::RequireApproval { timeout_ms })
}

/// A handler's position in a dark launch, from 0 to 99. A percentage includes those under it.
pub fn dark_launch_position(handler: &str) -> u8 {
    let digest = Md5::digest(handler);
    (u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]]) % 100) as u8
}

#[cfg(test)]
mod tests {
    #[test]
    fn positions_are_the_documented_ones() {
        assert_eq!(
            ["checkout", "refund", "triage", "digest"].map(super::dark_launch_position),
            [49, 16, 27, 42]
        );
    }
}
