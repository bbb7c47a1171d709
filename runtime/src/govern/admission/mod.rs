//! The governor's side of a start: it rules, records that, and keeps the run's place.
//!
//! The place is committed before the run. A crash in between would leave it taken for good, so each place that
//! lasts is compared once with its run.

pub mod counters;
pub mod policy;
pub mod room;
pub mod sweeps;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use self::counters::{Admission, CHECK_AFTER, GovernorCounters};
use self::policy::Facts;
use super::Governors;
use super::settings::Settings;
use crate::cell::{CellId, Turn, Work};
use crate::run::{
    self, AdmissionDecision, AdmissionRequest, AdmissionState, Evaluation, EvaluationPoint, Head,
};
use crate::store::Scan;
use crate::store::keys::{self, Table};
use crate::telemetry::{Incident, IncidentKind, Severity};
use crate::{ErrorKind, Limit, Result, Verdict};

const CHECKS_PER_TURN: usize = 256;

impl Governors {
    pub(super) async fn decide(
        &self,
        turn: &mut Turn,
        run: AdmissionRequest,
    ) -> Result<AdmissionDecision> {
        let app = turn.id().app().to_owned();
        let now = turn.now();
        let settings = Settings::read(turn).await?;
        let mut counters = GovernorCounters::read(turn).await?;
        // It has a place if it is applying again, or if an earlier try was cut off.
        let earlier_place = counters.unseat(turn, &run.run).await?;
        if let Some(id) = &run.replaces {
            counters.unseat(turn, id).await?;
        }
        let restarted_place = match &run.restarts {
            Some(id) => counters.unseat(turn, id).await?,
            None => None,
        };
        let is_declared = self
            .apps
            .current(&app)?
            .class(&run.class)
            .is_ok_and(|class| class.require_approval.contains(&run.handler));
        let earlier = Scan::prefix(&keys::names(&[&run.class, &run.handler]));
        let facts = Facts {
            spent: counters.spent_since(settings.billing_period.start(now)),
            active_runs: counters.active,
            needs_approval: is_declared
                || (counters.awaiting > 0 && turn.first(Table::Awaiting, earlier).await?.is_some()),
        };
        let (policy, ruling) = policy::evaluate(&settings, &facts, &run);
        let (verdict, reason) = ruling.verdict();
        let standing = ruling.admission_state();
        if verdict == Verdict::Deny
            && let Some((id, place)) = run.restarts.as_ref().zip(restarted_place)
        {
            counters.seat_until_checked(turn, id, &place, None).await?;
        }
        let is_newly_held = run.point == EvaluationPoint::Start
            && standing.is_some_and(|standing| standing != AdmissionState::Active);
        if is_newly_held
            && counters.held + counters.awaiting
                >= self.apps.host_config().limits.get(Limit::QueuedRuns)
        {
            return Err(self.apps.host_config().limits.passed(
                ErrorKind::Overloaded,
                Limit::QueuedRuns,
                "the runs that policy holds",
            ));
        }
        let context = json!({
            "spent_usd": facts.spent, "budget_ceiling_usd": settings.budget_ceiling_usd,
            "active_runs": facts.active_runs, "max_parallel_runs": settings.max_parallel_runs,
            "dark_launch": settings.dark_launch.get(&run.handler), "approved": run.approved,
        });
        let AdmissionRequest {
            run: id,
            class,
            name,
            handler,
            principal,
            point,
            replaces,
            restarts,
            has_caller,
            is_evaluator,
            ..
        } = run;
        let actor = format!("{class}/{name}");
        let reason = reason.map(Into::into);
        if let (AdmissionDecision::Deny(denial), true) = (&ruling, has_caller)
            && counters.is_news(now, format!("{policy} {class}"))
        {
            let kind = if policy == "budget" {
                IncidentKind::BudgetOverrun
            } else {
                IncidentKind::PolicyViolation
            };
            let context =
                json!({"code": denial.code(), "handler": handler, "principal": principal});
            Incident {
                actor: actor.clone(),
                ..Incident::new(kind, Severity::Warning, denial.message(), context)
            }
            .list(turn);
        }
        let evaluation = Evaluation {
            seq: 0,
            actor,
            handler: handler.clone(),
            run: id.clone(),
            principal,
            tool_call: None,
            point,
            policy: policy.into(),
            verdict,
            reason,
            context,
            at: now,
        };
        self.keep_evaluation(turn, &mut counters, evaluation)
            .await?;
        let standing =
            standing.filter(|standing| !is_evaluator || *standing != AdmissionState::Active);
        if let Some(standing) =
            standing.filter(|_| point != EvaluationPoint::Child || replaces.is_some())
        {
            // A run that finds no room keeps its turn among those that are held.
            let kept = earlier_place.filter(|_| standing == AdmissionState::AwaitingRoom);
            let evaluation = kept.map_or(counters.evaluations, |place| place.evaluation);
            let place = Admission {
                standing,
                class,
                name,
                handler,
                at: now,
                evaluation,
            };
            counters
                .seat_until_checked(turn, &id, &place, restarts)
                .await?;
        }
        room::fill(turn, &mut counters).await?;
        counters.save(turn);
        Ok(ruling)
    }

    /// The evaluation that gave the run its place, and how the run really stands. It takes no turn of the governor.
    async fn compare(
        &self,
        governor: &CellId,
        id: &str,
    ) -> Result<Option<(u64, Option<AdmissionState>)>> {
        let Some(place) = self
            .cells
            .view(governor)
            .await?
            .record::<Admission>(Table::Admissions, id.as_bytes())
            .await?
        else {
            return Ok(None);
        };
        let run = run::cell(governor.app(), id)?;
        let mut standing = Head::read(&self.cells.view(&run).await?)
            .await?
            .and_then(|head| head.state.admission_state());
        if standing != Some(place.standing) {
            standing = self
                .cells
                .ask(&self.runs, &run, run::requests::ReadAdmissionState)
                .await?;
        }
        Ok(Some((place.evaluation, standing)).filter(|_| standing != Some(place.standing)))
    }

    /// Gives run `id` back the place that a restart took, which a crash then cut off.
    async fn give_back(
        &self,
        turn: &mut Turn,
        counters: &mut GovernorCounters,
        id: &str,
        place: Admission,
    ) -> Result<()> {
        let view = self.cells.view(&run::cell(turn.id().app(), id)?).await?;
        let state = Head::read(&view).await?.map(|head| head.state);
        let active = state.filter(|state| state.outcome.is_none() && state.spec.parent.is_none());
        if let Some(standing) = active.and_then(|state| state.admission_state())
            && turn.get(Table::Admissions, id.as_bytes()).await?.is_none()
        {
            let place = Admission {
                standing,
                at: turn.now(),
                ..place
            };
            counters.seat_until_checked(turn, id, &place, None).await?;
            sweeps::begin_release(turn).await?;
        }
        Ok(())
    }

    pub(super) async fn check_places(&self, governor: &CellId) -> Result<()> {
        let old_enough = Scan::all()
            .before(&keys::timed(
                self.cells.clock.now().minus(CHECK_AFTER),
                b"\xff",
            ))
            .limit(CHECKS_PER_TURN);
        let due = self
            .cells
            .view(governor)
            .await?
            .scan(Table::AdmissionChecks, old_enough)
            .await?;
        let compare = |(key, restarts): crate::store::Row| async move {
            let id = String::from_utf8_lossy(keys::split_timed(&key)?.1).into_owned();
            self.compare(governor, &id)
                .await
                .map(|misfit| (key, id, restarts, misfit))
        };
        let found: Vec<_> = stream::iter(due)
            .map(compare)
            .buffered(16)
            .try_collect()
            .await?;

        let mut turn = self.cells.turn(governor).await?;
        let mut counters = GovernorCounters::read(&turn).await?;
        for (key, id, restarts, misfit) in found {
            let present = turn
                .record::<Admission>(Table::Admissions, id.as_bytes())
                .await?
                .map(|place| place.evaluation);
            turn.delete(Table::AdmissionChecks, &key);
            if let Some((_, standing)) =
                misfit.filter(|(evaluation, _)| present == Some(*evaluation))
                && let Some(place) = counters.unseat(&mut turn, &id).await?
            {
                if let Some(standing) = standing {
                    counters.seat(&mut turn, &id, &Admission { standing, ..place });
                    sweeps::begin_release(&mut turn).await?;
                } else if !restarts.is_empty() {
                    self.give_back(
                        &mut turn,
                        &mut counters,
                        &String::from_utf8_lossy(&restarts),
                        place,
                    )
                    .await?;
                }
            }
        }
        room::fill(&mut turn, &mut counters).await?;
        counters.save(&mut turn);
        let next = turn
            .first_time(Table::AdmissionChecks)
            .await?
            .map(|at| at + CHECK_AFTER);
        // Rounded up, so that a steady stream of places is checked in batches.
        let next = next.map(|at| {
            if at <= turn.now() {
                at
            } else {
                at.max(turn.now() + CHECK_AFTER / 4)
            }
        });
        turn.set_due(&Work::Timer, next).await?;
        turn.commit().await
    }
}
