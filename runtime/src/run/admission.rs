//! The run's side of policy. Every run that is made, however it was started, asks its app's governor here.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::approval::{Asker, Question};
use super::event::{Event, Spec};
use super::journal::{AsTurn, Head, Journal};
use super::notice::EvaluationPoint;
use super::{Runs, log};
use crate::app::Verdict;
use crate::store::record::{self, Record};
use crate::trail::{Deed, governor};
use crate::{Error, Result};

/// What is asked of a governor, and waited for.
#[derive(Serialize, Deserialize)]
pub enum Petition {
    /// Its answer is a [`Ruling`].
    Admit(Application),
    Record(Deed),
    /// Its answer is the app's ceiling on cost, if it has one.
    Ceiling,
    /// For a reservation under that ceiling.
    Reserve(crate::metering::Request),
}

#[derive(Serialize, Deserialize)]
pub struct Application {
    pub run: String,
    pub class: String,
    pub name: String,
    pub handler: String,
    pub principal: String,
    pub point: EvaluationPoint,
    /// The top-level run that it continues, whose place it takes.
    pub replaces: Option<String>,
    /// An evaluator begins while the run that it scores is still active, so it counts towards no maximum.
    pub is_evaluator: bool,
    /// Whether it has been approved.
    pub approved: bool,
    /// Whether a caller waits for the ruling. A denial is then that caller's error, and no run is made.
    pub has_caller: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Ruling {
    Allow,
    Pause,
    RequireApproval { timeout_ms: Option<u64> },
    Deny(Error),
}

impl Record for Ruling {}

/// Where a top-level run stands with its governor.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Standing {
    Active,
    Held,
    Awaiting,
}

impl Record for Standing {}

pub const RUNNER_PAUSED: &str = "runner_paused";

impl Head {
    /// `None` once it needs no place. One that goes on as a new run keeps its place for that.
    pub fn standing(&self) -> Option<Standing> {
        match (&self.state.outcome, self.state.verdict) {
            (Some(outcome), _) => outcome.continued_as.as_ref().map(|_| Standing::Active),
            (None, Verdict::Pause) => Some(Standing::Held),
            (None, Verdict::RequireApproval) => Some(Standing::Awaiting),
            (None, _) => Some(Standing::Active),
        }
    }
}

impl Application {
    pub fn of(spec: &Spec, has_caller: bool) -> Self {
        let continued = spec.origin.as_ref().filter(|origin| origin.by == "continue" && spec.parent.is_none());
        let is_evaluator = spec.provenance.source.starts_with(super::scores::EVALUATOR);
        let is_heir = continued.is_some() || spec.parent.is_some();
        Self {
            run: spec.id.clone(),
            class: spec.class.clone(),
            name: spec.name.clone(),
            handler: spec.handler.clone(),
            principal: spec.provenance.principal.clone(),
            point: if is_heir { EvaluationPoint::Child } else { EvaluationPoint::Start },
            replaces: continued.map(|origin| origin.run.clone()),
            is_evaluator,
            approved: false,
            has_caller,
        }
    }
}

impl Runs {
    /// Call it within the run's turn, before that has written. The governor relies on that to check its places.
    pub(super) async fn apply(&self, app: &str, application: Application) -> Result<Ruling> {
        let has_caller = application.has_caller;
        match self.cells.ask(&governor(app), record::encode_json(&Petition::Admit(application))).await? {
            Ruling::Deny(denial) if has_caller => Err(denial),
            ruling => Ok(ruling),
        }
    }
}

impl<T: AsTurn> Journal<T> {
    /// A run that is allowed at once gets no entry for it.
    pub async fn obey(&mut self, ruling: Ruling) -> Result<()> {
        let (verdict, reason) = match &ruling {
            Ruling::Allow => (Verdict::Allow, None),
            Ruling::Pause => (Verdict::Pause, Some(RUNNER_PAUSED.into())),
            Ruling::RequireApproval { .. } => (Verdict::RequireApproval, None),
            Ruling::Deny(denial) => (Verdict::Deny, Some(denial.code().into())),
        };
        if verdict == self.state().verdict {
            return Ok(());
        }
        self.append(Event::Ruled { verdict, reason }).await?;
        match ruling {
            Ruling::Allow | Ruling::Pause => Ok(()),
            Ruling::Deny(denial) => self.fail(denial).await,
            Ruling::RequireApproval { timeout_ms } => {
                let (spec, app) = (&self.state().spec, self.view().id().app());
                let reason = format!("a start of `{}/{}` needs approval", spec.class, spec.handler);
                let subject = log::input(self.view()).await?.text(&self.runs.cells, app).await?;
                let question =
                    Question { kind: "policy".into(), reason, subject, timeout: timeout_ms.map(Duration::from_millis) };
                self.request_approval(&Asker::Policy, &question).await
            }
        }
    }

    /// Has a run that was held, or has just been approved, evaluated again.
    pub async fn apply_again(&mut self) -> Result<()> {
        let decision = self.state().awaited(&Asker::Policy).and_then(|awaited| awaited.decision.as_ref());
        let application = Application {
            point: EvaluationPoint::Release,
            approved: decision.is_some_and(|decision| decision.approved),
            ..Application::of(&self.state().spec, false)
        };
        let ruling = self.runs.apply(self.view().id().app(), application).await?;
        self.obey(ruling).await
    }
}
