//! Routes that erase an actor or a run, and delete an app. Each answers once that is done.

use http::StatusCode;

use crate::Capability::DataErase;
use crate::Result;
use crate::api::access::Guard;
use crate::api::body::TextBody;
use crate::api::router::Routes;
use crate::api::target::{ActorTarget, AppTarget, RunTarget};

pub fn add(routes: &mut Routes) {
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/erase",
        DataErase,
        "Erase an actor with all that is about it",
        erase_actor,
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/erase",
        DataErase,
        "Erase a run and its descendants",
        erase_run,
    );
    routes.delete(
        "/v1/apps/{app}",
        Guard::ServerAdmin,
        "Delete an app with all its data",
        delete_app,
    );
}

/// Any body is read, since the connection could not be used again otherwise.
async fn erase_actor(ActorTarget(actor, _): ActorTarget, _: TextBody) -> Result<StatusCode> {
    actor.erase().await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn erase_run(RunTarget(run, _): RunTarget, _: TextBody) -> Result<StatusCode> {
    run.erase().await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn delete_app(AppTarget(app, ..): AppTarget) -> Result<StatusCode> {
    app.delete().await?;
    Ok(StatusCode::NO_CONTENT)
}
