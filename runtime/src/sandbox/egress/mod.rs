//! Outbound HTTP. Every request goes through [`Egress::check`] and [`Egress::send`].
//!
//! The host follows no redirect. A guest that does makes a new request, which is checked as one.
//!
//! - Where a request may go: `allowlist` checks the URL, `address` the resolved address, and `tls`
//!   the certificate.
//! - Secrets: `secrets` fills them in, and `scrubber` takes them out of the response.
//! - Bodies: `body`, `compression` and `charset`.
//! - `outbound` is `wasi:http` for one instance.

mod address;
mod allowlist;
mod body;
mod charset;
mod compression;
mod outbound;
mod scrubber;
mod secrets;
pub mod tls;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::HeaderValue;
use http::header::{ACCEPT_ENCODING, HOST, RANGE};
use http_body_util::BodyExt;
use url::Url;

use self::address::Resolver;
pub use self::allowlist::Allowlist;
pub use self::body::Incoming;
pub use self::charset::ContentType;
pub use self::outbound::Outbound;
pub use self::scrubber::Scrubber;
pub use self::secrets::{Secret, Secrets, Vault, placeholder};
use super::{Grants, Isolation};
use crate::base::error::with_causes;
use crate::{Error, ErrorKind, Limit, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The HTTP client that all guests share, with the checks around it.
pub struct Egress {
    pub isolation: Isolation,
    resolver: Resolver,
    /// Made on first use, since it reads the system's certificates.
    client: OnceLock<Result<reqwest::Client>>,
}

/// A URL that an allowlist covers.
pub struct Allowed(Url);

impl Egress {
    /// `fixed_names` resolve to the given addresses, instead of through DNS.
    pub fn new(fixed_names: HashMap<String, IpAddr>) -> Self {
        Self {
            resolver: Resolver::new(fixed_names),
            client: OnceLock::new(),
            isolation: Isolation::default(),
        }
    }

    /// Fails, with the remedy, unless `grants` allow the URL.
    pub fn check(grants: &Grants, url: &str) -> Result<Allowed> {
        let url = Url::parse(url).map_err(|error| {
            ErrorKind::InvalidRequest.error(format!("the URL is malformed: {error}"))
        })?;
        if grants.egress.covers(&url) {
            return Ok(Allowed(url));
        }
        let table = &grants.table;
        let origin = url.origin().ascii_serialization();
        if grants.egress.is_beyond_ceiling(&url) {
            return Err(ErrorKind::EgressDenied.error(format!(
                "`{table}` may not reach {origin}: the URL is beyond the server's egress ceiling, \
                 which its operator can raise with `--egress-ceiling {origin}`"
            )));
        }
        Err(ErrorKind::EgressDenied.error(format!(
            "`{table}` may not reach {origin}\n  to allow it, add to torpor.toml:\n    \
             [{table}]\n    egress = [\"{origin}\"]"
        )))
    }

    /// Fills secrets into the request, sends it, and decompresses and scrubs the response.
    async fn send(
        &self,
        grants: &Arc<Grants>,
        Allowed(mut url): Allowed,
        request: http::Request<reqwest::Body>,
    ) -> Result<http::Response<Incoming>> {
        let origin = url.origin().ascii_serialization();
        let scrubber = grants.secrets.scrubber(&url);
        let (mut head, body) = request.into_parts();
        // The client derives `Host` from the URL that was checked.
        head.headers.remove(HOST);
        if !scrubber.is_empty() {
            // The scrubber would miss a secret that is split between ranges, or is in a coding that
            // the host cannot decode.
            head.headers.remove(RANGE);
            head.headers
                .insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        grants
            .secrets
            .fill_request(&mut url, &mut head.headers, &grants.table)?;
        let client = self
            .client
            .get_or_init(|| self.build_client())
            .as_ref()
            .map_err(Error::clone)?;
        let is_head = head.method == http::Method::HEAD;
        let response = client
            .request(head.method, url)
            .headers(head.headers)
            .body(body)
            .send()
            .await;
        let response =
            http::Response::from(response.map_err(|error| request_failed(&origin, error))?);
        let mut response = response.map(|body| {
            body.map_err(move |error| request_failed(&origin, error))
                .boxed_unsync()
        });
        if !is_head {
            response = compression::decompress(response, grants)?;
        }
        if !scrubber.is_empty() {
            response = body::scrub(response, scrubber);
        }
        Ok(response)
    }

    /// A request that the host makes for an app, under the same checks as a guest's.
    pub async fn fetch(
        &self,
        grants: &Arc<Grants>,
        request: http::Request<String>,
    ) -> Result<http::Response<Incoming>> {
        let url = Self::check(grants, &request.uri().to_string())?;
        grants
            .limits
            .check(Limit::HttpBodySize, request.body().len(), "an HTTP body")?;
        let response = self.send(grants, url, request.map(Into::into)).await?;
        Ok(response.map(|body| body::Bounded::new(body, grants, None).boxed_unsync()))
    }

    fn build_client(&self) -> Result<reqwest::Client> {
        let client = tls::client_builder()?
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .dns_resolver(self.resolver.clone())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_max_idle_per_host(64)
            .build();
        client.map_err(|error| {
            ErrorKind::HttpFailed.error(format!("cannot set up HTTP: {}", with_causes(&error)))
        })
    }
}

/// Returns the runtime's own error if one caused `error`. Otherwise it describes `error` without
/// the URL, which may hold a secret.
fn request_failed(origin: &str, error: reqwest::Error) -> Error {
    let error = error.without_url();
    let mut causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
        error.source()
    });
    if let Some(own) = causes.find_map(|cause| cause.downcast_ref::<Error>()) {
        return own.clone();
    }
    let causes = with_causes(&error);
    ErrorKind::HttpFailed.error(format!("the request to {origin} failed: {causes}"))
}
