//! The way of a request: to its app, through that app's limits, and to what answers it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt};
use http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ORIGIN, SEC_WEBSOCKET_ACCEPT,
    SEC_WEBSOCKET_EXTENSIONS, SEC_WEBSOCKET_PROTOCOL,
};
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use hyper::body::Incoming;
use parking_lot::Mutex;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::body::{Fault, RequestBody};
use super::handler::{Invocation, SLOT_TIMEOUT, reuse_key};
use super::handover::{self, Handover, SocketHandover};
use super::scope::WebRequest;
use super::visitor::{TrustedProxies, Visitor, network_of};
use super::{cors, files};
use crate::app::{Class, Site};
use crate::base::rate::RateLimiter;
use crate::base::shares::{Permit, SharedPool, share_of};
use crate::base::text;
use crate::cell::{CellId, Kind};
use crate::manifest::WEB_CLASS;
use crate::telemetry::{Span, SpanKind, Trace};
use crate::{App, Error, ErrorKind, Result, Runtime, User};

/// Completes a WebSocket's handshake, given the head of its request.
pub type SocketOpener =
    Box<dyn Fn(SocketHandover, Parts) -> BoxFuture<'static, Result<Response>> + Send + Sync>;

/// Answers the requests to all apps' own routes.
pub struct Gateway {
    runtime: Runtime,
    pub proxies: TrustedProxies,
    open_socket: SocketOpener,
    /// Cancelled when the server begins to stop, which cuts feeds off.
    draining: CancellationToken,
    /// By app, its share of the slots, of which each address has a share in turn.
    slots_by_address: Mutex<HashMap<String, SharedPool>>,
}

/// A request that has found its app.
struct Routed {
    app: App,
    site: Arc<Site>,
    address: IpAddr,
    head: Parts,
}

impl Gateway {
    pub fn new(
        runtime: Runtime,
        proxies: TrustedProxies,
        open_socket: SocketOpener,
        draining: CancellationToken,
    ) -> Self {
        Self {
            runtime,
            proxies,
            open_socket,
            draining,
            slots_by_address: Mutex::default(),
        }
    }

    /// Answers a request that came on a connection from `peer`.
    pub async fn respond(&self, request: http::Request<Incoming>, peer: IpAddr) -> Response {
        let (head, body) = request.into_parts();
        match self.route(head, peer) {
            Ok(routed) => self.respond_as_app(routed, body).await,
            Err(error) => {
                if is_hidden(&error) {
                    tracing::warn!("a request finds no app: {error}");
                }
                for_visitor(error).into_response()
            }
        }
    }

    fn route(&self, mut head: Parts, peer: IpAddr) -> Result<Routed> {
        let parts = &self.runtime.0;
        if let Some(node) = &parts.node {
            node.check_ready()?;
        }
        let visitor = Visitor::identify(&mut head, peer, &self.proxies)?;
        let (deployment, site) = parts.apps.at_host(&visitor.host)?;
        head.headers.remove(handover::HEADER);
        Ok(Routed {
            app: self.runtime.app(&deployment.app),
            site,
            address: visitor.address,
            head,
        })
    }

    /// Answers, and does what every response of an app needs: CORS, its metrics and its span.
    async fn respond_as_app(&self, mut routed: Routed, body: Incoming) -> Response {
        let parts = &self.runtime.0;
        let began = Instant::now();
        let tracer = &parts.apps.host_config().tracer;
        let parent = trace_of(&routed.head.headers);
        routed.app.trace = tracer.begin(parent.as_ref(), text::random_id);

        let result = self.answer(&routed, body).await;
        let error = result.as_ref().err().cloned();
        let mut response = result.unwrap_or_else(|error| for_visitor(error).into_response());
        let Routed {
            app, site, head, ..
        } = routed;
        if let Some(cors) = &site.settings.cors {
            let origin = head.headers.get(ORIGIN).cloned();
            cors::add_headers(cors, origin, response.headers_mut());
        }

        let status = response.status().as_u16();
        let duration = began.elapsed();
        let method = head.method.as_str();
        let path = head.uri.path();
        site.meters.count(status, duration);
        tracing::debug!(target: "web", app = app.name(), method, path, status, ?duration);
        if let Some(own) = app.trace.clone() {
            let ended_ms = parts.cells.clock.now().unix_ms();
            let started_ms = ended_ms.saturating_sub(duration.as_millis() as u64);
            tracer.emit(|| Span {
                name: text::excerpt(method, 16),
                kind: SpanKind::Request,
                own,
                parent: parent.map(|trace| trace.span_id),
                started_at: crate::Timestamp::from_unix_ms(started_ms),
                duration,
                attributes: json!({
                    "torpor.app": app.name(),
                    "http.request.method": text::excerpt(method, 16),
                    "url.path": text::excerpt(path, 256),
                    "http.response.status_code": status,
                }),
                error: error.filter(|_| status >= 500),
            });
        }
        response
    }

    async fn answer(&self, routed: &Routed, body: Incoming) -> Result<Response> {
        let Routed { site, head, .. } = routed;
        self.admit(&site.by_address, network_of(routed.address), "address")?;
        if site.settings.cors.is_some()
            && let Some(response) = cors::preflight(head)
        {
            return Ok(response);
        }
        if let Some(response) = files::serve(site, head).await? {
            return Ok(response);
        }
        let response = match &site.handler {
            Some(handler) => self.ask_handler(routed, handler, body).await?,
            None => files::no_such_file().into_response(),
        };
        if response.status() == StatusCode::NOT_FOUND
            && files::wants_page(head)
            && let Some(page) = files::fallback(site, &head.headers).boxed().await?
        {
            return Ok(page);
        }
        Ok(response)
    }

    fn admit(
        &self,
        limiter: &Option<RateLimiter>,
        client: impl std::hash::Hash,
        what: &str,
    ) -> Result<()> {
        let Some(limiter) = limiter else {
            return Ok(());
        };
        let now = self.runtime.0.cells.clock.monotonic();
        limiter.admit(client, now).map_err(|wait| {
            let seconds = wait.as_secs_f64().ceil() as u64;
            let message = format!(
                "this {what} has made more requests than the app's `rate_limit` allows; \
                 try again in {seconds} s"
            );
            let error = ErrorKind::Overloaded.error(message);
            error.with_retry_after(Duration::from_secs(seconds))
        })
    }

    async fn ask_handler(
        &self,
        routed: &Routed,
        handler: &Arc<Class>,
        body: Incoming,
    ) -> Result<Response> {
        let Routed {
            app,
            site,
            address,
            head,
        } = routed;
        let clock = app.parts().cells.clock.clone();
        let body = RequestBody::new(body, site.settings.max_body_bytes, clock)?;
        let source = CellId::new(Kind::App, app.name(), WEB_CLASS, "handler");
        app.parts().cells.halts.check(&source)?;
        let user = app
            .authenticate(&head.method, &head.headers)
            .boxed()
            .await?;
        if let Some(user) = &user {
            self.admit(&site.by_user, &user.id, "user")?;
        }
        let request_fault = Fault::default();
        let mut request = http::Request::new(body.for_guest(&request_fault).await?);
        *request.method_mut() = head.method.clone();
        *request.uri_mut() = head.uri.clone();
        *request.headers_mut() = head.headers.clone();

        let reuse_key = reuse_key(site.settings.reuse, user.as_ref(), *address, &head.headers);
        let scope = Arc::new(WebRequest {
            app: app.for_user(user.as_ref()),
            user,
            handler: handler.clone(),
            source,
            client_address: *address,
            last_event_id: header(&head.headers, "last-event-id").map(String::from),
            handovers: Default::default(),
        });
        let invocation = Invocation {
            scope: scope.clone(),
            request,
            reuse_key,
            slots: self.take_slots(app.name(), *address).await?,
        };
        let result = invocation.respond().await;
        // Whatever the handler made of a body that broke off, the client is told why it did.
        if let Some(error) = request_fault.get() {
            return Err(error.clone());
        }
        let mut response = result?.map(Body::new);
        match scope.handovers.take(response.headers_mut()) {
            Some(handover) => {
                let headers = response.into_parts().0.headers;
                let handing_over = self.hand_over(handover, scope.user.as_ref(), head, headers);
                handing_over.boxed().await.inspect_err(|error| {
                    if is_hidden(error) {
                        scope.log(error);
                    }
                })
            }
            None => Ok(response),
        }
    }

    /// Waits for a slot of the app's share, within the address's share of that.
    async fn take_slots(&self, app: &str, address: IpAddr) -> Result<[Permit; 2]> {
        let of_all_apps = &self.runtime.0.handlers.slots;
        let of_app = self
            .slots_by_address
            .lock()
            .entry(app.into())
            .or_insert_with(|| SharedPool::new(share_of(of_all_apps.capacity(), 0)))
            .clone();
        let take = async {
            let for_address = of_app.take(&network_of(address).to_string()).await?;
            Ok([for_address, of_all_apps.take(app).await?])
        };
        let taken = tokio::time::timeout(SLOT_TIMEOUT, take).await;
        taken.unwrap_or_else(|_| {
            Err(ErrorKind::Overloaded.error("too many requests are under way; try again"))
        })
    }

    /// The response of the socket or the feed, with the headers that the handler has added.
    async fn hand_over(
        &self,
        handover: Handover,
        user: Option<&User>,
        head: &Parts,
        mut added: HeaderMap,
    ) -> Result<Response> {
        let mut response = match handover {
            Handover::Socket(socket) => (self.open_socket)(socket, head.clone()).await?,
            Handover::Feed(run, options) => {
                let stop = self.end_of_access(user);
                let feed = run.feed_response(options).await?;
                feed.map(|chunks| Body::from_stream(cut_off_at(chunks, stop)))
            }
        };
        let headers = response.headers_mut();
        let not_the_handlers = [
            CONTENT_ENCODING,
            CONTENT_LENGTH,
            CONTENT_TYPE,
            SEC_WEBSOCKET_ACCEPT,
            SEC_WEBSOCKET_EXTENSIONS,
            SEC_WEBSOCKET_PROTOCOL,
        ];
        for name in not_the_handlers.iter().chain(headers.keys()) {
            added.remove(name);
        }
        headers.extend(added);
        Ok(response)
    }

    /// Completes when the server begins to stop, or the user's token expires.
    fn end_of_access(&self, user: Option<&User>) -> BoxFuture<'static, Error> {
        let draining = self.draining.child_token();
        let clock = self.runtime.0.cells.clock.clone();
        let expiry = handover::expiry(clock, user.map(|user| user.expires_at));
        Box::pin(async move {
            tokio::select! {
                () = draining.cancelled() => Error::stopping(),
                () = expiry => ErrorKind::Unauthorized.error("the user's token has expired"),
            }
        })
    }
}

/// Fails the stream once `stop` completes, so that its client knows that it must resume.
fn cut_off_at<T>(
    items: BoxStream<'static, Result<T>>,
    stop: BoxFuture<'static, Error>,
) -> impl Stream<Item = Result<T>> {
    let mut items = items.take_until(stop);
    stream::poll_fn(move |context| {
        let item = ready!(items.poll_next_unpin(context));
        Poll::Ready(item.or_else(|| items.take_result().map(Err)))
    })
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let value = headers.get(name)?.to_str().ok()?.trim();
    (!value.is_empty()).then_some(value)
}

fn trace_of(headers: &HeaderMap) -> Option<Trace> {
    let state = header(headers, "tracestate").unwrap_or_default();
    Trace::parse(header(headers, "traceparent")?, state)
}

/// A server's error may hold a guest's output or an operator's settings, so only its code is shown.
fn is_hidden(error: &Error) -> bool {
    error.kind().http_status() >= 500
}

fn for_visitor(error: Error) -> Error {
    if !is_hidden(&error) {
        return error;
    }
    error
        .kind()
        .error("the app could not answer; its log says why")
}
