//! The `wait` parameter, which holds a response back until a run ends.

use std::time::Duration;

use axum::Json;
use axum::extract::FromRequestParts;
use http::StatusCode;
use http::header::LOCATION;
use http::request::Parts;
use serde::Deserialize;

use super::Api;
use super::extract::Query;
use super::openapi::{Described, Operation};
use super::response::CustomResponse;
use super::target::AppTarget;
use crate::base::limits::parse_duration;
use crate::{App, Capability, Error, ErrorKind, Result, Run, RunInfo};

const MAX_WAIT: Duration = Duration::from_secs(3600);

/// How long a request is willing to wait for the end of one of the app's runs.
pub struct RunWait {
    timeout: Duration,
    app: App,
    api: Api,
}

#[derive(Deserialize, schemars::JsonSchema)]
struct WaitQuery {
    /// How long to wait for the run's end, as in `30s`.
    wait: Option<String>,
}

impl Described for RunWait {
    fn describe(operation: &mut Operation) {
        operation.query::<WaitQuery>();
    }
}

impl FromRequestParts<Api> for RunWait {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let AppTarget(app, ..) = AppTarget::from_request_parts(parts, api).await?;
        let Query(WaitQuery { wait }) = Query::from_request_parts(parts, api).await?;
        let timeout = match wait {
            Some(wait) => parse_duration(&wait).map_err(|error| error.context("`wait`"))?,
            None => Duration::ZERO,
        };
        Ok(Self {
            timeout: timeout.min(MAX_WAIT),
            app,
            api: api.clone(),
        })
    }
}

impl RunWait {
    pub fn app(&self) -> &App {
        &self.app
    }

    /// Waits until the run ends, the time is up or the server begins to stop, and returns the run
    /// as it then is. Fails if the principal loses `capability` meanwhile.
    pub async fn until_ended(&self, run: &Run, capability: Capability) -> Result<RunInfo> {
        let waited = tokio::select! {
            biased;
            waited = self.api.draining.run_until_cancelled(run.wait(self.timeout)) => waited,
            error = run.access_lost(capability) => return Err(error),
        };
        match waited {
            Some(info) => info,
            None => run.info().await,
        }
    }

    /// Waits for a run that the request has started, and makes the response.
    pub async fn respond_to_start(&self, mut info: RunInfo) -> Result<CustomResponse<RunInfo>> {
        if !self.timeout.is_zero() && !info.status.has_ended() {
            let run = self.app.run(&info.id);
            match self.until_ended(&run, Capability::RunsStart).await {
                Ok(later) => {
                    info = RunInfo {
                        queued: info.queued,
                        ..later
                    }
                }
                // The principal has lost access, but the run was started, so an error would
                // mislead. The client gets the run as it was at its start.
                Err(error)
                    if matches!(error.kind(), ErrorKind::Unauthorized | ErrorKind::Forbidden) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(self.respond_now(info))
    }

    /// Makes the response for a run that the request has started, without waiting.
    pub fn respond_now(&self, info: RunInfo) -> CustomResponse<RunInfo> {
        let status = if info.status.has_ended() {
            StatusCode::OK
        } else {
            StatusCode::ACCEPTED
        };
        let location = format!("/v1/apps/{}/runs/{}", self.app.name(), info.id);
        CustomResponse::new((status, [(LOCATION, location)], Json(info)))
    }
}
