//! Connections: accepting them within bounds, and draining them at the end.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::service::TowerToHyperService;
use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::connection::Acceptor;
use super::web::WebAcceptor;
use super::{Access, WebOptions};
use crate::base::shares::share_of;
use crate::{ErrorKind, Result, Runtime};

/// Of each listener.
const MAX_CONNECTIONS: usize = 50_000;
/// The end of the grace period, kept for answering cut-off calls and closing the store.
const CLOSING_TIME: Duration = Duration::from_secs(1);

/// What a server listens on: the API with the dashboard, apps' own routes, or both.
#[derive(Default)]
pub struct Listeners {
    api: Option<(TcpListener, Access)>,
    web: Option<(TcpListener, WebOptions)>,
}

impl Listeners {
    /// Serves the API and the dashboard here. A node of a cluster must have this.
    pub fn api(self, listener: TcpListener, access: Access) -> Self {
        Self {
            api: Some((listener, access)),
            ..self
        }
    }

    /// Serves apps' own routes here, to anyone.
    pub fn web(self, listener: TcpListener, options: WebOptions) -> Self {
        Self {
            web: Some((listener, options)),
            ..self
        }
    }
}

/// Anyone can open these, so they leave a quarter of the process's files to the API and the store.
fn max_web_connections() -> usize {
    let open_files = getrlimit(Resource::Nofile).current;
    let open_files = open_files.and_then(|count| usize::try_from(count).ok());
    MAX_CONNECTIONS.min(share_of(open_files.unwrap_or(usize::MAX), 0))
}

/// The next connection, if there is a listener.
async fn accept(listener: &Option<TcpListener>) -> (TcpStream, SocketAddr) {
    let Some(listener) = listener else {
        return std::future::pending().await;
    };
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
    }
}

/// Serves the API until `stop` completes. Then drains the requests and the runtime, within `grace`.
///
/// A store that needs longer goes on closing in the background. The process may exit meanwhile
/// without losing anything.
pub async fn serve(
    runtime: Runtime,
    listener: TcpListener,
    access: Access,
    stop: impl Future<Output = ()>,
    grace: Duration,
) -> Result<()> {
    let listeners = Listeners::default().api(listener, access);
    serve_on(runtime, listeners, stop, grace).await
}

/// As [`serve`], on each of the `listeners`.
pub async fn serve_on(
    runtime: Runtime,
    listeners: Listeners,
    stop: impl Future<Output = ()>,
    grace: Duration,
) -> Result<()> {
    if let Some((listener, access)) = &listeners.api {
        let address = listener
            .local_addr()
            .map_err(|error| ErrorKind::Internal.error(error.to_string()))?;
        access.check_address(address)?;
    }
    let (listener, access) = listeners.api.unzip();
    let (web_listener, web_options) = listeners.web.unzip();
    // Without a listener no request reaches the routes that this guards.
    let access = access.unwrap_or_else(Access::local);
    let draining = CancellationToken::new();
    let sockets = tokio_util::task::TaskTracker::new();
    let (router, api) =
        super::build_router(runtime.clone(), access, draining.clone(), sockets.clone());
    let max_web_connections = max_web_connections();
    let web = WebAcceptor::new(&api, web_options.unwrap_or_default(), max_web_connections);
    let web = Arc::new(web);
    let node = runtime.0.node.clone();
    let acceptor = Arc::new(Acceptor {
        routes: TowerToHyperService::new(router),
        node_tls: node
            .as_ref()
            .map(|node| node.link.server_tls.clone().into()),
    });
    // A node goes on serving while it hands its shards over.
    let stop = async {
        stop.await;
        let stop_requested_at = tokio::time::Instant::now();
        if let Some(node) = node {
            node.leave(grace * 2 / 3).await;
        }
        stop_requested_at
    };
    let mut connections = JoinSet::new();
    let mut web_connections = JoinSet::new();
    let mut stop = std::pin::pin!(stop);
    let stop_requested_at = loop {
        tokio::select! {
            stop_requested_at = &mut stop => break stop_requested_at,
            Some(_) = connections.join_next() => {}
            Some(_) = web_connections.join_next() => {}
            (socket, _) = accept(&listener), if connections.len() < MAX_CONNECTIONS => {
                connections.spawn(acceptor.clone().serve(socket, draining.child_token()));
            }
            (socket, peer) = accept(&web_listener),
                if web_connections.len() < max_web_connections =>
            {
                web_connections.spawn(web.clone().serve(socket, peer.ip(), draining.child_token()));
            }
        }
    };
    drop(listener);
    drop(web_listener);
    draining.cancel();
    let closing = CLOSING_TIME.min(grace / 2);
    let deadline = stop_requested_at + grace - closing;
    let mut wait_for_connections = async |deadline| {
        let closed = async {
            while connections.join_next().await.is_some() {}
            while web_connections.join_next().await.is_some() {}
        };
        // Connections that outlast the deadline are cut off when the set is dropped.
        let _ = tokio::time::timeout_at(deadline, closed).await;
    };
    sockets.close();
    // This wait is short, so that a client that ignores its close frame cannot use up the time
    // that running turns need.
    let _ = tokio::time::timeout(grace / 5, sockets.wait()).await;
    wait_for_connections(deadline).await;
    let time_left = deadline.saturating_duration_since(tokio::time::Instant::now());
    // The task takes this handle of the runtime, because dropping the last handle blocks until the
    // store has closed.
    let shutdown = tokio::spawn(async move { runtime.shutdown(time_left).await });
    let stopped = tokio::time::timeout_at(deadline + closing * 3 / 4, shutdown).await;
    let stopped = stopped.unwrap_or_else(|_| {
        tracing::warn!(
            "the store is slow to close; all that was acknowledged is safe, and the next start \
             does the rest"
        );
        Ok(Ok(()))
    });
    wait_for_connections(deadline + CLOSING_TIME.min(grace) / 4).await;
    stopped?
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cell::{CellId, Kind};
    use crate::store::keys::Table;

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn server_with_the_last_handle_does_not_wait_for_a_stalled_disk() {
        let data = tempfile::tempdir().unwrap();
        let builder = crate::testing::TestRuntime::builder();
        let (runtime, store) = crate::testing::open(&builder, data.path()).await.unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let held = store.hold_commits().await;
        let mut turn = runtime
            .0
            .cells
            .turn(&CellId::new(Kind::Actor, "app", "class", "a"))
            .await
            .unwrap();
        turn.put(Table::Fields, b"", "{}".into());
        drop(turn.submit().await.unwrap());
        let access = Access::token(&"t".repeat(32)).unwrap();
        let (end, ended) = std::sync::mpsc::channel();
        let serving = serve(
            runtime,
            listener,
            access,
            async {},
            Duration::from_millis(100),
        );
        tokio::spawn(async move { end.send(serving.await) });
        // A blocked worker would stop tokio's timers too.
        let ended = ended.recv_timeout(Duration::from_secs(60));
        drop(held);
        assert_eq!(ended.expect("the server waits for the disk"), Ok(()));
    }
}
