//! `wasi:http` for one instance.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use wasmtime_wasi_http::{Error as WasiError, RequestOptions, WasiBody, WasiHttpHooks};

use super::{Egress, failed};
use crate::sandbox::logs::Console;
use crate::sandbox::{Grants, Scope};
use crate::{Error, ErrorKind, Limit, Result};

const MAX_OPEN_REQUESTS: usize = 16;

type Background = Box<dyn Future<Output = Result<(), WasiError>> + Send>;

pub struct Outbound {
    /// `None` between calls, and while a component starts or describes itself.
    pub scope: Option<Box<dyn Scope>>,
    shared: Arc<Shared>,
}

struct Shared {
    egress: Arc<Egress>,
    grants: Arc<Grants>,
    console: Arc<Console>,
    open: Arc<Semaphore>,
    failure: Mutex<Option<Error>>,
}

impl Outbound {
    pub fn new(egress: Arc<Egress>, grants: Arc<Grants>, console: Arc<Console>) -> Self {
        let open = Arc::new(Semaphore::new(MAX_OPEN_REQUESTS));
        Self { scope: None, shared: Arc::new(Shared { egress, grants, console, open, failure: Mutex::default() }) }
    }

    pub fn scope(&mut self) -> Result<&mut dyn Scope> {
        let refused =
            || ErrorKind::Forbidden.error("a component can reach nothing while it starts; do this in a method");
        self.scope.as_deref_mut().ok_or_else(refused)
    }

    pub fn take_failure(&self) -> Option<Error> {
        self.shared.failure.lock().take()
    }

    pub fn has_open_requests(&self) -> bool {
        self.shared.open.available_permits() < MAX_OPEN_REQUESTS
    }

    fn start(
        &mut self,
        request: http::Request<WasiBody>,
        options: Option<RequestOptions>,
    ) -> Result<impl Future<Output = Result<http::Response<WasiBody>>> + use<>> {
        let shared = self.shared.clone();
        let durable = self.scope()?.before_output()?;
        let url = Egress::check(&shared.grants, &request.uri().to_string())?;
        let origin = url.0.origin().ascii_serialization();
        let open = shared.open.clone().try_acquire_owned().map_err(|_| {
            let message = format!("{MAX_OPEN_REQUESTS} requests are open already; finish or drop a response first");
            ErrorKind::LimitExceeded.error(message)
        })?;
        let patience = options.and_then(|options| options.first_byte_timeout).unwrap_or(std::time::Duration::MAX);
        Ok(async move {
            durable.wait().await?;
            let request = request.map(|body| {
                let body =
                    body.map_err(|error| ErrorKind::HttpFailed.error(format!("the request's body broke off: {error}")));
                reqwest::Body::wrap(Bounded::new(body, &shared, None))
            });
            let response = tokio::time::timeout(patience, shared.egress.send(url, request)).await.map_err(|_| {
                ErrorKind::Timeout
                    .error(format!("{origin} did not answer within the request's time-out of {patience:?}"))
            })??;
            Ok(http::Response::from(response).map(|body| {
                let body = Bounded::new(body.map_err(move |error| failed(&origin, error)), &shared, Some(open));
                body.map_err(move |error| shared.report(error)).boxed_unsync()
            }))
        })
    }
}

impl Shared {
    /// Keeps an error for the guest to ask for, and gives the nearest `wasi:http` code.
    fn report(&self, error: Error) -> WasiError {
        let code = match error.kind() {
            ErrorKind::EgressDenied | ErrorKind::Forbidden => {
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
    ) -> Box<dyn Future<Output = Result<(http::Response<WasiBody>, Background), WasiError>> + Send> {
        let (shared, started) = (self.shared.clone(), self.start(request, options));
        Box::new(async move {
            let response = async { started?.await }.await.map_err(|error| shared.report(error))?;
            Ok((response, Box::new(std::future::ready(Ok(()))) as Background))
        })
    }
}

/// A body that fails once it has passed the size limit.
struct Bounded<B> {
    /// Behind a mutex only because the client wants a body that is `Sync`.
    body: Mutex<B>,
    bytes: usize,
    grants: Arc<Grants>,
    /// Counts the request as open until its response is dropped.
    _open: Option<OwnedSemaphorePermit>,
}

impl<B> Bounded<B> {
    fn new(body: B, shared: &Shared, open: Option<OwnedSemaphorePermit>) -> Self {
        Self { body: Mutex::new(body), bytes: 0, grants: shared.grants.clone(), _open: open }
    }
}

impl<B: Body<Data = Bytes, Error = Error> + Unpin> Body for Bounded<B> {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>>>> {
        let frame = std::task::ready!(Pin::new(self.body.get_mut()).poll_frame(context));
        Poll::Ready(frame.map(|frame| {
            let frame = frame?;
            self.bytes += frame.data_ref().map_or(0, Bytes::len);
            self.grants.limits.check(Limit::HttpBodySize, self.bytes, "an HTTP body").map(|()| frame)
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.body.lock().is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.lock().size_hint()
    }
}
