//! The HTTP API. `docs/http.md` lists the routes.

mod access;
mod actors;
mod apps;
mod extract;
mod problem;
mod runs;
mod server;
mod sse;
mod topics;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub use self::access::Access;
pub use self::server::serve;
use crate::{ErrorKind, Runtime};

/// The request bodies that are in memory at once.
const MAX_BODY_BYTES: usize = 1 << 30;

#[derive(Clone)]
struct Api {
    runtime: Runtime,
    body_room: Arc<Semaphore>,
    /// Cancelled when the server begins to stop, which ends long waits and streams.
    draining: CancellationToken,
}

fn router(runtime: Runtime, draining: CancellationToken) -> Router {
    Router::new()
        .route("/healthz", get(async |State(api): State<Api>| api.runtime.0.cells.health().map(|()| "ok\n")))
        .merge(apps::routes())
        .merge(actors::routes())
        .merge(runs::routes())
        .merge(topics::routes())
        .fallback(async || ErrorKind::NotFound.error("there is no such route; a `/` in a name must be written `%2F`"))
        .method_not_allowed_fallback(async || {
            ErrorKind::MethodNotAllowed.error("this route takes another HTTP method; see the Allow header")
        })
        .with_state(Api { runtime, draining, body_room: Arc::new(Semaphore::new(MAX_BODY_BYTES)) })
}
