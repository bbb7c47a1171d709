//! `wasi:http` for one instance.

use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use wasmtime_wasi_http::{Error as WasiError, RequestOptions, WasiBody, WasiHttpHooks};

use super::Egress;
use super::body::Bounded;
use crate::sandbox::console::Console;
use crate::sandbox::{Grants, Scope};
use crate::{Error, ErrorKind, Result};

const MAX_OPEN_REQUESTS: usize = 16;

type Background = Box<dyn Future<Output = Result<(), WasiError>> + Send>;

/// One instance's way out: the hooks that `wasi:http` calls for each request.
pub struct Outbound {
    /// `None` between calls, and while a component starts or describes itself.
    pub scope: Option<Box<dyn Scope>>,
    shared: Arc<Shared>,
}

/// What a request's future and its response's body need after the hook has returned.
struct Shared {
    egress: Arc<Egress>,
    grants: Arc<Grants>,
    console: Arc<Console>,
    /// A permit for each further request that may be opened.
    open: Arc<Semaphore>,
    /// The last error, which the guest can ask for because `wasi:http` has only codes.
    failure: Mutex<Option<Error>>,
}

impl Outbound {
    pub fn new(egress: Arc<Egress>, grants: Arc<Grants>, console: Arc<Console>) -> Self {
        let open = Arc::new(Semaphore::new(MAX_OPEN_REQUESTS));
        Self {
            scope: None,
            shared: Arc::new(Shared {
                egress,
                grants,
                console,
                open,
                failure: Mutex::default(),
            }),
        }
    }

    pub fn scope(&mut self) -> Result<&mut dyn Scope> {
        let refused = || {
            ErrorKind::Forbidden
                .error("a component can reach nothing while it starts; do this in a method")
        };
        self.scope.as_deref_mut().ok_or_else(refused)
    }

    pub fn check_isolation(&self) -> Result<()> {
        self.shared
            .egress
            .isolation
            .check(self.shared.console.source())
    }

    pub fn take_failure(&self) -> Option<Error> {
        self.shared.failure.lock().take()
    }

    pub fn has_open_requests(&self) -> bool {
        self.shared.open.available_permits() < MAX_OPEN_REQUESTS
    }

    /// Checks a request now, and returns the future that sends it once the output gate opens.
    fn start(
        &mut self,
        mut request: http::Request<WasiBody>,
        options: Option<RequestOptions>,
    ) -> Result<impl Future<Output = Result<http::Response<WasiBody>>> + use<>> {
        let shared = self.shared.clone();
        let durable = self.scope()?.before_output()?;
        self.check_isolation()?;
        if let Some(trace) = self.scope()?.trace() {
            trace.pass_on(request.headers_mut());
        }
        let url = Egress::check(&shared.grants, &request.uri().to_string())?;
        let origin = url.0.origin().ascii_serialization();
        let open = shared.open.clone().try_acquire_owned().map_err(|_| {
            let message = format!(
                "{MAX_OPEN_REQUESTS} requests are open already; finish or drop a response first"
            );
            ErrorKind::LimitExceeded.error(message)
        })?;
        let timeout = options
            .and_then(|options| options.first_byte_timeout)
            .unwrap_or(Duration::MAX);
        Ok(async move {
            durable.wait().await?;
            let request = request.map(|body| {
                let body = body.map_err(|error| {
                    ErrorKind::HttpFailed.error(format!("the request's body broke off: {error}"))
                });
                reqwest::Body::wrap(Bounded::new(body, &shared.grants, None))
            });
            let sending = shared.egress.send(&shared.grants, url, request);
            let Ok(response) = tokio::time::timeout(timeout, sending).await else {
                return Err(ErrorKind::Timeout.error(format!(
                    "{origin} did not answer within the request's time-out of {timeout:?}"
                )));
            };
            Ok(response?.map(|body| {
                let body = Bounded::new(body, &shared.grants, Some(open));
                body.map_err(move |error| shared.report(error))
                    .boxed_unsync()
            }))
        })
    }
}

impl Shared {
    /// Keeps an error for the guest to ask for, and gives the nearest `wasi:http` code.
    fn report(&self, error: Error) -> WasiError {
        let code = match error.kind() {
            ErrorKind::EgressDenied | ErrorKind::Forbidden | ErrorKind::ActorIsolated => {
                self.console.note(&error);
                WasiError::HttpRequestDenied
            }
            ErrorKind::Timeout => WasiError::HttpResponseTimeout,
            _ => WasiError::InternalError(Some(error.to_string())),
        };
        *self.failure.lock() = Some(error);
        code
    }
}

impl WasiHttpHooks for Outbound {
    fn send_request(
        &mut self,
        request: http::Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Background,
    ) -> Box<dyn Future<Output = Result<(http::Response<WasiBody>, Background), WasiError>> + Send>
    {
        let shared = self.shared.clone();
        let started = self.start(request, options);
        Box::new(async move {
            let response = match started {
                Ok(sending) => sending.await,
                Err(error) => Err(error),
            };
            let response = response.map_err(|error| shared.report(error))?;
            let no_background: Background = Box::new(std::future::ready(Ok(())));
            Ok((response, no_background))
        })
    }
}
