//! Finding a job or an artifact among the runs that a principal can reach.

use crate::Capability::{JobsRead, RunsRead};
use crate::access::Scope;
use crate::{App, ErrorKind, Paging, Result, Run, RunFilter, blobs};

/// The newest run of that job id that the principal can reach, or the run that an operator has put in its place.
pub async fn run_of_job(app: &App, job_id: &str) -> Result<Run> {
    let filter = RunFilter::default().job_id(job_id);
    let mut paging = Paging::default().limit(1);
    // The newer runs that were made from another, as that one's id and their own.
    let mut successors: Vec<(String, String)> = Vec::new();
    loop {
        let page = app.runs(&filter, &paging).await?;
        for run in page.items {
            if app.principal.may(JobsRead, &Scope::run(&run)) {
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

/// Checks that the principal can read a run that refers to the artifact.
///
/// One that a guest or a client stored belongs to no run, and needs a grant for the whole app.
pub async fn require_artifact(app: &App, digest: &str) -> Result<()> {
    let principal = &app.principal;
    if principal.may(RunsRead, &Scope::default()) {
        return Ok(());
    }
    if digest.len() != 64 || !digest.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(
            ErrorKind::NotFound.error("there is no such artifact; a digest is 64 hex digits")
        );
    }
    let any_own_run = Scope {
        run_owner: Some(principal.name.clone()),
        ..Scope::default()
    };
    if principal.may(RunsRead, &any_own_run)
        && blobs::is_pinned(&app.parts().cells, app.name(), digest).await?
    {
        return Ok(());
    }
    let mut paging = Paging::default();
    loop {
        let page = app
            .parts()
            .runs
            .referring_to(app.name(), digest, &paging)
            .await?;
        if page
            .items
            .iter()
            .any(|run| principal.may(RunsRead, &Scope::run(run)))
        {
            return Ok(());
        }
        match page.next {
            Some(next) => paging = Paging::default().cursor(next),
            None => {
                return app
                    .refuse(RunsRead, &format!("{}/artifacts/{digest}", app.name()))
                    .await;
            }
        }
    }
}
