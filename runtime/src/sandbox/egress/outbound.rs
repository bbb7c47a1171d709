//! `wasi:http` for one instance.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::Frame;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use wasmtime_wasi_http::{Error as WasiError, RequestOptions, WasiBody, WasiHttpHooks};

use super::body::Bounded;
use super::{Allowed, Egress, Gateway, Incoming, Relay, Relayed, Relays};
use crate::sandbox::console::Console;
use crate::sandbox::recorded::{Inbox, Interest, Part, Recorder};
use crate::sandbox::{Grants, Scope};
use crate::{Error, ErrorKind, Result};

/// Of recorded requests, and again of others. If they counted together, whether a recorded request
/// is refused would depend on steps that a replay skips.
const MAX_OPEN_REQUESTS: usize = 16;

type Background = Box<dyn Future<Output = Result<(), WasiError>> + Send>;

/// One instance's way out: the hooks that `wasi:http` calls for each request.
pub struct Outbound {
    /// `None` between calls, and while a component starts or describes itself.
    pub scope: Option<Box<dyn Scope>>,
    /// The most that the guest may write to a body at once. Two such writes can be buffered.
    pub write_bytes: usize,
    shared: Arc<Shared>,
    /// The requests whose responses the guest has not taken, by their WASI resources.
    pending: HashMap<u32, Pending>,
    /// The request that the hook has just taken, which has no resource yet.
    last_request: Option<Pending>,
    relays: Relays,
}

/// Where a request that is not recorded goes.
enum Destination {
    Network(Allowed),
    Gateway(Gateway, Relay, Relayed),
}

#[derive(Default)]
struct Pending {
    /// `Some` for a recorded request, until its response has been taken.
    recorded: Option<(Interest, Option<OwnedSemaphorePermit>)>,
    /// Why it got no response.
    failure: Arc<Mutex<Option<Error>>>,
    /// The permit of a request that is not recorded, until its response has it. It is kept here so
    /// that the guest frees it at once by giving the request up; the request's task ends later.
    open: HeldPermit,
}

type HeldPermit = Arc<Mutex<Option<OwnedSemaphorePermit>>>;

/// What a request's future and its response's body need after the hook has returned.
struct Shared {
    egress: Arc<Egress>,
    grants: Arc<Grants>,
    console: Arc<Console>,
    /// A permit for each further request that may be opened.
    open: Arc<Semaphore>,
    /// The same, for recorded requests.
    open_recorded: Arc<Semaphore>,
    /// The last error that the guest has met, which it can ask for because `wasi:http` has only
    /// codes.
    failure: Mutex<Option<Error>>,
}

impl Outbound {
    pub fn new(egress: Arc<Egress>, grants: Arc<Grants>, console: Arc<Console>) -> Self {
        Self {
            scope: None,
            write_bytes: wasmtime_wasi_http::p2::DEFAULT_OUTGOING_BODY_CHUNK_SIZE,
            pending: HashMap::new(),
            last_request: None,
            relays: Relays::default(),
            shared: Arc::new(Shared {
                egress,
                grants,
                console,
                open: Arc::new(Semaphore::new(MAX_OPEN_REQUESTS)),
                open_recorded: Arc::new(Semaphore::new(MAX_OPEN_REQUESTS)),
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
        [&self.shared.open, &self.shared.open_recorded]
            .iter()
            .any(|permits| permits.available_permits() < MAX_OPEN_REQUESTS)
    }

    pub fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        self.scope.as_deref_mut()?.recorder()
    }

    /// As [`Outbound::recorder`], for a guest that is about to wait for its requests.
    pub fn recorder_for_wait(&mut self) -> Option<&mut dyn Recorder> {
        self.relays.end_burst();
        self.recorder()
    }

    /// Notes that the request which the hook has just taken has the resource `id`.
    pub fn name_last_request(&mut self, id: u32) {
        self.pending
            .extend(self.last_request.take().map(|request| (id, request)));
    }

    pub fn forget_request(&mut self, id: u32) {
        if let Some(pending) = self.pending.remove(&id) {
            pending.open.lock().take();
        }
    }

    /// Where the response arrives, if the request is a recorded one.
    pub fn inbox_of(&self, id: u32) -> Option<Inbox> {
        let (interest, _) = self.pending.get(&id)?.recorded.as_ref()?;
        Some(interest.inbox.clone())
    }

    /// The response to a recorded request, once its head or its failure has been delivered.
    pub fn take_recorded_response(
        &mut self,
        id: u32,
    ) -> Option<Result<http::Response<WasiBody>, WasiError>> {
        let first = self.inbox_of(id)?.take()?;
        let pending = self.pending.get_mut(&id)?;
        let (interest, open) = pending.recorded.take()?;
        // A pollable that the guest has of the response stays ready.
        interest.inbox.mark_begun();
        let head = match first {
            Part::Head(head) => head,
            Part::End(Err(error)) => return Some(Err(self.shared.report(error, &pending.failure))),
            Part::Chunk(_) | Part::End(Ok(())) => return Some(Err(WasiError::HttpProtocolError)),
        };
        let mut response =
            http::Response::new(self.shared.body_for_guest(interest.into_body(), open));
        *response.status_mut() = head.status;
        *response.headers_mut() = head.headers;
        Some(Ok(response))
    }

    /// Makes the reason why this request got no response the one that the guest can ask for.
    pub fn show_failure_of(&mut self, id: u32) {
        let failure = self
            .pending
            .get(&id)
            .and_then(|pending| pending.failure.lock().take());
        *self.shared.failure.lock() = failure;
    }

    /// Hands a request to the recorder.
    fn record(
        &mut self,
        request: http::Request<WasiBody>,
        timeout: Option<Duration>,
    ) -> Option<(Interest, Option<OwnedSemaphorePermit>)> {
        let open = count_open(&self.shared.open_recorded);
        let recorder = self.recorder()?;
        let interest = Inbox::open(recorder.replay());
        match &open {
            Ok(_) => recorder.open_request(request, timeout, interest.inbox.clone()),
            Err(error) => interest.inbox.deliver(Part::End(Err(error.clone()))),
        }
        Some((interest, open.ok()))
    }

    /// Checks a request now, and returns the future that sends it once the output gate opens.
    fn start(
        &mut self,
        mut request: http::Request<WasiBody>,
        timeout: Option<Duration>,
        open: HeldPermit,
    ) -> Result<impl Future<Output = Result<http::Response<WasiBody>>> + use<>> {
        let shared = self.shared.clone();
        let durable = self.scope()?.before_output()?;
        self.check_isolation()?;
        let destination = match self.scope()?.gateway(request.method(), request.uri())? {
            Some(gateway) => {
                let (relay, relayed) = self.relays.open();
                Destination::Gateway(gateway, relay, relayed)
            }
            None => {
                if let Some(trace) = self.scope()?.trace() {
                    trace.pass_on(request.headers_mut());
                }
                Destination::Network(Egress::check(&shared.grants, &request.uri().to_string())?)
            }
        };
        *open.lock() = Some(count_open(&shared.open)?);
        Ok(async move {
            durable.wait().await?;
            let (head, body) = request.into_parts();
            let body = body.map_err(|error| {
                ErrorKind::HttpFailed.error(format!("the request's body broke off: {error}"))
            });
            let body = Bounded::new(body, &shared.grants);
            let response = match destination {
                Destination::Network(url) => {
                    let request = http::Request::from_parts(head, reqwest::Body::wrap(body));
                    let egress = &shared.egress;
                    egress
                        .send_within(&shared.grants, url, request, timeout)
                        .await?
                }
                Destination::Gateway(gateway, relay, relayed) => {
                    let body = BodyExt::collect(body).await?.to_bytes();
                    gateway(http::Request::from_parts(head, body), relay);
                    relayed.response(timeout).await?
                }
            };
            Ok(response.map(|body| {
                let body = Bounded::new(body, &shared.grants).boxed_unsync();
                let permit = open.lock().take();
                shared.body_for_guest(body, permit)
            }))
        })
    }
}

/// Counts a request as open until the permit is dropped.
fn count_open(permits: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit> {
    permits.clone().try_acquire_owned().map_err(|_| {
        let message = format!(
            "{MAX_OPEN_REQUESTS} requests are open already; finish or drop a response first"
        );
        ErrorKind::LimitExceeded.error(message)
    })
}

impl Shared {
    /// Keeps an error in `slot`, and gives the nearest `wasi:http` code.
    fn report(&self, error: Error, slot: &Mutex<Option<Error>>) -> WasiError {
        let code = match error.kind() {
            ErrorKind::EgressDenied | ErrorKind::Forbidden | ErrorKind::ActorIsolated => {
                self.console.note(&error);
                WasiError::HttpRequestDenied
            }
            ErrorKind::Timeout => WasiError::HttpResponseTimeout,
            _ => WasiError::InternalError(Some(error.to_string())),
        };
        *slot.lock() = Some(error);
        code
    }

    /// A poll takes one frame from each body. So an empty frame goes before a failure, and the
    /// failure's reason is kept only when the guest reads that body, whatever fails beside it.
    fn body_for_guest(
        self: &Arc<Self>,
        body: Incoming,
        open: Option<OwnedSemaphorePermit>,
    ) -> WasiBody {
        let shared = self.clone();
        let frames = BodyStream::new(body).flat_map(|frame| {
            let warning = frame.is_err().then(|| Ok(Frame::data(Bytes::new())));
            stream::iter(warning.into_iter().chain([frame]))
        });
        let frames = frames.map(move |frame| {
            let _counts_as_open = &open;
            frame.map_err(|error| shared.report(error, &shared.failure))
        });
        StreamBody::new(frames).boxed_unsync()
    }
}

impl WasiHttpHooks for Outbound {
    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        self.write_bytes
    }

    fn send_request(
        &mut self,
        request: http::Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Background,
    ) -> Box<dyn Future<Output = Result<(http::Response<WasiBody>, Background), WasiError>> + Send>
    {
        let timeout = options.and_then(|options| options.first_byte_timeout);
        let mut pending = Pending::default();
        if self.recorder().is_some() {
            pending.recorded = self.record(request, timeout);
            self.last_request = Some(pending);
            return Box::new(std::future::pending());
        }
        let shared = self.shared.clone();
        let failure = pending.failure.clone();
        let open = pending.open.clone();
        self.last_request = Some(pending);
        let started = self.start(request, timeout, open.clone());
        Box::new(async move {
            let response = match started {
                Ok(sending) => sending.await,
                Err(error) => Err(error),
            };
            open.lock().take();
            let response = response.map_err(|error| shared.report(error, &failure))?;
            let no_background: Background = Box::new(std::future::ready(Ok(())));
            Ok((response, no_background))
        })
    }
}
