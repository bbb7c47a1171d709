//! The HTTP API and the dashboard. `/openapi.json` lists the routes.

mod access;
mod actors;
mod agents;
mod apps;
mod connection;
mod dashboard;
mod extract;
mod forward;
mod govern;
mod history;
mod live;
mod mcp;
mod observe;
mod openapi;
mod problem;
mod reach;
mod reruns;
mod routes;
mod runs;
mod server;
mod sse;
mod system;
mod topics;
mod websocket;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::{Json, Router};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::access::Access;
use self::routes::{Guard, Routes};
pub use self::server::serve;
use crate::{Error, ErrorKind, Page, Runtime};

/// The request bodies that are in memory at once.
const MAX_BODY_BYTES: usize = 1 << 30;

#[derive(Clone)]
struct Api(Arc<Shared>);

struct Shared {
    runtime: Runtime,
    access: Access,
    description: String,
    body_room: crate::base::shares::SharedPool,
    /// Cancelled when the server begins to stop, which ends long waits and streams.
    draining: CancellationToken,
    /// The WebSockets, which outlive their HTTP connections.
    sockets: TaskTracker,
}

impl std::ops::Deref for Api {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

fn router(
    runtime: Runtime,
    access: Access,
    draining: CancellationToken,
    sockets: TaskTracker,
) -> Router {
    let mut routes = Routes::default();
    for add in [
        system::add,
        dashboard::add,
        forward::add,
        apps::add,
        actors::add,
        history::add,
        live::add,
        runs::add,
        reruns::add,
        agents::add,
        mcp::add,
        topics::add,
        govern::add,
        observe::add,
    ] {
        add(&mut routes);
    }
    let (router, description) = routes.finish();
    let largest_body = runtime
        .0
        .apps
        .host_config()
        .limits
        .get(crate::Limit::ComponentSize) as usize;
    let body_room = crate::base::shares::SharedPool::with_least_share(MAX_BODY_BYTES, largest_body);
    let unknown = async |State(api): State<Api>, request: Request| -> Error {
        let refusal = api
            .admit(Guard::AnyToken, &mut request.into_parts().0)
            .await
            .err()
            .filter(|error| error.kind() != ErrorKind::InvalidRequest);
        refusal.unwrap_or_else(|| {
            ErrorKind::NotFound
                .error("there is no such route; a `/` in a name must be written `%2F`")
        })
    };
    router
        .fallback(unknown)
        .method_not_allowed_fallback(async || {
            ErrorKind::MethodNotAllowed
                .error("this route takes another HTTP method; see the Allow header")
        })
        .with_state(Api(Arc::new(Shared {
            runtime,
            access,
            description,
            draining,
            sockets,
            body_room,
        })))
}

/// A list that is short enough to have one page.
fn whole<T>(items: Vec<T>) -> Json<Page<T>> {
    Json(Page { items, next: None })
}
