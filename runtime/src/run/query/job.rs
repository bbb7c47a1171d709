//! A run as its end user may see it. It shows none of the runtime's ids, and no text that a guest
//! wrote at run time.

use schemars::JsonSchema;
use serde::Serialize;

use super::{Queries, RunFilter};
use crate::app::Deployment;
use crate::cell::CellId;
use crate::run::log::{RunOutcome, Spec, State, cell};
use crate::{ErrorKind, Paging, Result, Timestamp};

/// The sanitised view of a run.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Job {
    /// What was asked for: the start's `summary`, or else the first line of the handler's
    /// description.
    pub request: String,
    /// `queued`, `in_progress`, `awaiting_review`, `succeeded`, `failed` or `cancelled`.
    pub status: &'static str,
    /// Why it did not succeed, in plain words.
    pub explanation: Option<String>,
    /// When it was asked for.
    pub requested_at: Timestamp,
    /// When it ended.
    pub ended_at: Option<Timestamp>,
}

impl Queries<'_> {
    /// The newest run that was started with this job id.
    pub async fn run_of_job(self, app: &str, job_id: &str) -> Result<CellId> {
        let filter = RunFilter::default().job_id(job_id);
        let page = self
            .heads(app, &filter, &Paging::default().limit(1))
            .await?;
        match page.items.last() {
            Some(head) => cell(app, &head.state.spec.id),
            None => Err(ErrorKind::NotFound.error("there is no such job")),
        }
    }

    /// The job of `run`, as it stands in the last run as which `run` has continued.
    pub async fn job(self, run: &CellId) -> Result<Job> {
        let mut state = self.head(run).await?.state;
        let requested_at = state.created_at;
        while let Some(next) = continuation(&state) {
            let next = cell(run.app(), next)?;
            let Some(head) = self.find_head(&next).await? else {
                break;
            };
            state = head.state;
        }
        let deployment = self.apps.current(run.app())?;
        let outcome = match continuation(&state) {
            // The next run does not exist yet.
            Some(_) => None,
            None => state.run_outcome(),
        };
        let status = match outcome {
            Some(RunOutcome::Completed) => "succeeded",
            Some(RunOutcome::Cancelled) => "cancelled",
            Some(_) => "failed",
            None if state.pending_approvals().next().is_some() => "awaiting_review",
            None if state.lease == 0 => "queued",
            None => "in_progress",
        };
        let error = state.outcome.as_ref().and_then(|end| end.error.as_ref());
        let code = error.map_or("", |error| error.code());
        let explanation = outcome.and_then(|outcome| explain(outcome, code));
        Ok(Job {
            request: describe_request(&deployment, &state.spec),
            status,
            explanation: explanation.map(Into::into),
            requested_at,
            ended_at: outcome.is_some().then_some(state.last_at),
        })
    }
}

fn continuation(state: &State) -> Option<&str> {
    state.outcome.as_ref()?.continued_as.as_deref()
}

/// The start's summary, or the first line of the handler's description, or the handler's name.
fn describe_request(deployment: &Deployment, spec: &Spec) -> String {
    if let Some(summary) = &spec.options.summary {
        return summary.clone();
    }
    if let Ok(class) = deployment.class(&spec.class)
        && let Some(handler) = class.info.runs.get(&spec.handler)
        && let Some(first_line) = handler.description.lines().next()
    {
        return first_line.into();
    }
    spec.handler.replace('-', " ")
}

fn explain(outcome: RunOutcome, error_code: &str) -> Option<&'static str> {
    Some(match (outcome, ErrorKind::from(error_code.to_owned())) {
        (RunOutcome::Completed, _) => return None,
        (RunOutcome::Cancelled, _) => "The request was cancelled before it was finished.",
        (RunOutcome::Rejected, _) => "The request needed a review, and was not approved.",
        (RunOutcome::Denied, _) => {
            "This service is not taking such requests right now. Please try again later."
        }
        (RunOutcome::LimitHit, _) | (_, ErrorKind::BudgetTime) => {
            "The request needed more time or work than is allowed. Try a smaller one."
        }
        (_, ErrorKind::QuotaExceeded) => {
            "The allowance for this period is used up. Please try again later."
        }
        (_, ErrorKind::InvalidArguments) => {
            "Some of the details in the request could not be used. Please check them."
        }
        (_, ErrorKind::OutcomeUnknown) => {
            "The request was interrupted, and may have been carried out in part. \
             Please check before repeating it."
        }
        (_, ErrorKind::UpstreamFailure | ErrorKind::HttpFailed | ErrorKind::Timeout) => {
            "A service that this request depends on did not answer as it should. \
             Please try again later."
        }
        _ => "Something went wrong on our side, and the request was not finished.",
    })
}
