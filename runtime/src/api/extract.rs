//! Reading requests, within bounds, with problem documents for what is malformed.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Api;
use crate::access::Principal;
use crate::base::shares::Permit;
use crate::base::text;
use crate::telemetry::Trace;
use crate::{Actor, App, Error, ErrorKind, Limit, Result};

/// A body may take this long, and a second more for each 100 kB that has arrived.
const BODY_PATIENCE: Duration = Duration::from_secs(30);

fn malformed(message: impl Into<String>) -> Error {
    ErrorKind::InvalidRequest.error(message)
}

pub struct Path<T>(pub T);

impl<T: DeserializeOwned + Send> FromRequestParts<Api> for Path<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let path = axum::extract::Path::from_request_parts(parts, api).await;
        path.map(|path| Self(path.0))
            .map_err(|rejection| malformed(rejection.body_text()))
    }
}

pub struct Query<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<Api> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query
            .map(|query| Self(query.0))
            .map_err(|rejection| malformed(rejection.body_text()))
    }
}

/// The actor that the path names, with the request's idempotency key; and what it names in that actor, if anything.
pub struct Target<T = String>(pub Actor, pub T);

#[derive(Deserialize)]
struct ActorPath<T> {
    app: String,
    class: String,
    name: String,
    #[serde(default, alias = "method", alias = "handler", alias = "seq")]
    #[serde(alias = "projection", alias = "intent", alias = "stream")]
    item: T,
}

impl<T: DeserializeOwned + Default + Send> FromRequestParts<Api> for Target<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Path(ActorPath {
            app,
            class,
            name,
            item,
        }) = Path::from_request_parts(parts, api).await?;
        let actor = app_of(parts, api, app).actor(class, name);
        Ok(Self(
            idempotency_key(parts)?
                .into_iter()
                .fold(actor, |actor, key| actor.idempotency_key(key)),
            item,
        ))
    }
}

pub fn idempotency_key(parts: &Parts) -> Result<Option<&str>> {
    let key = parts
        .headers
        .get("idempotency-key")
        .map(|key| str::from_utf8(key.as_bytes()));
    key.transpose()
        .map_err(|_| malformed("the Idempotency-Key must be UTF-8"))
}

/// The request's principal. One that was let in by a ticket or a signature has no token, and may do nothing more.
fn principal(parts: &Parts) -> Arc<Principal> {
    let guest = || {
        Arc::new(Principal {
            name: "ticket".into(),
            app: Some(String::new()),
            token_id: None,
            permits: Vec::new(),
        })
    };
    parts.extensions.get().cloned().unwrap_or_else(guest)
}

fn app_of(parts: &Parts, api: &Api, app: String) -> App {
    let header = |name| {
        parts
            .headers
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    let trace = header("traceparent")
        .and_then(|parent| Trace::parse(parent, header("tracestate").unwrap_or_default()));
    api.runtime.app_for(app, principal(parts), trace)
}

/// The app that the path names, acting for the request's principal; what it names in that app; and what it names in that.
pub struct Of(pub App, pub String, pub String);

impl FromRequestParts<Api> for Of {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        #[derive(Deserialize)]
        struct AppPath {
            app: String,
            #[serde(
                default,
                alias = "run",
                alias = "approval",
                alias = "topic",
                alias = "pool",
                alias = "setting"
            )]
            id: String,
            #[serde(default, alias = "slot", alias = "entry", alias = "signal")]
            item: String,
        }
        let Path(AppPath { app, id, item }) = Path::from_request_parts(parts, api).await?;
        Ok(Self(app_of(parts, api, app), id, item))
    }
}

pub struct Who(pub Arc<Principal>);

impl super::openapi::Described for Who {}

impl FromRequestParts<Api> for Who {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self> {
        Ok(Self(principal(parts)))
    }
}

/// The request's `Idempotency-Key`.
pub struct Key(pub Option<String>);

impl super::openapi::Described for Key {}

impl FromRequestParts<Api> for Key {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self> {
        Ok(Self(idempotency_key(parts)?.map(Into::into)))
    }
}

/// Reads a body of up to `limit`. The permit counts it against its app's share of the memory for bodies.
pub async fn read_body(api: &Api, request: Request, limit: Limit) -> Result<(Vec<u8>, Permit)> {
    let app = request
        .uri()
        .path()
        .strip_prefix("/v1/apps/")
        .and_then(|rest| rest.split('/').next());
    let app = percent_encoding::percent_decode_str(app.unwrap_or_default())
        .decode_utf8_lossy()
        .into_owned();
    let mut room = api.body_room.empty_permit(&app);
    let limits = &api.runtime.0.apps.host_config().limits;
    let mut body = request.into_body();
    limits.check(
        limit,
        body.size_hint().lower() as usize,
        "the request's body",
    )?;
    let mut bytes = Vec::new();
    let clock = &api.runtime.0.cells.clock;
    let started = clock.monotonic();
    while !body.is_end_stream() {
        let deadline = started + BODY_PATIENCE + Duration::from_millis(bytes.len() as u64 / 100);
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame,
            () = clock.sleep_until_monotonic(deadline) => return Err(malformed("the request's body came too slowly")),
        };
        let Some(frame) = frame else { break };
        let frame =
            frame.map_err(|error| malformed(format!("the request's body broke off: {error}")))?;
        let data = frame.into_data().unwrap_or_default();
        limits.check(limit, bytes.len() + data.len(), "the request's body")?;
        if !room.try_grow(data.len()) {
            return Err(ErrorKind::Overloaded
                .error("too many large requests to this app are under way; try again"));
        }
        bytes.extend_from_slice(&data);
    }
    Ok((bytes, room))
}

/// A body as text, whatever its `Content-Type`, so that a bare `curl -d` works.
pub struct Text {
    pub text: String,
    _room: Permit,
}

impl FromRequest<Api> for Text {
    type Rejection = Error;

    async fn from_request(request: Request, api: &Api) -> Result<Self> {
        let (bytes, room) = read_body(api, request, Limit::MessageSize).await?;
        Ok(Self {
            text: text::decode(&bytes).map_err(|error| error.context("the request's body"))?,
            _room: room,
        })
    }
}

impl Text {
    /// Reads the body as a `T`. An empty one counts as `{}`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let json = if self.text.trim().is_empty() {
            "{}"
        } else {
            &self.text
        };
        serde_json::from_str(json)
            .map_err(|error| malformed(format!("the request's body does not fit: {error}")))
    }
}

/// A body that is a `T`. An empty one counts as `{}`.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Api> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, api: &Api) -> Result<Self> {
        Text::from_request(request, api).await?.parse().map(Self)
    }
}

/// An answer that is JSON text already.
pub struct RawJson(pub String);

impl IntoResponse for RawJson {
    fn into_response(self) -> Response {
        (
            [(
                http::header::CONTENT_TYPE,
                http::HeaderValue::from_static("application/json"),
            )],
            self.0,
        )
            .into_response()
    }
}
