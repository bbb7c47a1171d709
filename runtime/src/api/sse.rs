//! Lists that can be followed live, as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{FutureExt, Stream, StreamExt};
use http::header::CONTENT_TYPE;
use http::request::Parts;
use serde::{Deserialize, Serialize};

use super::Api;
use super::access::Permission;
use super::extract::Query;
use crate::{Error, ErrorKind, Result};

/// Where a request wants a numbered list to begin, and whether it wants to follow it.
#[derive(Deserialize, schemars::JsonSchema)]
pub struct Position {
    /// The first number that is wanted.
    #[serde(default)]
    pub from: u64,
    /// Whether to answer with server-sent events.
    #[serde(default)]
    pub follow: bool,
}

impl FromRequestParts<Api> for Position {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Query(mut position) = Query::<Self>::from_request_parts(parts, api).await?;
        let header = |name| {
            parts
                .headers
                .get(name)
                .map(|value| value.to_str().unwrap_or("?").trim())
        };
        position.follow |=
            header("accept").is_some_and(|accept| accept.contains("text/event-stream"));
        if let Some(last) = header("last-event-id").filter(|last| !last.is_empty()) {
            let malformed = |_| {
                ErrorKind::InvalidRequest
                    .error("Last-Event-ID must be the number of an earlier event")
            };
            position.from = last.parse::<u64>().map_err(malformed)?.saturating_add(1);
        }
        Ok(position)
    }
}

/// Each item is an event whose id is its number. A failure is an event named `error`, and the last.
pub fn respond<T: Serialize>(
    api: &Api,
    items: impl Stream<Item = Result<(Option<u64>, T)>> + Send + 'static,
) -> Response {
    let events = items.map(|item| {
        let event = match item {
            // A live frame without a number leaves the client's place as it is.
            Ok((None, item)) => Event::default().data(one_line(&item)),
            Ok((Some(seq), item)) => Event::default().id(seq.to_string()).data(one_line(&item)),
            Err(error) => Event::default().event("error").data(one_line(&error)),
        };
        Ok::<_, Infallible>(event)
    });
    Sse::new(events.take_until(api.draining.clone().cancelled_owned()))
        .keep_alive(KeepAlive::default())
        .into_response()
}

/// If the response is a stream of events, makes it end with an `error` when the request's permission does.
pub async fn end_with_permission(
    response: Response,
    permission: Option<Arc<Permission>>,
) -> Response {
    let is_stream = response
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind == "text/event-stream");
    let Some(permission) = permission.filter(|_| is_stream) else {
        return response;
    };
    // Boxed, since each request would otherwise carry its size.
    let revocation = match permission.revocation().boxed().await {
        Ok(revocation) => revocation,
        Err(error) => return error.into_response(),
    };
    // Each chunk of the body is a whole event, so the last one cannot land inside another.
    response.map(|events| {
        let last =
            |error: Error| Ok(format!("event: error\ndata: {}\n\n", one_line(&error)).into());
        Body::from_stream(revocation.cut_off(events.into_data_stream(), last))
    })
}

/// Stored JSON is passed on as it was written. A line break in it is never inside a string.
fn one_line(item: &impl Serialize) -> String {
    serde_json::to_string(item)
        .unwrap_or_default()
        .replace(['\r', '\n'], " ")
}
