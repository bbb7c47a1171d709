//! Connections: accepting them within bounds, and draining them at the end.

use std::sync::Arc;
use std::time::Duration;

use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::Access;
use super::connection::Acceptor;
use crate::{ErrorKind, Result, Runtime};

const MAX_CONNECTIONS: usize = 50_000;
/// The end of the grace period, kept for answering cut-off calls and closing the store.
const CLOSING_TIME: Duration = Duration::from_secs(1);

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
    let address = listener
        .local_addr()
        .map_err(|error| ErrorKind::Internal.error(error.to_string()))?;
    access.check_address(address)?;
    let draining = CancellationToken::new();
    let sockets = tokio_util::task::TaskTracker::new();
    let router = super::build_router(runtime.clone(), access, draining.clone(), sockets.clone());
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
    let mut stop = std::pin::pin!(stop);
    let stop_requested_at = loop {
        tokio::select! {
            stop_requested_at = &mut stop => break stop_requested_at,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => {
                match accepted {
                    Ok((socket, _)) => {
                        connections.spawn(acceptor.clone().serve(socket, draining.child_token()));
                    }
                    Err(error) => {
                        tracing::warn!("cannot accept a connection: {error}");
                        tokio::time::sleep(Duration::from_millis(50)).await;
                    }
                }
            }
        }
    };
    drop(listener);
    draining.cancel();
    let closing = CLOSING_TIME.min(grace / 2);
    let deadline = stop_requested_at + grace - closing;
    let mut wait_for_connections = async |deadline| {
        let closed = async { while connections.join_next().await.is_some() {} };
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
