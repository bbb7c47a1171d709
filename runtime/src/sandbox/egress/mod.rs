//! Outbound HTTP. Every request goes through [`Egress::check`] and [`Egress::send`].
//!
//! The host follows no redirect. A guest that does makes a new request, which is checked as one.

mod address;
mod allowlist;
mod body;
mod charset;
mod compression;
mod outbound;
mod secrets;
pub mod tls;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http_body_util::BodyExt;
use url::Url;

use self::address::Resolver;
pub use self::allowlist::Allowlist;
pub use self::body::Incoming;
pub use self::charset::ContentType;
pub use self::outbound::Outbound;
pub use self::secrets::{Scrubber, Secret, Secrets, Vault, placeholder};
use super::{Grants, Isolation};
use crate::base::error::with_causes;
use crate::{Error, ErrorKind, Limit, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Egress {
    pub isolation: Isolation,
    resolver: Resolver,
    /// Made on first use, since it reads the system's certificates.
    client: OnceLock<Result<reqwest::Client>>,
}

/// A URL that an allowlist covers.
pub struct Allowed(Url);

impl Egress {
    pub fn new(fixed_names: HashMap<String, IpAddr>) -> Self {
        Self {
            resolver: Resolver {
                fixed: Arc::new(fixed_names),
            },
            client: OnceLock::new(),
            isolation: Isolation::default(),
        }
    }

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
            "`{table}` may not reach {origin}\n  to allow it, add to torpor.toml:\n    [{table}]\n    egress = [\"{origin}\"]"
        )))
    }

    async fn send(
        &self,
        grants: &Arc<Grants>,
        Allowed(mut url): Allowed,
        request: http::Request<reqwest::Body>,
    ) -> Result<http::Response<Incoming>> {
        let origin = url.origin().ascii_serialization();
        let scrubber = grants.secrets.scrubber(&url);
        let (mut head, body) = request.into_parts();
        // The client derives it from the URL that was checked.
        head.headers.remove(http::header::HOST);
        if !scrubber.is_idle() {
            // A secret could not be found in an answer that comes in parts, or in a coding that the host lacks.
            head.headers.remove(http::header::RANGE);
            head.headers.insert(
                http::header::ACCEPT_ENCODING,
                http::HeaderValue::from_static("identity"),
            );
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
        let response = http::Response::from(response.map_err(|error| failed(&origin, error))?);
        let response = response.map(|body| {
            body.map_err(move |error| failed(&origin, error))
                .boxed_unsync()
        });
        let response = if is_head {
            response
        } else {
            compression::decompress(response, grants)?
        };
        Ok(if scrubber.is_idle() {
            response
        } else {
            body::scrub(response, scrubber)
        })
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
        let builder = tls::client_builder()?
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none());
        let builder = builder
            .dns_resolver(self.resolver.clone())
            .connect_timeout(CONNECT_TIMEOUT);
        let client = builder.pool_max_idle_per_host(64).build();
        client.map_err(|error| {
            ErrorKind::HttpFailed.error(format!("cannot set up HTTP: {}", with_causes(&error)))
        })
    }
}

/// The runtime's own error, if one caused `error`; else a report without the URL, which may hold a secret.
fn failed(origin: &str, error: reqwest::Error) -> Error {
    let error = error.without_url();
    let mut causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
        error.source()
    });
    let own = causes
        .find_map(|cause| cause.downcast_ref::<Error>())
        .cloned();
    own.unwrap_or_else(|| {
        ErrorKind::HttpFailed.error(format!(
            "the request to {origin} failed: {}",
            with_causes(&error)
        ))
    })
}
