//! Who may use the API.

use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::uri::Authority;
use http::{HeaderMap, Request};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::{ErrorKind, Result};

/// How the server decides whether to take a request.
#[derive(Clone)]
pub struct Access {
    /// `None` for local access.
    token_digest: Option<[u8; 32]>,
}

impl Access {
    /// Every request but `GET /healthz` must carry this bearer token.
    pub fn token(token: &str) -> Result<Self> {
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(ErrorKind::InvalidRequest.error("a token must be visible ASCII characters, without spaces"));
        }
        Ok(Self { token_digest: Some(Sha256::digest(token).into()) })
    }

    /// No token, for development. The server must be on loopback, and refuses what a web page sends.
    pub fn local() -> Self {
        Self { token_digest: None }
    }

    pub(crate) fn check_address(&self, address: std::net::SocketAddr) -> Result<()> {
        if self.token_digest.is_some() || address.ip().is_loopback() {
            return Ok(());
        }
        let remedy = "listen on 127.0.0.1, or use `torpor serve`";
        Err(ErrorKind::InvalidRequest.error(format!("a server without a token cannot listen on {address}; {remedy}")))
    }

    pub(super) fn check<B>(&self, request: &Request<B>) -> Result<()> {
        match &self.token_digest {
            _ if super::live::ticket_of(request.uri()).is_some() => Ok(()),
            None => check_local(request.headers()),
            Some(_) if request.uri().path() == "/healthz" => Ok(()),
            Some(expected) => check_token(request.headers(), expected),
        }
    }
}

fn check_token(headers: &HeaderMap, expected: &[u8; 32]) -> Result<()> {
    let given = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let fault = match given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
        Some((_, token)) if Sha256::digest(token.trim()).ct_eq(expected).into() => return Ok(()),
        Some(_) => "the token is wrong",
        None => "the request has no token",
    };
    Err(ErrorKind::Unauthorized.error(format!(
        "{fault}; send `Authorization: Bearer TOKEN` (the CLI reads TORPOR_TOKEN) with the server's \
         TORPOR_ADMIN_TOKEN, or else the `admin-token` file of its data folder"
    )))
}

/// Another site's page can reach loopback: under its own name by DNS rebinding, or else with its own origin.
fn check_local(headers: &HeaderMap) -> Result<()> {
    let host = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let is_loopback = host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback())
    });
    let is_own = |origin: &http::HeaderValue| origin.as_bytes().strip_prefix(b"http://") == Some(host.as_bytes());
    if is_loopback && headers.get_all(ORIGIN).iter().all(is_own) {
        return Ok(());
    }
    Err(ErrorKind::Forbidden.error(
        "this server has no token, so it refuses a foreign Host or Origin; call it as localhost, or use `torpor serve`",
    ))
}
