//! Routes for jobs: runs as their end users may see them.

use axum::Json;

use crate::Capability::JobsRead;
use crate::access::GrantScope;
use crate::api::access::Guard;
use crate::api::router::Routes;
use crate::api::target::{AppTarget, RunTarget};
use crate::{App, ErrorKind, Job, Paging, Result, Run, RunFilter};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/runs/{run}/job",
        JobsRead,
        "Show a run as its end user may see it",
        async |RunTarget(run, _)| run.job().await.map(Json),
    );
    routes.get(
        "/v1/apps/{app}/jobs/{id}",
        Guard::Somewhere(JobsRead),
        "Show a job by its caller's id",
        job,
    );
}

async fn job(AppTarget(app, id, _): AppTarget) -> Result<Json<Job>> {
    let run = run_of_job(&app, &id).await?;
    run.job().await.map(Json)
}

/// Finds the newest run with this job id that the principal may read. If an operator has replaced
/// that run, as by a restart, the result is the latest replacement.
async fn run_of_job(app: &App, job_id: &str) -> Result<Run> {
    let filter = RunFilter::default().job_id(job_id);
    let mut paging = Paging::default().limit(1);
    // For each newer run that was made from another run: the origin's id, and its own id.
    let mut successors: Vec<(String, String)> = Vec::new();
    loop {
        let page = app.runs(&filter, &paging).await?;
        for run in page.items {
            if app.principal.may(JobsRead, &GrantScope::run(&run)) {
                let mut latest = run.id;
                for (origin, successor) in successors.into_iter().rev() {
                    if origin == latest {
                        latest = successor;
                    }
                }
                return Ok(app.run(latest));
            }
            if let Some(origin) = run.origin {
                successors.push((origin.run, run.id));
            }
        }
        let next = page
            .next
            .ok_or_else(|| ErrorKind::NotFound.error("there is no such job"))?;
        paging = Paging::default().cursor(next);
    }
}
