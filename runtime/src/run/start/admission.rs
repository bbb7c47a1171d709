//! The run's side of policy. Every new run, however it was started, asks its app's governor here.

use std::time::Duration;

use crate::Result;
use crate::manifest::Verdict;
use crate::run::approval::{self, Question};
use crate::run::log::{self, AsTurn, Asker, Event, Journal};
use crate::run::messages::{AdmissionDecision, AdmissionRequest, EvaluationPoint};
use crate::run::{Runs, lifecycle};

/// Why a run is held while the earlier answers of its chat are under way.
const QUEUED: &str = "queued";

/// Asks the governor. If a caller waits, a denial is returned as that caller's error.
///
/// Call it within the run's turn, before that turn has written. The governor relies on this when it
/// compares its admissions with their runs.
pub async fn ask(runs: &Runs, app: &str, request: AdmissionRequest) -> Result<AdmissionDecision> {
    let has_caller = request.has_caller;
    let decision = runs.governor()?.admit(app, request).await?;
    match decision {
        AdmissionDecision::Deny(denial) if has_caller => Err(denial),
        decision => Ok(decision),
    }
}

/// Records a decision and acts on it. One that changes nothing gets no entry, so neither does a run
/// that is allowed at once.
pub async fn apply_decision(
    journal: &mut Journal<impl AsTurn>,
    decision: AdmissionDecision,
) -> Result<()> {
    let (verdict, reason) = decision.verdict();
    if verdict == journal.state().verdict && reason == journal.state().reason.as_deref() {
        return Ok(());
    }
    let reason = reason.map(Into::into);
    journal
        .append(Event::PolicyDecided { verdict, reason })
        .await?;
    match decision {
        AdmissionDecision::Allow | AdmissionDecision::Pause | AdmissionDecision::AwaitRoom => {
            Ok(())
        }
        AdmissionDecision::Deny(denial) => lifecycle::fail(journal, denial).await,
        AdmissionDecision::RequireApproval { timeout_ms } => {
            let spec = journal.spec();
            let input = log::input(journal.view()).await?;
            let question = Question {
                kind: "policy".into(),
                reason: format!(
                    "a start of `{}/{}` needs approval",
                    spec.class, spec.handler
                ),
                subject: input.text(&journal.runs().cells, journal.app()).await?,
                timeout: timeout_ms.map(Duration::from_millis),
                ..Question::default()
            };
            approval::request(journal, &Asker::Policy, &question).await
        }
    }
}

/// Holds a new run that has not asked the governor, until [`reevaluate`] does.
pub async fn hold_as_queued(journal: &mut Journal<impl AsTurn>) -> Result<()> {
    let held = Event::PolicyDecided {
        verdict: Verdict::Pause,
        reason: Some(QUEUED.into()),
    };
    journal.append(held).await
}

/// Asks the governor again, for a run that was held or whose start has just been approved.
pub async fn reevaluate(journal: &mut Journal<impl AsTurn>) -> Result<()> {
    let awaited = journal.state().awaited(&Asker::Policy);
    let approval = awaited.and_then(|awaited| awaited.decision.as_ref());
    let request = AdmissionRequest {
        point: EvaluationPoint::Release,
        approved: approval.is_some_and(|decision| decision.approved),
        ..AdmissionRequest::of(journal.spec(), false)
    };
    let decision = ask(journal.runs(), journal.app(), request).await?;
    apply_decision(journal, decision).await
}
