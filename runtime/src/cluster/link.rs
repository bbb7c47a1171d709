//! Requests from node to node. They go over [TLS](super::tls) to the port on which the receiver
//! serves its API.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode};

use crate::base::error::with_causes;
use crate::base::master_key::MasterKey;
use crate::store::Member;
use crate::{Error, ErrorKind, Result};

pub const PEER_REQUESTS: &str = "/v1/cluster/requests";
pub const POKE: &str = "/v1/cluster/poke";
/// Carries what the sending node adds to a request: the caller's principal, or the receiver's id.
/// It is trusted only on a connection from a node.
const NOTE_HEADER: &str = "torpor-node";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Link {
    client: reqwest::Client,
    /// For the connections that other nodes make to this one.
    pub server_tls: Arc<rustls::ServerConfig>,
}

/// The error for a request that got no answer, but may have been carried out.
pub fn no_answer(peer: &Member, cause: impl std::fmt::Display) -> Error {
    ErrorKind::Unavailable.error(format!(
        "node {} did not answer ({cause}); try again with the same idempotency key",
        peer.id
    ))
}

fn setup_failed(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Internal.error(format!("the link between nodes cannot be set up: {cause}"))
}

impl Link {
    pub fn new(master_key: &MasterKey) -> Result<Self> {
        let (client_tls, server_tls) = super::tls::configs(master_key).map_err(setup_failed)?;
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(client_tls)
            .https_only(true)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_max_idle_per_host(1024)
            .build()
            .map_err(setup_failed)?;
        Ok(Self {
            client,
            server_tls: Arc::new(server_tls),
        })
    }

    /// The note that [`Link::send`] put in a request. Believe it only if the connection is a
    /// node's.
    pub fn note(headers: &http::HeaderMap) -> Vec<u8> {
        headers
            .get(NOTE_HEADER)
            .and_then(|note| URL_SAFE_NO_PAD.decode(note).ok())
            .unwrap_or_default()
    }

    /// Fails as moved if the request did not reach `peer`, or `peer` does not own its target.
    pub async fn send(
        &self,
        peer: &Member,
        request: http::Request<Bytes>,
        note: Bytes,
    ) -> Result<reqwest::Response> {
        let (mut head, body) = request.into_parts();
        let origin =
            url::Url::parse(peer.url.as_deref().unwrap_or_default()).map_err(|_| Error::moved())?;
        let host = origin.host_str().ok_or_else(Error::moved)?;
        let port = origin.port_or_known_default().ok_or_else(Error::moved)?;
        // A URL would read a backslash as a slash.
        let target = head
            .uri
            .path_and_query()
            .map_or("", |target| target.as_str())
            .replace('\\', "%5C");
        let url = url::Url::parse(&format!("https://{host}:{port}{target}"))
            .map_err(|_| Error::moved())?;
        // This replaces any note that a client has written.
        let note = HeaderValue::try_from(URL_SAFE_NO_PAD.encode(note)).map_err(setup_failed)?;
        head.headers.insert(NOTE_HEADER, note);
        let request = self
            .client
            .request(head.method, url)
            .headers(head.headers)
            .body(body);
        match request.send().await {
            Ok(response) if response.status() == StatusCode::MISDIRECTED_REQUEST => {
                Err(Error::moved())
            }
            Ok(response) => Ok(response),
            Err(error) if error.is_connect() => {
                tracing::debug!(
                    "node {} cannot be reached: {}",
                    peer.id,
                    with_causes(&error.without_url())
                );
                Err(Error::moved())
            }
            Err(error) => Err(no_answer(peer, with_causes(&error.without_url()))),
        }
    }

    pub(super) async fn post(
        &self,
        peer: &Member,
        path: &'static str,
        body: Bytes,
    ) -> Result<Bytes> {
        let mut request = http::Request::new(body);
        *request.method_mut() = Method::POST;
        *request.uri_mut() = http::Uri::from_static(path);
        // The note names the receiver, so that another node that now has its address refuses the
        // request.
        let response = self.send(peer, request, peer.id.clone().into()).await?;
        let status = response.status();
        let body = response
            .bytes()
            .await
            .map_err(|error| no_answer(peer, error))?;
        if status.is_success() {
            Ok(body)
        } else {
            Err(no_answer(
                peer,
                format_args!("{status}: {:.300}", String::from_utf8_lossy(&body)),
            ))
        }
    }
}
