//! Reads request bodies, within bounds on their size, their time and the memory that they share.

use std::time::Duration;

use axum::extract::{FromRequest, Request};
use http::Uri;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use serde::de::DeserializeOwned;

use super::Api;
use super::extract::malformed;
use super::openapi::{Described, Operation};
use crate::base::shares::Permit;
use crate::base::text;
use crate::{Error, ErrorKind, Limit, Result};

/// A body may take this long, and a second more for each 100 kB that has arrived.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// Reads a body no larger than `limit`. Until the permit is dropped, the body counts against its
/// app's share of the memory for bodies.
pub async fn read_body(api: &Api, request: Request, limit: Limit) -> Result<(Vec<u8>, Permit)> {
    let mut permit = api.body_memory.empty_permit(&app_name(request.uri()));
    let limits = api.limits();
    let mut body = request.into_body();
    let declared_size = body.size_hint().lower() as usize;
    limits.check(limit, declared_size, "the request's body")?;
    let mut bytes = Vec::new();
    let clock = &api.runtime.0.cells.clock;
    let started = clock.monotonic();
    while !body.is_end_stream() {
        let deadline = started + BODY_TIMEOUT + Duration::from_millis(bytes.len() as u64 / 100);
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame,
            () = clock.sleep_until_monotonic(deadline) => {
                return Err(malformed("the request's body came too slowly"));
            }
        };
        let Some(frame) = frame else { break };
        let frame =
            frame.map_err(|error| malformed(format!("the request's body broke off: {error}")))?;
        let data = frame.into_data().unwrap_or_default();
        limits.check(limit, bytes.len() + data.len(), "the request's body")?;
        if !permit.try_grow(data.len()) {
            return Err(ErrorKind::Overloaded
                .error("too many large requests to this app are under way; try again"));
        }
        bytes.extend_from_slice(&data);
    }
    Ok((bytes, permit))
}

/// The name of the app in the path; empty if the path names no app.
fn app_name(uri: &Uri) -> String {
    let rest = uri.path().strip_prefix("/v1/apps/").unwrap_or_default();
    let encoded = rest.split('/').next().unwrap_or_default();
    percent_encoding::percent_decode_str(encoded)
        .decode_utf8_lossy()
        .into_owned()
}

/// A body as text, whatever its `Content-Type`, so that a bare `curl -d` works.
pub struct TextBody {
    pub text: String,
    _permit: Permit,
}

impl Described for TextBody {
    fn describe(operation: &mut Operation) {
        operation.takes_any_json();
    }
}

impl FromRequest<Api> for TextBody {
    type Rejection = Error;

    async fn from_request(request: Request, api: &Api) -> Result<Self> {
        let (bytes, permit) = read_body(api, request, Limit::MessageSize).await?;
        let text = text::decode(&bytes).map_err(|error| error.context("the request's body"))?;
        Ok(Self {
            text,
            _permit: permit,
        })
    }
}

impl TextBody {
    /// Parses the body as JSON. An empty body counts as `{}`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let json = if self.text.trim().is_empty() {
            "{}"
        } else {
            &self.text
        };
        serde_json::from_str(json).map_err(|error| {
            let hint = text::nul_hint(json);
            malformed(format!("the request's body does not fit: {error}{hint}"))
        })
    }
}

/// A body parsed as JSON. An empty body counts as `{}`.
pub struct JsonBody<T>(pub T);

impl<T: schemars::JsonSchema> Described for JsonBody<T> {
    fn describe(operation: &mut Operation) {
        operation.takes_json::<T>();
    }
}

impl<T: DeserializeOwned> FromRequest<Api> for JsonBody<T> {
    type Rejection = Error;

    async fn from_request(request: Request, api: &Api) -> Result<Self> {
        let body = TextBody::from_request(request, api).await?;
        body.parse().map(Self)
    }
}
