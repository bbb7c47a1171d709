//! The HTTP API. `docs/http.md` lists the routes.

mod access;
mod actors;
mod agents;
mod apps;
mod extract;
mod history;
mod live;
mod mcp;
mod problem;
mod runs;
mod server;
mod sse;
mod topics;
mod websocket;

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::access::Access;
pub use self::server::serve;
use crate::{ErrorKind, Page, Runtime};

/// The request bodies that are in memory at once.
const MAX_BODY_BYTES: usize = 1 << 30;

#[derive(Clone)]
struct Api {
    runtime: Runtime,
    body_room: Arc<Semaphore>,
    /// Cancelled when the server begins to stop, which ends long waits and streams.
    draining: CancellationToken,
    /// The WebSockets, which outlive their HTTP connections.
    sockets: TaskTracker,
}

fn router(runtime: Runtime, draining: CancellationToken, sockets: TaskTracker) -> Router {
    Router::new()
        .route("/healthz", get(async |State(api): State<Api>| api.runtime.0.cells.health().map(|()| "ok\n")))
        .merge(apps::routes())
        .merge(actors::routes())
        .merge(history::routes())
        .merge(live::routes())
        .merge(runs::routes())
        .merge(agents::routes())
        .merge(mcp::routes())
        .merge(topics::routes())
        .fallback(async || ErrorKind::NotFound.error("there is no such route; a `/` in a name must be written `%2F`"))
        .method_not_allowed_fallback(async || {
            ErrorKind::MethodNotAllowed.error("this route takes another HTTP method; see the Allow header")
        })
        .with_state(Api { runtime, draining, sockets, body_room: Arc::new(Semaphore::new(MAX_BODY_BYTES)) })
}

/// A list that is short enough to have one page.
fn whole<T>(items: Vec<T>) -> Json<Page<T>> {
    Json(Page { items, next: None })
}
