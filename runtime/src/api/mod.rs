//! The HTTP API. `docs/http.md` lists the routes.

mod access;
mod actors;
mod apps;
mod extract;
mod problem;
mod server;

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use tokio::sync::Semaphore;

pub use self::access::Access;
pub use self::server::serve;
use crate::{ErrorKind, Runtime};

/// The request bodies that are in memory at once.
const MAX_BODY_BYTES: usize = 1 << 30;

#[derive(Clone)]
struct Api {
    runtime: Runtime,
    body_room: Arc<Semaphore>,
}

fn router(runtime: Runtime) -> Router {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .merge(apps::routes())
        .merge(actors::routes())
        .fallback(async || ErrorKind::NotFound.error("there is no such route; a `/` in a name must be written `%2F`"))
        .method_not_allowed_fallback(async || {
            ErrorKind::MethodNotAllowed.error("this route takes another HTTP method; see the Allow header")
        })
        .with_state(Api { runtime, body_room: Arc::new(Semaphore::new(MAX_BODY_BYTES)) })
}
