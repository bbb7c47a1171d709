//! Admission: whether a run may start, and the count of the runs that have been let in or held.
//!
//! - `policy` decides on one start, from the settings and the counters.
//! - `counters` stores an [`Admission`] for each top-level run, and counts them by state.
//! - `room` lets held runs go as room comes free under `max_parallel_runs`.
//! - `sweeps` releases or cancels existing runs after the settings have changed.
//! - `reconcile` repairs the admissions that a crash has left out of step with their runs.

pub mod counters;
pub mod policy;
mod reconcile;
mod room;
pub mod sweeps;

use std::sync::Arc;

use serde_json::json;

use self::counters::{Admission, GovernorCounters};
use self::policy::PolicyInput;
use super::evaluations::Evaluations;
use super::settings::Settings;
use crate::cell::{CellId, Turn, View};
use crate::run::{
    AdmissionDecision, AdmissionRequest, AdmissionState, Evaluation, EvaluationPoint, Runs,
};
use crate::store::Scan;
use crate::store::keys::{self, Table};
use crate::telemetry::{Incident, IncidentKind, Severity};
use crate::{Error, ErrorKind, Limit, Result, Verdict};

/// Decides on starts, and does the governor's due work on admissions.
pub struct Admissions {
    runs: Arc<Runs>,
    evaluations: Evaluations,
}

impl Admissions {
    pub fn new(runs: Arc<Runs>, evaluations: Evaluations) -> Self {
        Self { runs, evaluations }
    }

    /// Evaluates policy for a run, records the evaluation, and stores the run's admission.
    pub async fn decide(
        &self,
        turn: &mut Turn,
        request: AdmissionRequest,
    ) -> Result<AdmissionDecision> {
        self.check_not_erased(turn.id().app(), &request)?;
        let now = turn.now();
        let settings = Settings::read(turn).await?;
        let mut counters = GovernorCounters::read(turn).await?;

        // The run has an admission already if it asks again, or if an earlier try was cut off.
        let earlier = counters.remove(turn, &request.run).await?;
        if let Some(id) = &request.replaces {
            counters.remove(turn, id).await?;
        }
        let restarted = match &request.restarts {
            Some(id) => counters.remove(turn, id).await?,
            None => None,
        };

        let needs_approval = self.needs_approval(turn, &counters, &request).await?;
        let disk_full = self.disk_refusal(turn.id().app()).await?;
        let input = PolicyInput {
            disk_full,
            settings: &settings,
            run: &request,
            spent: counters.spent_since(settings.billing_period.start(now)),
            active_runs: counters.active,
            needs_approval,
        };
        let (policy, decision) = policy::evaluate(&input);
        let context = input.context();
        let (verdict, reason) = decision.verdict();
        let state = decision.admission_state();

        // A restart that is denied leaves the old run its admission.
        if verdict == Verdict::Deny
            && let Some(id) = &request.restarts
            && let Some(admission) = restarted
        {
            counters.add_unconfirmed(turn, id, &admission, None).await?;
        }
        let is_held = state.is_some_and(|state| state != AdmissionState::Active);
        if is_held && request.point == EvaluationPoint::Start {
            self.check_queue_limit(&counters)?;
        }
        if let AdmissionDecision::Deny(denial) = &decision
            && request.has_caller
            && counters.note_denial(now, format!("{policy} {}", request.class))
        {
            denial_incident(&request, denial).list(turn);
        }

        let is_counted = is_counted(&request, is_held);
        let evaluation = Evaluation {
            seq: counters.next_evaluation_seq(),
            actor: format!("{}/{}", request.class, request.name),
            handler: request.handler,
            run: request.run,
            principal: request.principal,
            tool_call: None,
            point: request.point,
            policy: policy.into(),
            verdict,
            reason: reason.map(Into::into),
            context,
            at: now,
        };
        self.evaluations.record(turn, &evaluation).await?;

        if is_counted && let Some(state) = state {
            // A run that finds no room keeps its position in the queue.
            let evaluation_seq = match earlier {
                Some(earlier) if state == AdmissionState::AwaitingRoom => earlier.evaluation_seq,
                _ => evaluation.seq,
            };
            let admission = Admission {
                state,
                class: request.class,
                name: request.name,
                handler: evaluation.handler,
                at: now,
                evaluation_seq,
            };
            counters
                .add_unconfirmed(turn, &evaluation.run, &admission, request.restarts)
                .await?;
        }
        room::fill(turn, &mut counters).await?;
        counters.save(turn);
        Ok(decision)
    }

    /// Takes the next step of each sweep that is due.
    pub async fn sweep(&self, governor: &CellId) -> Result<()> {
        sweeps::advance(&self.runs, governor).await
    }

    /// Compares the admissions that are due for it with their runs.
    pub async fn reconcile(&self, governor: &CellId) -> Result<()> {
        reconcile::check_due(&self.runs, governor).await
    }

    /// Whether the manifest asks for approval of the handler, or an earlier start of it awaits one.
    async fn needs_approval(
        &self,
        governor: &View,
        counters: &GovernorCounters,
        request: &AdmissionRequest,
    ) -> Result<bool> {
        let is_declared = self
            .runs
            .apps
            .current(governor.id().app())?
            .class(&request.class)
            .is_ok_and(|class| class.require_approval.contains(&request.handler));
        if is_declared {
            return Ok(true);
        }
        Ok(counters.awaiting > 0
            && awaits_approval(governor, &request.class, &request.handler).await?)
    }

    /// Fails as overloaded, which makes a start that came by mail wait for the erasure's end.
    fn check_not_erased(&self, app: &str, request: &AdmissionRequest) -> Result<()> {
        let fences = &self.runs.cells.fences;
        if fences.has_actor(app, &request.class, &request.name)
            || fences.has(&crate::run::cell(app, &request.run)?)
        {
            let message = "the run or its actor is being erased; try again once that is done";
            return Err(ErrorKind::Overloaded.error(message));
        }
        Ok(())
    }

    /// The error for a new run, if the app is at its disk quota.
    async fn disk_refusal(&self, app: &str) -> Result<Option<Error>> {
        let limits = &self.runs.apps.host_config().limits;
        match self.runs.cells.check_app_quota(app, 1, limits).await {
            Err(error) if error.kind() == ErrorKind::DiskQuotaExceeded => Ok(Some(error)),
            checked => checked.map(|()| None),
        }
    }

    /// Fails if the app cannot hold one more run.
    fn check_queue_limit(&self, counters: &GovernorCounters) -> Result<()> {
        let limits = &self.runs.apps.host_config().limits;
        if counters.held + counters.awaiting >= limits.get(Limit::QueuedRuns) {
            let what = "the runs that policy holds";
            return Err(limits.exceeded_as(ErrorKind::Overloaded, Limit::QueuedRuns, what));
        }
        Ok(())
    }
}

/// Removes the admission of a run that has ended, and gives its room to a held run.
pub async fn end(turn: &mut Turn, counters: &mut GovernorCounters, run: &str) -> Result<()> {
    counters.remove(turn, run).await?;
    room::fill(turn, counters).await
}

/// Whether any start of the handler awaits approval. `class` is the stored name.
pub async fn awaits_approval(governor: &View, class: &str, handler: &str) -> Result<bool> {
    let starts = Scan::prefix(&keys::names(&[class, handler]));
    Ok(governor.first(Table::Awaiting, starts).await?.is_some())
}

/// Whether a run that is not denied gets an admission of its own.
///
/// A child has none. A continuation takes over that of the run it replaces. An evaluator has one
/// only while it is held.
fn is_counted(request: &AdmissionRequest, is_held: bool) -> bool {
    let is_top_level = request.point != EvaluationPoint::Child || request.replaces.is_some();
    is_top_level && (is_held || !request.is_evaluator)
}

/// The incident for a start that was denied to a caller, and so has no run to raise one.
fn denial_incident(request: &AdmissionRequest, denial: &Error) -> Incident {
    let kind = match denial.kind() {
        ErrorKind::BudgetCeilingExceeded => IncidentKind::BudgetOverrun,
        _ => IncidentKind::PolicyViolation,
    };
    let context = json!({
        "code": denial.code(),
        "handler": request.handler,
        "principal": request.principal,
    });
    Incident {
        actor: format!("{}/{}", request.class, request.name),
        ..Incident::new(kind, Severity::Warning, denial.message(), context)
    }
}
