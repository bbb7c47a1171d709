//! The HTTP API and the dashboard. `/openapi.json` lists the routes.
//!
//! `server` accepts connections and `connection` serves each. `router` takes a request through its
//! route's guard (`access`), in a cluster to the node that owns its cell (`forward`), and then to
//! its handler in `routes`. Handlers read requests with `extract`, `target` and `body`, and
//! `openapi` describes each route from its handler's types.
//!
//! - Responses: `problem` for errors, `sse` and `websocket` for live ones, `wait` for those that
//!   wait for a run, and `response` for the rest.
//! - `web` serves the connections of the listener for apps' own routes, each a `visitor_stream`.
//! - `peers` has the routes that only other nodes use.

mod access;
mod body;
mod connection;
mod extract;
mod forward;
mod openapi;
mod peers;
mod problem;
mod response;
mod router;
mod routes;
mod server;
mod sse;
mod target;
mod visitor_stream;
mod wait;
mod web;
mod websocket;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::access::Access;
use self::access::Guard;
use self::router::Routes;
pub use self::server::{Listeners, serve, serve_on};
pub use self::web::WebOptions;
use crate::base::limits::Limits;
use crate::base::shares::SharedPool;
use crate::{Error, ErrorKind, Limit, Runtime};

/// The total size of the request bodies that may be in memory at once.
const MAX_BODY_BYTES: usize = 1 << 30;

/// The state that all handlers share.
#[derive(Clone)]
struct Api(Arc<Shared>);

struct Shared {
    runtime: Runtime,
    access: Access,
    /// The OpenAPI description, as JSON.
    description: String,
    /// The memory for request bodies, of which each app has a share.
    body_memory: SharedPool,
    /// Cancelled when the server begins to stop, which ends long waits and streams.
    draining: CancellationToken,
    /// The tasks of open WebSockets, which outlive their HTTP connections.
    sockets: TaskTracker,
}

impl std::ops::Deref for Api {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Api {
    /// The server's limits.
    fn limits(&self) -> &Limits {
        &self.runtime.0.apps.host_config().limits
    }
}

/// Returns the routes of the API, and the state that they share.
fn build_router(
    runtime: Runtime,
    access: Access,
    draining: CancellationToken,
    sockets: TaskTracker,
) -> (Router, Api) {
    let mut routes = Routes::default();
    routes::add_all(&mut routes);
    peers::add(&mut routes);
    web::add(&mut routes);
    let (router, description) = routes.finish();
    let limits = &runtime.0.apps.host_config().limits;
    let largest_body = limits.get(Limit::ComponentSize) as usize;
    let shared = Shared {
        runtime,
        access,
        description,
        body_memory: SharedPool::with_least_share(MAX_BODY_BYTES, largest_body),
        draining,
        sockets,
    };
    let api = Api(Arc::new(shared));
    let router = router
        .fallback(unknown_route)
        .method_not_allowed_fallback(wrong_method)
        .with_state(api.clone());
    (router, api)
}

/// Only a client with a valid token is told that a route does not exist.
async fn unknown_route(State(api): State<Api>, request: Request) -> Error {
    let (mut head, _) = request.into_parts();
    match api.check_access(Guard::AnyToken, &mut head).await {
        Err(error) if error.kind() != ErrorKind::InvalidRequest => error,
        _ => ErrorKind::NotFound
            .error("there is no such route; a `/` in a name must be written `%2F`"),
    }
}

async fn wrong_method() -> Error {
    ErrorKind::MethodNotAllowed.error("this route takes another HTTP method; see the Allow header")
}
