//! The verdict on a start: the first row of one table that matches.

use md5::{Digest, Md5};

use crate::base::clock::whole_ms;
use crate::govern::settings::Settings;
use crate::manifest::covers;
use crate::run::{AdmissionDecision, AdmissionRequest, EvaluationPoint};
use crate::{ErrorKind, Usd};

/// How the app stands.
pub struct Facts {
    pub spent: Usd,
    pub active_runs: u64,
    /// The manifest asks for approval of this handler, or an earlier start of it awaits one.
    pub needs_approval: bool,
}

/// A handler's place in a dark launch, from 0 to 99. A percentage includes the positions under it.
pub fn dark_launch_position(handler: &str) -> u8 {
    let digest = Md5::digest(handler);
    (u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]]) % 100) as u8
}

/// The policy that decided, and its ruling.
pub fn evaluate(
    settings: &Settings,
    facts: &Facts,
    run: &AdmissionRequest,
) -> (&'static str, AdmissionDecision) {
    let AdmissionRequest {
        class,
        name,
        handler,
        ..
    } = run;
    let is_own = run.point != EvaluationPoint::Child;
    let deny = |kind: ErrorKind, message| AdmissionDecision::Deny(kind.error(message));
    let position = dark_launch_position(handler);
    if covers(&settings.kill_switch, class, name) {
        let message = format!(
            "the kill switch of {class}/{name} is on; an operator can lift it with `torpor control revive`"
        );
        ("kill_switch", deny(ErrorKind::KillSwitchActive, message))
    } else if run.replaces.is_none() && covers(&settings.isolated, class, name) {
        (
            "isolation",
            deny(
                ErrorKind::ActorIsolated,
                format!("{class}/{name} is isolated, and takes no new runs"),
            ),
        )
    } else if is_own && covers(&settings.paused, class, name) {
        ("pause", AdmissionDecision::Pause)
    } else if let Some(ceiling) = settings
        .budget_ceiling_usd
        .filter(|ceiling| facts.spent > *ceiling)
    {
        let message = format!(
            "the app has spent ${} in this billing period, over its `budget_ceiling_usd` of {ceiling}; raise that",
            facts.spent
        );
        ("budget", deny(ErrorKind::BudgetCeilingExceeded, message))
    } else if let Some(max) = settings
        .max_parallel_runs
        .filter(|max| is_own && !run.is_evaluator && facts.active_runs >= *max)
    {
        if run.point == EvaluationPoint::Release {
            return ("concurrency", AdmissionDecision::AwaitRoom);
        }
        let message = format!(
            "the app is at its `max_parallel_runs` of {max}; try again once a run has ended"
        );
        (
            "concurrency",
            deny(ErrorKind::MaxParallelRunsExceeded, message),
        )
    } else if let Some(percent) = settings
        .dark_launch
        .get(handler)
        .filter(|percent| is_own && position >= **percent)
    {
        let message = format!(
            "`{handler}` has the position {position}, which its `dark_launch` of {percent}% leaves out; raise that"
        );
        ("dark_launch", deny(ErrorKind::DarkLaunchExcluded, message))
    } else if is_own
        && !run.approved
        && (facts.needs_approval || covers(&settings.require_approval, class, handler))
    {
        (
            "approval",
            AdmissionDecision::RequireApproval {
                timeout_ms: Settings::time(&settings.approval_timeout).map(whole_ms),
            },
        )
    } else {
        ("default", AdmissionDecision::Allow)
    }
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
