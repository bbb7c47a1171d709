//! A run as its end user may see it. Nothing here is an id of the runtime's, or text that a guest wrote at run time.

use schemars::JsonSchema;
use serde::Serialize;

use crate::cell::CellId;
use crate::run::log::journal::Head;
use crate::run::report::RunOutcome;
use crate::run::{RunFilter, Runs, cell};
use crate::{ErrorKind, Paging, Result, Timestamp};

/// The sanitised view of a run.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Job {
    /// What was asked for: the start's `summary`, or else the first line of the handler's description.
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

fn explain(ending: RunOutcome, code: &str) -> Option<&'static str> {
    Some(match (ending, ErrorKind::from(code.to_owned())) {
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
            "The request was interrupted, and may have been carried out in part. Please check before repeating it."
        }
        (_, ErrorKind::UpstreamFailure | ErrorKind::HttpFailed | ErrorKind::Timeout) => {
            "A service that this request depends on did not answer as it should. Please try again later."
        }
        _ => "Something went wrong on our side, and the request was not finished.",
    })
}

impl Runs {
    /// The newest run that was started with that job id.
    pub async fn run_of_job(&self, app: &str, job_id: &str) -> Result<CellId> {
        let found = self
            .list(
                app,
                &RunFilter::default().job_id(job_id),
                &Paging::default().limit(1),
            )
            .await?
            .items
            .pop();
        found.map_or_else(
            || Err(ErrorKind::NotFound.error("there is no such job")),
            |run| cell(app, &run.id),
        )
    }

    pub async fn job(&self, run: &CellId) -> Result<Job> {
        let Head { mut state, .. } = self.head(run).await?;
        let requested_at = state.created_at;
        while let Some(next) = state
            .outcome
            .as_ref()
            .and_then(|outcome| outcome.continued_as.as_ref())
        {
            let Some(head) = Head::read(&self.cells.view(&cell(run.app(), next)?).await?).await?
            else {
                break;
            };
            state = head.state;
        }
        let spec = &state.spec;
        let deployment = self.apps.current(run.app())?;
        let described = deployment.class(&spec.class).ok().and_then(|class| {
            class
                .info
                .runs
                .get(&spec.handler)?
                .description
                .lines()
                .next()
        });
        let ending = state.ending().filter(|_| {
            state
                .outcome
                .as_ref()
                .is_some_and(|outcome| outcome.continued_as.is_none())
        });
        let code = state
            .outcome
            .as_ref()
            .and_then(|outcome| outcome.error.as_ref())
            .map_or("", |error| error.code());
        Ok(Job {
            request: spec
                .options
                .summary
                .clone()
                .or(described.map(Into::into))
                .unwrap_or_else(|| spec.handler.replace('-', " ")),
            status: match ending {
                Some(RunOutcome::Completed) => "succeeded",
                Some(RunOutcome::Cancelled) => "cancelled",
                Some(_) => "failed",
                None if state.pending_approvals().next().is_some() => "awaiting_review",
                None if state.lease == 0 => "queued",
                None => "in_progress",
            },
            explanation: ending
                .and_then(|ending| explain(ending, code))
                .map(Into::into),
            requested_at,
            ended_at: ending.map(|_| state.last_at),
        })
    }
}
