//! Serves one connection. Clients use plain HTTP, and other nodes use TLS on the same port.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

pub const MAX_HEAD_BYTES: usize = 64 << 10;
/// A node adds the principal, with all its grants, to the head of a request that it forwards.
const MAX_NODE_HEAD_BYTES: usize = 1 << 20;
/// How long a connection may take to send a request's head, idle time included.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(120);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The first byte of a TLS handshake. No HTTP request begins with it.
const TLS_HANDSHAKE: u8 = 0x16;

/// Marks a request on a connection that TLS has authenticated as another node's.
#[derive(Clone, Copy)]
pub struct FromNode;

pub struct Acceptor {
    pub routes: TowerToHyperService<axum::Router>,
    /// `None` outside a cluster.
    pub node_tls: Option<TlsAcceptor>,
}

impl Acceptor {
    /// Serves a connection to its end. A failure concerns only its client.
    pub async fn serve(self: Arc<Self>, socket: TcpStream, draining: CancellationToken) {
        // A failure here only costs latency.
        let _ = socket.set_nodelay(true);
        if let Some(tls) = &self.node_tls {
            let mut first = [0];
            let peeked = tokio::time::timeout(HEAD_TIMEOUT, socket.peek(&mut first));
            if !matches!(draining.run_until_cancelled(peeked).await, Some(Ok(Ok(1)))) {
                return;
            }
            if first == [TLS_HANDSHAKE] {
                // Boxed, to keep the future of each client's connection small.
                return self.serve_node(tls, socket, draining).boxed().await;
            }
        }
        self.serve_api(socket, None, draining).await;
    }

    async fn serve_node(&self, tls: &TlsAcceptor, socket: TcpStream, draining: CancellationToken) {
        let handshake = tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(socket));
        match draining.run_until_cancelled(handshake).await {
            Some(Ok(Ok(stream))) => self.serve_api(stream, Some(FromNode), draining).await,
            Some(Ok(Err(error))) => {
                tracing::debug!("a TLS connection is not that of another node: {error}")
            }
            Some(Err(_)) | None => {}
        }
    }

    async fn serve_api(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        from_node: Option<FromNode>,
        draining: CancellationToken,
    ) {
        let routes = self.routes.clone();
        let service = service_fn(move |mut request: http::Request<Incoming>| {
            if let Some(mark) = from_node {
                request.extensions_mut().insert(mark);
            }
            routes.call(request)
        });
        let max_head_bytes = if from_node.is_some() {
            MAX_NODE_HEAD_BYTES
        } else {
            MAX_HEAD_BYTES
        };
        serve_http(stream, service, max_head_bytes, HEAD_TIMEOUT, draining).await;
    }
}

/// Serves HTTP on a stream until it ends. Once `draining`, it ends after the request under way.
pub async fn serve_http<S>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    service: S,
    max_head_bytes: usize,
    head_timeout: Duration,
    draining: CancellationToken,
) where
    S: Service<http::Request<Incoming>, Response = axum::response::Response, Error = Infallible>,
{
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(head_timeout)
        .max_buf_size(max_head_bytes);
    let mut connection = std::pin::pin!(
        builder
            .serve_connection(TokioIo::new(stream), service)
            .with_upgrades()
    );
    let ended = draining.run_until_cancelled(connection.as_mut()).await;
    if ended.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
