//! Lists that can be followed live, as server-sent events.

use std::convert::Infallible;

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
use super::openapi::{Described, Operation};
use crate::{Error, ErrorKind, Result};

/// Where a numbered list is to begin, and whether to follow it live. The headers `Last-Event-ID`
/// and `Accept` can say the same as the query.
#[derive(Deserialize, schemars::JsonSchema)]
pub struct Position {
    /// The lowest sequence number to return.
    #[serde(default)]
    pub from: u64,
    /// Whether to answer with server-sent events.
    #[serde(default)]
    pub follow: bool,
}

impl Described for Position {
    fn describe(operation: &mut Operation) {
        operation.query::<Self>();
    }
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
        if let Some(last) = header("last-event-id")
            && !last.is_empty()
        {
            let malformed = |_| {
                ErrorKind::InvalidRequest
                    .error("Last-Event-ID must be the number of an earlier event")
            };
            position.from = last.parse::<u64>().map_err(malformed)?.saturating_add(1);
        }
        Ok(position)
    }
}

/// Responds with one event for each item, whose id is the item's sequence number. A failure becomes
/// a final event named `error`.
pub fn respond<T: Serialize>(
    api: &Api,
    items: impl Stream<Item = Result<(Option<u64>, T)>> + Send + 'static,
) -> Response {
    let events = items.map(|item| {
        let event = match item {
            // An event without an id does not change where the client resumes.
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

/// If the response is a stream of events, makes it end with an `error` event when `permission` is
/// revoked.
pub async fn end_on_revocation(response: Response, permission: &Permission) -> Response {
    let is_stream = response
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind == "text/event-stream");
    if !is_stream {
        return response;
    }
    // Boxed, to keep the future of every other request small.
    let revocation = match permission.revocation().boxed().await {
        Ok(revocation) => revocation,
        Err(error) => return error.into_response(),
    };
    // Each chunk of the body is a whole event, so the error event cannot land inside another.
    response.map(|events| {
        let error_event =
            |error: Error| Ok(format!("event: error\ndata: {}\n\n", one_line(&error)).into());
        Body::from_stream(revocation.cut_off(events.into_data_stream(), error_event))
    })
}

/// Serialises `item` as JSON on one line. Stored JSON is passed on as it was written, so it can
/// have line breaks. Those are never inside a string, so spaces can replace them.
fn one_line(item: &impl Serialize) -> String {
    serde_json::to_string(item)
        .unwrap_or_default()
        .replace(['\r', '\n'], " ")
}
