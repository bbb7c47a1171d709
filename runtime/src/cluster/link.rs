//! Requests from node to node. Each is signed with a key that derives from the master key, and is good for a minute.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use ring::hmac;
use sha2::{Digest, Sha256};

use crate::error::with_causes;
use crate::master_key::MasterKey;
use crate::sandbox::egress::tls;
use crate::store::record::Record;
use crate::store::{Member, record};
use crate::{Error, ErrorKind, Result};

pub const ERRANDS: &str = "/v1/cluster/errands";
pub const POKE: &str = "/v1/cluster/poke";
const HEADER: &str = "torpor-node";
const MAX_AGE: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Link {
    key: hmac::Key,
    client: OnceLock<Result<reqwest::Client>>,
}

/// What a signature vouches for, beside the request's method, target and idempotency key.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Voucher {
    sent_at: SystemTime,
    body: [u8; 32],
    /// What the sender has to say of the request.
    pub note: Bytes,
}

impl Record for Voucher {}

/// The request may have been carried out.
pub fn broke_off(peer: &Member, cause: impl std::fmt::Display) -> Error {
    ErrorKind::Unavailable
        .error(format!("node {} did not answer ({cause}); try again with the same idempotency key", peer.id))
}

fn signed(method: &Method, target: &str, headers: &HeaderMap, voucher: &[u8]) -> Bytes {
    record::encode(&(method.as_str(), target, headers.get("idempotency-key").map(HeaderValue::as_bytes), voucher))
}

fn refused(fault: &str) -> Error {
    ErrorKind::Unauthorized.error(format!("this is not a request of another node: {fault}"))
}

impl Voucher {
    pub fn check_body(&self, body: &[u8]) -> Result<()> {
        if Sha256::digest(body)[..] == self.body { Ok(()) } else { Err(refused("its body was changed")) }
    }
}

impl Link {
    pub fn new(master_key: &MasterKey) -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, &master_key.derive("nodes")), client: OnceLock::new() }
    }

    /// `None` if the request does not claim to be a node's.
    pub fn verify(&self, request: &http::request::Parts) -> Option<Result<Voucher>> {
        let bytes = URL_SAFE_NO_PAD.decode(request.headers.get(HEADER)?).unwrap_or_default();
        let (tag, voucher) = bytes.split_at(bytes.len().min(32));
        let target = request.uri.path_and_query().map_or("", |target| target.as_str());
        if hmac::verify(&self.key, &signed(&request.method, target, &request.headers, voucher), tag).is_err() {
            return Some(Err(refused("its signature is wrong; give all nodes the same TORPOR_MASTER_KEY")));
        }
        Some(record::decode(voucher).and_then(|voucher: Voucher| {
            let age = voucher.sent_at.elapsed().unwrap_or_else(|ahead| ahead.duration());
            if age < MAX_AGE { Ok(voucher) } else { Err(refused("it is over a minute old; set the nodes' clocks")) }
        }))
    }

    /// It fails as moved if the request did not reach the node, or that is not the one for it.
    pub async fn send(&self, peer: &Member, request: http::Request<Bytes>, note: Bytes) -> Result<reqwest::Response> {
        let build = || {
            let is_plain = peer.url.as_ref().is_some_and(|url| url.starts_with("http:"));
            let builder = if is_plain { tls::plain_client_builder()? } else { tls::client_builder()? };
            builder
                .no_proxy()
                .redirect(reqwest::redirect::Policy::none())
                .connect_timeout(CONNECT_TIMEOUT)
                .pool_max_idle_per_host(1024)
                .build()
                .map_err(|error| broke_off(peer, error))
        };
        let (client, (mut head, body)) =
            (self.client.get_or_init(build).as_ref().map_err(Error::clone)?, request.into_parts());
        // A URL would read a backslash as a slash.
        let target = head.uri.path_and_query().map_or("", |target| target.as_str()).replace('\\', "%5C");
        let url = url::Url::parse(&format!("{}{target}", peer.url.as_deref().unwrap_or_default()))
            .map_err(|_| Error::moved())?;
        let voucher = record::encode(&Voucher { sent_at: SystemTime::now(), body: Sha256::digest(&body).into(), note });
        let tag =
            hmac::sign(&self.key, &signed(&head.method, &url[url::Position::BeforePath..], &head.headers, &voucher));
        head.headers.extend(
            HeaderValue::try_from(URL_SAFE_NO_PAD.encode([tag.as_ref(), &voucher].concat()))
                .ok()
                .map(|value| (http::HeaderName::from_static(HEADER), value)),
        );
        match client.request(head.method, url).headers(head.headers).body(body).send().await {
            Ok(response) if response.status() == StatusCode::MISDIRECTED_REQUEST => Err(Error::moved()),
            Ok(response) => Ok(response),
            Err(error) if error.is_connect() => Err(Error::moved()),
            Err(error) => Err(broke_off(peer, with_causes(&error.without_url()))),
        }
    }

    pub(super) async fn post(&self, peer: &Member, path: &'static str, body: Bytes) -> Result<Bytes> {
        let mut request = http::Request::new(body);
        (*request.method_mut(), *request.uri_mut()) = (Method::POST, http::Uri::from_static(path));
        // An errand for one node must not be taken for done because another has its address.
        let response = self.send(peer, request, peer.id.clone().into()).await?;
        let (status, body) = (response.status(), response.bytes().await.map_err(|error| broke_off(peer, error))?);
        if status.is_success() {
            Ok(body)
        } else {
            Err(broke_off(peer, format_args!("{status}: {:.300}", String::from_utf8_lossy(&body))))
        }
    }
}
